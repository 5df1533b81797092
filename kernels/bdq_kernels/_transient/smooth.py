"""The steps of a day, with the derivatives and transposes that `grad` needs."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bdq_kernels._common.layout import Layout
from bdq_kernels._numerics.arrays import is_double, select
from bdq_kernels._numerics.derivatives import linear_in_vector, snap
from bdq_kernels._transient.guesses import FEWEST_CHEBYSHEV, even_step
from bdq_kernels._transient.interval import Interval
from bdq_kernels._transient.lanes import largest, row, states_of, total
from bdq_kernels._transient.ledger import Budget, Course, Ledger
from bdq_kernels._transient.series import Limits, Rates, sum_series
from bdq_kernels._transient.steps import Solution, solve_interval
from bdq_kernels._transient.weights import MOST_CHEBYSHEV, MOST_POISSON, Rule


class _Span(NamedTuple):
    """The states that the distribution was found to keep to, and for how long."""

    first: Array
    last: Array
    duration: Array


class _Carried(NamedTuple):
    v: Array
    integral: Array
    remaining: Array
    most: Array  # events in a Chebyshev step


def _carry(v: Array, birth: Array, death: Array, span: _Span, layout: Layout, *, transposed: bool) -> _Carried:
    """v exp(Qt) and its integral, for a v of any sign and size, on states whose edges reflect."""
    n = states_of(v)
    birth = jnp.where((n >= span.first) & (n < span.last), birth, 0)
    death = jnp.where((n > span.first) & (n <= span.last), death, 0)
    rate = jnp.maximum(largest(birth + death), 1e-20)
    truncation, rounding = (1e-10, 1e-8) if is_double(v) else (1e-6, 1e-3)

    def step(state: _Carried) -> _Carried:
        going = state.remaining > 0
        chebyshev = ~jnp.any(state.most < jnp.minimum(rate * state.remaining, FEWEST_CHEBYSHEV))
        duration = even_step(state.remaining, jnp.where(chebyshev, state.most, MOST_POISSON) / rate)
        rule = Rule.for_events(jnp.max(rate * duration), chebyshev)
        scale, no_limit = duration / rule.x, jnp.full_like(rate, jnp.inf)
        limits = Limits(jnp.where(going, truncation, no_limit), jnp.where(going & chebyshev, rounding, no_limit))

        lowest, highest = jnp.min(jnp.where(going, span.first, len(n))), jnp.max(jnp.where(going, span.last, 0))
        rates = Rates(birth * scale, death * scale, transposed)
        series = sum_series(jnp.where(going, state.v, 0), rates, rule, limits, lowest, highest, layout)
        accepted = ~chebyshev | ((series.truncation <= truncation) & (series.rounding <= rounding))
        integral = state.integral if series.integral is None else state.integral + series.integral * scale
        taken = _Carried(series.end, integral, state.remaining - duration, state.most)
        return select(going, select(accepted, taken, state._replace(most=rate * duration / 3)), state)

    v = jnp.where((span.duration == 0) | ((n >= span.first) & (n <= span.last)), v, 0)
    norm = total(jnp.abs(v))
    usable = (norm > 0) & (norm < jnp.inf)
    size = jnp.where(usable, norm, 1)
    start = _Carried(
        v / size, jnp.zeros_like(v), jnp.where(usable, span.duration, 0), jnp.full_like(rate, MOST_CHEBYSHEV)
    )
    end = lax.while_loop(lambda state: jnp.any(state.remaining > 0), step, start)
    return end._replace(v=end.v * size, integral=end.integral * size)


@functools.cache
def _smooth_solver(layout: Layout) -> Callable[..., tuple[Array, Course]]:
    """Its vector is the distribution with its integral below."""
    states = layout.states

    def run(both: Array, now: Interval, fixed: tuple[Array, Ledger, Budget]) -> tuple[Array, Course]:
        p = both[:states]
        # With no arrivals at all, the states that one more call would reach would be left out.
        rate = snap(now.arrival_rate, jnp.maximum(now.arrival_rate, 1e-100 if is_double(p) else 1e-20))
        p, integral, course = solve_interval(p, now._replace(arrival_rate=rate), *fixed, layout)
        if layout.everywhere:
            course = course._replace(first=0 * course.first, last=0 * course.last + states - 2)
        return p if integral is None else jnp.concatenate([p, integral]), course

    def carry(w: Array, now: Interval, fixed: tuple[Array, Ledger, Budget], found: Course, transposed: bool) -> Array:
        birth, death = now.rates(states_of(w[:states]))
        span = _Span(found.first, found.last, jnp.where(found.ledger.fault == 0, fixed[0], 0))

        def apply(v: Array) -> _Carried:
            return _carry(v, birth, death, span, layout, transposed=transposed)

        if not layout.shares:
            return apply(w).v
        if not transposed:
            return jnp.concatenate(apply(w[:states])[:2])
        each = lax.map(apply, w.reshape(2, states, -1))
        return jnp.pad(row(each, 0).v + row(each, 1).integral, [(0, states), (0, 0)])

    return linear_in_vector(run, carry)


def advance(p: Array, now: Interval, duration: Array, ledger: Ledger, budget: Budget, layout: Layout) -> Solution:
    """`solve_interval` for a queue."""
    if not layout.smooth:
        return solve_interval(p, now, duration, ledger, budget, layout)

    # Derivatives converge a little later than values.
    fixed = lax.stop_gradient((duration, ledger, budget._replace(per_time=budget.per_time / 100)))
    both, found = _smooth_solver(layout)(jnp.pad(p, [(0, len(p) * layout.shares), (0, 0)]), now, fixed)
    return Solution(both[: len(p)], both[len(p) :] if layout.shares else None, lax.stop_gradient(found))
