"""The service level: the share of an interval's calls that are answered in time.

Most calls see one staffing until their threshold, and have a closed form. Those that arrive just before a change see two or
more. They are followed from the nodes of a Gauss rule, and their chances are carried back to when such arrivals begin.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bdq_kernels._common.layout import Layout
from bdq_kernels._numerics.blocks import Block, Rows
from bdq_kernels._numerics.derivatives import at_most_one, elementwise, snap
from bdq_kernels._transient.averages import Averages
from bdq_kernels._transient.interval import Interval
from bdq_kernels._transient.lanes import row, scan_first, states_of, total, window
from bdq_kernels._transient.places import (
    Line,
    Waiting,
    Work,
    answered_within,
    exponential,
    log_coefficients,
    most_events,
    most_of_poisson,
    still_waiting,
)

NODES = (*range(3, 21), 22, 24, 28, 32, 40, 48, 64, 96, 128, 192, 256, 384, 512)  # of the Gauss rules


class Answers(NamedTuple):
    service_level: Array
    virtual_wait_tail: Array


class Found(NamedTuple):
    """What an interval's distribution gives."""

    averages: Averages
    crossing: Array  # the threshold, or 0 if it reaches no change
    early: Array  # the integral of the distribution until thresholds begin to reach the change
    midway: Array  # the distribution at that time


class _Seen(NamedTuple):
    """What an interval's calls can see, beside the rates."""

    hangs_up: Array  # 1 for a call as it is, and 0 for the virtual wait
    crossing: Array
    places: Array  # that are held, and from which a call can be answered in time
    first: Array  # the states from which the system can come into those places while thresholds cross
    last: Array
    tail: Array  # the error allowed in each part of the sum over the calls that cross


@functools.cache
def _gauss_rules() -> np.ndarray:
    """Rows of a point in [0, 1], its weight, and the gap down to the next or to 0. Each rule opens with 1, at no weight."""
    rules = []
    for points, weights in map(_gauss_legendre, NODES):
        points = np.append(1, (1 + points[::-1]) / 2)
        rules.append(np.stack([points, np.append(0, weights / 2), -np.diff(points, append=0)], axis=1))
    return np.concatenate(rules)


def _gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """By Newton's method. NumPy's eigenvalues would take longer than all the tracing."""
    x = -np.cos(np.pi * (np.arange(count) + 0.75) / (count + 0.5)) * (1 - (count - 1) / (8 * count**3))
    for _ in range(3):
        before, legendre = np.ones_like(x), x
        for n in range(1, count):
            before, legendre = legendre, ((2 * n + 1) * x * legendre - n * before) / (n + 1)
        slope = count * (before - x * legendre) / (1 - x * x)
        x = x - legendre / slope
    return x, 2 / ((1 - x * x) * slope**2)


def _rule_for(events: Array, tail: Array) -> tuple[Array, Array]:
    """Where a rule starts and ends. n nodes miss about exp(−2n²/events) of the sharpest step that the events can make."""
    needed = jnp.max(0.5 + jnp.sqrt(events * -jnp.log(tail) / 2) - jnp.log(tail) / 12)
    too_few = jnp.sum(np.asarray(NODES[:-1], events.dtype) < lax.stop_gradient(needed), dtype=jnp.int32)
    start, end = lax.dynamic_slice(np.cumsum([0, *(1 + np.array(NODES))], dtype=np.int32), (too_few,), (2,))
    return start, end


