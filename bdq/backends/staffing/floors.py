"""The fewest servers that a plan may have.

An interval's targets see only its own arrivals. A search that went by them alone would leave work to overtime, to the next
interval or to the night, and swing from one interval to the next as it did so.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bdq.backends.batch import Batch, Days, Floats
from bdq.backends.interface import Backend
from bdq_kernels._common.chat import pace
from bdq_kernels._common.records import Staffing

NEXT_TO_NONE = 1e-3  # calls in progress, which need no server
MAY_CUT_OFF = 0.01  # of the calls in progress at a closing, or of one call
NOBODY_WAITING = 1e-10


class OfferedLoad(NamedTuple):
    """The servers that would be busy if there were no queue."""

    mean: Floats  # over each interval
    closing: Floats


def offered_load(days: Days) -> OfferedLoad:
    """m′(t) = λ − m / service_time."""
    values, starts = days.values, days.starts()
    load, services = values["arrival_rate"] * values["service_time"], values["interval"] / values["service_time"]
    faded = -np.expm1(-services)

    busy = np.empty((days.solved + 1, days.size))
    busy[0] = starts @ np.arange(starts.shape[1])
    for k in range(days.solved):
        busy[k + 1] = busy[k] + faded[:, k] * (load[:, k] - busy[k])
    mean = load + (busy[:-1].T - load) * faded / np.where(services > 0, services, 1)
    return OfferedLoad(np.maximum(mean, 0), busy[1:].T)


def stationary_staffing(days: Days, backend: Backend) -> Staffing[np.ndarray]:
    """`staff` for each interval alone. It is NaN where the targets cannot be met."""
    values = days.values
    batch = Batch(values, values["interval"].shape).without("interval", "min_servers")
    if "demand_cv" in values:  # a day's queue is finite, though some steady states have an endless wait
        unbounded = is_lossless(values) & (values["max_mean_wait"] < math.inf)
        batch = batch.with_values(demand_cv=np.where(unbounded, 0, values["demand_cv"]))
    return backend.staff(batch.with_values(scv=1, rtol=1e-10, definition=0, fractional=False))


def is_lossless(values: Mapping[str, Floats]) -> np.ndarray:
    return (values["patience"] == math.inf) & (values["waiting_room"] == math.inf)


def floors(days: Days, stationary: Floats, backend: Backend) -> Floats:
    """The lesser of the stationary answers for the arrivals and for the offered load, which lags them.

    On a flat load the two meet. Calls in progress keep their servers: all of them where no call is lost, and elsewhere as
    many as the offered load's own stationary answer. No floor is below the days' `min_servers`.
    """
    values, offered = days.values, offered_load(days)
    each = pace(days.per_server(), values.get("slowdown", 0), np)
    busy = np.ceil(np.maximum(offered.mean, offered.closing) / each - NEXT_TO_NONE)
    rate = np.where(offered.mean > NEXT_TO_NONE, offered.mean / values["service_time"], 0)
    lagging = stationary_staffing(days.with_values(arrival_rate=rate), backend).servers

    floor = np.maximum(np.fmin(lagging, np.maximum(stationary, busy)), values.get("min_servers", 0))
    return np.maximum(floor, np.maximum(busy * is_lossless(values), values["arrival_rate"] > 0))


def to_finish_calls(p: Floats, before: Floats, *, exhaustive: bool) -> Floats:
    """The places that an interval with no arrivals must keep, when it opens with the distribution in each row of p."""
    beyond = np.cumsum(p[:, :0:-1], axis=1)[:, ::-1]  # P(N > n)
    in_service = np.arange(beyond.shape[1]) < before[:, None]
    waiting = (before > 0) & (np.sum(beyond, axis=1, where=~in_service) > NOBODY_WAITING)
    if exhaustive:
        return waiting.astype(float)

    cut_off = np.cumsum((beyond * in_service)[:, ::-1], axis=1)[:, ::-1]  # if n servers are kept
    allowed = MAY_CUT_OFF * np.maximum(cut_off[:, :1], 1)
    return np.maximum(np.sum(cut_off > allowed, axis=1), waiting).astype(float)
