"""A batched search for the smallest x at which a monotone condition holds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bdq_kernels._arrays import is_double, select, stored

MAX_TRIALS = 200
FLOOR = 1e-9  # a real search that gets this near to 0 has found that every x holds


class Trial(NamedTuple):
    holds: Array
    miss: Array  # roughly linear in x and 0 at the boundary; only steers the search
    known: Array  # False where the model gave no answer, which counts as failing
    outcome: Any


class Bracket(NamedTuple):
    low: Array  # fails
    high: Array  # holds
    known: Array  # whether the failure at `low` was computed
    outcome: Any  # at `high`


class _State(NamedTuple):
    trials: Array
    bracket: Bracket
    open: Array
    x: Array
    last_x: Array
    last_miss: Array


def search(
    evaluate: Callable[[Array, Array], Trial],
    bracket: Bracket,
    *,
    guess: Array,
    scale: Array,
    whole: Array,
    tolerance: float,
    active: Array,
) -> Bracket:
    """Narrow `bracket` to neighbouring whole numbers, or to a relative `tolerance`, by safeguarded secants.

    `evaluate(x, wanted)` tries x. `scale` is the expected change in x that lowers `miss` by 1.
    """

    def inside(x: Array, low: Array, high: Array) -> Array:
        margin = jnp.where(whole, 1, tolerance / 2 * jnp.where(high < jnp.inf, high, low) + FLOOR / 2)
        return jnp.clip(jnp.where(whole, jnp.ceil(x), x), low + margin, high - margin)

    def narrow(state: _State) -> _State:
        x, old = state.x, state.bracket
        trial = stored(lambda: evaluate(x, state.open), x)
        lowered, raised = old._replace(high=x, outcome=trial.outcome), old._replace(low=x, known=trial.known)
        bracket = select(state.open, select(trial.holds, lowered, raised), old)
        low, high = bracket.low, bracket.high

        slope = (state.last_x - x) / (trial.miss - state.last_miss)
        sloped = (slope > 0) & (slope < jnp.inf)
        stride = jnp.where(state.trials > 0, 4 * jnp.abs(x - state.last_x), 0) + 4 * scale
        blind = jnp.where(state.trials > 0, jnp.where(trial.holds, -stride, stride), trial.miss * scale)
        step = jnp.clip(jnp.where(sloped, trial.miss * slope, blind), -stride, stride)
        target = x + jnp.where(jnp.isnan(step), stride, step)
        # Once secants have had their chance, every other trial halves the bracket or doubles the distance.
        stalled = (state.trials >= 8) & (state.trials % 2 == 0)
        astray = stalled | (target < low) | (target > high)
        target = jnp.where(astray, jnp.where(high < jnp.inf, (low + high) / 2, 2 * x + stride), target)
        wide = high - low > jnp.where(whole, 1, tolerance * low + FLOOR)
        return _State(state.trials + 1, bracket, state.open & wide, inside(target, low, high), x, trial.miss)

    first = inside(jnp.where(jnp.isfinite(guess), guess, 1), bracket.low, bracket.high)
    start = _State(jnp.int32(0), bracket, active, first, first, jnp.zeros_like(first))
    end = lax.while_loop(lambda state: jnp.any(state.open) & (state.trials < MAX_TRIALS), narrow, start)
    return end.bracket._replace(known=end.bracket.known & ~end.open)


def rising_root(miss: Callable[[Array], tuple[Array, Array]], guess: Array, active: Array) -> tuple[Array, Array]:
    """The x > 0 at which the first value of `miss(x)` falls to 0, with a slope near −1, and its second value there."""

    def evaluate(x: Array, _: Array) -> Trial:
        short, outcome = miss(x)
        return Trial(short <= 0, short, ~jnp.isnan(short), outcome)

    zero, tolerance = jnp.zeros_like(guess), 1e-11 if is_double(guess) else 1e-6
    start = Bracket(zero, jnp.where(active, jnp.inf, zero), jnp.ones_like(active), zero)
    whole, first = jnp.zeros_like(active), jnp.maximum(guess, 0.1)
    found = search(evaluate, start, guess=first, scale=zero + 1, whole=whole, tolerance=tolerance, active=active)
    return jnp.where(found.known, found.high, jnp.nan), jnp.where(found.known, found.outcome, jnp.nan)