def _seen_from(ahead: Interval, crossing: Array, first: Array, last: Array, tail: Array, layout: Layout) -> _Seen:
    """For an interval whose distribution keeps to the states `first`..`last`."""
    now, later = row(ahead, 0), ahead.at(slice(1, None))
    reached = jnp.cumsum(later.length, axis=0) - later.length < crossing[None]
    capacity = jnp.maximum(now.moving_up(0), jnp.where(reached, later.moving_up(0), 0).max(axis=0))
    impatience = jnp.maximum(now.impatience, jnp.where(reached, later.impatience, 0).max(axis=0))
    rises, drops = (jnp.where(reached, jnp.maximum(sign * later.rise, 0), 0).sum(axis=0) for sign in (1, -1))

    places = jnp.minimum(last - now.servers + drops, last) + 1
    for _ in range(2):  # fewer places move more slowly, and so are fewer again
        places = jnp.minimum(places, most_of_poisson((capacity + places * impatience) * now.within, tail) + rises)
    places = jnp.where((last >= now.servers) & (now.length > 0), places, 0)

    # The calls that cross are a part of all, so their chances may be less exact.
    time = jnp.minimum(crossing, now.length)
    if not layout.smooth:
        tail = jnp.minimum(tail * jnp.where(time > 0, now.length / time, 1), jnp.maximum(tail, 1e-3))

    def furthest(mean: Array, variance: Array) -> Array:
        z_squared = -2 * jnp.log(tail)
        return jnp.ceil(jnp.maximum(mean, 0) + jnp.sqrt(z_squared * variance) + z_squared / 7)

    arrivals, slowest = now.arrival_rate * time, jnp.minimum(first, now.servers) * now.service_rate * time
    below = furthest(arrivals - slowest, arrivals + now.moving_up(0) * time)
    above = jnp.maximum(last - now.servers, 0)
    for _ in range(2):
        departures = now.moving_up(above) * time
        net = departures - jnp.where(now.room > above, arrivals, 0)
        above = jnp.minimum(above, places + furthest(net, departures + arrivals))

    crosses = (places > 0) & (time > 0)
    first = jnp.where(crosses, jnp.maximum(first, now.servers - below), 0)
    return _Seen(jnp.ones_like(tail), crossing, places, first, jnp.where(crosses, now.servers + above, -1), tail)


def _earlier_interval(work: Work, rows: Rows, passed: Line, rise: Array, waiting: Waiting) -> Work:
    """From the chance of an answer in time by the place as an interval opens, to that of a call `waiting` in the last."""

    def entering(rows: Rows) -> Work:
        line, gain, held = rows.spread((passed, rise, waiting.places))

        def beyond_the_certain(block: Block) -> Array:
            j = block.numbers(rise)
            answered = jnp.where(j < gain, 1, jnp.where(j - gain < held, block.shifted(work.vector, -gain), 0))
            return jnp.where(j < held, answered - line.ever_answered(j), 0)

        changed = rows.fill(work.spare, beyond_the_certain)
        return work._replace(vector=rows.fill(work.vector, lambda block: block.of(changed)), spare=changed)

    waited = still_waiting(rows.in_one_piece(entering), rows, passed, waiting)

    def with_the_certain(rows: Rows) -> Array:
        line = rows.spread(passed)
        return rows.each_block(
            lambda block, v: block.put(v, block.of(v) + line.ever_answered(block.numbers(v))), waited.vector
        )

    return waited._replace(vector=rows.in_one_piece(with_the_certain))


