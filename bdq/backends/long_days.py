"""A long day as blocks side by side.

A queue soon forgets its start, so each block opens with what the intervals before it would leave, starting from nobody.
That is then held against where the last block closed. exp(Qt) contracts the L1 norm, so adding their distance to the error
bound keeps it proved.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bdq.backends.batch import Advance, Columns, Days, Floats, no_progress, stacked
from bdq.backends.day_sizes import Group
from bdq.backends.days import solve_days
from bdq.backends.interface import Backend
from bdq_kernels._common.layout import Layout
from bdq_kernels._common.records import Status

WARM_UP = 60  # service times
MOST_BLOCKS = 128
MOST_RETRIES = 3


class Blocks(NamedTuple):
    rows: np.ndarray  # the day of each
    starts: np.ndarray
    length: int  # in intervals, though a day's last block may end sooner
    warm_up: int

    @classmethod
    def of(cls, days: Days) -> Blocks:
        counts = days.counts()
        services = np.sum(days.values["interval"] / days.in_places().values["service_time"], axis=1) / counts
        warm_up = max(math.ceil(WARM_UP / services.min()), 8)

        # Blocks that are whole days long reach their busy hours together.
        length = max(6 * warm_up, counts.sum() / MOST_BLOCKS)
        period = 288 if length > 192 else 48
        length = min(period * math.ceil(length / period), days.solved)
        rows, numbers = np.nonzero(np.arange(0, days.solved, length) < counts[:, None])
        return cls(rows, numbers * length, length, warm_up)


def _cut(days: Days, rows: np.ndarray, starts: np.ndarray, count: int, opening: Floats, unsolved: int = 0) -> Days:
    lines = starts[:, None] + np.arange(count + unsolved)
    inside = np.minimum(lines, days.solved - 1)
    values = {name: array[rows[:, None], inside] for name, array in days.values.items()}
    values["interval"] *= lines == inside
    before = days.in_places().values["servers"][rows, np.maximum(starts - 1, 0)]
    return Days(values, opening, False, rows.shape, days.dtype, before=before, unsolved=unsolved)


def _intervals_to_clear(days: Days, blocks: Blocks, present: int) -> int:
    """The most that pass after a block before so many calls have all left the queue."""
    values = days.in_places().values
    served = np.cumsum(values["servers"] / values["service_time"] * values["interval"], axis=1)
    enough = (4.5 + math.sqrt(21 + present)) ** 2  # so that it exceeds `present` by 9 standard deviations
    lasts = np.minimum(blocks.starts + blocks.length, days.solved) - 1
    cleared = [
        np.searchsorted(served[row], served[row, last] + enough) for row, last in zip(blocks.rows, lasts, strict=True)
    ]
    return int(np.max(np.minimum(cleared, days.counts()[blocks.rows]) - lasts))


def _unfolded(columns: Columns, days: Days, blocks: Blocks, gaps: Floats, tol: float) -> Columns:
    """Each block inherits the error of those before it."""
    bounds = columns["error_bound"]
    for block in np.flatnonzero(blocks.starts):
        bounds[block] += bounds[block - 1, -1] + gaps[block]
    columns["status"][(columns["status"] == Status.OK) & (bounds > tol)] = Status.IMPRECISE

    whole = {}
    for name, values in columns.items():
        padded = np.zeros((days.size, math.ceil(days.solved / blocks.length), blocks.length), values.dtype)
        padded[blocks.rows, blocks.starts // blocks.length] = values
        whole[name] = padded.reshape(days.size, -1)[:, : days.solved]
    return whole


def solve_in_blocks(backend: Backend, days: Days, tol: float, layout: Layout, advance: Advance) -> Columns | None:
    """The fields of each day of queues, or None if they remember their start too long for this to pay."""
    blocks = Blocks.of(days)
    rows, starts, later = blocks.rows, blocks.starts, np.flatnonzero(blocks.starts)
    each = tol / (2 * np.bincount(rows).max())  # for a block, and for the gap before it

    def solve(part: Days, advance: Advance = no_progress, *, waits: bool = layout.waits) -> tuple[Columns, Floats]:
        group = Group(np.arange(part.size), layout._replace(keep_last=True, waits=waits))
        columns = solve_days(backend.queue_days, part, each, [group], backend.workers(), advance=advance)
        return columns, columns.pop("distribution")[:, 0]

    nobody = np.ones((len(later), 1))
    _, warmed = solve(_cut(days, rows[later], starts[later] - blocks.warm_up, blocks.warm_up, nobody), waits=False)
    opening, warmed = np.split(stacked([days.starts()[rows], warmed]), [len(rows)])
    opening[later] = warmed
    tail = max(layout.lookahead, _intervals_to_clear(days, blocks, 2 * opening.shape[1] + 64) * layout.waits)
    if tail > 2 * blocks.length:
        return None

    columns, closing = solve(_cut(days, rows, starts, blocks.length, opening, tail), advance)
    for _ in range(MOST_RETRIES):
        opening, closing = np.split(stacked([opening, closing]), 2)
        gaps = np.abs(opening - np.roll(closing, 1, axis=0)).sum(axis=1) * (starts > 0)
        again = np.flatnonzero(gaps > each)
        if not len(again):
            cleared = not layout.waits or _intervals_to_clear(days, blocks, closing.shape[1]) <= tail
            return _unfolded(columns, days, blocks, gaps, tol) if cleared else None

        opening[again] = closing[again - 1]
        redone, ends = solve(_cut(days, rows[again], starts[again], blocks.length, opening[again], tail))
        closing, ends = np.split(stacked([closing, ends]), [len(rows)])
        closing[again] = ends
        for name, values in redone.items():
            columns[name][again] = values
    return None
