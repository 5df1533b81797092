"""Sums over the states in which calls queue. Time is in mean service times.

With n calls waiting, the queue shortens at the rate s + nθ, so that state has the weight
w_n = Π_(i<=n) a / (s + iθ). This is Ingolfsson and Tang's walk with their tail bounds, but it starts from the largest
weight. Nothing can then overflow, so no step rescales, and the work is the distribution's width wherever it lies.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bdq_kernels._arrays import roundoff, select, where_needed
from bdq_kernels._sizes import MAX_TERMS, Model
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


class _Side(NamedTuple):
    """Sums of the weight w on one side of the peak. k counts steps from the peak, and h is H_n − H_peak."""

    mass: Array
    distance: Array  # Σ k w
    delay: Array  # Σ h w


class _Walker(NamedTuple):
    steps: Array  # one count for all lanes
    weight: Array  # at the edge; 0 once a lane has finished
    harmonic: Array
    squares: Array  # like h, of the squared gaps
    sums: list[Array]
    blocks: Array


def _sum_side(up: bool, rates: tuple[Array, ...], limits: tuple[Array, ...], *, moments: bool = False) -> _Walker:
    """Sum until what is left is below the tolerance of each sum. `moments` adds those that derivatives need."""
    (load, base, impatience), (peak, states, tolerance) = rates, limits
    inverse_load = 1 / load

    def block(walker: _Walker) -> _Walker:
        steps, weight, harmonic, squares = walker[:4]
        sums = [jnp.zeros_like(weight)] * len(walker.sums)
        for _ in range(BLOCK):
            if up:
                gap = 1 / (base + (steps + 1) * impatience)
                ratio = load * gap
            else:
                rate = base - steps * impatience
                gap, ratio = jnp.where(steps < states, -1 / rate, 0), rate * inverse_load
            weight = weight * jnp.where(steps < states, ratio, 0)
            steps, harmonic = steps + 1, harmonic + gap
            factors: list[Any] = [1, steps, harmonic]
            if moments:
                squares = squares + gap * jnp.abs(gap)
                factors += [steps * steps, steps * harmonic, harmonic * harmonic + squares]
            sums = [total + factor * weight for total, factor in zip(sums, factors, strict=True)]
        mass, distance, *_ = sums = [total + more for total, more in zip(walker.sums, sums, strict=True)]
        # Later ratios are no larger, so the rest is under a geometric series: (3), (4) and Table 1's linear case.
        if up:
            left = weight * ratio * ((peak + steps) * (1 - ratio) + 1)
            allowed = tolerance * (peak * (1 + mass) + distance) * jnp.maximum(1 - ratio, 0) ** 2
        else:
            left, allowed = weight * ratio, tolerance * (1 + mass) * (1 - ratio)
        blocks = walker.blocks + jnp.where(walker.weight > 0, 1, 0).astype(weight.dtype)
        return _Walker(steps, jnp.where(left > allowed, weight, 0), harmonic, squares, sums, blocks)

    zero = jnp.zeros_like(load)
    start = _Walker(
        jnp.zeros((), load.dtype), (states > 0).astype(load.dtype), zero, zero, [zero] * (6 if moments else 3), zero
    )
    return lax.while_loop(lambda w: (jnp.max(w.weight, initial=0) > 0) & (w.steps < MAX_TERMS), block, start)


def _outcome(end: _Walker) -> tuple[_Side, Array]:
    return _Side(*end.sums[:3]), jnp.where(end.weight > 0, jnp.inf, end.blocks)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _walk(up: bool, rates: tuple[Array, ...], limits: tuple[Array, ...]) -> tuple[_Side, Array]:
    """One side's sums, and the blocks that they took: infinite past the work limit."""
    return _outcome(_sum_side(up, rates, limits))


@_walk.defjvp
def _walk_slopes(up: bool, primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    """d ln w is linear in k and h, so three more sums give every derivative."""
    end = _sum_side(up, *primals, moments=True)
    (load, base, impatience), (d_load, d_base, d_impatience) = primals[0], tangents[0]
    _, distance, delay, distance_squared, mixed, delay_squared = end.sums
    stretch = d_impatience * jnp.where(impatience > 0, 1 / impatience, 0)
    by_step, by_gap = (d_load / load - stretch) * (1 if up else -1), base * stretch - d_base
    slopes = _Side(
        mass=by_step * distance + by_gap * delay,
        distance=by_step * distance_squared + by_gap * mixed,
        delay=by_step * mixed + by_gap * delay_squared - stretch * delay,
    )
    return _outcome(end), (slopes, jnp.zeros_like(load))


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
        rates, walking = (load, servers + peak * impatience, impatience), active & ~geometric & ~refused
        (above, blocks_above), (below, blocks_below) = (
            _walk(up, rates, (peak, jnp.where(walking, room - peak if up else peak - 1, 0), rtol / 4))
            for up in (True, False)
        )
        mass = 1 + above.mass + below.mass
        roundings = 64 + 24 * (above.distance + below.distance) / mass + 2 * (blocks_above + blocks_below)
        return Sums(
            peak=peak,
            mass=mass,
            length=peak * mass + above.distance - below.distance,
            delay=harmonic * mass + above.delay + below.delay,
            error=jnp.where(refused, jnp.inf, rtol / 2 + roundoff(load) * roundings),
        )

    unused = Sums(one, 0 * one, 0 * one, 0 * one, 0 * one)
    return where_needed(any(model) and active & ~geometric, walked, select(active, closed, unused))
