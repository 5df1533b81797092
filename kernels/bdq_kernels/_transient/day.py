"""A run of intervals: the error budget over them, and what each one's distribution gives."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bdq_kernels._common.layout import BURAK, Layout
from bdq_kernels._common.tail_bounds import Rate
from bdq_kernels._numerics.arrays import roundoff
from bdq_kernels._numerics.derivatives import at_most_one, snap
from bdq_kernels._transient.burak import burak_steps
from bdq_kernels._transient.chain import Tabulated
from bdq_kernels._transient.interval import Interval, displaced, finish_calls
from bdq_kernels._transient.lanes import first_moment, row, scan_first, states_of, total
from bdq_kernels._transient.ledger import Ledger, Tolerances
from bdq_kernels._transient.places import wait_if_unchanged
from bdq_kernels._transient.smooth import advance
from bdq_kernels._transient.steps import Solution, solve_interval


class Progress(NamedTuple):
    """All that one interval hands to the next."""

    p: Array
    ledger: Ledger


class Closing(NamedTuple):
    """An interval at its end."""

    mean_in_system: Array
    error_bound: Array
    products: Array
    fault: Array
    distribution: Array | None  # if it is kept, and is not among the `Vectors`
    mean_queue: Array | None = None


class Averages(NamedTuple):
    """An interval over its length. The shares are of the calls that arrive in it."""

    immediate: Array  # the share answered at once
    wait_probability: Array
    blocking_probability: Array
    occupancy: Array
    queue: Array
    unchanged_wait: Array  # the mean wait if this interval's staffing were to stay on
    displaced: Array
    first: Array  # the lowest and highest states that it reached
    last: Array


class Vectors(NamedTuple):
    """What `answers` and `waits` need of an interval."""

    opening: Array
    early: Array  # the integral of the distribution until thresholds begin to reach a change
    crossing: Array  # the distribution at that time
    closing: Array


class Solved(NamedTuple):
    closing: Closing
    averages: Averages | None = None
    vectors: Vectors | None = None


def _closing(before: Ledger, after: Progress, layout: Layout) -> Closing:
    return Closing(
        mean_in_system=first_moment(after.p),
        error_bound=lax.stop_gradient(after.ledger.error) + layout.unit(roundoff(after.p)),
        products=lax.stop_gradient(after.ledger.products - before.products),
        fault=lax.stop_gradient(after.ledger.fault),
        distribution=after.p if layout.keeps_own_copy else None,
    )


def _averages(now: Interval, parts: Solution, integral: Array, moved: Array) -> Averages:
    n, calls = states_of(integral), now.arrival_rate > 0
    integral = snap(integral, jnp.maximum(integral, 0))
    time = total(integral)
    waiting = (n >= now.servers) & (n < now.servers + now.room)

    def mean(values: Array) -> Array:
        return total(integral * values.astype(n.dtype)) / jnp.where(time > 0, time, 1)

    def share(states: Array, *, of_no_calls: float = 0) -> Array:
        return jnp.where(calls, at_most_one(mean(states)), of_no_calls)

    busy = mean(jnp.minimum(n, now.servers)) / jnp.maximum(now.servers, 1)
    return Averages(
        immediate=share(n < now.servers, of_no_calls=1),
        wait_probability=share(waiting),
        blocking_probability=share(n >= now.servers + now.room),
        occupancy=jnp.where(now.servers > 0, at_most_one(busy), calls.astype(n.dtype)),
        queue=mean(now.queue(n)),
        unchanged_wait=mean(jnp.where(waiting, wait_if_unchanged(now, now.queue(n)), 0)),
        displaced=moved,
        first=jnp.min(parts.course.first, axis=0),
        last=jnp.max(parts.course.last, axis=0),
    )


def _in_two_parts(start: Progress, now: Interval, tolerances: Tolerances, layout: Layout) -> Solution:
    """Solve an interval, stopping on the way where thresholds begin to reach a change."""
    if layout.method in BURAK:  # they give no averages, so these come from steps that keep their own account
        start = start._replace(ledger=start.ledger._replace(spent=0 * start.ledger.spent))
        layout = layout._replace(method="auto")

    # `waits` divides by the number of calls, so an interval with few of them needs more care.
    calls = now.arrival_rate * now.length
    budget = tolerances.budget(start.ledger, now.length, jnp.where(calls > 0, jnp.minimum(calls, 1), 1))

    def part(progress: Progress, duration: Array) -> tuple[Progress, Solution]:
        solution = advance(progress.p, now, duration, progress.ledger, budget, layout)
        return Progress(solution.p, solution.course.ledger), solution

    late = jnp.minimum(now.crossing, now.length)
    return lax.scan(part, start, jnp.stack([now.length - late, late]))[1]


def _queue_interval(start: Progress, now: Interval, tolerances: Tolerances, layout: Layout) -> tuple[Progress, Solved]:
    p = finish_calls(start.p, now)
    ledger = start.ledger._replace(error=start.ledger.error + 4 * roundoff(p) * now.leaving)
    averages = vectors = None

    if layout.shares:
        parts = _in_two_parts(Progress(p, ledger), now, tolerances, layout)
        assert parts.integral is not None
        early, late = parts.integral
        averages = _averages(now, parts, early + late, displaced(start.p, now))
        vectors = Vectors(opening=p, early=early, crossing=parts.p[0], closing=parts.p[1])
        end = Progress(parts.p[1], row(parts.course.ledger, 1))
        ledger = ledger._replace(fault=end.ledger.fault)

    if layout.method in BURAK:
        end = Progress(*burak_steps(p, now, ledger, tolerances.epsilon, tolerances.threshold, layout))
    elif not layout.shares:
        solution = advance(p, now, now.length, ledger, tolerances.budget(ledger, now.length), layout)
        end = Progress(solution.p, solution.course.ledger)

    closing = _closing(ledger, end, layout)._replace(mean_queue=total(end.p * now.queue(states_of(p))))
    return end, Solved(closing, averages, vectors)


def solve_intervals(
    start: Progress, day: Interval, tolerances: Tolerances, count: Array | None, layout: Layout
) -> tuple[Progress, Solved]:
    """The first `count` intervals of a queue, or all of them."""

    def step(progress: Progress, k: Array) -> tuple[Progress, Solved]:
        return _queue_interval(progress, row(day, k), row(tolerances, k), layout)

    return scan_first(step, start, len(day.length), count)


def solve_custom_intervals(
    start: Progress,
    day: Mapping[str, Array],
    tolerances: Tolerances,
    count: Array,
    layout: Layout,
    rates: tuple[Rate, Rate],
) -> tuple[Progress, Solved]:
    """The same for users' own birth and death rates. `day` has their parameters, and the lengths as "interval"."""
    n = states_of(start.p)[:, 0]

    def rates_of_lane(parameters: Mapping[str, Array]) -> list[Array]:
        birth, death = (jnp.broadcast_to(jnp.asarray(rate(n, **parameters)).astype(n.dtype), n.shape) for rate in rates)
        return [birth, jnp.where(n > 0, death, 0)]

    def step(progress: Progress, k: Array) -> tuple[Progress, Solved]:
        parameters = {name: values[k, 0] for name, values in day.items() if name != "interval"}
        birth, death = jax.vmap(rates_of_lane, out_axes=1, axis_size=start.p.shape[1])(parameters)
        chain, length = Tabulated.reached_from(progress.p, birth, death), day["interval"][k]
        budget = row(tolerances, k).budget(progress.ledger, length)

        solution = solve_interval(progress.p, chain, length, progress.ledger, budget, layout)
        end = Progress(solution.p, solution.course.ledger)
        return end, Solved(_closing(progress.ledger, end, layout))

    return scan_first(step, start, len(day["interval"]), count)
