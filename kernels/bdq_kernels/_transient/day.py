"""A whole day: the error budget over its intervals, and the measures of each."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bdq_kernels._common.layout import BAD_RATES, BURAK, ESTIMATED, PRODUCT_ROUNDINGS, Layout, step_tolerance
from bdq_kernels._common.records import Status, Transient
from bdq_kernels._numerics.arrays import blank, first_status, roundoff, select, zeros_of
from bdq_kernels._numerics.derivatives import snap
from bdq_kernels._transient import arrivals
from bdq_kernels._transient.arrivals import Population
from bdq_kernels._transient.burak import burak_step
from bdq_kernels._transient.interval import Interval, finish_calls
from bdq_kernels._transient.smooth import advance
from bdq_kernels._transient.steps import Budget, Ledger, Solution, solve_interval


class Span(NamedTuple):
    """The first `solved` intervals are solved. Up to `known`, later ones are seen by waiting calls; the rest is padding."""

    solved: Array
    known: Array
    servers_before: Array  # on duty just before the first


def _unit(p: Array, layout: Layout) -> float:
    return 2.0**-24 if layout.narrow else roundoff(p)


def _budget(
    pool: Array, ledger: Ledger, intervals_left: Array, length: Array, tightening: Array | float = 1.0
) -> Budget:
    """Equation (16), shared by interval rather than by time: the cost of a tighter step barely depends on its length."""
    free = tightening * jnp.maximum(pool - ledger.spent, 0)
    return lax.stop_gradient(Budget(0.9 * free / (intervals_left.astype(free.dtype) * length), free / 8))


def _pool(tol: Array, events: Array, unit: float) -> Array:
    """The part of `tol` that is not kept for rounding."""
    return tol * (1 - jnp.clip(1.2 * PRODUCT_ROUNDINGS * unit * events / tol, 0.25, 0.95))


def _report(p: Array, before: Ledger, ledger: Ledger, layout: Layout) -> dict[str, Array]:
    fields = {
        "mean_in_system": p @ jnp.arange(layout.states, dtype=p.dtype),
        "error_bound": lax.stop_gradient(ledger.error) + _unit(p, layout),
        "products": (ledger.products - before.products).astype(jnp.int32),
        "fault": ledger.fault,
    }
    return fields | ({"distribution": p} if layout.keep else {})


def _scan(step: Callable[[Any, Array], Any], carry: Any, size: int, stop: Array, *, reverse: bool = False) -> Any:
    """`lax.scan` over the indices below `size`, which skips those from `stop` on."""
    step = jax.jit(step)
    nothing = zeros_of(jax.eval_shape(step, carry, stop)[1])

    def maybe(carry: Any, k: Array) -> Any:
        return lax.cond(k < stop, step, lambda same, _: (same, nothing), carry, k)

    return lax.scan(maybe, carry, jnp.arange(size, dtype=jnp.int32), reverse=reverse)[1]


def _finish(fields: dict[str, Array], tol: Array, layout: Layout) -> tuple[Transient[Array], Array]:
    fault = fields.pop("fault")
    status = first_status(
        (fault == BAD_RATES, Status.INVALID),
        (fault != 0, Status.NOT_CONVERGED),
        (jnp.asarray(layout.method in ESTIMATED), Status.ESTIMATED),
        (~(fields["error_bound"] <= tol), Status.IMPRECISE),
    )
    fields = {name: blank(x, (fault != 0).reshape(-1, *[1] * (x.ndim - 1))) for name, x in fields.items()}
    return Transient(status=status, **fields), jnp.max(fault)


def _arrival_averages(
    ahead: Interval, length: Array, p: Array, ledger: Ledger, budget: Budget, layout: Layout
) -> tuple[Solution, dict[str, Any]]:
    """Solve an interval, stopping where thresholds begin to reach the next, and take the shares on the way."""
    now, n = ahead.at(0), jnp.arange(layout.states, dtype=p.dtype)
    crossing = jnp.minimum(arrivals.first_crossing(ahead, layout), length)

    def part(carry: tuple[Array, Ledger], duration: Array) -> tuple[tuple[Array, Ledger], Solution]:
        solution = advance(carry[0], now, duration, carry[1], budget, layout)
        return (solution.p, solution.ledger), solution

    _, parts = lax.scan(part, (p, ledger), jnp.stack([crossing, length - crossing]))
    early, late = (jax.tree.map(lambda x, i=i: x[i], parts) for i in (0, 1))
    answered = arrivals.answered_in_place(now, early.integral, layout) + lax.cond(
        (crossing < length) & (late.ledger.fault == 0),
        lambda: arrivals.answered_across(ahead, early.p, late.first, late.last, layout),
        lambda: jnp.zeros(len(layout.kinds), p.dtype),
    )
    mean = early.integral + late.integral
    mean = snap(mean, jnp.maximum(mean, 0))
    mean = mean / jnp.sum(mean)
    admitted = jnp.where(n < now.servers + now.room, mean, 0)
    waiting = jnp.sum(jnp.where(n >= now.servers, admitted, 0))
    answered = snap(answered / length, jnp.clip(answered / length, 0, waiting))
    shares = {
        "blocking_probability": jnp.sum(mean - admitted),
        "wait_probability": waiting,
        "service_level": jnp.sum(jnp.where(n < now.servers, mean, 0)) + answered[0],
        "virtual_wait_tail": waiting - answered[-1],
    }
    calls, staffed = now.arrival_rate > 0, now.servers > 0
    shares = {
        name: jnp.where(calls, snap(x, jnp.minimum(x, 1)), float(name == "service_level")) for name, x in shares.items()
    }
    busy = mean @ jnp.minimum(n / jnp.maximum(now.servers, 1), 1)
    shares["occupancy"] = jnp.where(staffed, busy, calls.astype(p.dtype))
    if layout.waits:
        population = Population(p, late.p, length * (mean @ now.queue(n)), jnp.max(parts.last))
        return late, shares | {"population": population, "unchanged": arrivals.outcomes_if_unchanged(now, n) @ admitted}
    return late, shares


def _waits(day: Interval, fields: dict[str, Any], span: Span, tol: Array, layout: Layout) -> dict[str, Array]:
    """Abandonment and the mean wait, which hang on all later intervals, by one pass backwards."""
    populations, unchanged = fields.pop("population"), fields.pop("unchanged")
    m, final = jnp.arange(layout.states, dtype=tol.dtype), day.at(span.known - 1)

    def back(at_end: Array, k: Array) -> tuple[Array, Array]:
        population = jax.tree.map(lambda x: x[jnp.minimum(k, span.solved - 1)], populations)
        at_start, added = arrivals.outcomes_across(day.at(k), population, at_end)
        leaving = jnp.maximum(day.servers[jnp.maximum(k - 1, 0)] - day.servers[k], 0)
        return arrivals.after_shift(at_start, leaving) if layout.exhaustive else at_start, added

    stranded = jnp.where(arrivals.is_frozen(final), jnp.asarray([0, 0, 1], m.dtype), 0)[:, None]
    added = _scan(back, arrivals.outcomes_if_unchanged(final, m) + stranded, len(day.length), span.known, reverse=True)
    calls = day.arrival_rate * day.length
    per_call = unchanged + added / jnp.where(calls > 0, calls, 1)[:, None]
    abandoned, waited, stranded = jnp.where((calls > 0)[:, None], snap(per_call, jnp.maximum(per_call, 0)), 0).T
    admitted = 1 - fields["blocking_probability"]
    return {
        "abandon_probability": snap(abandoned, jnp.minimum(abandoned, fields["wait_probability"])),
        "mean_wait": jnp.where(stranded > tol, jnp.inf, waited / jnp.where(admitted > 0, admitted, 1)),
    }


def solve_day(day: Interval, p: Array, tol: Array, span: Span, layout: Layout) -> tuple[Transient[Array], Array]:
    """The measures of each interval, and the worst fault."""
    size, n = len(day.length), jnp.arange(layout.states, dtype=p.dtype)
    index = jnp.arange(size, dtype=jnp.int32)
    lengths = jnp.where(index < span.solved, day.length, 0)
    pool = _pool(tol, lengths @ (day.arrival_rate + day.servers * day.service_rate), _unit(p, layout))
    endless = day._replace(length=jnp.where(index < span.known - 1, day.length, jnp.inf))  # the last staffing stays on
    seen = jnp.minimum(index[:, None] + jnp.arange(layout.lookahead + 1, dtype=jnp.int32)[None], span.known - 1)
    stepping = layout._replace(method="auto") if layout.method in BURAK else layout

    def step(carry: tuple[Array, Ledger], k: Array) -> tuple[tuple[Array, Ledger], dict[str, Any]]:
        (p, before), now = carry, day.at(k)
        shares: dict[str, Any] = {}
        if layout.exhaustive:
            earlier = jnp.where(k > 0, day.servers[k - 1], span.servers_before.astype(p.dtype))
            p = finish_calls(p, earlier, now.servers)
            before = before._replace(error=before.error + 4 * roundoff(p) * jnp.maximum(earlier - now.servers, 0))
        if layout.shares:
            # `_waits` divides by the number of calls, so an interval with few of them needs more care.
            calls = now.arrival_rate * now.length
            tightening = jnp.where(calls > 0, jnp.minimum(calls, 1), 1) if layout.waits else 1.0
            own = before._replace(spent=0 * tol) if layout.method in BURAK else before
            budget = _budget(pool, own, span.solved - k, now.length, tightening)
            solution, shares = _arrival_averages(endless.at(seen[k]), now.length, p, own, budget, stepping)
            after, ledger = solution.p, solution.ledger
        if layout.method in BURAK:
            share = lengths / jnp.sum(lengths)
            epsilon = step_tolerance(layout.method, tol, share, jnp.minimum)
            threshold = tol - jnp.sum(jnp.where(index >= k, epsilon, 0))  # (25)
            before = before._replace(fault=ledger.fault) if layout.shares else before
            after, ledger = burak_step(p, lambda: now.rates(n), now.length, before, epsilon[k], threshold, layout)
        elif not layout.shares:
            budget = _budget(pool, before, span.solved - k, now.length)
            after, _, ledger, _, _ = advance(p, now, now.length, before, budget, layout)
        return (after, ledger), _report(after, before, ledger, layout) | {"mean_queue": after @ now.queue(n)} | shares

    fields = _scan(step, (p, Ledger.blank(p.dtype)), size, span.solved)
    if layout.shares and layout.waits:
        fields |= _waits(day, fields, span, tol, layout)
    return _finish(fields, tol, layout)


def solve_custom_day(
    rates: tuple[Callable[..., Any], Callable[..., Any]],
    parameters: Mapping[str, Array],
    lengths: Array,
    p: Array,
    tol: Array,
    solved: Array,
    layout: Layout,
) -> tuple[Transient[Array], Array]:
    """The same for users' own birth and death rates, without the measures that only a queue has."""
    n = jnp.arange(layout.states, dtype=p.dtype)

    def step(carry: tuple[Array, Ledger], k: Array) -> tuple[tuple[Array, Ledger], dict[str, Any]]:
        (p, before), values = carry, {name: array[k] for name, array in parameters.items()}
        birth, death = (jnp.broadcast_to(jnp.asarray(rate(n, **values)).astype(n.dtype), n.shape) for rate in rates)
        budget = _budget(tol / 2, before, solved - k, lengths[k])
        after, _, ledger, _, _ = solve_interval(
            p, birth, select(n > 0, death, 0 * n), lengths[k], before, budget, layout
        )
        return (after, ledger), _report(after, before, ledger, layout)

    return _finish(_scan(step, (p, Ledger.blank(p.dtype)), len(lengths), solved), tol, layout)
