"""The steps of a day, with the derivatives and transposes that `grad` needs."""

from __future__ import annotations

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from bdq_kernels._common.layout import Layout
from bdq_kernels._numerics.arrays import is_double, select
from bdq_kernels._numerics.derivatives import linear_in_vector, snap
from bdq_kernels._transient.interval import Interval
from bdq_kernels._transient.series import MIN_CHEBYSHEV, Bands, longest_step, sum_series
from bdq_kernels._transient.steps import Budget, Ledger, Solution, even_step, solve_interval, within


def _carry(v: Array, bands: Bands, duration: Array, first: Array, last: Array, layout: Layout) -> Array:
    """v exp(Qt) and its integral, for a v of any sign and size, on a window that is already known."""
    rate = jnp.maximum(jnp.max(bands.leave), 1e-3 / jnp.maximum(duration, 1e-20))
    most_poisson, most_chebyshev = longest_step(layout.states)
    norm = jnp.sum(jnp.abs(v))
    allowed, most_rounding = (1e-10, 1e-8) if is_double(v) else (1e-6, 1e-3)

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        v, integral, remaining, most = state
        chebyshev = jnp.minimum(most, rate * remaining) >= 2 * MIN_CHEBYSHEV
        length = even_step(remaining, jnp.where(chebyshev, most, most_poisson) / rate)
        series = sum_series(
            v,
            bands,
            rate,
            length,
            first=first,
            last=last,
            chebyshev=chebyshev,
            allowed=jnp.asarray(allowed, v.dtype),
            most_rounding=jnp.where(chebyshev, most_rounding, jnp.inf).astype(v.dtype),
            dtype=v.dtype,
            integrate=layout.shares,
            tile=layout.tile,
        )
        accepted = ~chebyshev | ((series.truncation <= allowed) & (series.rounding <= most_rounding))
        taken = series.end, integral + series.integral, remaining - length, most
        return select(accepted, taken, (v, integral, remaining, rate * length / 3))

    scale = jnp.where(norm > 0, norm, 1)
    start = v / scale, jnp.zeros_like(v), jnp.where(norm > 0, duration, 0), jnp.asarray(most_chebyshev, v.dtype)
    end, integral, _, _ = lax.while_loop(lambda state: state[2] > 0, step, start)
    return jnp.stack([end, integral]) * scale


@functools.cache
def _smooth_solver(layout: Layout) -> Any:
    def states(like: Array) -> Array:
        return jnp.arange(layout.states, dtype=like.dtype)

    def run(p: Array, now: Interval, fixed: tuple[Array, Ledger, Budget]) -> tuple[Array, Any]:
        # With no arrivals at all, the states that one more call would reach would be left out.
        rate = snap(now.arrival_rate, jnp.maximum(now.arrival_rate, 1e-100 if is_double(p) else 1e-20))
        birth, death = now._replace(arrival_rate=rate).rates(states(p))
        solution = solve_interval(p, birth, death, *fixed, layout)
        return jnp.stack(solution[:2]), solution[2:]

    def carry(w: Array, now: Interval, fixed: Any, notes: Any, transposed: bool) -> Array:
        duration, (ledger, first, last) = fixed[0], notes
        n = jnp.arange(layout.states, dtype=jnp.int32)
        birth, death = within(first, last, *now.rates(states(w)))
        bands = Bands.of(jnp.where(n < last, birth, 0), jnp.where(n > first, death, 0))
        bands = bands.transposed() if transposed else bands
        (inside,) = within(first, last, w)

        def apply(v: Array) -> Array:
            return _carry(v, bands, jnp.where(ledger.fault == 0, duration, 0), first, last, layout)

        if not transposed:
            return jnp.where(duration > 0, apply(inside[0]), w.at[1].set(0))
        both = lax.map(apply, inside[: 1 + layout.shares])
        total = both[0, 0] + both[1, 1] if layout.shares else both[0, 0]
        return jnp.stack([jnp.where(duration > 0, total, w[0]), jnp.zeros_like(total)])

    return linear_in_vector(run, carry)


def advance(p: Array, now: Interval, duration: Array, ledger: Ledger, budget: Budget, layout: Layout) -> Solution:
    """`solve_interval` for a queue."""
    if not layout.smooth:
        return solve_interval(p, *now.rates(jnp.arange(layout.states, dtype=p.dtype)), duration, ledger, budget, layout)
    # Derivatives converge a little later than values.
    budget = budget._replace(per_time=budget.per_time / 100)
    (end, integral), notes = _smooth_solver(layout)(p, now, lax.stop_gradient((duration, ledger, budget)))
    return Solution(end, integral, *lax.stop_gradient(notes))
