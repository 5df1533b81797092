"""Abandonment and the mean wait, which hang on all later intervals, by one pass backwards.

A call has three outcomes: its wait, whether it hangs up, and whether it is stranded with no server for ever.
"""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bdq_kernels._numerics.arrays import roundoff
from bdq_kernels._numerics.derivatives import linear_in_vector, snap
from bdq_kernels._transient.day import Averages, Vectors
from bdq_kernels._transient.interval import Interval
from bdq_kernels._transient.lanes import row, running_total, scan_first, states_of, total, window
from bdq_kernels._transient.places import Waiting, still_waiting, wait_if_unchanged

WAIT, HANG_UP, STRANDED = range(3)


class Queues(NamedTuple):
    """At each end of each interval, the mean number of calls in each place j: P(more than j are waiting)."""

    opening: Array
    closing: Array

    @classmethod
    def of(cls, day: Interval, vectors: Vectors, width: int) -> Queues:
        def in_places(p: Array, servers: Array) -> Array:
            return running_total(window(p, servers + 1, width), reverse=True)

        servers = day.servers[: len(vectors.opening)]
        return cls(*(lax.map(lambda one: in_places(*one), (p, servers)) for p in (vectors.opening, vectors.closing)))


class Waits(NamedTuple):
    abandon_probability: Array
    mean_wait: Array
    cancellation: Array  # the calls waiting at the interval's two ends, for each that is admitted during it


def _still_waiting(v: Array, now: Interval, stretch: Waiting, _: None = None, transposed: bool = False) -> Array:
    duration = jnp.where(total(jnp.abs(v)) > 0, stretch.duration, 0)
    return still_waiting(v, now, now.impatience, stretch._replace(duration=duration), transposed=transposed)


_carried_back = linear_in_vector(lambda *arguments: (_still_waiting(*arguments), None), _still_waiting)


def _if_unchanged(now: Interval, outcome: Array, j: Array) -> Array:
    per_time = jnp.where(outcome == HANG_UP, now.impatience, (outcome == WAIT).astype(j.dtype))
    return jnp.where(j >= 0, per_time * wait_if_unchanged(now, jnp.maximum(j, 0)), 0)


def after_the_day(last: Interval, width: int, xp: ModuleType) -> Array:
    """By outcome and place, what `_if_unchanged` leaves out when the last staffing stays on."""
    stranded = xp.broadcast_to(last.frozen, (width, last.servers.shape[1])).astype(last.servers.dtype)
    return xp.stack([0 * stranded, 0 * stranded, stranded])


def _across(
    later: Array, outcome: Array, now: Interval, following: Interval, averages: Averages, queues: Queues
) -> tuple[Array, Array]:
    """What changes of staffing add to an outcome: by place as the interval opens, and in sum over its arrivals.

    `later` is the first of those for the following interval. The calls in a place at the end are the arrivals still
    waiting, and the calls from the start still waiting, so the arrivals' part is a difference and needs no integral.
    """
    j = states_of(later)
    places = jnp.where(now.length > 0, jnp.clip(averages.last - now.servers + 1, 0, len(j)), len(j))
    at_end = _if_unchanged(following, outcome, j - following.rise) + window(later, -following.rise, len(j))
    change = jnp.where(j < places, at_end - _if_unchanged(now, outcome, j), 0)

    served = now.moving_up(0) * now.length
    cleared = served - 9 * jnp.sqrt(served) > places
    stretch = lax.stop_gradient(Waiting(now.length, places, jnp.asarray(roundoff(j), j.dtype)))
    # A waiting call does not see the arrivals, and a derivative in them would be taken for nothing.
    rates = now._replace(arrival_rate=lax.stop_gradient(now.arrival_rate))
    carried, _ = _carried_back(jnp.where(cleared, 0, change), rates, stretch)

    # Where nothing moves, all the time spent is waiting.
    stalled = jnp.where(now.frozen & (outcome == WAIT), now.length, 0)
    carried = carried + stalled
    added = total(jnp.where(j < places, change * queues.closing - carried * queues.opening, 0))
    return jnp.where(j < places, carried, 0), added + stalled * averages.queue


def _per_call(
    now: Interval, averages: Averages, queues: Queues, added: Array, followed: Array | int, tol: Array
) -> Waits:
    calls = now.arrival_rate * now.length

    def mean(unchanged: Array | float, added: Array) -> Array:
        value = unchanged + added / jnp.where(calls > 0, calls, 1)
        return jnp.where((calls > 0) & (now.room > 0), snap(value, jnp.maximum(value, 0)), 0)

    waited, stranded = mean(averages.unchanged_wait, added[WAIT]), mean(0, added[STRANDED])
    hang_ups = jnp.where(followed > HANG_UP, added[HANG_UP], now.impatience * added[WAIT])
    abandoned = mean(now.impatience * averages.unchanged_wait, hang_ups)

    admitted = averages.immediate + averages.wait_probability
    admitted = jnp.where(admitted > 0, admitted, 1)
    return Waits(
        abandon_probability=snap(abandoned, jnp.minimum(abandoned, averages.wait_probability)),
        mean_wait=jnp.where(stranded > tol * admitted, jnp.inf, waited / admitted),
        cancellation=lax.stop_gradient(
            jnp.where((calls > 0) & (now.room > 0), total(queues.opening + queues.closing) / (calls * admitted), 0)
        ),
    )


def outcomes_to_follow(day: Interval) -> int:
    """If patience never changes, the calls that hang up follow from the wait. For a day that is not traced."""
    if day.frozen[-1].any():
        return STRANDED + 1
    return HANG_UP + 1 if (day.impatience != day.impatience[:1]).any() else WAIT + 1


def waits(
    later: Array,
    day: Interval,
    averages: Averages,
    queues: Queues,
    tol: Array,
    count: Array | None,
    outcomes: Array | None,
) -> tuple[Array, Waits]:
    """For the first `count` intervals and the first `outcomes`, or all.

    `day` also has the interval that follows, to which `later` belongs.
    """

    def back(later: Array, k: Array) -> tuple[Array, Waits]:
        now, its_averages, its_queues = row((day, averages, queues), k)

        def follow(_: None, outcome: Array) -> tuple[None, tuple[Array, Array]]:
            return None, _across(row(later, outcome), outcome, now, row(day, k + 1), its_averages, its_queues)

        carried, added = scan_first(follow, None, len(later), outcomes)[1]
        return carried, _per_call(
            now, its_averages, its_queues, added, len(later) if outcomes is None else outcomes, tol
        )

    return scan_first(back, later, len(queues.opening), count, reverse=True)
