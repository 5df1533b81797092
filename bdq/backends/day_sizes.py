"""The sizes to compile a batch of days for, from a fluid forecast of them. Work plainly past a limit is refused."""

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
    quadrature_nodes,
)
from bdq_kernels._common.sizes import power_of_two

MAX_STORED = 2**28  # numbers in kept distributions


def refuse_past(limit: float, amount: float, what: str, remedy: str) -> None:
    if not amount <= limit:
        raise ValueError(f"this needs about {amount:.3g} {what}, and the limit is {limit:.3g}; {remedy}")


class _Forecast(NamedTuple):
    """Rough figures for each interval of each day."""

    events: Floats
    queue: Floats  # at its end
    width: Floats  # of the distribution
    highest: float  # state, over all of them
    unsettled: Floats  # the share of it that passes before the steady state is reached
    drift: Floats  # the states by which the distribution moves meanwhile
    fastest: Floats  # rate of events


def _lindley(steps: Floats, start: float) -> Floats:
    level = start + np.cumsum(steps, axis=-1)
    return level - np.minimum(np.minimum.accumulate(level, axis=-1), 0)


def _fluid_forecast(days: Days) -> _Forecast:
    values, start = days.values, days.highest_start()
    rate, service_time, servers = values["arrival_rate"], values["service_time"], values["servers"]
    length, patience, room = values["interval"], values["patience"], values["waiting_room"]
    top = (servers + room).max(initial=0)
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
    width = np.minimum(12 * np.sqrt(busy + variance) + 30, max(top, start) + 1)

    relaxation = np.where(excess < 0, 1 / (np.sqrt(capacity) - np.sqrt(rate)) ** 2 + service_time, math.inf)
    filling = np.minimum(top / np.abs(excess), top**2 / (rate + capacity))
    settling = 20 * np.fmin(np.fmin(relaxation, filling), patience + service_time) + start / np.maximum(capacity, rate)
    unsettled = np.fmin(settling / length, 1)
    return _Forecast(
        events=events,
        queue=queue,
        width=width,
        highest=max(np.minimum(busy + queue + width / 2, top).max(initial=0), start),
        unsettled=unsettled,
        drift=np.abs(excess) * length * (queue > 0) * unsettled,
        fastest=rate + capacity + np.minimum(queue + width / 2, room) / patience,
    )


def _on_whole_vector(forecast: _Forecast, days: Days, method: str) -> _Forecast:
    top = (days.values["servers"] + days.values["waiting_room"]).max(initial=0)
    if top == math.inf:
        raise ValueError(f"method={method!r} works on the whole vector, so it needs a finite waiting_room")
    highest = max(top, days.highest_start())
    return forecast._replace(highest=highest, width=np.full_like(forecast.width, highest))


def _service_varies(days: Days) -> bool:
    rates = days.values["servers"], days.values["service_time"], 1 / days.values["patience"]
    return any(np.ptp(x, axis=-1).any() for x in rates)


def _choose_sizes(forecast: _Forecast, days: Days, layout: Layout) -> Layout:
    if layout.method in BURAK:
        states = int(forecast.highest) + 3
    else:
        states = power_of_two(max(forecast.highest + 2, 256))
    if not layout.shares:
        return layout._replace(states=states, abandons=False)

    length, within = days.values["interval"], days.values["answer_within"]
    events_crossed = (forecast.fastest * np.minimum(within, length)).max(initial=0) if _service_varies(days) else 0
    return layout._replace(
        states=1024 if states == 512 else states,  # one size fewer of the kernel that compiles slowest
        abandons=bool(np.any(days.values["patience"] < math.inf)),
        lookahead=power_of_two(intervals_reached(length, within)),
        nodes=quadrature_nodes(float(events_crossed)),
    )


def _check_work(forecast: _Forecast, days: Days, layout: Layout) -> None:
    products = forecast.events if layout.method == "plain" else forecast.events * forecast.unsettled
    if layout.method == "auto":
        products = np.minimum(products, 6 * np.sqrt(products) + products / 50 + forecast.drift)
    work = products * (forecast.width + 256) + 64 * layout.states

    length = days.values["interval"]
    if layout.shares and _service_varies(days):
        reach = (forecast.fastest * days.values["answer_within"]).max(initial=0)
        refuse_past(MAX_REACH, reach, "events within answer_within", "use a shorter answer_within")
        work = work + 3 * layout.states * np.minimum(forecast.fastest * length, forecast.queue + forecast.width)
    if layout.shares:
        refuse_past(MAX_STORED, 2 * layout.states * length.shape[-1], "stored probabilities", "split the day")
    refuse_past(MAX_WORK, work.sum(axis=-1).max(initial=0), "state updates for one day", "split the day")


@np.errstate(all="ignore")
def lay_out(days: Days, wanted: Layout) -> Layout:
    """`wanted`, with its sizes filled in."""
    forecast = _fluid_forecast(days)
    refuse_past(MAX_EVENTS, forecast.events.max(initial=0), "events in one interval", "use shorter intervals")
    if wanted.method in BURAK:
        forecast = _on_whole_vector(forecast, days, wanted.method)
    refuse_past(MAX_STATES, forecast.highest + 2, "states", "use a smaller system or a finite waiting_room")

    layout = _choose_sizes(forecast, days, wanted)
    _check_work(forecast, days, layout)
    return layout
