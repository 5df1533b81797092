"""Carrying a distribution across one interval in certified steps.

Each step drops the negligible tails, guesses a window and the cheaper series, and sums it. The states just outside the
window absorb, so what reaches them measures the guess. A step that spends more than its allowance is taken again.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from bdq_kernels._common.layout import BAD_RATES, MAX_WORK, OUT_OF_STATES, OUT_OF_WORK, PRODUCT_ROUNDINGS, Layout
from bdq_kernels._numerics.arrays import roundoff, select
from bdq_kernels._numerics.derivatives import snap
from bdq_kernels._numerics.special import log
from bdq_kernels._numerics.xla import extent
from bdq_kernels._transient.series import (
    CHEBYSHEV_ROUNDINGS,
    MIN_CHEBYSHEV,
    Bands,
    Series,
    longest_step,
    sum_series,
)


class Ledger(NamedTuple):
    """What a day has spent so far, and what its steps have learned."""

    error: Array  # the L1 bound
    spent: Array  # the part of it beyond the rounding that uniformization would make
    products: Array
    work: Array
    margin: Array  # scales the window's margins
    step_scale: Array  # scales the length of a Chebyshev step
    change: Array  # how far the last step moved the distribution
    fault: Array

    @classmethod
    def blank(cls, dtype: DTypeLike) -> Ledger:
        zero = jnp.zeros((), dtype)
        return cls(zero, zero, zero, zero, zero + 1, zero + 1, zero + 2, jnp.int32(0))


class Budget(NamedTuple):
    per_time: Array  # L1 error that the steps may spend
    jump: Array  # and that one jump to the steady state may


class Solution(NamedTuple):
    p: Array
    integral: Array
    ledger: Ledger
    first: Array  # the lowest and highest states that any window held
    last: Array


def _reachable(birth: Array, death: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The states that can be reached from low..high, less the last, which is kept to absorb."""
    n = jnp.arange(birth.shape[0], dtype=jnp.int32)
    return extent((n <= low) & (death == 0))[1], jnp.minimum(extent((n >= high) & (birth == 0))[0], n[-2])


def stationary(birth: Array, death: Array, pivot: Array) -> tuple[Array, Array]:
    """The stationary vector of the states reachable from `pivot`, and the rate at which it leaks past the last one."""
    n = jnp.arange(birth.shape[0], dtype=jnp.int32)
    bottom, top = _reachable(birth, death, pivot, pivot)
    # Summing outwards from the mass keeps the logarithms small where it matters.
    rises = jnp.where((n > pivot) & (n <= top), jnp.log(jnp.roll(birth, 1) / death), 0)
    falls = jnp.where((n < pivot) & (n >= bottom), jnp.log(jnp.roll(death, -1) / birth), 0)
    logs = jnp.where((n >= bottom) & (n <= top), lax.cumsum(rises) + lax.cumsum(falls, reverse=True), -jnp.inf)
    weights = jnp.exp(logs - jnp.max(logs))
    weights = weights / jnp.sum(weights)
    return weights, birth[top] * weights[top]


def _settle(state: Solution, remaining: Array, birth: Array, death: Array, budget: Budget) -> tuple[Solution, Array]:
    """Jump to the steady state if that is near. exp(Qt) contracts the L1 norm, so the distance now bounds it for good."""
    steady, leak = stationary(birth, death, jnp.argmax(state.p).astype(jnp.int32))
    low, high = extent(steady > roundoff(steady))
    cost = jnp.sum(jnp.abs(state.p - steady)) + 2 * leak * remaining
    rounding = 8 * roundoff(steady) * (8 + high - low).astype(steady.dtype)
    ledger = state.ledger._replace(error=state.ledger.error + cost + rounding, spent=state.ledger.spent + cost)
    first, last = jnp.minimum(state.first, low), jnp.maximum(state.last, high)
    settled = Solution(steady, state.integral + remaining * steady, ledger, first, last)
    return select(cost <= budget.jump, (settled, 0 * remaining), (state, remaining))


class _Plan(NamedTuple):
    p: Array  # with its tails dropped
    first: Array
    last: Array
    rate: Array
    duration: Array
    chebyshev: Array
    cut_short: Array  # whether drift set the length of a Chebyshev step


def even_step(remaining: Array, longest: Array) -> Array:
    """The first of the fewest equal steps that are no longer than `longest`."""
    return remaining / jnp.maximum(jnp.ceil(remaining / longest), 1)


