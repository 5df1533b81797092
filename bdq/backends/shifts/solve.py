"""From one checked stretch of intervals and its shifts to the fields of a schedule."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from bdq.backends.batch import Columns, Days, Floats
from bdq.backends.interface import Backend
from bdq.backends.shifts import cycles
from bdq.backends.shifts.breaks import Team, spread_breaks
from bdq.backends.shifts.model import DayModel
from bdq.backends.shifts.program import Roster
from bdq.backends.shifts.search import Search, TimeLimit, servers_of
from bdq.backends.shifts.shortage import next_best, with_attainable_floor
from bdq.backends.staffing.floors import stationary_staffing
from bdq.backends.staffing.judge import Judge
from bdq_kernels._common.records import Status

STAFFINGS_AT_ONCE = 16  # that the search usually has to judge

# The range of the dearest shift's cost in which absolute tolerances, ours and HiGHS's, are harmless.
PLAIN_COSTS = 1, 1e6


def uncovered(roster: Roster, needs_somebody: np.ndarray) -> np.ndarray:
    """Whether each interval needs somebody, and has no shift that anybody may work."""
    return needs_somebody & ~roster.covered_by(roster.most_people() > 0)


def _cost_unit(cost: Floats) -> float:
    """A power of ten that brings the costs into the plain range."""
    if not cost.any() or PLAIN_COSTS[0] <= cost.max() <= PLAIN_COSTS[1]:
        return 1
    return 10.0 ** (math.floor(math.log10(cost.max())) - 2)


def _model(
    day: Days, backend: Backend, day_of: np.ndarray | None, least: Floats, tol: float, *, exhaustive: bool, cyclic: bool
) -> DayModel:
    stationary = stationary_staffing(day, backend)
    if len(failures := stationary.status[np.isnan(stationary.servers)]):
        raise ValueError(f"no staffing was found: {Status(failures[0]).explanation}")
    usual = np.maximum(stationary.servers[0], least)

    margin = cycles.first_margin(day) if cyclic else 0
    order = cycles.order(day.solved, margin)
    judge = Judge.of(
        cycles.in_order(day, order), usual[None, order], tol, backend, exhaustive=exhaustive, at_once=STAFFINGS_AT_ONCE
    )
    return DayModel(judge._replace(days=day), usual, least, day_of, margin)


def _lower_bound(search: Search, cost: float) -> float:
    """Beside the `cost` of a schedule that holds. If that refutes the search's bound, only the fixed people are certain."""
    if search.bound <= cost * (1 + 1e-6) + 1e-6:
        return min(search.bound, cost)
    return float(search.roster.cost @ search.roster.fewest)


def schedule_day(
    day: Days,
    roster: Roster,
    backend: Backend,
    *,
    teams: Sequence[Team],
    least: Floats,
    day_of: np.ndarray | None,
    exhaustive: bool,
    tol: float,
    seconds: float,
    cyclic: bool = False,
) -> Columns:
    """`Schedule`'s fields. If `day_of` numbers the intervals by day, the targets hold over each of those.

    Each interval keeps its `least` servers, even if the targets or the best service level could do without. A `cyclic` day
    repeats for ever, and also has the `margin` of intervals that it took on either side to settle.
    """
    model, unit = (
        _model(day, backend, day_of, least, tol, exhaustive=exhaustive, cyclic=cyclic),
        _cost_unit(roster.cost),
    )
    attainable = with_attainable_floor(roster._replace(cost=roster.cost / unit), 1 - model.values["shrinkage"])
    search = Search(model, attainable, TimeLimit.of(seconds))
    search.run()
    if search.best is None and search.solver_failed:
        raise ValueError("no schedule was found, because the solver HiGHS failed; one that holds may still exist")
    counts, verdict = spread_breaks(search, teams, next_best(search) if search.best is None else search.best)

    servers = servers_of(counts, roster, model)
    fields = verdict.fields | {
        "status": np.where(verdict.missed, np.int8(Status.UNREACHABLE), verdict.fields["status"])
    }

    cost = float(roster.cost @ counts)
    bound = unit * _lower_bound(search, search.cost if verdict.missed.any() else cost / unit)
    totals = {"cost": np.asarray(cost), "lower_bound": np.asarray(cost if math.isclose(bound, cost) else bound)}
    if cyclic:
        totals["margin"] = np.asarray(verdict.margin)
    return fields | totals | {"counts": counts, "servers": servers, "scheduled": counts @ roster.cover}
