"""From one checked stretch of intervals and its shifts to the fields of a schedule."""

from __future__ import annotations

import numpy as np

from bdq.backends.batch import Columns, Days
from bdq.backends.interface import Backend
from bdq.backends.shifts.model import DayModel
from bdq.backends.shifts.program import Roster
from bdq.backends.shifts.search import cheapest_shifts, servers_of
from bdq.backends.staffing.floors import stationary_staffing
from bdq.backends.staffing.judge import Judge
from bdq.backends.staffing.search import TRIALS
from bdq_kernels._common.records import Status


def uncovered(roster: Roster, arrival_rate: np.ndarray) -> np.ndarray:
    """The intervals that have calls, and no shift that anybody may work."""
    return np.flatnonzero((arrival_rate > 0) & ~roster.cover[roster.most_people() > 0].any(axis=0))


def schedule_day(
    day: Days,
    roster: Roster,
    backend: Backend,
    *,
    day_of: np.ndarray | None,
    exhaustive: bool,
    tol: float,
    seconds: float,
) -> Columns:
    """`Schedule`'s fields. If `day_of` numbers the intervals by day, the targets hold over each of those."""
    usual = stationary_staffing(day, backend)
    if np.isnan(usual.servers).any():
        raise ValueError(f"no staffing was found: {Status(usual.status[np.isnan(usual.servers)][0]).explanation}")
    judge = Judge.of(day, usual.servers, tol, backend, exhaustive=exhaustive, repeats=TRIALS)
    model = DayModel(judge, usual.servers[0], day_of)
    counts, lower_bound = cheapest_shifts(model, roster, seconds)

    servers = servers_of(counts, roster, model)
    verdict = model.verdict(servers[None], in_full=True)
    fields = {name: values[0] for name, values in verdict.fields.items()}
    fields["status"] = np.where(verdict.missed[0], np.int8(Status.UNREACHABLE), fields["status"])
    totals = {"cost": np.asarray(roster.cost @ counts), "lower_bound": np.asarray(lower_bound)}
    return fields | totals | {"counts": counts, "servers": servers, "scheduled": counts @ roster.cover}
