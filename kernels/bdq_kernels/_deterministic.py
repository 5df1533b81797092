"""M/D/c, by a Wiener–Hopf factorisation on a circle. Time is in service times. Equation numbers are the M/G/c paper's.

One service time later, the queue is max(queue + Poisson(a) − c, 0) (Crommelin), so it is the maximum of a random walk.
With φ(z) = exp(a(z − 1)) / z^c and ℓ(z) the positive powers in ln(1 − φ), its generating function is exp(ℓ(1) − ℓ(z)).
On the circle |z| = c/a, |φ| < 1 and the coefficients come from an FFT, with relative accuracy however light the load.
In heavy traffic the zeros at 1 and τ crowd that circle, and are divided out first: τ is the geometric tail (13).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bdq_kernels._arrays import is_double
from bdq_kernels._special import log, log_and_remainder, poisson, poisson_term, polynomial


class Backlog(NamedTuple):
    """The queue length's distribution. `at_least` is P(queue >= i) for i from −size/4 to 3 size/4, on its last axis."""

    servers: Array
    load: Array
    at_least: Array
    mean: Array
    growth: Array  # ln τ
    log_amplitude: Array  # ln α in (6)
    radius: Array  # ln(c/a)
    rarity: Array  # −ln φ(c/a): waits are about exp(−rarity) likely


def _growth(log_ratio: Array) -> Array:
    """ln τ, from (7) and (8) as ln((τ − 1) / ln τ) = ln(c/a). That is convex, so Newton's method falls to its root."""

    def newton(_: Array, g: Array) -> Array:
        gone = -jnp.expm1(-g)
        series = g / 2 + g * g * polynomial([1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800, 1 / 479001600], g * g)
        value, slope = (
            jnp.where(g < 0.3, series, g + log(gone / g)),
            jnp.where(g < 0.01, 0.5 + g / 12, 1 / gone - 1 / g),
        )
        return g - (value - log_ratio) / slope

    return lax.fori_loop(0, 7, newton, 2 * log_ratio)


def _one_minus_exp(real: Array, half_sine: Array, half_cosine: Array) -> Array:
    """1 − exp(real + i angle) without cancellation, from the sine and cosine of half the angle."""
    size = jnp.exp(real)
    return lax.complex(2 * size * half_sine**2 - jnp.expm1(real), -2 * size * half_sine * half_cosine)


