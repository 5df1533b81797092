"""v exp(Qt) for a tridiagonal Q, as a series in P = I + Qt/x, on the states that a tile's windows span.

Uniformization sums c_k(x) v P^k, and the Chebyshev series c_k(x) v T_k(P). One recurrence serves both, and
docs/accuracy.md proves its bound.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bdq_kernels._common.layout import PRODUCT_ROUNDINGS, Layout, worst_size
from bdq_kernels._numerics.arrays import cast, roundoff
from bdq_kernels._numerics.xla import Haloed, with_halo
from bdq_kernels._transient.lanes import at_width, total
from bdq_kernels._transient.weights import BEYOND_TABLE, Rule

CHEBYSHEV_ROUNDINGS = 7
TRIP = 3  # terms in one trip of the loop: three buffers then end where they began, and none is copied


class Rates(NamedTuple):
    """Those of P − I."""

    birth: Array
    death: Array
    transposed: bool = False


class Limits(NamedTuple):
    """What each lane may spend. Lanes that sit the step out have infinite limits."""

    truncation: Array
    rounding: Array


class Series(NamedTuple):
    end: Array
    integral: Array | None  # over x, from 0
    truncation: Array  # bounds the L1 error of `end` from stopping
    rounding: Array
    terms: Array


class _Partial(NamedTuple):
    k: Array
    spare: Haloed
    before: Haloed  # t_(k−1)
    term: Haloed  # t_k
    end: Array
    integral: Array | None
    size: Array | None  # Σ C_k |t_k|, from k = 1


def _add_terms(
    partial: _Partial, up_to: Array, birth: Haloed, death: Haloed, rule: Rule, *, transposed: bool
) -> _Partial:
    dtype, wide = birth.buffer.dtype, partial.end.dtype

    def next_term(into: Haloed, term: Haloed, before: Haloed, chebyshev: Array) -> Haloed:
        """t_k P, or 2 t_k P − t_(k−1). The loop waits on memory, so P's diagonal is made anew each time."""
        up, down, memory = birth.moved(), death.moved(), chebyshev.astype(dtype)
        left, right = (down, up) if transposed else (birth.moved(1), death.moved(-1))
        product = (1 - (up + down)) * term.moved() + left * term.moved(1) + right * term.moved(-1)
        return into.holding((1 + memory) * product - memory * before.moved())

    def trip(partial: _Partial) -> _Partial:
        first = next_term(partial.spare, partial.term, partial.before, rule.chebyshev & (partial.k > 0))
        second = next_term(partial.before, first, partial.term, rule.chebyshev)
        third = next_term(partial.term, second, first, rule.chebyshev)
        terms = [term.moved() for term in (first, second, third)]

        def weigh(weights: Array, terms: list[Array]) -> Array:
            return weights[0] * terms[0] + weights[1] * terms[1] + weights[2] * terms[2]

        weights, integrals = rule.weights(partial.k + 1, TRIP, dtype), rule.integrals(partial.k + 1, TRIP, dtype)
        size = lax.stop_gradient(weigh(integrals, [jnp.abs(term) for term in terms]))
        return _Partial(
            k=partial.k + TRIP,
            spare=first,
            before=second,
            term=third,
            end=partial.end + weigh(weights, terms).astype(wide),
            integral=None if partial.integral is None else partial.integral + weigh(integrals, terms).astype(wide),
            size=None if partial.size is None else partial.size + size,
        )

    return lax.while_loop(lambda partial: partial.k < up_to, trip, partial)


def _residual(partial: _Partial, rule: Rule) -> Array:
    """Its norm bounds the error of stopping here: that of the series cut one term earlier, and then the last term."""
    before, term = partial.before.moved(), partial.term.moved()
    earlier, integral = rule.integrals(partial.k - 1, 2, term.dtype)
    of_term = (earlier - integral) / 2 + rule.weights(partial.k, 1, term.dtype)[0]
    of_change = jnp.where(rule.chebyshev, integral / 2 + BEYOND_TABLE, 0)
    of_term = jnp.where(rule.chebyshev, of_term, integral) + BEYOND_TABLE
    return of_change * jnp.abs(term - before) + of_term * jnp.abs(term)


