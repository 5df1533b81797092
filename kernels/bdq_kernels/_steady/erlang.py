"""Erlang B and C in constant time, for any real number of servers.

Everything follows from one sum: the weight of the states with an idle server, relative to the state in which all s
have just become busy. At load a,

    idle = s/a + s(s−1)/a² + ... = s exp(a) a^(−s) Γ(s, a) = 1/B − 1.

The incomplete gamma function continues it to real s. docs/accuracy.md bounds each of the three forms below.
"""

from __future__ import annotations

import functools
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from bdq_kernels._numerics.arrays import cast, finite_nonnegative, flush, is_double, roundoff, where_needed
from bdq_kernels._numerics.derivatives import snap
from bdq_kernels._numerics.special import ASYMPTOTIC, erfcx, poisson_term

CENTRAL = (0.31, 2.35)  # load / servers for which Temme's |eta| < 1
# Terms in (float32, float64). Each leaves a remainder below 64 roundings.
EXPANSION_DEGREE = (14, 34)
SERIES_TERMS = (24, 42)
FRACTION_DEPTH = (24, 96)


class Idle(NamedTuple):
    """idle = weight × exp(exponent), with a relative `error`. `damping` is exp(−exponent)."""

    weight: Array
    exponent: Array
    damping: Array
    error: Array


@functools.cache
def temme_coefficients(degree: int) -> tuple[Fraction, ...]:
    """The Taylor series of ζ / w, where w − ln(1 + w) = ζ² / 2, from w w' = ζ (1 + w)."""
    w = [Fraction(0), Fraction(1)]
    for k in range(2, degree + 2):
        w.append((w[k - 1] - sum(j * w[j] * w[k + 1 - j] for j in range(2, k))) / (k + 1))
    f = [Fraction(1)]
    for k in range(1, degree + 1):
        f.append(-sum((w[j + 1] * f[k - j] for j in range(1, k + 1)), Fraction(0)))
    return tuple(f)


def _expansion(servers: Array, eta: Array) -> Array:
    """The polynomial part of Temme's uniform expansion: Σ b_k eta^k with b_(k−1) = f_k + (k + 1) b_(k+1) / s."""
    f = temme_coefficients(EXPANSION_DEGREE[is_double(eta)])
    inverse = 1 / servers
    total = b_next = b = jnp.zeros_like(eta)
    for k in range(len(f) - 1, 0, -1):
        b_next, b = b, float(f[k]) + (k + 1) * inverse * b_next
        total = total * eta + b
    return total


def _series(servers: Array, load: Array) -> Array:
    """1 + a/(s+1) + a²/((s+1)(s+2)) + ..., nested as one fraction so that it divides once."""
    step = 1 / (servers + 2 * ASYMPTOTIC)  # keeps both products in range
    rise, base = load * step, servers * step
    numerator = denominator = jnp.ones_like(load)
    for j in range(SERIES_TERMS[is_double(load)], 0, -1):
        denominator = denominator * (base + j * step)
        numerator = denominator + rise * numerator
    return numerator / denominator


def _continued_fraction(servers: Array, spare: Array) -> tuple[Array, Array]:
    """Legendre's fraction for load > servers + 1, run from both ends of an interval that holds its tail."""
    depth = FRACTION_DEPTH[is_double(spare)]

    def lift(done: Array, tails: Array) -> Array:
        k = (depth - 1 - done).astype(spare.dtype)
        return (k * (servers - k))[None] / ((2 * k + 1 - spare)[None] + tails)

    far = depth * (servers - depth) / (2 * depth + 1 - spare + jnp.minimum(servers - depth - 1, 0))
    low, high = lax.fori_loop(0, depth - 1, lift, jnp.stack([jnp.zeros_like(far), far]))
    return servers / (1 - spare + high), jnp.abs(high - low) / (1 - spare + high)


def idle_weight(servers: Array, load: Array, spare: Array, *, overload: bool = True) -> Idle:
    """The sum in this module's docstring, for load > 0. `spare` is servers − load, formed without loss.

    Without `overload`, lanes whose load exceeds their servers hold no answer.
    """
    deviance, spread, eta = poisson_term(servers, load, spare)
    central = (servers >= ASYMPTOTIC) & (load >= CENTRAL[0] * servers) & (load <= CENTRAL[1] * servers)
    heavy = ~central & (spare < -1)
    scaled = jnp.where(central, spare > 0, ~heavy)
    exponent = jnp.where(scaled, deviance, 0)
    damping = jnp.exp(-exponent)

    side = jnp.where(scaled, -1, 1).astype(load.dtype)
    gaussian = side * spread / 2 * erfcx(side * eta * jnp.sqrt(servers / 2))
    rest = jnp.where(central, gaussian + _expansion(servers, eta), -_series(servers, load))
    weight = jnp.where(scaled, spread, 0) + damping * rest
    # Below one server the series form cancels, by the factor spread / weight.
    cancellation = jnp.where(scaled, spread / jnp.abs(weight), 1)
    otherwise = weight, jnp.zeros_like(weight)
    weight, bracket = where_needed(overload and heavy, lambda: _continued_fraction(servers, spare), otherwise)

    underflow = 700 if is_double(load) else 85  # past this exponent, whatever depends on it is returned as 0
    error = bracket + roundoff(load) * (64 + 96 * jnp.minimum(jnp.abs(exponent), underflow)) * cancellation
    staffed = servers > 0
    weight = snap(weight, jnp.where(staffed, jnp.maximum(weight, 0), 0))
    return Idle(weight=weight, exponent=exponent, damping=damping, error=jnp.where(staffed, error, 0))


def erlang(servers: Array, load: Array, *, queueing: bool, dtype: DTypeLike | None = None) -> Array:
    """Erlang C if `queueing`, else Erlang B, worked in `dtype`."""
    valid = finite_nonnegative(servers, load)
    servers, load, spare = cast((servers, load, servers - load), dtype)
    idle = idle_weight(servers, load, spare, overload=not queueing)
    if queueing:
        busy = idle.damping * servers
        value = jnp.where(spare > 0, busy / (busy + idle.weight * spare), 1)
    else:
        value = idle.damping / (idle.damping + idle.weight)
    return jnp.where(valid, jnp.where(load > 0, flush(value), 0), jnp.nan)
