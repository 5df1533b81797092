"""The weight of the arrivals that would wait past the threshold t. Time is in mean service times.

An arrival that finds n waiting is still unanswered at t with the probability F_n of Ingolfsson and Tang's (13).
Write ξ = exp(−θt) and c = a (1 − ξ) / θ. Then Σ w_n F_n = exp(−st) Σ_(i + n < room) w_n ξ^n c^i / i!.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bdq_kernels._arrays import is_double, roundoff, select, where_needed
from bdq_kernels._sizes import MAX_TERMS, Model
from bdq_kernels._special import binary_scale, log, log_poisson, polynomial
from bdq_kernels._walk import Queue, Sums, queue_sums


class Late(NamedTuple):
    """Weights in units of exp(exponent) w_peak / a: of arrivals that would be late, and that are answered late."""

    exponent: Array
    virtual: Array
    served: Array
    error: Array  # relative; infinite past the work limit


def _thinning(queue: Queue) -> tuple[Array, Array]:
    """c, and c − st in a form that does not cancel."""
    load, t = queue.load, queue.threshold
    x = queue.impatience * t
    terms = 18 if is_double(x) else 10
    lost = x * polynomial([(-1) ** k / math.factorial(k + 2) for k in range(terms)], x)  # 1 − (1 − ξ) / x
    mean = jnp.where(x < 1, load * t * (1 - lost), load * (1 - jnp.exp(-x)) / queue.impatience)
    return mean, jnp.where(x < 1, -t * (queue.spare + load * lost), mean - queue.servers * t)


def late_in_large_room(queue: Queue, model: Model, sums: Sums, active: Array, rtol: Array) -> Late:
    """Without the limit on i, the sum is exp(c − st) times the same queue's at the load aξ."""
    load, servers, spare, impatience, _, t = queue
    unit = roundoff(load)
    decay = jnp.minimum(impatience * t, 50)  # aξ is lost in rounding by then, and must not underflow
    survival = jnp.exp(-decay) if model.abandons else jnp.ones_like(t)
    thin = queue._replace(load=load * survival, spare=jnp.where(decay > 0, servers - load * survival, spare))
    moved = active & (decay > 0)
    thin_sums = select(moved, queue_sums(thin, model, moved, rtol), sums) if model.abandons else sums

    mean, exponent = _thinning(queue) if model.abandons else (load * t, -spare * t)
    size = jnp.abs(exponent) + jnp.where(impatience > 0, 2 * mean * jnp.minimum(decay, 1), 0)

    def overloaded() -> tuple[Array, Array]:
        # Far from state s, exp(c − st) and the two peaks are all huge. As Poisson terms they cancel on paper.
        def peak_weight(load: Array, peak: Array) -> Array:
            rate = servers + peak * impatience
            return log_poisson(servers / impatience + (peak - 1), load / impatience) - log(rate)

        ratio = peak_weight(thin.load, thin_sums.peak) - peak_weight(load, sums.peak)
        ratio = ratio - servers * jnp.where(decay < 50, 0, t - decay / impatience)
        distance = jnp.abs(servers + thin_sums.peak * impatience - thin.load) / impatience
        return ratio, 64 + 12 * jnp.abs(ratio) + distance * (8 + decay) / 8

    exponent, size = where_needed(model.abandons and moved & (sums.peak > 1), overloaded, (exponent, size))
    served = servers * thin_sums.mass
    virtual = served + impatience * thin_sums.length
    return Late(exponent, virtual, survival * served, thin_sums.error + 8 * unit * (1 + size))


class _Ladder(NamedTuple):
    waiting: Array  # n, one count for all lanes
    term: Array  # w_n F_n
    poisson: Array  # c^n / n!
    virtual: Array
    served: Array
    exponent: Array  # all four are in units of 2^exponent exp(−st)


def late_in_small_room(queue: Queue, log_peak: Array, active: Array) -> Late:
    """The double sum as one recursion over the room. It starts from n = 0, so it rescales as their Figure 5 does."""
    load, servers, _, impatience, room, t = queue
    mean = jnp.where(servers > 0, _thinning(queue)[0], 0)
    gone = -jnp.expm1(-impatience * t)
    places = jnp.where(active & (room <= MAX_TERMS), room, 0)

    def climb(ladder: _Ladder) -> _Ladder:
        n, term, poisson, virtual, served, exponent = ladder
        gap = 1 / (servers + (n + 1) * impatience)
        inside = n < places
        virtual = virtual + jnp.where(inside, term, 0)
        served = served + jnp.where(inside, servers * gap * (term - gone * poisson), 0)
        poisson = jnp.where(n + 1 < places, poisson * (mean / (n + 1)), 0)
        term = jnp.where(n + 1 < places, gap * (load * term + servers * poisson), 0)
        shift, scale = binary_scale(virtual + term + poisson)
        return _Ladder(n + 1, term * scale, poisson * scale, virtual * scale, served * scale, exponent + shift)

    zero, last = jnp.zeros_like(load), jnp.max(places, initial=0)
    start = _Ladder(jnp.zeros((), load.dtype), zero + 1, zero + 1, zero, zero, zero)
    top = lax.while_loop(lambda ladder: ladder.waiting < last, climb, start)
    grown = top.exponent * math.log(2)
    roundings = 64 + 10 * room + 4 * (grown + servers * t + jnp.abs(log_peak))
    error = jnp.where(room <= MAX_TERMS, roundoff(load) * roundings, jnp.inf)
    return Late(grown - servers * t - log_peak, top.virtual, top.served, error)
