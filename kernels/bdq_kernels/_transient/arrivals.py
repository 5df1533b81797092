"""What becomes of the calls that arrive in an interval.

A call that arrives to find m present has m ahead of it, and is answered once fewer than s are. Until then it holds place
j = m − s, moves up at the rate sμ + jθ, and hangs up at the rate θ. Later arrivals never matter to it, but later
staffing does. So each measure is a function of j, carried backwards in time and averaged over the distribution.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bdq_kernels._common.layout import Layout
from bdq_kernels._numerics.derivatives import snap
from bdq_kernels._numerics.special import log
from bdq_kernels._transient.interval import Interval, propagate
from bdq_kernels._transient.series import Bands, shift
from bdq_kernels._transient.steps import within


def _window(v: Array, start: Array, width: int, fill: float = 0) -> Array:
    """v[..., start : start + width], with `fill` before the beginning and 0 after the end."""
    padded = jnp.concatenate(
        [jnp.full((*v.shape[:-1], width), fill, v.dtype), v, jnp.zeros((*v.shape[:-1], width), v.dtype)], -1
    )
    start = jnp.clip(start + width, 0, v.shape[-1] + width).astype(jnp.int32)
    return lax.dynamic_slice_in_dim(padded, start, width, axis=-1)


def _kinds(layout: Layout, dtype: jnp.dtype) -> Array:
    return jnp.asarray(layout.kinds, dtype)[:, None, None]


def _system_bands(now: Interval, occupied: tuple[Array, Array, Array]) -> Bands:
    n, first, last = occupied
    return Bands.of(*within(first, last, *now.rates(n)))


def _without_arrivals(now: Interval) -> Interval:
    """A waiting call does not see them, and a derivative in them would be taken for nothing."""
    return now._replace(arrival_rate=lax.stop_gradient(now.arrival_rate))


def _place_bands(now: Interval, where: tuple[Array, Array]) -> Bands:
    j, kinds = where
    moving = now.moving_up(j)
    return Bands(moving, 0 * moving, moving + kinds * now.impatience)


def _waiting_bands(now: Interval, where: tuple[Array, Array]) -> Bands:
    m, waiting = where
    moving = jnp.where(waiting, now.moving_up(now.queue(m)), 0)
    return Bands(moving, 0 * moving, jnp.where(waiting, moving + now.impatience, 0))


def _ever_answered(now: Interval, own: Array, j: Array) -> Array:
    """If nothing changes. It is 1 for a call that never hangs up, even with no servers: then it just never moves."""
    capacity = now.servers * now.service_rate
    return jnp.where(own > 0, capacity / jnp.where(own > 0, capacity + (j + 1) * own, 1), 1)


def _answered_within(now: Interval, t: Array, width: int, layout: Layout) -> Array:
    """P(answered within t) if nothing changes, by kind, time and place: Ingolfsson and Tang's (13)."""
    own, j, t = _kinds(layout, t.dtype) * now.impatience, jnp.arange(width, dtype=t.dtype)[None, None], t[None, :, None]
    decay = now.impatience * t
    span = t * jnp.where(decay > 1e-8, -jnp.expm1(-decay) / jnp.maximum(decay, 1e-8), 1 - decay / 2)
    ratios = log(jnp.maximum((now.moving_up(j) + own) / (j + 1), 1e-30))
    logs = shift(lax.cumsum(ratios, axis=2), 1) + j * log(jnp.maximum(span, 1e-30)) - (now.moving_up(0 * t) + own) * t
    in_time = 1 - lax.cumsum(jnp.exp(logs), axis=2)
    return _ever_answered(now, own, j) * snap(in_time, jnp.maximum(in_time, 0))


def answered_in_place(now: Interval, integral: Array, layout: Layout) -> Array:
    """∫ P(waits, and is answered in time) over arrivals that see no change, for each kind."""
    waiting = _window(integral, now.servers, layout.states)
    admitted = jnp.where(jnp.arange(layout.states, dtype=integral.dtype) < now.room, waiting, 0)
    return jnp.sum(_answered_within(now, now.within[None], layout.states, layout)[:, 0] * admitted[None], axis=-1)


def first_crossing(ahead: Interval, layout: Layout) -> Array:
    """The time into the first interval of `ahead` from which an arrival's threshold reaches a change."""
    now = ahead.at(0)
    same = [field == field[0] for field in (ahead.servers, ahead.service_rate, ahead.impatience)]
    unchanged = jnp.all(jnp.stack(same)) & (not layout.smooth)
    return jnp.where(unchanged | (now.length == jnp.inf), jnp.inf, jnp.maximum(now.length - now.within, 0))


def _widths(states: int) -> list[int]:
    return [width for width in (64, 160, 320, 2048) if width < states] + [min(states, 2**16)]


