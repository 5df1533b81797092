"""From one checked stretch of intervals and its shifts to the fields of a schedule."""

from __future__ import annotations

import numpy as np

from bdq.backends.batch import Columns, Days
from bdq.backends.interface import Backend
from bdq.backends.shifts.model import DayModel
from bdq.backends.shifts.program import Roster
from bdq.backends.shifts.search import Search, TimeLimit, servers_of
from bdq.backends.shifts.shortage import next_best
from bdq.backends.staffing.floors import stationary_staffing
from bdq.backends.staffing.judge import Judge
from bdq.backends.staffing.search import TRIALS
from bdq_kernels._common.records import Status


def uncovered(roster: Roster, arrival_rate: np.ndarray) -> np.ndarray:
    """Whether each interval has calls, and no shift that anybody may work."""
    return (arrival_rate > 0) & ~roster.covered_by(roster.most_people() > 0)


def schedule_day(
    day: Days,
    roster: Roster,
    backend: Backend,
    *,
    day_of: np.ndarray | None,
    always_open: bool,
    exhaustive: bool,
    tol: float,
    seconds: float,
) -> Columns:
    """`Schedule`'s fields. If `day_of` numbers the intervals by day, the targets hold over each of those.

    `always_open` keeps a server wherever there are calls, even if the targets or the best service level could do without.
    """
    usual = stationary_staffing(day, backend)
    if np.isnan(usual.servers).any():
        raise ValueError(f"no staffing was found: {Status(usual.status[np.isnan(usual.servers)][0]).explanation}")
    judge = Judge.of(day, usual.servers, tol, backend, exhaustive=exhaustive, repeats=TRIALS)
    least = np.where(always_open & (day.values["arrival_rate"][0] > 0), 1.0, 0.0)
    model = DayModel(judge, usual.servers[0], least, day_of)

    search = Search(model, roster, TimeLimit.of(seconds))
    search.run()
    counts = next_best(search) if search.best is None else search.best

    servers = servers_of(counts, roster, model)
    verdict = model.verdict(servers[None], in_full=True)
    fields = {name: values[0] for name, values in verdict.fields.items()}
    fields["status"] = np.where(verdict.missed[0], np.int8(Status.UNREACHABLE), fields["status"])
    totals = {"cost": np.asarray(roster.cost @ counts), "lower_bound": np.asarray(min(search.bound, search.cost))}
    return fields | totals | {"counts": counts, "servers": servers, "scheduled": counts @ roster.cover}
