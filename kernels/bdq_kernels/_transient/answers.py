"""The service level: the share of an interval's calls that are answered in time.

Once the distributions are known, no interval depends on another. So here each lane is one interval of one day.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bdq_kernels._numerics.derivatives import at_most_one, elementwise, snap
from bdq_kernels._transient.day import Averages, Vectors
from bdq_kernels._transient.interval import Interval
from bdq_kernels._transient.lanes import row, scan_first, states_of, total, window
from bdq_kernels._transient.places import (
    Waiting,
    answered_within,
    ever_answered,
    exponential,
    most_events,
    still_waiting,
)
from bdq_kernels._transient.weights import Rule

NODES = (3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)  # of the Gauss rules


class Arrivals(NamedTuple):
    """Intervals in tiles: each field is [tiles, rows, lanes]."""

    ahead: Interval  # the interval, and in further rows the later ones that its thresholds can reach
    averages: Averages
    places: Array  # from which a call can be answered in time
    early: Array  # by place
    crossing: Array  # likewise, with half as many states again on each side


class Answers(NamedTuple):
    service_level: Array
    virtual_wait_tail: Array


def arrange(day: Interval, averages: Averages, vectors: Vectors, places: Array, width: int, lanes: int) -> Arrivals:
    """Cut the vectors to `width` places, and deal the intervals into tiles. `day` also has the intervals that follow."""
    count = len(places)
    seen = np.arange(count)[:, None] + np.arange(len(day.length) - count + 1)
    servers = day.servers[:count]

    def into_tiles(field: Array) -> Array:
        flat = field.transpose(1, 0, 2).reshape(field.shape[1], -1)
        return jnp.pad(flat, [(0, 0), (0, -flat.shape[1] % lanes)]).reshape(len(flat), -1, lanes).transpose(1, 0, 2)

    arrivals = Arrivals(
        ahead=jax.tree.map(lambda field: field[seen, 0], day),
        averages=averages,
        places=places,
        early=window(vectors.early, servers, width),
        crossing=window(vectors.crossing, servers - width // 2, 2 * width),
    )
    return jax.tree.map(into_tiles, arrivals)


@functools.cache
def _gauss_rules() -> np.ndarray:
    """Rows of a point in [0, 1], its weight, and the gap down to the next or to 0."""
    rules = [((1 - points) / 2, weights / 2) for points, weights in map(np.polynomial.legendre.leggauss, NODES)]
    return np.concatenate(
        [np.stack([points, weights, -np.diff(points, append=0)], axis=1) for points, weights in rules]
    )


def _nodes_for(events: Array, tail: Array) -> tuple[Array, Array]:
    """Where a rule starts and ends. n nodes miss about exp(−2n²/events) of the sharpest step that the events can make."""
    needed = 0.5 + jnp.sqrt(events * -jnp.log(tail) / 2) - jnp.log(tail) / 12
    too_few = jnp.sum(jnp.asarray(NODES[:-1], events.dtype) < needed)
    ends = jnp.asarray(np.cumsum([0, *NODES]), jnp.int32)
    return ends[too_few], ends[too_few + 1]


class _Seen(NamedTuple):
    """What the calls of a tile can see, beside the rates."""

    hangs_up: Array  # 1 for a call as it is, and 0 for the virtual wait
    places: Array
    first: Array  # the states that the system keeps to
    last: Array
    tail: Array  # the error allowed in each part of the sum


def _earlier(birth: Array, death: Array, tail: Array) -> Callable[[Array, Array], Array]:
    """exp(Qt) w as a function of w and t ≤ 1: the mean of w a time t later, by the state now."""
    events = lax.stop_gradient(jnp.max(birth + death))
    bands = {0: events - birth - death, 1: death, -1: birth}

    def by(w: Array, t: Array) -> Array:
        parts = jnp.ceil(events * t / most_events(w))
        t = t / jnp.maximum(parts, 1)
        terms, chance = Rule.for_events(events * t).terms_for(tail), jnp.exp(-events * t)
        return lax.fori_loop(
            jnp.int32(0), parts.astype(jnp.int32), lambda _, w: chance * exponential(w, bands, terms, t), w
        )

    return by


def _across(ahead: Interval, seen: _Seen, width: int) -> Array:
    """∫ P(waits, and is answered in time) over the arrivals whose threshold reaches a change, by the state as they begin.

    The integrand jumps where the threshold passes a boundary, so each stretch between such times has its own Gauss rule.
    """
    now, furthest = row(ahead, 0), len(ahead.length) - 1
    lengths = jnp.where(ahead.length > 0, ahead.length, jnp.inf).at[0].set(now.length).at[-1].set(jnp.inf)
    ends = jnp.cumsum(lengths, axis=0)
    passes = jnp.clip(ends - now.crossing[None], 0, now.length[None])  # when an arrival's threshold passes each end
    reach = jnp.minimum(jnp.sum(jnp.any(passes < now.length[None], axis=(1, 2)), dtype=jnp.int32), furthest)

    nothing = jnp.zeros((2 * width + 2, now.length.shape[1]), now.length.dtype)
    j, n = states_of(nothing[:width]), now.servers + states_of(nothing[2:]) - width // 2
    birth, death = (jnp.where((n >= seen.first) & (n <= seen.last), rate, 0) for rate in now.rates(n))
    fastest = jnp.maximum(now.arrival_rate, now.moving_up(seen.places))

    def stretch(reached: Array, w: Array) -> Array:
        then, start, stop = row(ahead, reached), passes[reached - 1], passes[reached]
        tail = seen.tail / reach.astype(w.dtype) ** 2
        earlier = _earlier(birth * (stop - start), death * (stop - start), tail)
        in_time = answered_within(then, seen.hangs_up * then.impatience, j)

        def during(duration: Array) -> Array:
            return jnp.where(stop > start, jnp.maximum(duration, 0), 0)

        def by_place(arrival: Array) -> Array:
            def back(i: Array, answered: Array) -> Array:
                k = reached - 1 - i
                passed = row(ahead, k)
                own = seen.hangs_up * passed.impatience
                ever = ever_answered(passed, own, j)
                entering = window(answered, -row(ahead, k + 1).rise, width, below=1)
                waiting = Waiting(during(jnp.where(k == 0, now.length - arrival, lengths[k])), seen.places, tail)
                return jnp.where(j < seen.places, ever + still_waiting(entering - ever, passed, own, waiting), 0)

            return lax.fori_loop(
                jnp.int32(0), reached, back, in_time(during(arrival + now.crossing - ends[reached - 1]))
            )

        def node(i: Array, w: Array) -> Array:
            point, weight, gap = jnp.asarray(_gauss_rules(), w.dtype)[i]
            here = jnp.where(j < now.room, by_place(start + (stop - start) * point), 0) * (weight * (stop - start))
            return earlier(w.at[1 + width // 2 : 1 + width // 2 + width].add(here), gap)

        events = lax.stop_gradient(jnp.max(jnp.maximum(fastest, then.moving_up(seen.places)) * (stop - start)))
        first, end = _nodes_for(events, tail)
        w = earlier(w, jnp.where(reached < reach, jnp.asarray(_gauss_rules(), w.dtype)[end - 1, 0], 0))
        return lax.fori_loop(first, jnp.where(jnp.any(stop > start), end, first), node, w)

    return lax.fori_loop(jnp.int32(0), reach, lambda i, w: stretch(reach - i, w), nothing)[1:-1]


def _across_smoothly(ahead: Interval, seen: _Seen, width: int) -> Array:
    """`_across`, with partial derivatives in the rates of each interval ahead. Only the first one's arrivals matter."""
    later = ahead._replace(arrival_rate=lax.stop_gradient(ahead.arrival_rate))
    intervals = [row(later if k else ahead, k) for k in range(len(ahead.length))]

    def stacked(inputs: tuple[list[Interval], _Seen]) -> Array:
        return _across(jax.tree.map(lambda *fields: jnp.stack(fields), *inputs[0]), inputs[1], width)

    return elementwise(stacked)((intervals, lax.stop_gradient(seen)))