def _plan(
    p: Array, remaining: Array, birth: Array, death: Array, ledger: Ledger, budget: Budget, layout: Layout, unit: float
) -> _Plan:
    n = jnp.arange(layout.states, dtype=jnp.int32)
    most_poisson, most_chebyshev = longest_step(layout.states)
    leave = jnp.where(p > 0, birth + death, 0)
    rate = jnp.maximum(jnp.max(leave), 1e-3 / remaining)

    # Drift v makes the Chebyshev terms grow by up to exp(v²x/2), and their rounding with them.
    headroom = jnp.maximum(budget.per_time / (8 * CHEBYSHEV_ROUNDINGS * unit * rate), 3)
    drift = jnp.sum(jnp.where(p > 0, p * ((birth - death) / rate) ** 2, 0))
    bearable = ledger.step_scale * 2 * log(jnp.minimum(headroom, 1e9)) / jnp.maximum(drift, 1e-12)
    chebyshev = (layout.method == "auto") & (jnp.minimum(bearable, remaining * rate) >= 2 * MIN_CHEBYSHEV)
    most = jnp.where(chebyshev, jnp.minimum(bearable, most_chebyshev), most_poisson)
    duration = even_step(remaining, most / rate)

    allowance = _allowance(budget, rate, duration, unit)
    low, high = extent(p > 0)
    low, high = extent(p >= jnp.minimum(allowance / (16 * (high - low + 1).astype(p.dtype)), jnp.max(p)))
    if layout.smooth:  # a derivative reaches one state further than the distribution
        low, high = jnp.maximum(low - 1, 0), jnp.minimum(high + 1, n[-2])
    # A normal distribution that reaches `half` either way spreads to the root of half² + z²x.
    half, z_squared = (high - low).astype(p.dtype) / 2, 2 * log(8 / jnp.minimum(allowance, 1e-2))
    spread = jnp.sqrt(half * half + z_squared * rate * duration) - half + z_squared / 4

    def margin(outwards: Array) -> Array:
        reach = jnp.maximum(outwards, 0) * duration * jnp.maximum(ledger.margin, 1) + spread * ledger.margin
        return jnp.minimum(reach + 1, layout.states).astype(jnp.int32)

    bottom, top = _reachable(birth, death, low, high)
    first = jnp.maximum(low - margin(death[low] - birth[low]), bottom)
    last = jnp.minimum(high + margin(birth[high] - death[high]), top)
    rate = jnp.maximum(jnp.max(jnp.where((n >= first) & (n <= last), birth + death, 0)), 1e-3 / duration)
    duration = even_step(duration, jnp.where(chebyshev, most_chebyshev, most_poisson) / rate)
    chebyshev = chebyshev & (rate * duration >= MIN_CHEBYSHEV)
    trimmed = jnp.where((n >= low) & (n <= jnp.minimum(high, last)), p, 0)
    return _Plan(trimmed, first, last, rate, duration, chebyshev, bearable < remaining * rate)


def _allowance(budget: Budget, rate: Array, duration: Array, unit: float) -> Array:
    """A step's share of the budget. There is no gain in going far below what rounding costs anyway."""
    return jnp.maximum(budget.per_time * duration, unit * (1 + rate * duration) / 8)


def within(first: Array, last: Array, *vectors: Array) -> list[Array]:
    n = jnp.arange(vectors[0].shape[-1], dtype=jnp.int32)
    return [jnp.where((n >= first) & (n <= last), vector, 0) for vector in vectors]


