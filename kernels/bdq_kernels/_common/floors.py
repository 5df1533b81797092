"""The fewest servers that a plan may have. Plain arithmetic, by the array library `xp`.

An interval's targets see only its own arrivals. A search that went by them alone would leave work to overtime, to the next
interval or to the night, and swing from one interval to the next as it did so.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

from bdq_kernels._common.chat import pace
from bdq_kernels._common.generic import Numbers

NEXT_TO_NONE = 1e-3  # calls in progress, which need no server
MAY_CUT_OFF = 0.01  # of the calls in progress at a closing, or of one call
NOBODY_WAITING = 1e-10


class OfferedLoad(NamedTuple):
    """The servers that would be busy if there were no queue: m′(t) = λ − m / service_time."""

    mean: Numbers  # over an interval
    closing: Numbers

    @classmethod
    def after(cls, opening: Numbers, load: Numbers, services: Numbers, xp: ModuleType) -> OfferedLoad:
        """For an interval that is so many `services` long."""
        faded = -xp.expm1(-services)
        mean = load + (opening - load) * faded / xp.where(services > 0, services, 1)
        return cls(xp.maximum(mean, 0), opening + faded * (load - opening))

    def arrival_rate(self, service_time: Numbers, xp: ModuleType) -> Numbers:
        """The rate whose steady load is this one's mean."""
        return xp.where(self.mean > NEXT_TO_NONE, self.mean / service_time, 0)


def is_lossless(values: Mapping[str, Numbers]) -> Numbers:
    return (values["patience"] == math.inf) & (values["waiting_room"] == math.inf)


def steady_demand_cv(values: Mapping[str, Numbers], xp: ModuleType) -> Numbers:
    """For the stationary answer. A day's queue is finite, though some steady states have an endless wait."""
    return xp.where(is_lossless(values) & (values["max_mean_wait"] < math.inf), 0, values["demand_cv"])


def floor_of(
    values: Mapping[str, Numbers], offered: OfferedLoad, stationary: Numbers, lagging: Numbers, xp: ModuleType
) -> Numbers:
    """The lesser of the `stationary` answer and the `lagging` one, which is for the offered load.

    On a flat load the two meet. Calls in progress keep their servers: all of them where no call is lost, and elsewhere as
    many as the lagging answer. No floor is below `min_servers`.
    """
    each = pace(values.get("concurrency", 1.0), values.get("slowdown", 0), xp)
    busy = xp.ceil(xp.maximum(offered.mean, offered.closing) / each - NEXT_TO_NONE)
    floor = xp.maximum(xp.fmin(lagging, xp.maximum(stationary, busy)), values.get("min_servers", 0))
    floor = xp.where(is_lossless(values), xp.maximum(floor, busy), floor)
    return xp.where(values["arrival_rate"] > 0, xp.maximum(floor, 1), floor)
