"""The kernels in one traceable piece, which chooses among its sizes as it runs."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bdq_kernels._common.chat import in_places
from bdq_kernels._common.layout import Layout
from bdq_kernels._common.records import Status, Transient
from bdq_kernels._numerics.arrays import blank, roundoff
from bdq_kernels._transient.answers import Answers, answers, arrange
from bdq_kernels._transient.day import Averages, Progress, Vectors, solve_intervals
from bdq_kernels._transient.interval import Interval, intervals_of
from bdq_kernels._transient.lanes import at_width, row
from bdq_kernels._transient.ledger import Ledger, Tolerances
from bdq_kernels._transient.results import Parts, measures, reach_of, shares_tail
from bdq_kernels._transient.waits import Queues, Waits, after_the_day, waits

T = TypeVar("T")

NARROW = 128  # places


def _at_width(needed: Array, most: int, compute: Callable[[int], T], layout: Layout) -> T:
    """`grad` keeps room for what every branch would store, so the wide ones store nothing, and compute it again."""
    ladder = (NARROW, 512) if layout.smooth and most > 512 else (32, NARROW, 1024)
    widths = [width for width in (*ladder, 8192) if 2 * width <= most] + [most]

    def branch(width: int) -> T:
        return jax.checkpoint(lambda: compute(width))() if layout.smooth and width > 2 * NARROW else compute(width)

    return at_width(needed, widths, branch)


def _answers(day: Interval, averages: Averages, vectors: Vectors, tol: Array, layout: Layout) -> Answers:
    count, _, lanes = averages.first.shape
    tail = shares_tail(tol, layout, roundoff(tol), jnp)
    reach = lax.stop_gradient(reach_of(day, averages.first, averages.last, tail, jnp))

    def at(width: int) -> Answers:
        arrivals = arrange(day, averages, vectors, reach.places, width, lanes * min(max(16 // lanes, 1), count))
        found = answers(arrivals, tail, None, 1 + layout.virtual, smooth=layout.smooth)
        return jax.tree.map(lambda field: field.reshape(-1, 1, lanes)[:count], found)

    return _at_width(jnp.max(reach.width), 2 * layout.states, at, layout)


def _waits(day: Interval, averages: Averages, vectors: Vectors, tol: Array, layout: Layout) -> Waits:
    count = len(averages.first)

    def at(width: int) -> Waits:
        later = after_the_day(row(day, count), width, jnp)
        return waits(later, day, averages, Queues.of(day, vectors, width), tol, None, None)[1]

    return _at_width(jnp.max(averages.last - day.servers[:count] + 1), layout.states, at, layout)


def _sees_too_little(day: Interval, count: int, layout: Layout) -> Array:
    """Whether a threshold reaches past the lookahead, which may have been guessed."""
    ends, furthest = jnp.cumsum(day.length, axis=0), np.arange(count) + layout.lookahead
    short = ends[furthest] - ends[:count] < day.within[:count] * (1 - 1e-6)
    return short & (furthest < count - 1)[:, None, None]


def solve_whole_days(model: Mapping[str, Array], p: Array, tol: Array, layout: Layout) -> Transient[Array]:
    """Each argument in `model` is [intervals, 1, lanes], and so is each field of the result but the distribution."""
    count = len(model["interval"])
    padded = intervals_of(model, in_places(model)["servers"][0], count + layout.lookahead, layout, jnp)
    day = jax.tree.map(lambda field: field[:count], padded)
    tolerances = lax.stop_gradient(Tolerances.over(day.length, day.events, tol, roundoff(p), layout.method, jnp))

    start = Progress(p, Ledger.blank(jnp.zeros_like(p[:1])))
    closing, averages, vectors = solve_intervals(start, day, tolerances, None, layout)[1]
    parts = Parts(closing)
    if averages is not None and vectors is not None:
        found = padded, averages, vectors, tol, layout
        parts = Parts(closing, averages, _answers(*found), _waits(*found))

    result = Transient(**measures(parts, day, tol, layout, roundoff(p), jnp))
    if layout.shares:
        status = jnp.where(_sees_too_little(padded, count, layout), jnp.int8(Status.NOT_CONVERGED), result.status)
        result = dataclasses.replace(result, status=status)
    if layout.keep:
        kept = vectors.closing if closing.distribution is None and vectors else closing.distribution
        result = dataclasses.replace(result, distribution=blank(kept, closing.fault != 0))
    return result