def answered_across(ahead: Interval, p: Array, first: Array, last: Array, layout: Layout) -> Array:
    """Likewise over the arrivals from `first_crossing` on, when the distribution is p and stays within first..last.

    The integrand jumps where the threshold passes a boundary, so each stretch between such points has its own Gauss rule.
    """
    now, dtype = ahead.at(0), p.dtype
    occupied = jnp.arange(layout.states, dtype=dtype), first, last
    points, weights = (jnp.asarray(x, dtype) for x in np.polynomial.legendre.leggauss(layout.nodes))
    ends = jnp.cumsum(ahead.length)
    rises = jnp.diff(ahead.servers)
    rises = jnp.maximum(rises, 0) if layout.exhaustive else rises  # those who go off duty take their calls with them

    # Only the places that are occupied, and from which a call can get to the front in time, are needed.
    queue = now.queue(last.astype(dtype)) + 1 + jnp.sum(jnp.maximum(-rises, 0))
    moves = jnp.max(ahead.moving_up(queue)) * now.within
    places = jnp.minimum(queue, moves + 7 * jnp.sqrt(moves) + 10 + jnp.sum(jnp.abs(rises)))
    widths = _widths(layout.states)

    def in_time(width: int, reached: Array, times: Array, seen: Array) -> Array:
        j = jnp.arange(width, dtype=dtype)

        def back(answered: Array, index: Array) -> Array:
            then = ahead.at(index)
            limit = _ever_answered(then, _kinds(layout, dtype) * then.impatience, j[None, None])
            length = jnp.where(index == 0, now.length - times, then.length)[None, :, None]
            entering = _window(answered, -rises[index], width, fill=1)
            return limit + propagate(
                entering - limit, _place_bands, _without_arrivals(then), (j[None, None], _kinds(layout, dtype)), length
            )

        def maybe_back(answered: Array, index: Array) -> tuple[Array, None]:
            return lax.cond(index < reached, back, lambda same, _: same, answered, index), None

        answered = _answered_within(ahead.at(reached), times + now.within - ends[reached - 1], width, layout)
        answered, _ = lax.scan(maybe_back, answered, jnp.arange(layout.lookahead, dtype=jnp.int32), reverse=True)
        return jnp.sum(answered * jnp.where(j[None] < now.room, _window(seen, now.servers, width), 0)[None], axis=-1)

    def stretch(carry: tuple[Array, Array], reached: Array) -> tuple[tuple[Array, Array], Array]:
        start, stop = (jnp.clip(ends[i] - now.within, 0, now.length) for i in (reached - 1, reached))

        def integrate() -> tuple[tuple[Array, Array], Array]:
            def snapshot(carry: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], Array]:
                p = propagate(carry[0], _system_bands, now, occupied, time - carry[1])
                return (p, time), p

            times = start + (stop - start) * (points + 1) / 2
            end, seen = lax.scan(snapshot, carry, times)
            branches = [lambda width=width: in_time(width, reached, times, seen) for width in widths]
            values = lax.switch(jnp.sum(places > jnp.asarray(widths[:-1], dtype)), branches)
            return end, values @ weights * (stop - start) / 2

        return lax.cond(stop > start, integrate, lambda: (carry, jnp.zeros(len(layout.kinds), dtype)))

    start = p, jnp.maximum(now.length - now.within, 0)
    return jnp.sum(lax.scan(stretch, start, jnp.arange(1, layout.lookahead + 1, dtype=jnp.int32))[1], axis=0)


def outcomes_if_unchanged(now: Interval, m: Array) -> Array:
    """P(hangs up), the mean wait and P(waits for ever) of a call with m ahead. All are 0 where nothing moves."""
    place = now.queue(m + 1)
    rate = now.moving_up(place)
    wait = jnp.where(rate > 0, place / jnp.where(rate > 0, rate, 1), 0)
    return jnp.stack([now.impatience * wait, wait, 0 * wait])


def is_frozen(now: Interval) -> Array:
    return (now.servers == 0) & (now.impatience == 0)


class Population(NamedTuple):
    """An interval's distribution at its two ends, the time integral of its mean queue, and its highest state."""

    opening: Array
    closing: Array
    queue_time: Array
    last: Array


def outcomes_across(now: Interval, population: Population, at_end: Array) -> tuple[Array, Array]:
    """Given the outcomes by m at an interval's end: those at its start, and what later changes add over its arrivals.

    The expected number of calls with m ahead is P(N > m). Those at the end are the arrivals still waiting, and the
    calls from the start still waiting, so the arrivals' part is a difference and needs no integral.
    """
    m = jnp.arange(at_end.shape[-1], dtype=at_end.dtype)
    unchanged = outcomes_if_unchanged(now, m)
    waiting = ((m >= now.servers) & (m <= population.last.astype(m.dtype)))[None]
    change = jnp.where(waiting, at_end - unchanged, 0)
    carried = propagate(change, _waiting_bands, _without_arrivals(now), (m[None], waiting), now.length, fades=True)
    before, after = (shift(lax.cumsum(p, reverse=True), -1) for p in (population.opening, population.closing))
    added = change @ after - carried @ before

    stalled = jnp.where(is_frozen(now), jnp.asarray([0, 1, 0], m.dtype), 0)  # all the time spent here is waiting
    at_start = unchanged + carried + jnp.where(waiting, stalled[:, None] * now.length, 0)
    return at_start, added + stalled * (population.queue_time - now.length * jnp.sum(before))


def after_shift(outcomes: Array, leaving: Array) -> Array:
    """Outcomes by m just before `leaving` busy servers take their calls away, from those just after."""
    return _window(outcomes, -leaving, outcomes.shape[-1])
