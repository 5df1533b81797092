"""Staffing each interval in turn, with the queue that the last one left. Many days go side by side.

A long day is cut into blocks, which go side by side too. A queue soon forgets its start, so each block warms up on the
intervals before it, and is done again only if that did not bring it to where the last block ended.
"""

from __future__ import annotations

import itertools
import math
import sys
from typing import NamedTuple

import numpy as np

from bdq.backends.batch import Advance, Columns, Floats, no_progress, stacked
from bdq.backends.day_sizes import Group
from bdq.backends.demand import first_nodes
from bdq.backends.long_days import Blocks
from bdq.backends.staffing.floors import floors
from bdq.backends.staffing.judge import Judge
from bdq.backends.staffing.trials import Openings, Trials
from bdq.backends.threads import in_threads
from bdq_kernels._common.records import Status
from bdq_kernels._common.targets import TARGETS, meets_targets, whole_people

TRIALS = 16  # for each interval, if there are lanes to spare
AGREEMENT = 1e-5  # in the L1 norm, between the end of a block and the start of the next
MAX_REPAIRS = 50


class _Edge(NamedTuple):
    """The moment between two intervals."""

    p: Floats  # a single row
    places: float  # on duty until then

    def agrees_with(self, other: _Edge) -> bool:
        return self.places == other.places and np.abs(np.diff(stacked([self.p, other.p]), axis=0)).sum() <= AGREEMENT


class _Block(NamedTuple):
    row: int
    warm_up: int  # the interval that it is solved from
    start: int  # the first that it staffs
    stop: int
    opening: _Edge  # at `warm_up` until it is solved, and then at `start`
    closing: _Edge | None = None


def _solve_blocks(blocks: list[_Block], trials: Trials, servers: Floats, advance: Advance) -> list[_Block]:
    """Writes their staffing into `servers`."""
    rows, k, start, stop = np.array([block[:4] for block in blocks]).T
    p, before = stacked([block.opening.p for block in blocks]), np.array([block.opening.places for block in blocks])
    openings, slopes, going = Openings(rows, k, p, before), np.full(len(blocks), 2.0), np.arange(len(blocks))
    solved = list(blocks)

    while len(going):
        rows, k, p, before = openings
        for i in np.flatnonzero(k == start[going]):
            solved[going[i]] = solved[going[i]]._replace(opening=_Edge(p[i : i + 1].copy(), before[i]))

        floor, closed = trials.floors[rows, k], trials.days.values["arrival_rate"][rows, k] == 0
        if closed.any():
            floor = np.maximum(floor, closed * trials.to_finish_calls(openings))
        chosen, p, slopes[going] = trials.fewest(openings, floor, slopes[going])

        places = chosen * trials.days.per_server()[rows, k]
        kept, more = k >= start[going], k + 1 < stop[going]
        servers[rows[kept], k[kept]] = chosen[kept]
        advance(int(kept.sum()))
        for i in np.flatnonzero(~more):
            solved[going[i]] = solved[going[i]]._replace(closing=_Edge(p[i : i + 1].copy(), places[i]))
        openings, going = Openings(rows, k + 1, p, places).take(more), going[more]
    return solved


def _cut_into_blocks(judge: Judge, group: Group) -> list[_Block]:
    days = judge.days.take(group.rows)
    blocks, counts, starts = Blocks.of(days), days.counts(), days.starts()
    nodes = first_nodes(judge.days).factors.shape[1]

    def block(i: int, start: int) -> _Block:
        opening = _Edge(np.repeat(np.ones((1, 1)) if start else starts[i : i + 1], nodes, axis=1), 0)
        return _Block(
            group.rows[i], max(start - blocks.warm_up, 0), start, min(start + blocks.length, counts[i]), opening
        )

    return [block(i, start) for i, start in zip(blocks.rows.tolist(), blocks.starts.tolist(), strict=True)]


def _rejoined(blocks: list[_Block]) -> list[_Block]:
    """Each run of blocks that do not open as the one before closed becomes one unsolved block, which does."""
    joined = blocks[:1]
    for earlier, block in itertools.pairwise(blocks):
        assert earlier.closing is not None
        if block.start == 0 or block.opening.agrees_with(earlier.closing):
            joined.append(block)
        elif joined[-1].closing is None:
            joined[-1] = joined[-1]._replace(stop=block.stop)
        else:
            joined.append(_Block(block.row, block.start, block.start, block.stop, earlier.closing))
    return joined


def _staff_group(judge: Judge, group: Group, floor: Floats, servers: Floats, advance: Advance) -> None:
    blocks, workers = _cut_into_blocks(judge, group), judge.backend.workers()
    while unsolved := [block for block in blocks if block.closing is None]:
        shares = [unsolved[i::workers] for i in range(min(workers, len(unsolved)))]

        def solve(share: list[_Block], advance: Advance = advance) -> list[_Block]:
            return _solve_blocks(share, Trials(judge, floor, group.layout), servers, advance)

        solved = {(block.row, block.start): block for share in in_threads(solve, shares, workers) for block in share}
        blocks, advance = _rejoined([solved.get((block.row, block.start), block) for block in blocks]), no_progress


def _checked(judge: Judge, servers: Floats, advance: Advance) -> Columns:
    """The whole day has the last word, as a trial looks only so far ahead. An interval that misses gains a server."""

    def missed(fields: Columns) -> np.ndarray:
        return ~meets_targets(fields, judge.days.values) & (judge.days.values["interval"] > 0)

    fields = judge.delivers(servers, advance)
    for _ in range(MAX_REPAIRS):
        rows = np.flatnonzero(missed(fields).any(axis=1))
        if not len(rows):
            break
        servers += missed(fields)
        for name, values in judge.of_days(rows).delivers(servers[rows]).items():
            fields[name][rows] = values
    fields["status"][missed(fields)] = Status.NOT_CONVERGED
    return fields | {"servers": servers}


def _search(judge: Judge, stationary: Floats, advance: Advance) -> Columns:
    floor = floors(judge.days, stationary, judge.backend)
    servers = floor.copy()
    for group in judge.groups:
        _staff_group(judge, group, floor, servers, advance)
    return _checked(judge, servers, advance)


def staff_days(judge: Judge, stationary: Floats, advance: Advance = no_progress) -> Columns:
    """`TransientStaffing`'s fields. `advance` hears of each interval twice: as it is staffed, and as it is checked.

    A day with no `stationary` answer has targets that can never be met.
    """
    days, hopeless = judge.days, np.asarray(np.isnan(stationary).any(axis=1))
    if hopeless.any():  # such days are given no calls, and then blanked
        quiet = days.with_values(arrival_rate=days.values["arrival_rate"] * ~hopeless[:, None])
        free = {name: np.where(hopeless[:, None], limit, days.values[name]) for name, limit in TARGETS.items()}
        judge = judge._replace(days=quiet.with_values(**free))

    fields = _search(judge, np.where(hopeless[:, None], 0, stationary), advance)
    fields["scheduled"] = whole_people(fields["servers"], days.values["shrinkage"], np, sys.float_info.epsilon)
    fields = {name: x.astype(days.dtype) if x.dtype.kind == "f" else x for name, x in fields.items()}
    for values in fields.values():
        values[hopeless] = math.nan if values.dtype.kind == "f" else 0
    fields["status"][hopeless] = Status.UNREACHABLE
    return fields