class _System(NamedTuple):
    """The number of calls present, in rows from each lane's first state."""

    rows: Rows
    birth: Array  # buffers
    death: Array
    fastest: Array
    offset: Array  # from a row to the place of a call that arrives then
    admitted: Array  # the places in which it counts

    @classmethod
    def of(cls, now: Interval, seen: _Seen, like: Array) -> _System:
        rows, n = Rows.of(like, 0, jnp.max(seen.last - seen.first) + 1), seen.first + states_of(like)
        birth, death = (rows.buffer(jnp.where(n <= seen.last, rate, 0)) for rate in now.rates(n))
        fastest = lax.stop_gradient(jnp.where(seen.last >= 0, now.fastest(seen.first, seen.last), 0))
        return cls(rows, birth, death, fastest, seen.first - now.servers, jnp.minimum(seen.places, now.room))

    def earlier(self, chances: Work, by_place: Array, weight: Array, t: Array, tail: Array) -> Work:
        """Add the calls that arrive at one node, and take the mean of the sum by the state a time t before: exp(Qt) w."""
        parts = jnp.maximum(jnp.ceil(jnp.max(self.fastest * t) / most_events(t)), 1)
        t, tail = t / parts, tail / parts
        terms = jnp.max(most_of_poisson(self.fastest * t, tail)).astype(jnp.int32)
        lanes = self.offset, self.admitted, self.fastest, t, jnp.exp(-self.fastest * t), weight

        def loops(rows: Rows) -> Work:
            offset, admitted, fastest, time, chance, added = rows.spread(lanes)

            def product(block: Block, w: Array) -> Array:
                birth, death = block.of(self.birth), block.of(self.death)
                return time * (
                    (fastest - birth - death) * block.of(w) + birth * block.of(w, 1) + death * block.of(w, -1)
                )

            def part(number: Array, chances: Work) -> Work:
                def start(block: Block, w: Array) -> Array:
                    j = block.numbers(w) + offset
                    arriving = jnp.where((number == 0) & (j >= 0) & (j < admitted), block.shifted(by_place, offset), 0)
                    return chance * (block.of(w) + added * arriving)

                return exponential(chances, rows, start, product, terms)

            return lax.fori_loop(jnp.int32(0), parts.astype(jnp.int32), part, chances)

        return self.rows.in_one_piece(loops)


def _across(ahead: Interval, seen: _Seen, like: Array) -> Array:
    """∫ P(waits, and is answered in time) over the arrivals whose threshold reaches a change, by the state as they begin.

    The integrand jumps where the threshold passes a boundary, so each stretch between such times has its own Gauss rule.
    """
    now, furthest = row(ahead, 0), len(ahead.length) - 1
    lengths = [now.length, *(jnp.where(length > 0, length, jnp.inf) for length in ahead.length[1:-1])]
    ends = jnp.cumsum(jnp.stack([*lengths, jnp.full_like(now.length, jnp.inf)]), axis=0)
    passes = jnp.clip(ends - seen.crossing[None], 0, now.length[None])  # when an arrival's threshold passes each end
    passes = jnp.where(seen.last[None] >= 0, passes, now.length[None])
    reach = jnp.minimum(jnp.sum(jnp.any(passes < now.length[None], axis=(1, 2)), dtype=jnp.int32), furthest)

    places, system = Rows.of(like, 0, jnp.max(seen.places)), _System.of(now, seen, like)
    nothing = places.zeros(like)

    def stretch(reached: Array, state: tuple[Work, Work]) -> tuple[Work, Work]:
        then, start, stop = (
            Line.during(row(ahead, reached), seen.hangs_up),
            row(passes, reached - 1),
            row(passes, reached),
        )
        tail, coefficients = seen.tail / reach.astype(like.dtype) ** 2, log_coefficients(nothing, places, then)

        def during(duration: Array) -> Array:
            return jnp.where(stop > start, jnp.maximum(duration, 0), 0)

        def node(i: Array, state: tuple[Work, Work]) -> tuple[Work, Work]:
            (by_place, chances), (point, weight, gap) = state, row(_gauss_rules().astype(like.dtype), i)
            arrival = start + (stop - start) * point

            def back(count: Array, by_place: Work) -> Work:
                k = reached - 1 - count
                passed = row(ahead, k)
                waiting = Waiting(during(jnp.where(k == 0, now.length - arrival, passed.length)), seen.places, tail)
                line = Line.during(passed, seen.hangs_up)
                return _earlier_interval(by_place, places, line, row(ahead, k + 1).rise, waiting)

            left = during(arrival + seen.crossing - row(ends, reached - 1))
            by_place = answered_within(by_place, places, then, coefficients, left)
            by_place = (
                back(reached - 1, by_place) if furthest == 1 else lax.fori_loop(0 * reached, reached, back, by_place)
            )
            weight, gap = weight * (stop - start), gap * (stop - start)
            return by_place, system.earlier(chances, by_place.vector, weight, gap, tail)

        fastest = jnp.maximum(jnp.maximum(now.arrival_rate, now.moving_up(seen.places)), then.moving_up(seen.places))
        first, end = _rule_for(fastest * (stop - start), tail)
        first = jnp.where(
            reached == reach, first + 1, first
        )  # the latest stretch has nothing to carry to its first node
        return lax.fori_loop(first, jnp.where(jnp.any(stop > start), end, first), node, state)

    state = Work.of(nothing), Work.of(nothing)
    if furthest == 1:
        chances = stretch(jnp.int32(1), state)[1]
    else:
        chances = lax.fori_loop(jnp.int32(0), reach, lambda i, state: stretch(reach - i, state), state)[1]
    by_state = window(system.rows.vector(chances.vector), -seen.first)
    return jnp.where(states_of(like) <= seen.last, by_state, 0)


