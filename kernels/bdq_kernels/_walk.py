"""Sums over the states in which calls queue. Time is in mean service times.

With n calls waiting, the queue shortens at the rate s + nθ, so that state has the weight
w_n = Π_(i<=n) a / (s + iθ). This is Ingolfsson and Tang's walk with their tail bounds, but it starts from the largest
weight. Nothing can then overflow, so no step rescales, and the work is the distribution's width wherever it lies.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bdq_kernels._arrays import roundoff, select, where_needed
from bdq_kernels._records import MAX_TERMS, Model
from bdq_kernels._special import ASYMPTOTIC, BERNOULLI, log, log_and_remainder, polynomial, stirling_error

BLOCK = 8  # terms between two tests for convergence


class Queue(NamedTuple):
    """An M/M/s/K+M queue with a mean service time of 1."""

    load: Array
    servers: Array
    spare: Array  # servers − load, formed before any rounding to float32
    impatience: Array  # θ, the rate at which one waiting call abandons
    room: Array
    threshold: Array  # answer_within


class Sums(NamedTuple):
    """Σ w_n, Σ n w_n and Σ H_n w_n over 1 <= n <= room, in units of w_peak.

    H_n = Σ_(i<=n) 1 / (s + iθ) is the mean wait of a call that joins in place n and is answered.
    """

    peak: Array
    mass: Array
    length: Array
    delay: Array
    error: Array  # relative; infinite past the work limit


def _head(base: Array, impatience: Array, count: Array) -> tuple[Array, Array]:
    """The rates base + iθ that are too small for Stirling's series, and which of them have i <= count."""
    i = jnp.arange(1, ASYMPTOTIC + 1, dtype=base.dtype).reshape(-1, *[1] * base.ndim)
    return base[None] + i * impatience[None], i <= count[None]


def log_weight(queue: Queue, start: Array, count: Array) -> tuple[Array, Array]:
    """ln(w_(start+count) / w_start) in constant time, and its absolute error."""
    load, impatience = queue.load, queue.impatience
    base = queue.servers + start * impatience
    rates, used = _head(base, impatience, count)
    head = jnp.sum(jnp.where(used, log(load[None] / rates), 0), axis=0)

    base, rest = base + ASYMPTOTIC * impatience, jnp.maximum(count - ASYMPTOTIC, 0)
    shortfall = queue.spare + (start + ASYMPTOTIC) * impatience
    first, _ = log_and_remainder(-shortfall / base, load / base)
    z = rest * impatience / base
    growth, remainder = log_and_remainder(z, 1 + z)
    stirling = stirling_error(impatience / base) - stirling_error(impatience / (base + rest * impatience))
    total = head + rest * (first - growth + z * remainder) - growth / 2 + stirling
    size = jnp.abs(head) + rest * (jnp.abs(first) + growth + jnp.abs(queue.spare) / jnp.maximum(base, load))
    return total, roundoff(load) * (64 + 16 * size)


def _harmonic(queue: Queue, count: Array) -> Array:
    """H_count in constant time, by the Euler–Maclaurin formula."""
    impatience = queue.impatience
    rates, used = _head(queue.servers, impatience, count)
    base, rest = queue.servers + ASYMPTOTIC * impatience, jnp.maximum(count - ASYMPTOTIC, 0)
    z = rest * impatience / base
    growth, remainder = log_and_remainder(z, 1 + z)

    def correction(rate: Array) -> Array:
        step = impatience / rate
        return (0.5 - step * polynomial([b / (2 * k + 2) for k, b in enumerate(BERNOULLI)], step * step)) / rate

    integral = rest / base * jnp.where(z < 1, 1 - z * remainder, growth / z)
    ends = correction(base + rest * impatience) - correction(base)
    return jnp.sum(jnp.where(used, 1 / rates, 0), axis=0) + integral + ends


class _Walker(NamedTuple):
    steps: Array  # one count for all lanes
    weight: Array  # at the edge; 0 once a lane has finished
    harmonic: Array
    mass: Array
    distance: Array  # Σ steps × weight
    delay: Array
    blocks: Array


