"""What a staffing delivers over whole days."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from bdq.backends.batch import Advance, Columns, Days, Floats, no_progress
from bdq.backends.day_sizes import Group, in_two_sizes, is_small_job, lay_out, merged
from bdq.backends.days import solve_days
from bdq.backends.demand import at_factors, first_nodes, node_tol, over_demand
from bdq.backends.interface import Backend
from bdq_kernels._common.layout import Layout, with_shift_ends
from bdq_kernels._common.trials import CHECK_TOL, ON_WAITS


def has_targets_on_waits(days: Days) -> bool:
    return any(np.any(days.values[name] < math.inf) for name in ON_WAITS)


class Judge(NamedTuple):
    """Days with their targets, in sizes that serve for any staffing of them, so that the kernels compile once."""

    days: Days
    groups: list[Group]
    tol: float
    backend: Backend

    @classmethod
    def of(
        cls,
        days: Days,
        usual: Floats,
        tol: float,
        backend: Backend,
        *,
        exhaustive: bool,
        at_once: int = 1,
        brief: bool = False,
    ) -> Judge:
        """For staffings that are near the `usual` one, of which so many are judged `at_once`."""
        changing = days.with_values(servers=usual + np.arange(usual.shape[1]) % 2)
        busiest = at_factors(changing, first_nodes(days).factors[:, -1:])
        wanted = Layout(
            0, shares=True, exhaustive=exhaustive, shares_tol=CHECK_TOL, lanes=backend.day_lanes(), brief=brief
        )
        groups = lay_out(busiest.model(), wanted, min(tol, 1e-5), at_once)
        if "demand_cv" in days.values and is_small_job(days, groups[0].layout):
            groups = [merged(groups)]
        return cls(days, groups, node_tol(days, tol), backend)

    def of_days(self, rows: np.ndarray) -> Judge:
        """For some of the days, in rising order."""
        groups = [
            group._replace(rows=np.searchsorted(rows, group.rows[np.isin(group.rows, rows)])) for group in self.groups
        ]
        return self._replace(days=self.days.take(rows), groups=[group for group in groups if len(group.rows)])

    def at_other_demands(self, days: Days, *, waits: bool) -> Columns:
        """What their servers deliver to days that are like its own, at other demands, which are certain."""
        servers, layout = days.values["servers"], self.groups[0].layout
        judge = Judge.of(days, servers, self.tol, self.backend, exhaustive=layout.exhaustive)
        if is_small_job(self.days, layout):
            judge = judge._replace(groups=in_two_sizes(judge.groups, layout.states, self.backend.day_lanes()))
        return judge.delivers(servers, waits=waits)

    def delivers(self, servers: Floats, advance: Advance = no_progress, *, waits: bool = True) -> Columns:
        """`TransientStaffing`'s measures. Abandonment and the mean wait are left out unless `waits`."""
        days = self.days
        last = days.counts()[:, None] - 1
        servers = np.take_along_axis(servers, np.minimum(np.arange(days.solved), last), axis=1)
        if "demand_cv" in days.values:
            fields = over_demand(
                functools.partial(self.at_other_demands, waits=waits), days.with_values(servers=servers)
            )
            advance(int(days.counts().sum()))
            return fields

        groups = [group._replace(layout=group.layout._replace(waits=waits)) for group in self.groups]
        model, workers = days.with_values(servers=servers).model(), self.backend.workers()
        fields = solve_days(self.backend.queue_days, model, self.tol, groups, workers, advance=advance)
        return with_shift_ends(fields, days.values["service_time"].astype(days.dtype), groups[0].layout)
