"""A fluid forecast of each day's size. Work that is plainly past a limit is refused."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bdq.backends.batch import Days, Floats
from bdq_kernels._common.layout import BURAK, MAX_EVENTS, MAX_REACH, MAX_STATES, MAX_WORK, Layout, step_overhead

MAX_STORED = 2**28  # numbers in kept distributions


def refuse_past(limit: float, amount: float, what: str, remedy: str) -> None:
    if not amount <= limit:
        raise ValueError(f"this needs about {amount:.3g} {what}, and the limit is {limit:.3g}; {remedy}")


class Forecast(NamedTuple):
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


def _fluid_forecast(days: Days) -> Forecast:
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
    return Forecast(
        events=events,
        queue=queue,
        width=width,
        highest=np.maximum(np.minimum(busy + queue + width / 2, top), start).max(axis=1),
        unsettled=unsettled,
        drift=np.abs(excess) * length * (queue > 0) * unsettled,
        fastest=rate + capacity + np.minimum(queue + width / 2, room) / patience,
    )


def on_whole_vector(days: Days) -> Forecast:
    """Every state up to a full room, all the time."""
    values = days.values
    servers, room = values["servers"], values["waiting_room"]
    fastest = values["arrival_rate"] + servers / values["service_time"]
    highest = np.maximum((servers + room).max(axis=1), days.highest_start())
    return Forecast(
        events=fastest * values["interval"],
        queue=room,
        width=highest[:, None],
        highest=highest,
        unsettled=np.ones(()),
        drift=np.zeros(()),
        fastest=fastest,
    )


def forecast_of(days: Days, wanted: Layout) -> Forecast:
    whole = on_whole_vector(days)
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


def check_work(forecast: Forecast, days: Days, wanted: Layout, pieces: int) -> None:
    """Of days that each count as so many `pieces`."""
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
    refuse_past(MAX_WORK, work.sum(axis=1).max() / pieces, "state updates for one day", "split the day")