def backlog(servers: Array, load: Array, spare: Array, size: int) -> Backlog:
    """For whole servers, 0 < load < servers, and an FFT of at least `fft_size(servers)` points."""
    z = -spare / servers
    log_share, remainder = log_and_remainder(z, load / servers)
    rarity, growth = servers * z * z * remainder, _growth(-log_share)
    crowded = -log_share * size < 60

    def per_lane(value: Array) -> Array:
        return value[..., None]

    def index(start: int, stop: int) -> Array:
        return jnp.arange(start, stop, dtype=load.dtype).reshape(*[1] * load.ndim, -1)

    c, radius, tau, divide = per_lane(servers), per_lane(-log_share), per_lane(growth), per_lane(crowded)  # logarithms
    angle = index(0, size // 2 + 1) * (-2 * math.pi / size)
    sine, cosine = jnp.sin(angle / 2), jnp.cos(angle / 2)
    lag = jnp.where(
        angle > -0.5,
        angle**3 * polynomial([(-1) ** (k + 1) / math.factorial(2 * k + 3) for k in range(7)], angle**2),
        jnp.sin(angle) - angle,
    )
    real, phase = -per_lane(rarity) - 2 * c * sine**2, c * lag / 2
    gap = _one_minus_exp(real, jnp.sin(phase), jnp.cos(phase))
    zeros = _one_minus_exp(-radius, -sine, cosine) * _one_minus_exp(radius - tau, sine, cosine)
    gap = gap / jnp.where(divide, zeros, 1)
    excess = jnp.exp(real) * (jnp.exp(real) - 2 + 4 * jnp.sin(phase) ** 2)  # |1 − φ|² − 1
    exact = ~divide & (excess > -0.5)
    square = gap.real**2 + gap.imag**2
    modulus = log_and_remainder(jnp.where(exact, excess, square - 1), jnp.where(exact, 1 + excess, square))[0] / 2
    coefficients = jnp.fft.irfft(lax.complex(modulus, jnp.arctan2(gap.imag, gap.real)), size)

    k = index(0, size)
    untilt = jnp.where((k > 0) & (k < size // 2), jnp.exp(-radius * k), 0)
    at_one = jnp.sum(coefficients * untilt, axis=-1)
    positive = jnp.fft.rfft(jnp.where((k > 0) & (k < size // 2), coefficients, 0))
    lifted = -_one_minus_exp(-positive.real, jnp.sin(-positive.imag / 2), jnp.cos(positive.imag / 2))
    mass = jnp.fft.irfft(lifted, size) * untilt * per_lane(jnp.exp(at_one))  # of 1, 2, ... before the geometric part

    i, half = index(1, 3 * size // 4), mass[..., : size // 2]
    widen = [(0, 0)] * load.ndim + [(0, size // 4)]
    above = jnp.pad(lax.cumsum(half[..., 1:], axis=load.ndim, reverse=True), widen)
    decay = jnp.where(divide, tau, 0)
    tilted = lax.cumsum(jnp.pad(half * jnp.exp(decay * k[..., : size // 2]), widen)[..., :-1], axis=load.ndim)
    below = jnp.where(divide, (per_lane(jnp.exp(at_one)) + tilted) * jnp.exp(-decay * i), 0)
    at_least = jnp.concatenate([jnp.ones((*load.shape, size // 4 + 1), load.dtype), above + below], axis=-1)

    # (9) and (10), as the residue at τ.
    at_tau = jnp.where((k == 0) | (k > size // 2), coefficients * jnp.exp((radius - tau) * ((size - k) % size)), 0)
    residue = jnp.where(crowded, -jnp.expm1(-growth), -1 / jnp.expm1(-growth)) / (servers * growth - spare)
    mean = jnp.where(crowded, 1 / jnp.expm1(growth), 0) - jnp.sum(k * coefficients * untilt, axis=-1)
    return Backlog(
        servers, load, at_least, mean, growth, at_one + jnp.sum(at_tau, axis=-1) + log(residue), -log_share, rarity
    )


def _places(queue: Backlog) -> Array:
    size = queue.at_least.shape[-1]
    return jnp.arange(-size // 4, 3 * size // 4, dtype=queue.load.dtype).reshape(*[1] * queue.load.ndim, -1)


def log_wait_tail(queue: Backlog, x: Array) -> Array:
    """ln P(wait > x), by Franx's all-positive form of recursion (5), and by the asymptote (6) once that is exact.

    With k − 1 <= x < k, a call waits longer than x if the queue and the arrivals of the next k − x make kc or more.
    """
    turns = jnp.floor(x) + 1
    mean, n = (queue.load * (turns - x))[..., None], (turns * queue.servers)[..., None] - _places(queue)
    term = poisson_term(jnp.maximum(n, 0), jnp.broadcast_to(mean, n.shape), jnp.maximum(n, 0) - mean)
    weight = jnp.exp(jnp.minimum(queue.rarity[..., None] - term.deviance, 600 if is_double(x) else 70)) / term.spread
    scaled = jnp.sum(jnp.where(n >= 0, weight * queue.at_least, 0), axis=-1)
    gaps = queue.servers * x
    # In light traffic the asymptote lies far above the tail until both are negligible, and Chernoff's estimate is lower.
    far = jnp.minimum(queue.log_amplitude - queue.growth * gaps, -queue.rarity - queue.radius * gaps)
    near = jnp.where(scaled > 1e-30, log(scaled) - queue.rarity, jnp.minimum(far, -queue.rarity - 69))
    return jnp.where(gaps < queue.at_least.shape[-1] // 2, near, far)


def state_probabilities(queue: Backlog, states: int) -> Array:
    """P(n in the system) for n < states. Those in the system are the queue of a service time ago, and the arrivals since."""
    size, shape = queue.at_least.shape[-1], queue.load.shape
    at_least, last = queue.at_least[..., size // 4 :], size // 2 - 1
    mass = jnp.maximum(at_least[..., :-1] - at_least[..., 1:], 0)
    n = jnp.broadcast_to(jnp.arange(states, dtype=mass.dtype), (*shape, states))
    arrivals = poisson(n, queue.load[..., None])

    def add(j: Array, total: Array) -> Array:
        return total + jnp.where(n >= j.astype(n.dtype), jnp.roll(arrivals, j, axis=-1), 0) * mass[..., j, None]

    waiting = n - queue.servers[..., None]
    listed = jnp.take_along_axis(mass, jnp.clip(waiting, 0, last).astype(jnp.int32), axis=-1)
    geometric = listed * jnp.exp(-queue.growth[..., None] * jnp.maximum(waiting - last, 0))  # (14)
    return jnp.where(waiting > 0, geometric, lax.fori_loop(0, min(3 * size // 4 - 1, states), add, jnp.zeros_like(n)))
