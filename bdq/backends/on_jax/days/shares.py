"""What becomes of the calls of each run of intervals, on kernels with as many places as the run needs."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bdq.backends.batch import Floats
from bdq.backends.day_forecast import MAX_STORED, refuse_past
from bdq.backends.day_sizes import rounded_up
from bdq.backends.on_jax.compiling import call_compiled
from bdq.backends.on_jax.days.runs import DOUBLE_UNIT, between, joined, widened
from bdq.backends.threads import stop_if_cancelled
from bdq_kernels._common.layout import Layout
from bdq_kernels._common.sizes import power_of_two
from bdq_kernels._transient.answers import Answers, Arrivals, answers, arrange
from bdq_kernels._transient.day import Averages, Vectors
from bdq_kernels._transient.interval import Interval
from bdq_kernels._transient.results import reach_of, shares_tail
from bdq_kernels._transient.waits import Queues, Waits, after_the_day, outcomes_to_follow, waits

MOST_IN_BACKLOG = 2**21  # probabilities, unless calls wait for longer than that covers


def _arrange(day: Interval, averages: Averages, vectors: Vectors, places: Array, width: int) -> Arrivals:
    count, _, lanes = places.shape
    return arrange(day, averages, vectors, places, width, min(max(lanes, 16), count * lanes))


def _answers(arrivals: Arrivals, tail: Array, count: Array, kinds: Array) -> Answers:
    return answers(arrivals, tail, count, kinds, smooth=False)


def answers_of(
    start: int, stop: int, averages: Averages, vectors: Vectors, day: Interval, tol: float, layout: Layout
) -> Answers:
    count, (size, _, lanes) = stop - start, averages.first.shape
    day, tail = between(day, start, start + size + layout.lookahead), shares_tail(tol, layout, DOUBLE_UNIT, np)
    solved = (np.arange(size) < count)[:, None, None] & (day.length[:size] > 0)
    reach = reach_of(day, averages.first, averages.last, tail, np)
    needed = np.max(reach.width, where=solved, initial=0)
    width = int(rounded_up(needed, 32, closely=True)) if layout.closely else layout.places
    while width < needed:
        width *= 2

    arrivals = call_compiled(_arrange, (day, averages, vectors, reach.places * solved), width)
    tiles = math.ceil(count * lanes / arrivals.places.shape[-1])
    arguments = arrivals, np.float64(tail), np.int32(tiles), np.int32(1 + layout.virtual)
    found = call_compiled(_answers, arguments, brief=layout.brief)
    return jax.tree.map(lambda field: np.asarray(field).reshape(-1, 1, lanes)[:count], found)


class _Waiting(NamedTuple):
    start: int
    stop: int
    averages: Averages
    queues: Queues


class Backlog:
    """The runs whose waits are not known yet, as they hang on later intervals."""

    def __init__(self, day: Interval, solved: int, known: int, tol: float, layout: Layout) -> None:
        self.day, self.solved, self.known, self.tol, self.closely = day, solved, known, tol, layout.closely
        self.runs: list[_Waiting] = []
        self.done: list[Waits] = []
        self.stored, self.most = 0, MOST_IN_BACKLOG

    def add(self, start: int, stop: int, averages: Averages, vectors: Vectors) -> None:
        day = between(self.day, start, start + len(averages.last))
        places = np.max(averages.last - day.servers) + 1
        if stop == self.solved < self.known:  # the intervals that are not solved will have this width too
            drops = np.maximum(-between(self.day, self.solved, self.known).rise, 0).sum(axis=0)
            places = max(places, np.max(np.minimum(averages.last - day.servers + drops, averages.last)) + 1)
        width = power_of_two(max(places, 32)) if self.closely else int(rounded_up(places, 256, closely=False))

        self.runs.append(_Waiting(start, stop, averages, call_compiled(Queues.of, (day, vectors), width)))
        self.stored += self.runs[-1].queues.opening.size
        if self.stored > self.most and stop < self.solved:
            self._settle_cleared()

    def _cleared(self) -> int:
        """How many of the runs have no call that could still be waiting when the last of them ends."""
        first, stop = self.runs[0].start, self.runs[-1].stop
        day = between(self.day, first, stop)
        later = np.cumsum((day.moving_up(0) * day.length)[::-1], axis=0)[::-1]
        ended: Floats = np.asarray(self.day.length[stop] == 0)

        def is_cleared(run: _Waiting) -> bool:
            served = later[run.stop - first]
            return bool(np.all(ended | (served - 9 * np.sqrt(served) > run.averages.last.max(axis=0))))

        return next((i for i, run in enumerate(self.runs[:-1]) if not is_cleared(run)), len(self.runs) - 1)

    def _settle_cleared(self) -> None:
        cleared = self._cleared()
        if cleared:
            self.done += self._backwards(self.runs)[:cleared]
            del self.runs[:cleared]
        self.stored = sum(run.queues.opening.size for run in self.runs)
        refuse_past(MAX_STORED, 4 * self.stored, "stored probabilities", "split the day")
        self.most = max(MOST_IN_BACKLOG, 2 * self.stored)

    def _backwards(self, runs: list[_Waiting]) -> list[Waits]:
        following = self.day.at(runs[-1].stop)
        later, found = after_the_day(following, runs[-1].queues.opening.shape[1], np), []
        outcomes = np.int32(outcomes_to_follow(between(self.day, runs[0].start, runs[-1].stop + 1)))
        for start, stop, averages, queues in reversed(runs):
            stop_if_cancelled()
            size, width, _ = queues.opening.shape
            if later.shape[1] != width:
                later = widened(later, width)
            inputs = between(self.day, start, start + size + 1), averages, queues, np.float64(self.tol)
            later, of_run = call_compiled(
                waits, (later, *inputs, np.int32(stop - start), outcomes), brief=not self.closely
            )
            found.append((of_run, stop - start))
        return [between(of_run, 0, count) for of_run, count in reversed(found)]

    def finish(self) -> Waits:
        """The intervals that are not solved have no calls of their own, but those that still wait see their staffing."""
        last = self.runs[-1]
        size, anywhere = len(last.averages.last), last.averages._replace(last=last.averages.last + math.inf)
        unsolved = [
            _Waiting(start, min(start + size, self.known), anywhere, last.queues)
            for start in range(self.solved, self.known, size)
        ]
        return joined(self.done + self._backwards(self.runs + unsolved)[: len(self.runs)])