def _in_place(now: Interval, seen: _Seen, like: Array) -> Array:
    """P(waits, and is answered in time) if the staffing stays on, by the state that a call finds."""
    places, line = Rows.of(like, 0, jnp.max(seen.places)), Line.during(now, seen.hangs_up)
    nothing, j = places.zeros(like), states_of(like) - now.servers
    by_place = answered_within(
        Work.of(nothing), places, line, log_coefficients(nothing, places, line), now.within
    ).vector
    by_state = window(places.vector(by_place), -now.servers)
    return jnp.where(j < jnp.minimum(seen.places, now.room), by_state, 0)


def _chances(ahead: Interval, seen: _Seen, like: Array, layout: Layout) -> tuple[Array, Array]:
    """`_in_place` and `_across`, with partial derivatives in each interval's rates. Only the first one's arrivals matter."""

    def of_intervals(inputs: tuple[list[Interval], _Seen]) -> tuple[Array, Array]:
        intervals, seen = inputs
        nothing, stacked = jnp.zeros_like(like), jax.tree.map(lambda *fields: jnp.stack(fields), *intervals)
        return _in_place(intervals[0], seen, nothing), _across(stacked, seen, nothing)

    if not layout.smooth:
        return _in_place(row(ahead, 0), seen, like), _across(ahead, seen, like)
    later = ahead._replace(arrival_rate=lax.stop_gradient(ahead.arrival_rate))
    return elementwise(of_intervals)(([row(later if k else ahead, k) for k in range(len(ahead.length))], seen))


def answers(found: Found, ahead: Interval, tail: Array, kinds: Array | int, layout: Layout) -> Answers:
    """Of the first interval `ahead`. The rest are those that its thresholds can reach.

    Of two `kinds` of call, the second never hangs up, and gives the virtual wait.
    """
    now, (averages, crossing, early, midway) = row(ahead, 0), found
    seen = _seen_from(*lax.stop_gradient((ahead, crossing, averages.first, averages.last, tail)), layout)

    def answered(_: None, kind: Array) -> tuple[None, Array]:
        """The share of the calls that wait, and are answered in time."""
        in_place, across = _chances(
            ahead, seen._replace(hangs_up=seen.hangs_up - kind.astype(tail.dtype)), early, layout
        )
        share = total(in_place * early + across * midway) / jnp.where(now.length > 0, now.length, 1)
        return None, jnp.where(now.arrival_rate > 0, snap(share, jnp.clip(share, 0, averages.wait_probability)), 0)

    shares = scan_first(answered, None, *((kinds, None) if isinstance(kinds, int) else (2, kinds)))[1]
    real, virtual = shares[0], row(shares, kinds - 1)
    return Answers(at_most_one(averages.immediate + real), averages.wait_probability - virtual)
