"""v exp(Qt) for a tridiagonal Q, as a series in P = I + Q/α, on a window of the states.

With x = αt, uniformization sums Poisson(k; x) v P^k, and needs about x terms. The Chebyshev series sums
(2 − [k = 0]) exp(−x) I_k(x) v T_k(P), and needs about √x. One recurrence serves both. docs/accuracy.md proves the bound.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from bdq_kernels._common.layout import PRODUCT_ROUNDINGS
from bdq_kernels._numerics.special import log_and_remainder, poisson, polynomial
from bdq_kernels._numerics.xla import opaque_one

BLOCK = 16  # terms taken on one tile while it is in cache
MIN_CHEBYSHEV = 64.0  # the x from which the series pays, and Debye's expansion is exact to rounding
CHEBYSHEV_ROUNDINGS = 7


class Bands(NamedTuple):
    """dv_n/dt = left_n v_(n−1) + right_n v_(n+1) − leave_n v_n."""

    left: Array
    right: Array
    leave: Array

    @classmethod
    def of(cls, birth: Array, death: Array) -> Bands:
        return cls(shift(birth, 1), shift(death, -1), birth + death)

    def transposed(self) -> Bands:
        return Bands(shift(self.right, 1), shift(self.left, -1), self.leave)

    def step(self, v: Array, rate: Array) -> Array:
        """v P, with P = I + Q / rate."""
        left, right, leave = (jnp.broadcast_to(band, v.shape) for band in self)
        return ((rate - leave) * v + left * shift(v, 1) + right * shift(v, -1)) / rate


def shift(v: Array, by: int) -> Array:
    """Move the last axis up by `by` places, filling with zeros."""
    return lax.pad(v, jnp.zeros((), v.dtype), [(0, 0, 0)] * (v.ndim - 1) + [(by, -by, 0)])


def table_size(states: int) -> int:
    return min(max(states // 4, 384), 4096)


def longest_step(states: int) -> tuple[float, float]:
    """The largest x whose Poisson weights, and whose Chebyshev weights, fall below 1e-30 within the table."""
    size = table_size(states)
    return size - 12 * math.sqrt(size), size**2 / 140


@functools.cache
def _debye() -> list[list[float]]:
    """Debye's polynomials u_k(p) / p^k, in powers of p²."""
    u, p = [np.polynomial.Polynomial([1.0])], np.polynomial.Polynomial([0.0, 1.0])
    for _ in range(9):
        u.append(p**2 * (1 - p**2) * u[-1].deriv() / 2 + ((1 - 5 * p**2) * u[-1]).integ() / 8)
    return [each.coef[k::2].tolist() for k, each in enumerate(u)]


def _bessel(k: Array, x: Array) -> Array:
    """exp(−x) I_k(x) for x >= MIN_CHEBYSHEV, by Debye's uniform expansion."""
    radius = jnp.sqrt(k * k + x * x)
    inverse, excess = 1 / radius, k * k / (radius + x)
    z = (k + excess) / x
    series = jnp.zeros_like(k)
    for coefficients in _debye()[::-1]:
        series = series * inverse + polynomial(coefficients, (k * inverse) ** 2)
    return jnp.exp(excess - k * log_and_remainder(z, 1 + z)[0]) * series * jnp.sqrt(inverse / (2 * math.pi))


def _weights(size: int, x: Array, chebyshev: Array) -> tuple[Array, Array]:
    """Each term's weight c_k(x), and its integral C_k from 0 to x."""
    k = jnp.arange(size, dtype=x.dtype)

    def above(weights: Array) -> Array:
        return shift(lax.cumsum(weights, reverse=True), -1)

    def by_bessel() -> tuple[Array, Array]:
        g, twice = _bessel(k, x), jnp.minimum(k + 1, 2)
        return twice * g, 2 * twice * lax.cumsum(above(g), reverse=True)

    def by_poisson() -> tuple[Array, Array]:
        weights = poisson(k, x)
        return weights, above(weights)

    return lax.cond(chebyshev, by_bessel, by_poisson)


class Series(NamedTuple):
    end: Array
    integral: Array  # over time; zeros unless asked for
    truncation: Array  # bounds the L1 error of `end` from stopping
    rounding: Array
    terms: Array
    work: Array


class _Partial(NamedTuple):
    terms: Array
    pairs: Array  # the last two terms, twice over: a block reads one copy and writes the other
    sums: tuple[Array, ...]
    size: Array  # Σ C_k |t_k|, folded onto one tile
    residual: Array


