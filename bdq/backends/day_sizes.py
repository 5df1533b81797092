"""Sorting days into groups that can share a tile, by a fluid forecast of them. Work plainly past a limit is refused."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bdq.backends.batch import Days, Floats
from bdq_kernels._common.layout import (
    BURAK,
    MAX_EVENTS,
    MAX_REACH,
    MAX_STATES,
    MAX_WORK,
    Layout,
    intervals_reached,
    step_overhead,
)
from bdq_kernels._common.sizes import power_of_two

MAX_STORED = 2**28  # numbers in kept distributions
FEWEST_TO_SHARE = 4  # days; fewer run faster one by one than in a tile that is nearly empty
WORTH_COMPILING = 3e6  # intervals × states, from which a closer fit saves more time than it takes to compile
SIMILAR = 8  # the days of a group differ in their events by no more than this factor


def refuse_past(limit: float, amount: float, what: str, remedy: str) -> None:
    if not amount <= limit:
        raise ValueError(f"this needs about {amount:.3g} {what}, and the limit is {limit:.3g}; {remedy}")


class _Forecast(NamedTuple):
    """Rough figures for each interval of each day."""

    events: Floats
    queue: Floats  # at its end
    width: Floats  # of the distribution
    highest: Floats  # state, over each whole day
    unsettled: Floats  # the share of it that passes before the steady state is reached
    drift: Floats  # the states by which the distribution moves meanwhile
    fastest: Floats  # rate of events


def _lindley(steps: Floats, start: Floats) -> Floats:
    level = start + np.cumsum(steps, axis=-1)
    return level - np.minimum(np.minimum.accumulate(level, axis=-1), 0)


def _fluid_forecast(days: Days) -> _Forecast:
    values, start = days.values, days.highest_start()[:, None]
    rate, service_time, servers = values["arrival_rate"], values["service_time"], values["servers"]
    length, patience, room = values["interval"], values["patience"], values["waiting_room"]
    top = (servers + room).max(axis=1, keepdims=True)
    capacity = servers / service_time
    excess = rate - capacity

    busy = np.minimum(servers, np.maximum.accumulate(np.maximum(rate * service_time, start), axis=-1))
    events = (rate + busy / service_time) * length
    longest = np.where(patience < math.inf, np.maximum(excess, 0) * patience, math.inf)
    longest = np.minimum(np.maximum.accumulate(longest, axis=-1), top) + start
    queue = np.minimum(_lindley(excess * length, start), longest)

    variance = np.minimum(np.cumsum(np.where(queue > 0, events, 0), axis=-1), 4 * events + 40 * queue) + events
    variance = np.where(excess < 0, np.minimum(variance, (3 * rate / excess) ** 2), variance)
    variance = np.fmin(variance, rate * patience)
    width = np.minimum(12 * np.sqrt(busy + variance) + 30, np.maximum(top, start) + 1)

    relaxation = np.where(excess < 0, 1 / (np.sqrt(capacity) - np.sqrt(rate)) ** 2 + service_time, math.inf)
    filling = np.minimum(top / np.abs(excess), top**2 / (rate + capacity))
    settling = 20 * np.fmin(np.fmin(relaxation, filling), patience + service_time) + start / np.maximum(capacity, rate)
    unsettled = np.fmin(settling / length, 1)
    return _Forecast(
        events=events,
        queue=queue,
        width=width,
        highest=np.maximum(np.minimum(busy + queue + width / 2, top), start).max(axis=1),
        unsettled=unsettled,
        drift=np.abs(excess) * length * (queue > 0) * unsettled,
        fastest=rate + capacity + np.minimum(queue + width / 2, room) / patience,
    )


def _on_whole_vector(days: Days) -> _Forecast:
    """Every state up to a full room, all the time."""
    values = days.values
    servers, room = values["servers"], values["waiting_room"]
    fastest = values["arrival_rate"] + servers / values["service_time"]
    highest = np.maximum((servers + room).max(axis=1), days.highest_start())
    return _Forecast(
        events=fastest * values["interval"],
        queue=room,
        width=highest[:, None],
        highest=highest,
        unsettled=np.ones(()),
        drift=np.zeros(()),
        fastest=fastest,
    )


def _forecast(days: Days, wanted: Layout) -> _Forecast:
    whole = _on_whole_vector(days)
    if whole.highest.max() < 254 and whole.events.sum(axis=1).max() < 1e6 and not wanted.shares:
        return whole  # such days are solved in about the time that a forecast would take

    forecast = _fluid_forecast(days)
    refuse_past(MAX_EVENTS, forecast.events.max(), "events in one interval", "use shorter intervals")
    if wanted.method not in BURAK:
        return forecast
    if whole.highest.max() == math.inf:
        raise ValueError(f"method={wanted.method!r} works on the whole vector, so it needs a finite waiting_room")
    return forecast._replace(highest=whole.highest, width=whole.width)


def _service_varies(days: Days) -> np.ndarray:
    rates = days.values["servers"], days.values["service_time"], 1 / days.values["patience"]
    return np.any([np.ptp(x, axis=1, keepdims=True) > 0 for x in rates], axis=0)


def _check_work(forecast: _Forecast, days: Days, wanted: Layout) -> None:
    refuse_past(MAX_STATES, forecast.highest.max() + 2, "states", "use a smaller system or a finite waiting_room")
    products = forecast.events if wanted.method == "plain" else forecast.events * forecast.unsettled
    if wanted.method == "auto":
        products = np.minimum(products, 6 * np.sqrt(products) + products / 50 + forecast.drift)
    work = products * (forecast.width + 256) + step_overhead(forecast.highest[:, None])

    if wanted.shares:
        varies, length = _service_varies(days), days.values["interval"]
        reach = np.max(forecast.fastest * days.values["answer_within"], where=varies, initial=0)
        refuse_past(MAX_REACH, reach, "events within answer_within", "use a shorter answer_within")
        places = forecast.queue + forecast.width
        work = work + varies * 3 * places * np.minimum(forecast.fastest * length, places)
    refuse_past(MAX_WORK, work.sum(axis=1).max(), "state updates for one day", "split the day")


def _places(forecast: _Forecast, days: Days, tol: float) -> Floats:
    """About the most that each day's shares need. Only speed hangs on it, as the sizes grow if they must."""
    values, z_squared = days.values, -2 * math.log(min(tol, 1e-4) / 20)
    moves = (forecast.fastest - values["arrival_rate"]) * values["answer_within"]
    above = np.minimum(moves + np.sqrt(z_squared * moves) + z_squared / 7, forecast.queue + forecast.width)
    events = forecast.fastest * np.minimum(values["answer_within"], values["interval"]) * _service_varies(days)
    below = np.minimum(np.sqrt(z_squared * events) + z_squared / 7, values["servers"])
    return 1.2 * np.maximum(above, 2 * below).max(axis=1)


