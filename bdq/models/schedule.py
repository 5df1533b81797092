"""The cheapest shifts that meet the targets, with the queue carried from one interval to the next."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from bdq.backends.batch import Columns, Dtype
from bdq.backends.interface import BackendName
from bdq.backends.shifts.breaks import teams_in
from bdq.backends.shifts.program import MAX_COVER, Roster
from bdq.backends.shifts.solve import schedule_day, uncovered
from bdq.backends.threads import in_threads, side_by_side
from bdq.cautions import caution
from bdq.models.days import check_days_with_targets, check_tol
from bdq.models.extras import CERTAIN, given_extras
from bdq.models.inputs import (
    COUNT,
    FINITE,
    ROOM,
    SHARE,
    UNBOUNDED,
    check,
    choice,
    chosen_backend,
    given_targets,
    single_number,
)
from bdq_kernels._common.records import Schedule, Status
from bdq_kernels._common.targets import Targets

TARGET_SPANS = ("interval", "day")


def _roster(shifts: ArrayLike, cost: ArrayLike | None, fewest: ArrayLike, most: ArrayLike, headcount: float) -> Roster:
    cover = check({"shifts": shifts}, rules={"shifts": SHARE._replace(wording="from 0 to 1")}).values["shifts"]
    if cover.ndim != 2 or not 0 < cover.size <= MAX_COVER:
        raise ValueError(
            f"shifts must be [shifts, intervals], with 1 to {MAX_COVER:,} entries; got the shape {cover.shape}"
        )

    by_shift = {
        "shifts": cover[:, 0],
        "cost": cover.sum(axis=1) if cost is None else cost,
        "min_count": fewest,
        "max_count": most,
    }
    checked = check(by_shift, rules={"shifts": SHARE, "cost": FINITE, "min_count": COUNT, "max_count": ROOM})
    if checked.shape != cover.shape[:1]:
        raise ValueError("cost, min_count and max_count must be single numbers, or have one for each shift")
    _, price, least, cap = (np.broadcast_to(array, checked.shape) for array in checked.values.values())

    caps = np.array([headcount] if headcount < math.inf else [])
    roster = Roster(cover, price, fewest=least, most=cap, groups=np.ones((len(caps), len(cover))), caps=caps)
    if not roster.allows(roster.fewest):
        raise ValueError("min_count is above max_count, or adds up to more than headcount")
    return roster


def schedule(
    *,
    shifts: ArrayLike,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    interval: ArrayLike,
    cost: ArrayLike | None = None,
    min_count: ArrayLike = 0,
    max_count: ArrayLike = math.inf,
    headcount: float = math.inf,
    min_servers: ArrayLike = 0,
    target_over: str = "interval",
    time_limit: float = 60,
    patience: ArrayLike = math.inf,
    waiting_room: ArrayLike = math.inf,
    answer_within: ArrayLike = 0,
    min_service_level: ArrayLike | None = None,
    max_wait_probability: ArrayLike | None = None,
    max_blocking_probability: ArrayLike | None = None,
    max_abandon_probability: ArrayLike | None = None,
    max_mean_wait: ArrayLike | None = None,
    max_occupancy: ArrayLike | None = None,
    demand_cv: ArrayLike = CERTAIN,
    confidence: ArrayLike | None = None,
    concurrency: ArrayLike = 1,
    slowdown: ArrayLike = 0,
    shrinkage: ArrayLike = 0,
    initial: ArrayLike = 0,
    tol: float = 1e-6,
    shift_end: str = "preemptive",
    dtype: Dtype = "float64",
    backend: BackendName = "jax",
) -> Schedule[np.ndarray]:
    """How many people to put on each shift, so that `staff_transient`'s model meets its targets at the least cost.

    After Ingolfsson, Campello, Wu and Cabral, "Combining integer programming and the randomization method to schedule
    employees". The answer is checked whole by `transient`. `lower_bound` is proved, as docs/scheduling.md shows,
    unless there is a finite room, a `demand_cv`, chats or the "exhaustive" rule; then it is an estimate.
    Among shifts that differ only in their breaks, the people are spread as far as the targets allow.

    Args:
        shifts: shifts[i, k] is 1 if shift i takes calls in interval k, or the share of it in which it does.
        cost: of one person on each shift. Default: its intervals on duty.
        min_count, max_count: the fewest and most people on each shift.
        headcount: the most people in all. With too few, the result is the schedule with the best service level that was
            found, and the intervals that miss are UNREACHABLE.
        min_servers: the fewest servers, after shrinkage, in every interval that a shift covers, or in each interval.
        target_over: whether the targets hold in every "interval", or over the calls of each "day". Occupancy is always
            held in every interval.
        time_limit: in seconds, for each day. It then returns the best schedule that holds.

    >>> import bdq
    >>> day = bdq.schedule(shifts=[[1, 1, 0], [0, 1, 1]], arrival_rate=[2, 6, 2], service_time=4, interval=30,
    ...                    min_service_level=0.8, answer_within=1 / 3)
    >>> print(day.cost, day.lower_bound, day.service_level.min() >= 0.8)
    54.0 54.0 True
    """
    targets = Targets(
        min_service_level=min_service_level,
        max_wait_probability=max_wait_probability,
        max_blocking_probability=max_blocking_probability,
        max_abandon_probability=max_abandon_probability,
        max_mean_wait=max_mean_wait,
        max_occupancy=max_occupancy,
    )
    model = {
        "arrival_rate": arrival_rate,
        "service_time": service_time,
        "interval": interval,
        "patience": patience,
        "waiting_room": waiting_room,
        "answer_within": answer_within,
        "shrinkage": shrinkage,
        "min_servers": min_servers,
    }
    model |= given_extras(demand_cv=demand_cv, confidence=confidence, concurrency=concurrency, slowdown=slowdown)
    days = check_days_with_targets(model | given_targets(targets), initial, dtype, shift_end)
    roster = _roster(shifts, cost, min_count, max_count, single_number("headcount", headcount, ROOM))
    intervals, seconds, tol = roster.cover.shape[1], single_number("time_limit", time_limit, UNBOUNDED), check_tol(tol)
    if days.solved not in (1, intervals) or not days.size:
        raise ValueError(f"shifts has {intervals} intervals, and the days have the shape {(*days.shape, days.solved)}")
    days = days.with_values(**{name: np.broadcast_to(x, (days.size, intervals)) for name, x in days.values.items()})
    if len(lacking := np.flatnonzero(uncovered(roster, days.values["arrival_rate"].max(axis=0) > 0))):
        raise ValueError(f"no shift covers interval {', '.join(map(str, lacking[:20]))}, where there are calls")

    day_of = np.zeros(intervals) if choice("target_over", target_over, TARGET_SPANS) == "day" else None
    solver, exhaustive = chosen_backend(backend), shift_end == "exhaustive"
    teams, is_open = teams_in(roster), roster.cover.any(axis=0)

    def one_day(row: int) -> Columns:
        day, least = days.take(np.array([row])), days.values["min_servers"][row] * is_open
        return schedule_day(
            day,
            roster,
            solver,
            teams=teams,
            least=least,
            day_of=day_of,
            exhaustive=exhaustive,
            tol=tol,
            seconds=seconds,
        )

    (found,) = side_by_side(lambda: in_threads(one_day, range(days.size), solver.workers()))
    fields = days.shaped({name: np.array([day[name] for day in found]) for name in found[0]})
    missing = np.argwhere(fields["status"] == Status.UNREACHABLE).tolist()
    if missing:
        places = ", ".join(str(place[0] if len(place) == 1 else tuple(place)) for place in missing[:20])
        caution(f"there are too few people to meet the targets, so {len(missing)} intervals miss them: {places}")
    return Schedule(**{name: values[()] for name, values in fields.items()})._labelled(days.labels)