def sum_series(
    v: Array,
    bands: Bands,
    rate: Array,
    duration: Array,
    *,
    first: Array,
    last: Array,
    chebyshev: Array,
    allowed: Array,
    most_rounding: Array,
    dtype: DTypeLike,
    integrate: bool,
    tile: int,
) -> Series:
    """Add terms until the truncation is below `allowed`, or their growth shows that rounding would be too large.

    `v` and the bands are 0 outside first..last. The terms are in `dtype`, and their sum in v's own.
    """
    states, unit = v.shape[0], float(jnp.finfo(dtype).eps) / 2
    tile, size = min(tile, states), table_size(states)
    span, stride = tile + 2 * BLOCK, states + tile + 2 * BLOCK
    tiles = (last - first) // tile + 1
    weights, integrals = _weights(size, rate * duration, chebyshev)
    tables = jnp.stack([weights, integrals]).astype(dtype)

    def haloed(array: Array) -> Array:
        return jnp.pad(array.astype(dtype), (BLOCK, BLOCK + tile))

    def take(array: Array, start: Array, length: int) -> Array:
        return lax.dynamic_slice(array, (start,), (length,), allow_negative_indices=False)

    def put(array: Array, values: Array, start: Array) -> Array:
        return lax.dynamic_update_slice(array, values, (start,), allow_negative_indices=False)

    def weigh(weights: Array, terms: list[Array]) -> Array:
        return functools.reduce(jnp.add, [weights[i] * term for i, term in enumerate(terms)])

    # t_(k+1) = t_k P, or 2 t_k P − t_(k−1). Each term ends on a division, so that it is stored.
    one = opaque_one(rate).astype(dtype)
    divisor = jnp.where(chebyshev, rate / 2, rate).astype(dtype)
    memory = jnp.where(chebyshev, divisor, 0)
    narrow = Bands(*(band.astype(dtype) for band in bands))
    left, right, stay = haloed(narrow.left), haloed(narrow.right), haloed(rate.astype(dtype) - narrow.leave)

    def block(partial: _Partial) -> _Partial:
        weight, integral = lax.dynamic_slice_in_dim(tables, partial.terms, BLOCK, axis=1, allow_negative_indices=False)
        source = partial.terms // BLOCK % 2 * 2 * stride
        target = 2 * stride - source + BLOCK

        def on_tile(index: Array, partial: _Partial) -> _Partial:
            at = first + index * tile
            now, before = (take(partial.pairs, source + copy + at, span) / one for copy in (0, stride))
            bands = [take(band, at, span) for band in (left, stay, right)]
            terms = []
            for i in range(BLOCK):
                terms.append(now[BLOCK - i :][:tile])
                low, mid, high = (band[i + 1 : span - i - 1] for band in bands)
                total = mid * now[1:-1] + low * now[:-2] + high * now[2:] - memory * before[1:-1]
                now, before = total / divisor, now[1:-1]
            sums = tuple(
                put(total, take(total, at, tile) + (weigh(c, terms) / one).astype(v.dtype), at)
                for total, c in zip(partial.sums, (weight, integral), strict=False)
            )
            return partial._replace(
                pairs=put(put(partial.pairs, now, target + at), before, target + stride + at),
                sums=sums,
                size=partial.size + lax.stop_gradient(weigh(integral, [jnp.abs(term) for term in terms])),
                residual=partial.residual + lax.stop_gradient(jnp.abs(now) + jnp.abs(before)),
            )

        done = lax.fori_loop(jnp.int32(0), tiles, on_tile, partial._replace(residual=jnp.zeros(tile, dtype)))
        # 1e-24 covers the weights beyond the table.
        residual = (integral[-1] + 1e-24) * jnp.sum(done.residual) / 2
        return done._replace(terms=partial.terms + BLOCK, residual=lax.stop_gradient(residual))

    def unfinished(partial: _Partial) -> Array:
        residual = partial.residual.astype(v.dtype)
        promising = (residual > allowed) & (unit * residual < most_rounding)
        return (partial.terms == 0) | (promising & (partial.terms + BLOCK <= size))

    pair = jnp.concatenate([haloed(v), haloed(narrow.step(v.astype(dtype), rate.astype(dtype)))])  # T_(−1) = T_1
    sums = (jnp.zeros(states + tile, v.dtype),) * (1 + integrate)
    start = _Partial(jnp.int32(0), jnp.pad(pair, (0, 2 * stride)), sums, jnp.zeros(tile, dtype), jnp.zeros((), dtype))
    end = lax.while_loop(unfinished, block, start)

    x, size_sum = rate * duration, jnp.sum(end.size).astype(v.dtype)
    # Beside the products: the weights and their sum, and the rates, whose rounding acts like √x of them.
    growth = jnp.maximum(size_sum / jnp.maximum(x, 1), 1)
    others = (32 + 4 * jnp.sqrt(x)) * growth + end.terms.astype(v.dtype) / BLOCK
    return Series(
        end=end.sums[0][:states],
        integral=end.sums[1][:states] / rate if integrate else jnp.zeros_like(v),
        truncation=end.residual.astype(v.dtype),
        rounding=unit * (jnp.where(chebyshev, CHEBYSHEV_ROUNDINGS * size_sum, PRODUCT_ROUNDINGS * size_sum) + others),
        terms=end.terms,
        work=(end.terms * tiles).astype(v.dtype) * tile,
    )


def uniformize(v: Array, bands: Bands, duration: Array, *, fades: bool = False) -> Array:
    """v exp(Qt) by plain uniformization, to about 1e-11. `duration` broadcasts against v's rows.

    It is for short stretches, or for a v that `fades` to nothing, which ends the sum early.
    """
    rate = lax.stop_gradient(jnp.maximum(jnp.max(bands.leave), 1e-20))
    x = jnp.maximum(rate * duration, 1e-30)
    longest = lax.stop_gradient(jnp.max(x))
    spent = 1e-13 * lax.stop_gradient(jnp.max(jnp.abs(v)))
    offsets = jnp.arange(8, dtype=v.dtype).reshape(-1, *[1] * v.ndim)

    def block(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, term, total = state
        weights = poisson(k + offsets, x.reshape((1,) * (v.ndim + 1 - x.ndim) + x.shape))
        for weight in weights:
            term, total = bands.step(term, rate), total + weight * term
        return k + len(offsets), term, total

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        early = state[0] < longest + 6.7 * jnp.sqrt(longest) + 6
        return early & (jnp.max(jnp.abs(state[1])) > spent) if fades else early

    return lax.while_loop(unfinished, block, (jnp.zeros((), v.dtype), v, jnp.zeros_like(v)))[2]