def _walk(queue: Queue, peak: Array, harmonic: Array, active: Array, tolerance: Array, *, up: bool) -> _Walker:
    """Sum the states on one side of the peak until what is left is below `tolerance` of each sum."""
    load, impatience = queue.load, queue.impatience
    base = queue.servers + peak * impatience
    inverse_load = 1 / load
    states = queue.room - peak if up else peak - 1

    def block(walker: _Walker) -> _Walker:
        steps, weight, harmonic = walker[:3]
        mass = distance = delay = jnp.zeros_like(weight)
        for _ in range(BLOCK):
            if up:
                gap = 1 / (base + (steps + 1) * impatience)
                ratio, harmonic = load * gap, harmonic + gap
            else:
                rate = base - steps * impatience
                ratio, harmonic = rate * inverse_load, harmonic - jnp.where(steps < states, 1 / rate, 0)
            weight = weight * jnp.where(steps < states, ratio, 0)
            steps = steps + 1
            mass, distance, delay = mass + weight, distance + steps * weight, delay + weight * harmonic
        mass, distance = walker.mass + mass, walker.distance + distance
        # Later ratios are no larger, so the rest is under a geometric series: (3), (4) and Table 1's linear case.
        if up:
            left = weight * ratio * ((peak + steps) * (1 - ratio) + 1)
            allowed = tolerance * (peak * (1 + mass) + distance) * jnp.maximum(1 - ratio, 0) ** 2
        else:
            left, allowed = weight * ratio, tolerance * (1 + mass) * (1 - ratio)
        blocks = walker.blocks + jnp.where(walker.weight > 0, 1, 0).astype(weight.dtype)
        weight = jnp.where(left > allowed, weight, 0)
        return _Walker(steps, weight, harmonic, mass, distance, walker.delay + delay, blocks)

    zero = jnp.zeros_like(load)
    first = (active & (states > 0)).astype(load.dtype)
    start = _Walker(jnp.zeros((), load.dtype), first, harmonic, zero, zero, zero, zero)
    return lax.while_loop(lambda w: (jnp.max(w.weight, initial=0) > 0) & (w.steps < MAX_TERMS), block, start)


def _too_wide(queue: Queue, peak: Array) -> Array:
    """Whether the weights are still above e^-4 of the peak's after MAX_TERMS steps, so that the walk cannot end."""
    slope = jnp.abs(queue.spare + peak * queue.impatience) + MAX_TERMS / 2 * queue.impatience
    return (jnp.maximum(queue.room - peak, peak) > MAX_TERMS) & (slope * MAX_TERMS < 4 * queue.load)


def queue_sums(queue: Queue, model: Model, active: Array, rtol: Array) -> Sums:
    """The sums for the `active` lanes, which have room for a call and are stable."""
    load, servers, spare, impatience, room, _ = queue
    one = jnp.ones_like(load)
    geometric = (impatience == 0) & (room == jnp.inf)  # equation (12) and its moments
    reach = servers / spare
    closed = Sums(one, reach, reach * reach, reach * reach / servers, 8 * roundoff(load) * one)

    def walked() -> Sums:
        peak = jnp.where(spare < 0, jnp.clip(jnp.floor(-spare / impatience), 1, room), 1)
        harmonic = where_needed(active & (peak > 1), lambda: _harmonic(queue, peak), 1 / (servers + impatience))
        refused = _too_wide(queue, peak) | ~jnp.isfinite(peak)
        above, below = (
            _walk(queue, peak, harmonic, active & ~geometric & ~refused, rtol / 4, up=up) for up in (True, False)
        )
        mass = 1 + above.mass + below.mass
        roundings = 64 + 24 * (above.distance + below.distance) / mass + 2 * (above.blocks + below.blocks)
        unfinished = refused | (above.weight > 0) | (below.weight > 0)
        return Sums(
            peak=peak,
            mass=mass,
            length=peak * mass + above.distance - below.distance,
            delay=harmonic + above.delay + below.delay,
            error=jnp.where(unfinished, jnp.inf, rtol / 2 + roundoff(load) * roundings),
        )

    unused = Sums(one, 0 * one, 0 * one, 0 * one, 0 * one)
    return where_needed(any(model) and active & ~geometric, walked, select(active, closed, unused))
