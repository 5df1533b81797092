"""Sorting days into groups that can share a tile, and the sizes to compile for. No answer hangs on a size."""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

import numpy as np

from bdq.backends.batch import Days, Floats
from bdq.backends.day_forecast import check_work, forecast_of, on_whole_vector, places_needed
from bdq_kernels._common.layout import BURAK, MAX_STATES, Layout, intervals_reached, worst_size
from bdq_kernels._common.sizes import power_of_two

FEWEST_TO_SHARE = 4  # days; fewer run faster one by one than in a tile that is nearly empty
SIMILAR = 8  # the days of a group differ in their events by no more than this factor
SMALL_JOB = 2**14  # intervals, in all the days


class _Fit(enum.Enum):
    """Each size is compiled anew, which takes seconds."""

    LOOSE = enum.auto()  # a few sizes serve all small jobs
    ROOMY = enum.auto()  # a large search tries staffings that no forecast has seen
    CLOSE = enum.auto()

    @classmethod
    def of(cls, days: Days, repeats: int) -> _Fit:
        if days.size * days.solved <= SMALL_JOB:
            return cls.LOOSE
        return cls.ROOMY if repeats > 1 else cls.CLOSE


class Group(NamedTuple):
    """Days of like size, in the order in which to deal them into tiles."""

    rows: np.ndarray
    layout: Layout


def rounded_up(sizes: Floats | float, least: int, *, closely: bool) -> np.ndarray:
    """To `least` times a power of 4, or `closely`, to within a factor of 1.5 from a quarter of it up."""
    powers = least * 4 ** np.arange(12)
    ladder = np.sort(np.outer(powers // 4, [1, 1.5, 2, 3]).ravel()) if closely else powers
    return ladder[np.searchsorted(ladder, sizes)].astype(int)


def more_states(states: int) -> int:
    return min(max(power_of_two(1.5 * states), 256 if states < 256 else 1024), MAX_STATES)


def _states(highest: Floats, ceiling: float, fit: _Fit) -> np.ndarray:
    """For each day. Only the largest get a size of their own. No queue is likely to pass the `ceiling`."""
    small = rounded_up(highest + 2, 64 if fit is _Fit.CLOSE else 256, closely=False)
    states = np.where(small <= 1024, small, 2 ** np.ceil(np.log2(highest + 2))).astype(int)
    if fit is _Fit.ROOMY:
        largest = min(power_of_two(max(1.25 * highest.max(), 256)), MAX_STATES)
        return np.where(4 * highest > highest.max(), largest, np.minimum(states, largest))
    if fit is _Fit.CLOSE and ceiling < states.max():
        step = max(power_of_two(ceiling + 2) // 32, 4)
        return np.minimum(states, step * math.ceil((ceiling + 2) / step))
    return states


def _lanes(states: int, count: int, wanted: Layout, fit: _Fit) -> int:
    """On a CPU, as many as keep the vectors of a series in cache. A search makes short calls, which more lanes spread."""
    if wanted.method in BURAK or count < FEWEST_TO_SHARE:
        return 1
    if wanted.lanes:
        return max(min(wanted.lanes, power_of_two(count), MAX_STATES // states), 1)
    if states > 1024:
        return 1
    if fit is _Fit.LOOSE or count <= 32:
        return 16
    most = 128 if states <= 96 else 64 if states <= 160 else 32 if states <= 512 or fit is _Fit.ROOMY else 16
    return min(most, power_of_two(count / 2))


def slices_of(states: int, *, closely: bool) -> int:
    if states > 1024:
        return 10
    if closely:
        return 11 if states > 256 else 5
    return 7 if states > 256 else 2


def _places(needed: float, fit: _Fit) -> int:
    """To begin with. In a close fit, each run of intervals chooses its own."""
    if fit is _Fit.CLOSE:
        return 16
    return power_of_two(max(needed, 32)) if fit is _Fit.LOOSE else int(rounded_up(max(needed, 32), 32, closely=True))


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
    lanes = _lanes(states, len(rows) * lanes_each, wanted, fit)
    return Group(rows, wanted._replace(states=states, lanes=lanes, closely=fit is _Fit.CLOSE))


def _refuse_empty(days: Days) -> None:
    if not days.size:
        raise ValueError("the batch of days is empty")


@np.errstate(all="ignore")
def lay_out(days: Days, wanted: Layout, tol: float, repeats: int = 1) -> list[Group]:
    """`wanted`, with its sizes filled in for each group of queues, which are to be solved about `repeats` times."""
    _refuse_empty(days)
    wanted, days = wanted._replace(chat="concurrency" in days.values), days.in_places()
    forecast, fit, values = forecast_of(days, wanted), _Fit.of(days, repeats), days.values
    blocks = 1 if repeats == 1 else max(days.solved // 300, 1)  # roughly, as a plan cuts up a long day
    check_work(forecast, days, wanted, blocks)

    if wanted.method in BURAK:
        states = np.full(days.size, int(forecast.highest.max()) + 3)
    else:  # without patience a queue's tail is long, and only a full room is sure to end it
        ceiling = (on_whole_vector(days) if np.any(values["patience"] == math.inf) else forecast).highest.max()
        states = _states(forecast.highest, ceiling, fit)
    alike = _alike(states, forecast.events.max(axis=1))
    groups = [_group(rows, int(states[rows[0]]), max(repeats, blocks), wanted, fit) for rows in alike]
    if not wanted.shares:
        few = (fit is _Fit.CLOSE) & _has_few_events(forecast.fastest * values["interval"], values["patience"], tol)
        return [Group(rows, layout._replace(few_events=bool(few[rows].all()))) for rows, layout in groups]

    places = places_needed(forecast, days, tol)
    lookahead = power_of_two(intervals_reached(values["interval"], values["answer_within"]))

    def with_shares(rows: np.ndarray, layout: Layout) -> Group:
        virtual = bool(np.any(values["patience"][rows] < math.inf))
        return Group(
            rows, layout._replace(virtual=virtual, places=_places(places[rows].max(), fit), lookahead=lookahead)
        )

    return [with_shares(*group) for group in groups]


def lay_out_custom(days: Days, wanted: Layout) -> list[Group]:
    """Nothing is known of users' own rates, so their days are taken in the order given."""
    _refuse_empty(days)
    fit = _Fit.of(days, 1)
    states = _states(np.maximum(days.highest_start(), 254), math.inf, fit)
    return [_group(rows, int(states[rows[0]]), 1, wanted, fit) for rows in _alike(states, np.zeros(days.size))]