def _review(
    state: Solution, plan: _Plan, series: Series, allowance: Array, usual: Array, most: Array
) -> tuple[Array, Solution, Solution]:
    """Whether to accept the step, and the state if so and if not. Either way the ledger learns from it."""
    ledger, (inside,) = state.ledger, within(plan.first, plan.last, series.end)
    below = jnp.where(plan.first > 0, jnp.abs(series.end[plan.first - 1]), 0)
    above = jnp.abs(series.end[plan.last + 1])
    kept = snap(inside, jnp.maximum(inside, 0))
    mass, trimmed = jnp.sum(kept), jnp.sum(state.p - plan.p)
    summed = (series.truncation <= allowance / 4) & (series.rounding <= most)
    contained = below + above <= allowance / 8
    cost = trimmed + series.truncation + below + above + jnp.abs(mass - 1) + series.rounding

    full = (plan.last == inside.shape[0] - 2) & ((trimmed > allowance) | (summed & (above > allowance / 16)))
    work = ledger.work + series.work + 64 * (inside.shape[0] + 1024)
    longer = jnp.where(plan.chebyshev, plan.cut_short & (series.rounding < most / 30), ledger.step_scale < 1)
    narrower = below + above < allowance / 1000
    ledger = ledger._replace(
        products=ledger.products + series.terms.astype(mass.dtype),
        work=work,
        margin=ledger.margin * jnp.where(summed & ~contained, 2, jnp.where(narrower & (ledger.margin > 0.1), 0.9, 1)),
        step_scale=ledger.step_scale * jnp.where(summed, jnp.where(longer & (ledger.step_scale < 64), 1.2, 1), 0.4),
        fault=jnp.where(full, OUT_OF_STATES, jnp.where(work > MAX_WORK, OUT_OF_WORK, ledger.fault)),
    )
    taken = Solution(
        p=kept / mass,
        integral=state.integral + within(plan.first, plan.last, series.integral)[0],
        ledger=ledger._replace(
            error=ledger.error + cost,
            spent=ledger.spent + jnp.maximum(cost - usual, 0),
            change=jnp.sum(jnp.abs(kept - state.p)),
        ),
        first=jnp.minimum(state.first, plan.first),
        last=jnp.maximum(state.last, plan.last),
    )
    return summed & contained, taken, state._replace(ledger=ledger)


def solve_interval(
    p: Array, birth: Array, death: Array, duration: Array, ledger: Ledger, budget: Budget, layout: Layout
) -> Solution:
    """p exp(Qt) and, if the layout has shares, its integral over time."""
    dtype = jnp.float32 if layout.narrow else p.dtype
    unit = float(jnp.finfo(dtype).eps) / 2

    def step(state: Solution, remaining: Array) -> tuple[Solution, Array]:
        seen = lax.stop_gradient((state.p, remaining, birth, death, state.ledger, budget))
        plan = _plan(*seen, layout, unit)
        plan = plan._replace(p=jnp.where(plan.p != state.p, 0, state.p))  # the same, with its derivative
        births, deaths = within(plan.first, plan.last, birth, death)

        x, allowance = plan.rate * plan.duration, _allowance(budget, plan.rate, plan.duration, unit)
        usual = unit * (PRODUCT_ROUNDINGS * x + 64 + 8 * jnp.sqrt(x))
        # If even uniformization would round by more than the whole budget, speed may as well be had.
        most = jnp.where(usual > 20 * budget.per_time * plan.duration, 8 * usual, usual + allowance / 8)
        most = jnp.where(plan.chebyshev, most, jnp.inf)
        series = sum_series(
            plan.p,
            Bands.of(births, deaths),
            plan.rate,
            plan.duration,
            first=jnp.maximum(plan.first - 1, 0),
            last=plan.last + 1,
            chebyshev=plan.chebyshev,
            allowed=allowance / 4,
            most_rounding=most,
            dtype=dtype,
            integrate=layout.shares,
            tile=layout.tile,
        )
        accepted, taken, refused = _review(state, plan, series, allowance, usual, most)
        left = jnp.maximum(remaining - plan.duration, 0)
        state, remaining = select(accepted, (taken, left), (refused, remaining))
        sound = (jnp.min(jnp.minimum(births, deaths)) >= 0) & (x < jnp.inf)
        fault = jnp.where(sound, state.ledger.fault, BAD_RATES)
        return state._replace(ledger=state.ledger._replace(fault=fault)), remaining

    def settle_or_step(carry: tuple[Solution, Array]) -> tuple[Solution, Array]:
        if not layout.smooth:
            calm = carry[0].ledger.change <= budget.jump
            carry = lax.cond(calm, lambda: _settle(*carry, birth, death, budget), lambda: carry)
        return lax.cond(carry[1] > 0, lambda: step(*carry), lambda: carry)

    def unfinished(carry: tuple[Solution, Array]) -> Array:
        return (carry[1] > 0) & (carry[0].ledger.fault == 0)

    start = Solution(p, jnp.zeros_like(p), ledger, jnp.int32(layout.states), jnp.int32(0))
    return lax.while_loop(unfinished, settle_or_step, (start, duration))[0]