def _sum(
    v: Haloed, birth: Haloed, death: Haloed, rule: Rule, limits: Limits, layout: Layout, *, transposed: bool
) -> Series:
    flat = v.moved()
    wide, dtype, unit = flat.dtype, birth.buffer.dtype, roundoff(birth.buffer)
    shape = len(flat) // v.lanes, v.lanes

    def norm(flat: Array) -> Array:
        return lax.stop_gradient(total(flat.reshape(shape)).astype(wide))

    def go_on(state: tuple[_Partial, Array, Array]) -> tuple[_Partial, Array, Array]:
        partial = _add_terms(state[0], state[1], birth, death, rule, transposed=transposed)
        truncation = norm(_residual(partial, rule))
        growth = truncation / (rule.integrals(partial.k, 1, wide)[0] + BEYOND_TABLE)

        going = (truncation > limits.truncation) & (unit * truncation < limits.rounding)
        tail = jnp.min(jnp.where(going, limits.truncation / (1.5 * growth), jnp.inf))  # they may grow a little more
        up_to = jnp.clip(rule.terms_for(tail), partial.k + 1, rule.size - TRIP)
        return partial, jnp.where(tail < jnp.inf, up_to, 0), truncation

    zero, term = jnp.int32(0), cast(v, dtype)
    weight, integral = rule.weights(zero, 1, wide)[0], rule.integrals(zero, 1, wide)[0]
    start = _Partial(
        k=zero,
        spare=term,
        before=term,
        term=term,
        end=weight * flat,
        integral=integral * flat if layout.shares else None,
        size=None if layout.few_events else jnp.zeros(len(flat), dtype),
    )
    usual_growth = jnp.where(rule.chebyshev, 0.5, 1).astype(wide)
    up_to = jnp.clip(rule.terms_for(jnp.min(limits.truncation) / usual_growth), 1, rule.size - TRIP)
    state = start, up_to, jnp.zeros_like(limits.truncation)
    end, _, truncation = lax.while_loop(lambda state: state[0].k < state[1], go_on, state)

    if end.size is None:
        size = jnp.where(rule.chebyshev, worst_size(rule.x, jnp), rule.x) + jnp.zeros_like(truncation)
    else:
        size = integral + norm(end.size)

    # Beside the products: the weights and their sum, and the rates, whose rounding acts like √x of them.
    additions = end.k.astype(wide) / TRIP * (roundoff(flat) / unit)
    others = (32 + 4 * jnp.sqrt(rule.x) + additions) * jnp.maximum(size / jnp.maximum(rule.x, 1), 1)
    return Series(
        end=end.end.reshape(shape),
        integral=None if end.integral is None else end.integral.reshape(shape),
        truncation=truncation,
        rounding=unit * (jnp.where(rule.chebyshev, CHEBYSHEV_ROUNDINGS * size, PRODUCT_ROUNDINGS * size) + others),
        terms=end.k,
    )


def sum_series(
    v: Array, rates: Rates, rule: Rule, limits: Limits, lowest: Array, highest: Array, layout: Layout
) -> Series:
    """Add terms until each lane's truncation is within its limit, or their growth shows that rounding would not be.

    v has a norm of at most 1. It and the rates are 0 outside the states `lowest`..`highest`, and the work is done on the
    narrowest slice that holds those. The terms are in the rates' dtype, and the sums in v's own.
    """
    vectors = [with_halo(vector) for vector in (v, rates.birth, rates.death)]

    def on_slice(width: int) -> Series:
        start = jnp.clip(lowest, 0, len(v) - width).astype(jnp.int32)

        def restore(part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(jnp.zeros_like(v), part, start, 0, allow_negative_indices=False)

        part, birth, death = (Haloed.of(vector).rows(start, width) for vector in vectors)
        series = _sum(part, birth, death, rule, limits, layout, transposed=rates.transposed)
        integral = None if series.integral is None else restore(series.integral)
        return series._replace(end=restore(series.end), integral=integral)

    return at_width(highest - lowest + 1, layout.widths, on_slice)
