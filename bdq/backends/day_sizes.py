"""Sorting days into groups that can share a tile, and the sizes to compile for. No answer hangs on a size."""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

import numpy as np

from bdq.backends.batch import Days, Floats
from bdq.backends.day_forecast import check_work, forecast_of, on_whole_vector
from bdq_kernels._common.layout import (
    BURAK,
    MAX_STATES,
    MOST_LANES,
    Layout,
    intervals_reached,
    lanes_on_cpu,
    worst_size,
)
from bdq_kernels._common.sizes import power_of_two

FEWEST_TO_SHARE = 4  # days; fewer run faster one by one than in a tile that is nearly empty
SIMILAR = 8  # the days of a group differ in their events by no more than this factor
USUAL_LANES = 8
LONG_DAY = 300  # intervals; the limit on work applies to each so many of a plan's
FEWEST_STATES = 256  # unless the job is large
SMALL_UNCERTAIN_JOB = 2**21  # intervals × states
SMALL_JOB = 2**14  # intervals, in all the days


class _Fit(enum.Enum):
    """Each size is compiled anew, which takes seconds."""

    LOOSE = enum.auto()  # a few sizes serve all small jobs
    ROOMY = enum.auto()  # a large search tries staffings that no forecast has seen
    CLOSE = enum.auto()

    @classmethod
    def of(cls, days: Days, *, staffing: bool) -> _Fit:
        if days.size * days.solved <= SMALL_JOB:
            return cls.LOOSE
        return cls.ROOMY if staffing else cls.CLOSE


class Group(NamedTuple):
    """Days of like size, in the order in which to deal them into tiles."""

    rows: np.ndarray
    layout: Layout


def more_states(states: int) -> int:
    return min(max(power_of_two(1.5 * states), 256 if states < 256 else 1024), MAX_STATES)