def _answered(tile: Arrivals, hangs_up: Array, tail: Array, *, smooth: bool) -> Array:
    """The share of the calls that wait, and are answered in time."""
    ahead = jax.tree.map(lambda field: field[:, None], tile.ahead)
    now, j = row(ahead, 0), states_of(tile.early)
    in_place = jnp.where(j < now.room, answered_within(now, hangs_up * now.impatience, j)(now.within), 0)

    seen = _Seen(hangs_up, tile.places, tile.averages.first, tile.averages.last, tail)
    across = (_across_smoothly if smooth else _across)(ahead, seen, len(j))
    share = (total(in_place * tile.early) + total(across * tile.crossing)) / jnp.where(now.length > 0, now.length, 1)
    return jnp.where(now.arrival_rate > 0, snap(share, jnp.clip(share, 0, tile.averages.wait_probability)), 0)


def answers(arrivals: Arrivals, tail: Array, count: Array | None, kinds: Array | int, *, smooth: bool) -> Answers:
    """For the first `count` tiles, or all. Two `kinds` of call are followed if the virtual wait differs from the real."""

    def of_tile(_: None, index: Array) -> tuple[None, Answers]:
        tile = row(arrivals, index)

        def of_kind(_: None, kind: Array) -> tuple[None, Array]:
            return None, _answered(tile, (1 - kind).astype(tail.dtype), tail, smooth=smooth)

        size, followed = (kinds, None) if isinstance(kinds, int) else (2, kinds)
        answered = scan_first(of_kind, None, size, followed)[1]
        return None, Answers(
            service_level=at_most_one(tile.averages.immediate + answered[0]),
            virtual_wait_tail=tile.averages.wait_probability - answered[kinds - 1],
        )

    return scan_first(of_tile, None, len(arrivals.places), count)[1]
