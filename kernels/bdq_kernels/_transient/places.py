"""A waiting call, by its place in the queue.

A call that arrives to find m present has m ahead of it, and is answered once fewer than s are. Until then it holds place
j = m − s, moves up at the rate sμ + jθ, and hangs up at a rate of its `own`. Later arrivals never matter to it, but later
staffing does. So each measure is a function of j, carried backwards in time and averaged over the distribution.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bdq_kernels._numerics.arrays import is_double
from bdq_kernels._numerics.derivatives import snap
from bdq_kernels._numerics.special import log
from bdq_kernels._numerics.xla import Haloed, with_halo
from bdq_kernels._transient.interval import Interval
from bdq_kernels._transient.lanes import largest, running_total, shift, states_of
from bdq_kernels._transient.weights import MOST_POISSON, Rule


def wait_if_unchanged(now: Interval, j: Array) -> Array:
    """The mean wait from place j. It is 0 where nothing moves."""
    rate = now.moving_up(j + 1)
    return jnp.where(rate > 0, (j + 1) / jnp.where(rate > 0, rate, 1), 0)


def ever_answered(now: Interval, own: Array, j: Array) -> Array:
    """If nothing changes. It is 1 for a call that never hangs up, even with no servers: then it just never moves."""
    capacity = now.moving_up(0)
    return jnp.where(own > 0, capacity / jnp.where(own > 0, capacity + (j + 1) * own, 1), 1)


def _span(now: Interval, t: Array) -> Array:
    """(1 − exp(−θt)) / θ."""
    decay = now.impatience * t
    return t * jnp.where(decay > 1e-8, -jnp.expm1(-decay) / jnp.maximum(decay, 1e-8), 1 - decay / 2)


def answered_within(now: Interval, own: Array, j: Array) -> Callable[[Array], Array]:
    """P(answered within t) if nothing changes, as a function of t: Ingolfsson and Tang's (13)."""
    ratios = log(jnp.maximum((now.moving_up(j) + own) / (j + 1), 1e-30))
    coefficients, ever = shift(running_total(ratios), 1), ever_answered(now, own, j)

    def by(t: Array) -> Array:
        logs = coefficients + j * jnp.log(jnp.maximum(_span(now, t), 1e-30)) - (now.moving_up(0) + own) * t
        in_time = 1 - running_total(jnp.exp(logs))
        return ever * snap(in_time, jnp.maximum(in_time, 0))

    return by


def most_events(v: Array) -> float:
    """In one call of `exponential`, so that exp(x) and its inverse stay in range."""
    return MOST_POISSON if is_double(v) else 40.0


def exponential(v: Array, bands: Mapping[int, Array], terms: Array, t: Array | float = 1.0) -> Array:
    """Σ (tA)ᵏ v / k! up to k = `terms` by Horner's rule, for a v that is `with_halo`.

    A v is the sum of each band times v moved up by its key.
    """
    inverses = (1 / np.maximum(np.arange(-1, 2 * MOST_POISSON), 1)).astype(v.dtype)

    def horner(into: Haloed, inner: Haloed, inverse: Array) -> Haloed:
        first, *others = (band.reshape(-1) * inner.moved(by) for by, band in bands.items())
        return into.holding(Haloed.of(v).moved() + sum(others, first) * (t * inverse))

    def trip(state: tuple[Array, Haloed, Haloed]) -> tuple[Array, Haloed, Haloed]:
        k, inner, spare = state
        of_next, of_k = lax.dynamic_slice(inverses, (k,), (2,), allow_negative_indices=False)
        spare = horner(spare, inner, of_k)
        return k - 2, horner(inner, spare, of_next), spare

    start = terms + terms % 2, Haloed.of(v), Haloed.of(v)
    return lax.while_loop(lambda state: state[0] > 0, trip, start)[1].buffer.reshape(v.shape)


class Waiting(NamedTuple):
    """A stretch of time in the queue."""

    duration: Array
    places: Array  # that can be held; later ones are given 0
    tail: Array  # the error allowed, relative to the size of what is carried


def still_waiting(v: Array, now: Interval, own: Array, stretch: Waiting, *, transposed: bool = False) -> Array:
    """The mean of v at the place held after the stretch, or 0 for a call that has left, by the place held before it.

    The rates are linear in the place, so the chance of moving from j to j − i is their product, times spanⁱ / i!, times
    the chance of staying at j − i throughout.
    """
    j, fastest = states_of(v), lax.stop_gradient(now.moving_up(stretch.places))

    def moving(j: Array) -> Array:
        return jnp.where(j < stretch.places, now.moving_up(j), 0)

    def part(state: tuple[Array, Array]) -> tuple[Array, Array]:
        carried, remaining = state
        t = jnp.minimum(remaining, most_events(v) / fastest)
        moves = Rule.for_events(jnp.max(fastest * t)).terms_for(stretch.tail)
        moves = jnp.minimum(moves, jnp.max(jnp.where(t > 0, stretch.places, 0)).astype(jnp.int32))

        span, staying = _span(now, t), jnp.where(j < stretch.places, jnp.exp(-(now.moving_up(j) + own) * t), 0)
        if transposed:
            carried = staying * exponential(with_halo(carried), {-1: moving(j + 1) * span}, moves)[1:-1]
        else:
            carried = exponential(with_halo(staying * carried), {1: moving(j) * span}, moves)[1:-1]

        def unless_faded() -> Array:
            return jnp.where(largest(jnp.abs(carried)) > stretch.tail * largest(jnp.abs(v)), remaining - t, 0)

        return carried, lax.stop_gradient(lax.cond(jnp.any(remaining > t), unless_faded, lambda: remaining - t))

    return lax.while_loop(lambda state: jnp.any(state[1] > 0), part, (v, stretch.duration))[0]
