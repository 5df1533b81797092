"""The steps between the kernels, in plain arithmetic: `bdq` takes them in NumPy, and `bdq_kernels.transient` in JAX."""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import numpy as np

from bdq_kernels._common.generic import Numbers
from bdq_kernels._common.layout import BAD_RATES, ESTIMATED, Layout, too_few_admitted
from bdq_kernels._common.records import Status
from bdq_kernels._transient.answers import Answers
from bdq_kernels._transient.day import Averages, Closing
from bdq_kernels._transient.interval import Interval
from bdq_kernels._transient.waits import Waits


class Reach(NamedTuple):
    places: Numbers  # that are held, and from which a call can be answered in time
    width: Numbers  # that `answers.arrange` then needs


def reach_of(day: Interval, first: Numbers, last: Numbers, tail: Numbers, xp: ModuleType) -> Reach:
    """For intervals whose distributions keep to the states `first`..`last`. `day` also has those that follow them."""
    count = len(first)
    seen = np.arange(count)[:, None] + np.arange(1, len(day.length) - count + 1)
    now, later = day.at(slice(count)), day.at(seen)
    reached = xp.cumsum(later.length, axis=1) - later.length < now.crossing[:, None]

    capacity = xp.maximum(now.moving_up(0), xp.where(reached, later.moving_up(0), 0).max(axis=1))
    impatience = xp.maximum(now.impatience, xp.where(reached, later.impatience, 0).max(axis=1))
    rises, drops = (xp.where(reached, xp.maximum(sign * later.rise, 0), 0).sum(axis=1) for sign in (1, -1))
    z_squared = -2 * xp.log(tail)

    def furthest(mean: Numbers, variance: Numbers) -> Numbers:
        return xp.ceil(xp.maximum(mean, 0) + xp.sqrt(z_squared * variance) + z_squared / 7)

    held = xp.maximum(last - now.servers, 0) + 1
    places = xp.maximum(last - now.servers + drops, 0) + 1
    for _ in range(2):  # fewer places move more slowly, and so are fewer again
        moves = (capacity + places * impatience) * now.within
        places = xp.minimum(places, furthest(moves, moves) + rises)

    # Meanwhile, the system can come into those places from either side.
    time = xp.minimum(now.crossing, now.length)
    arrivals, slowest = now.arrival_rate * time, xp.minimum(first, now.servers) * now.service_rate * time
    below = xp.minimum(now.servers - first, furthest(arrivals - slowest, arrivals + now.moving_up(0) * time))
    above = held
    for _ in range(2):
        departures = now.moving_up(above) * time
        net = departures - xp.where(now.room > above, arrivals, 0)
        above = xp.minimum(above, places + furthest(net, departures + arrivals))
    return Reach(places, xp.where(time > 0, xp.maximum(places, xp.maximum(2 * below, above / 1.5)), places))


def shares_tail(tol: Numbers, layout: Layout, unit: float, xp: ModuleType) -> Numbers:
    """What each sum behind the service level may leave out. A loose `tol` asks for speed, so gets less margin."""
    return xp.clip(2 * tol**1.25, 8 * unit, layout.shares_tol / 5)


class Parts(NamedTuple):
    """What the kernels found, for the same intervals. Only `closing` is there without shares."""

    closing: Closing
    averages: Averages | None = None
    answers: Answers | None = None
    waits: Waits | None = None


def measures(
    parts: Parts, day: Interval | None, tol: Numbers, layout: Layout, unit: float, xp: ModuleType
) -> dict[str, Numbers]:
    """`Transient`'s fields, less the distribution."""
    closing, averages, answers, waits = parts
    fields = {"mean_in_system": closing.mean_in_system, "error_bound": closing.error_bound}
    if closing.mean_queue is not None:
        fields["mean_queue"] = closing.mean_queue
    if averages is not None and answers is not None:
        fields |= answers._asdict()
        fields |= {name: getattr(averages, name) for name in ("wait_probability", "blocking_probability", "occupancy")}

    imprecise = ~(closing.error_bound <= tol)
    if averages is not None and waits is not None and day is not None:
        fields |= {"abandon_probability": waits.abandon_probability, "mean_wait": waits.mean_wait}
        admitted = averages.immediate + averages.wait_probability
        imprecise |= too_few_admitted(admitted, day.room, closing.error_bound) | (unit * waits.cancellation > 1e-3)

    status = xp.where(imprecise, int(Status.IMPRECISE), int(Status.OK))
    if layout.method in ESTIMATED:
        status = xp.full_like(status, int(Status.ESTIMATED))
    status = xp.where(closing.fault != 0, int(Status.NOT_CONVERGED), status)
    status = xp.where(closing.fault == BAD_RATES, int(Status.INVALID), status)
    fields = {name: xp.where(closing.fault != 0, np.nan, values) for name, values in fields.items()}
    return fields | {"products": closing.products.astype(np.int32), "status": status.astype(np.int8)}
