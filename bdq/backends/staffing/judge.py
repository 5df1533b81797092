"""What a staffing delivers over whole days."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bdq.backends.batch import Advance, Columns, Days, Floats, no_progress
from bdq.backends.day_sizes import FEWEST_TO_SHARE, Group, lay_out
from bdq.backends.days import solve_days
from bdq.backends.interface import Backend
from bdq_kernels._common.layout import DAY_MODEL, Layout

LONG_DAY = 1000  # intervals, from which a few days are worth a kernel of their own


def has_targets_on_waits(days: Days) -> bool:
    return any(np.any(days.values[name] < math.inf) for name in ("max_abandon_probability", "max_mean_wait"))


def _model(days: Days, servers: Floats) -> Days:
    values = days.values | {"servers": servers}
    return days._replace(values={name: values[name] for name in DAY_MODEL})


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
        wanted = Layout(0, shares=True, exhaustive=exhaustive, shares_tol=2e-6)
        return cls(days, lay_out(_model(days, changing), wanted, min(tol, 1e-5), repeats), tol, backend)

    def of_days(self, rows: np.ndarray) -> Judge:
        """For some of the days, in rising order."""
        groups = [
            group._replace(rows=np.searchsorted(rows, group.rows[np.isin(group.rows, rows)])) for group in self.groups
        ]
        return self._replace(days=self.days.take(rows), groups=[group for group in groups if len(group.rows)])

    def delivers(self, servers: Floats, advance: Advance = no_progress, *, waits: bool = True) -> Columns:
        """`TransientStaffing`'s measures. Abandonment and the mean wait are left out unless `waits`."""
        days = self.days
        last = np.count_nonzero(days.values["interval"], axis=1, keepdims=True) - 1
        servers = np.take_along_axis(servers, np.minimum(np.arange(days.solved), last), axis=1)

        def for_whole_days(group: Group) -> Group:
            alone = len(group.rows) < FEWEST_TO_SHARE and days.solved > LONG_DAY
            return group._replace(layout=group.layout._replace(lanes=1 if alone else group.layout.lanes, waits=waits))

        groups = [for_whole_days(group) for group in self.groups]
        fields = solve_days(
            self.backend.queue_days, _model(days, servers), self.tol, groups, self.backend.workers(), advance=advance
        )
        displaced, exhaustive = fields.pop("displaced"), groups[0].layout.exhaustive
        fields["overtime"] = (displaced * days.values["service_time"] * exhaustive).astype(days.dtype)
        fields["cut_off"] = displaced * (not exhaustive)
        return fields