def _states(highest: Floats, ceiling: float, fit: _Fit) -> np.ndarray:
    """For each day. Only the largest get a size of their own. No queue is likely to pass the `ceiling`."""
    states = np.maximum(2 ** np.ceil(np.log2(highest + 2)), 64 if fit is _Fit.CLOSE else FEWEST_STATES).astype(int)
    states = np.where(states == 128, 256, states)
    if fit is _Fit.ROOMY:
        largest = min(power_of_two(max(1.25 * highest.max(), 256)), MAX_STATES)
        return np.where(4 * highest > highest.max(), largest, np.minimum(states, largest))
    if fit is _Fit.CLOSE and ceiling < states.max():
        step = max(power_of_two(ceiling + 2) // 32, 4)
        return np.minimum(states, step * math.ceil((ceiling + 2) / step))
    return states


def lanes_for(states: int, count: int, wanted: Layout, *, closely: bool = False) -> int:
    """For so many days. Each number of lanes is compiled anew, so only a large job gets the most that suit it."""
    if wanted.method in BURAK or count < FEWEST_TO_SHARE:
        return 1
    if wanted.lanes:
        return max(min(wanted.lanes, power_of_two(count), MAX_STATES // states), 1)
    most = lanes_on_cpu(states)
    if most > 1 and not wanted.shares:  # there are fewer vectors to keep in cache
        most = min(2 * most, MOST_LANES)
    return min(most, max(power_of_two(count / 2), USUAL_LANES) if closely else USUAL_LANES)


def _has_few_events(events: Floats, patience: Floats, tol: float) -> np.ndarray:
    """Whether each day could bear the worst rounding. Patience makes its events too hard to foresee."""
    rounding = 1e-15 * worst_size(1.15 * events.max(axis=1), np) * events.shape[1]
    return (rounding < tol / 50) & np.all(patience == math.inf, axis=1)


def _alike(states: np.ndarray, events: Floats) -> list[np.ndarray]:
    """The largest first, so that no thread is left with one at the end."""
    groups, order = [], np.lexsort((-events, -states))
    while len(order):
        like_first = (states[order] == states[order[0]]) & (SIMILAR * (events[order] + 1) >= events[order[0]] + 1)
        groups.append(order[like_first])
        order = order[~like_first]
    return groups


def _group(rows: np.ndarray, states: int, lanes_each: int, wanted: Layout, fit: _Fit) -> Group:
    lanes = lanes_for(states, len(rows) * lanes_each, wanted, closely=fit is not _Fit.LOOSE)
    return Group(rows, wanted._replace(states=states, lanes=lanes))


def _refuse_empty(days: Days) -> None:
    if not days.size:
        raise ValueError("the batch of days is empty")


@np.errstate(all="ignore")
def lay_out(days: Days, wanted: Layout, tol: float, staffings: int = 0) -> list[Group]:
    """`wanted`, with its sizes filled in for each group of queues.

    If they are to be judged under other servers too, `staffings` is how many of those will be tried at once.
    """
    _refuse_empty(days)
    days = days.in_places()
    forecast, fit, values = forecast_of(days, wanted), _Fit.of(days, staffing=staffings > 0), days.values
    check_work(forecast, days, wanted, max(days.solved // LONG_DAY, 1) if staffings else 1)

    if wanted.method in BURAK:
        states = np.full(days.size, int(forecast.highest.max()) + 3)
    else:  # without patience a queue's tail is long, and only a full room is sure to end it
        ceiling = (on_whole_vector(days) if np.any(values["patience"] == math.inf) else forecast).highest.max()
        states = _states(forecast.highest, ceiling, fit)
    alike = _alike(states, forecast.events.max(axis=1))
    groups = [_group(rows, int(states[rows[0]]), max(staffings, 1), wanted, fit) for rows in alike]
    if not wanted.shares:
        few = (fit is _Fit.CLOSE) & _has_few_events(forecast.fastest * values["interval"], values["patience"], tol)
        return [Group(rows, layout._replace(few_events=bool(few[rows].all()))) for rows, layout in groups]

    lookahead = power_of_two(intervals_reached(values["interval"], values["answer_within"]))
    hangs_up = np.any(values["patience"] < math.inf, axis=1)
    return [
        Group(rows, layout._replace(virtual=bool(hangs_up[rows].any()), lookahead=lookahead)) for rows, layout in groups
    ]


def is_small_job(days: Days, largest: Layout) -> bool:
    """Whether, even at every node of an uncertain demand, compiling takes longer than running."""
    return days.size * days.solved * largest.states <= SMALL_UNCERTAIN_JOB


def merged(groups: list[Group]) -> Group:
    """In the sizes of the first, which are the largest."""
    virtual = any(layout.virtual for _, layout in groups)
    return Group(np.concatenate([rows for rows, _ in groups]), groups[0].layout._replace(virtual=virtual))


def in_two_sizes(groups: list[Group], most: int, most_lanes: int) -> list[Group]:
    """Each day gets the fewest states or else the `most`, in the same lanes, so that only two kernels are compiled."""
    lanes = min(most_lanes or USUAL_LANES, MAX_STATES // most)
    sizes = [FEWEST_STATES if layout.states <= FEWEST_STATES else most for _, layout in groups]
    parts = {size: merged([group for group, own in zip(groups, sizes, strict=True) if own == size]) for size in sizes}
    return [
        Group(rows, layout._replace(states=size, lanes=lanes, next_states=most))
        for size, (rows, layout) in parts.items()
    ]


def lay_out_custom(days: Days, wanted: Layout) -> list[Group]:
    """Nothing is known of users' own rates, so their days are taken in the order given."""
    _refuse_empty(days)
    fit = _Fit.of(days, staffing=False)
    states = _states(np.maximum(days.highest_start(), 254), math.inf, fit)
    return [_group(rows, int(states[rows[0]]), 1, wanted, fit) for rows in _alike(states, np.zeros(days.size))]
