"""What a staffing delivers over whole days."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from bdq.backends.batch import Advance, Columns, Days, Floats, no_progress
from bdq.backends.day_sizes import FEWEST_TO_SHARE, Group, lay_out
from bdq.backends.days import prepare, solve_days
from bdq.backends.demand import node_tol, over_demand
from bdq.backends.interface import Backend
from bdq.backends.long_days import Blocks, solve_in_blocks
from bdq_kernels._common.layout import Layout

LONG_DAY = 500  # intervals, from which a few days should not leave most of a tile empty


def has_targets_on_waits(days: Days) -> bool:
    return any(np.any(days.values[name] < math.inf) for name in ("max_abandon_probability", "max_mean_wait"))


class Judge(NamedTuple):
    """Days with their targets, in sizes that serve for any staffing of them, so that the kernels compile once."""

    days: Days
    groups: list[Group]
    tol: float
    backend: Backend

    @classmethod
    def of(cls, days: Days, usual: Floats, tol: float, backend: Backend, *, exhaustive: bool, repeats: int) -> Judge:
        """For about `repeats` staffings that are near the `usual` one."""
        changing = usual + np.arange(usual.shape[1]) % 2
        wanted = Layout(0, shares=True, exhaustive=exhaustive, shares_tol=2e-6, lanes=backend.day_lanes())
        groups = lay_out(days.with_values(servers=changing).model(), wanted, min(tol, 1e-5), repeats)
        prepare(backend, days, groups)
        return cls(days, groups, node_tol(days, tol), backend)

    def of_days(self, rows: np.ndarray) -> Judge:
        """For some of the days, in rising order."""
        groups = [
            group._replace(rows=np.searchsorted(rows, group.rows[np.isin(group.rows, rows)])) for group in self.groups
        ]
        return self._replace(days=self.days.take(rows), groups=[group for group in groups if len(group.rows)])

    def _solve(self, days: Days, layout: Layout, advance: Advance) -> Columns:
        if days.solved > LONG_DAY and days.size < 2 * layout.lanes:
            if days.dtype == "float64" and layout.lanes > 1 and Blocks.of(days).length < days.solved:
                columns = solve_in_blocks(self.backend, days, self.tol, layout, advance)
                if columns is not None:
                    return columns
            if days.size < FEWEST_TO_SHARE:
                layout = layout._replace(lanes=1)
        group = Group(np.arange(days.size), layout)
        return solve_days(self.backend.queue_days, days, self.tol, [group], self.backend.workers(), advance=advance)

    def _of_staffed(self, days: Days, *, waits: bool) -> Columns:
        """Other days, in sizes of their own."""
        servers, exhaustive = days.values["servers"], self.groups[0].layout.exhaustive
        return Judge.of(days, servers, self.tol, self.backend, exhaustive=exhaustive, repeats=2).delivers(
            servers, waits=waits
        )

    def delivers(self, servers: Floats, advance: Advance = no_progress, *, waits: bool = True) -> Columns:
        """`TransientStaffing`'s measures. Abandonment and the mean wait are left out unless `waits`."""
        days = self.days
        last = days.counts()[:, None] - 1
        servers = np.take_along_axis(servers, np.minimum(np.arange(days.solved), last), axis=1)
        if "demand_cv" in days.values:
            fields = over_demand(functools.partial(self._of_staffed, waits=waits), days.with_values(servers=servers))
            advance(int(days.counts().sum()))
            return fields

        model, fields = days.with_values(servers=servers).model(), Columns()
        for rows, layout in self.groups:
            for name, values in self._solve(model.take(rows), layout._replace(waits=waits), advance).items():
                fields.setdefault(name, np.empty(servers.shape, values.dtype))[rows] = values

        displaced, exhaustive = fields.pop("displaced"), self.groups[0].layout.exhaustive
        fields["overtime"] = (displaced * days.values["service_time"] * exhaustive).astype(days.dtype)
        fields["cut_off"] = displaced * (not exhaustive)
        return fields