def rounded_up(sizes: Floats | float, least: int, *, closely: bool) -> np.ndarray:
    """Few sizes, since each is compiled anew: `least` times a power of 4, or `closely` within a factor of 1.5."""
    powers = least * 4 ** np.arange(12)
    ladder = np.sort(np.outer(powers // 4, [1, 1.5, 2, 3]).ravel()) if closely else powers
    return ladder[np.searchsorted(ladder, sizes)].astype(int)


def _states(highest: Floats, ceiling: float, *, closely: bool) -> np.ndarray:
    """For each day. Only the largest are fitted closely, and only to a `ceiling` that no queue is likely to pass."""
    states = np.where(
        highest < 1023,
        rounded_up(highest + 2, 64 if closely else 256, closely=False),
        2 ** np.ceil(np.log2(highest + 2)),
    )
    if closely and ceiling < states.max():
        step = max(power_of_two(ceiling + 2) // 32, 4)
        states = np.minimum(states, step * math.ceil((ceiling + 2) / step))
    return states.astype(int)


def more_states(states: int) -> int:
    return min(max(power_of_two(1.5 * states), 256 if states < 256 else 1024), MAX_STATES)


def _lanes(states: int, count: int, wanted: Layout, *, large: bool, searching: bool) -> int:
    """On a CPU, as many as keep the vectors of a series in cache. A search makes short calls, which more lanes spread."""
    if wanted.method in BURAK or count < FEWEST_TO_SHARE:
        return 1
    if wanted.lanes > 1:  # an accelerator's
        return max(min(wanted.lanes, power_of_two(count), MAX_STATES // states), 1)
    if states > 1024:
        return 1
    if not large or count <= 32:
        return 16
    most = 128 if states <= 96 else 64 if states <= 160 else 32 if states <= 512 or searching else 16
    return min(most, power_of_two(count / 2))


class Group(NamedTuple):
    """Days of like size, in the order in which to deal them into tiles."""

    rows: np.ndarray
    layout: Layout


def _alike(states: np.ndarray, events: Floats) -> list[np.ndarray]:
    """The largest first, so that no thread is left with one at the end."""
    groups, order = [], np.lexsort((-events, -states))
    while len(order):
        like_first = (states[order] == states[order[0]]) & (SIMILAR * (events[order] + 1) >= events[order[0]] + 1)
        groups.append(order[like_first])
        order = order[~like_first]
    return groups


def _is_large(days: Days, highest: Floats) -> bool:
    return bool(days.solved * (highest + 64).sum() > WORTH_COMPILING)


def _groups(days: Days, highest: Floats, ceiling: float, events: Floats, wanted: Layout, repeats: int) -> list[Group]:
    large = _is_large(days, highest)
    closely = large and repeats == 1  # a search tries staffings that no forecast has seen
    if wanted.method in BURAK:
        states = np.full(days.size, int(highest.max()) + 3)
    elif large and not closely:
        states = np.full(days.size, power_of_two(max(1.25 * highest.max(), 256)))
        states = np.where(
            4 * highest > highest.max(), states, np.minimum(states, _states(highest, ceiling, closely=False))
        )
    else:
        states = _states(highest, ceiling, closely=closely)

    groups = []
    for rows in _alike(states, events):
        size = int(states[rows[0]])
        count = len(rows) if repeats == 1 else len(rows) * max(repeats, days.solved // 100)
        lanes = _lanes(size, count, wanted, large=large, searching=repeats > 1)
        slices = 10 if size > 1024 else (11 if size > 256 else 5) if closely else 7 if size > 256 else 2
        groups.append(Group(rows, wanted._replace(states=size, lanes=lanes, slices=slices, closely=closely)))
    return groups


def _refuse_empty(days: Days) -> None:
    if not days.size:
        raise ValueError("the batch of days is empty")


@np.errstate(all="ignore")
def lay_out(days: Days, wanted: Layout, tol: float, repeats: int = 1) -> list[Group]:
    """`wanted`, with its sizes filled in for each group of queues, which are to be solved about `repeats` times."""
    _refuse_empty(days)
    forecast = _forecast(days, wanted)
    _check_work(forecast, days, wanted)
    # Without patience a queue's tail is long, and only a full room is sure to end it.
    patient = np.any(days.values["patience"] == math.inf)
    ceiling = (_on_whole_vector(days) if patient else forecast).highest.max()
    groups = _groups(days, forecast.highest, ceiling, forecast.events.max(axis=1), wanted, repeats)
    if not wanted.shares:
        return groups

    places, values = _places(forecast, days, tol), days.values
    lookahead = power_of_two(intervals_reached(values["interval"], values["answer_within"]))

    def with_shares(group: Group) -> Group:
        rows, closely = group.rows, group.layout.closely
        layout = group.layout._replace(
            virtual=wanted.virtual and bool(np.any(values["patience"][rows] < math.inf)),
            places=16
            if closely
            else int(rounded_up(max(places[rows].max(), 32), 32, closely=True))
            if _is_large(days, forecast.highest)
            else power_of_two(max(places[rows].max(), 32)),
            lookahead=lookahead,
        )
        return Group(rows, layout)

    return [with_shares(group) for group in groups]


def lay_out_custom(days: Days, wanted: Layout) -> list[Group]:
    """Nothing is known of users' own rates, so their days are taken in the order given."""
    _refuse_empty(days)
    return _groups(days, np.maximum(days.highest_start(), 254), math.inf, np.zeros(days.size), wanted, 1)
