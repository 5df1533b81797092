"""Kinds of shift, and every way to work one in a stretch of opening hours. Times are seconds on the local clock."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bdq.backends.batch import Floats
from bdq.tables.times import DAY

MAX_SHIFTS = 50_000  # in one stretch


class Break(NamedTuple):
    """It lies between two times after the start of its shift."""

    length: float
    earliest: float
    latest: float  # by which it has ended


class Kind(NamedTuple):
    name: str
    length: float
    starts: tuple[float, ...] | None = None  # times of day; None allows every step from the opening
    breaks: tuple[Break, ...] = ()
    cost: float | None = None  # None is its paid hours
    most: float = math.inf  # people in a day
    weekdays: frozenset[int] = frozenset(range(7))  # that it may start on

    @property
    def paid_hours(self) -> float:
        return (self.length - sum(pause.length for pause in self.breaks)) / 3600


class Shift(NamedTuple):
    kind: Kind
    start: float
    breaks: tuple[tuple[float, float], ...]
    inside: float = 1  # the share of it that lies in the file
    people: int | None = None  # if it has started, and so is fixed

    @property
    def end(self) -> float:
        return self.start + self.kind.length

    @property
    def paid_hours(self) -> float:
        return self.inside * self.kind.paid_hours

    @property
    def cost(self) -> float:
        return self.paid_hours if self.kind.cost is None else self.inside * self.kind.cost


def clock(seconds: float) -> str:
    return f"{int(seconds % DAY // 3600):02}:{int(seconds % 3600 // 60):02}"


def check_kind(kind: Kind) -> Kind:
    if not 0 < kind.length <= DAY:
        raise ValueError(f"the shift {kind.name!r} must last more than no time, and at most 24 hours")
    for pause in kind.breaks:
        if not (pause.length > 0 and 0 <= pause.earliest <= pause.latest - pause.length <= kind.length - pause.length):
            raise ValueError(f"a break of the shift {kind.name!r} does not fit in its window, or that in the shift")
    if not next(_placings(kind.breaks, 0, 60, 0), None) and kind.breaks:
        raise ValueError(f"the breaks of the shift {kind.name!r} overlap; list them in order")
    return kind


def _placings(
    breaks: Sequence[Break], start: float, step: float, free: float
) -> Iterator[tuple[tuple[float, float], ...]]:
    """Each break starts at a step of its window, and not before the last has ended."""
    if not breaks:
        yield ()
        return
    first = breaks[0]
    for begins in start + np.arange(first.earliest, first.latest - first.length + 1, step):
        if begins >= free:
            for rest in _placings(breaks[1:], start, step, begins + first.length):
                yield (float(begins), float(begins) + first.length), *rest


class Hours(NamedTuple):
    """A stretch's opening hours. Round the clock, shifts may reach beyond the file's first and last rows."""

    opens: float
    closes: float
    not_before: float = -math.inf  # for a shift's start

    @property
    def round_the_clock(self) -> bool:
        return self.closes - self.opens >= DAY


def _starts(kind: Kind, hours: Hours, step: float) -> Floats:
    overhang = kind.length - 1 if hours.round_the_clock else 0
    first, last = hours.opens - overhang, hours.closes - kind.length + overhang
    if kind.starts is None:
        starts = hours.opens + step * np.arange(-(overhang // step), (last - hours.opens) // step + 1)
        starts = starts if hours.round_the_clock else np.append(starts, last)
    else:
        starts = np.add.outer(DAY * np.arange(first // DAY, last // DAY + 1), kind.starts).ravel()
    on_its_days = np.isin((starts // DAY + 3) % 7, list(kind.weekdays))  # 1970 began on a Thursday
    return np.unique(starts[(starts >= max(first, hours.not_before)) & (starts <= last) & on_its_days])


def possible_shifts(kinds: Sequence[Kind], hours: Hours, step: float) -> list[Shift]:
    shifts: list[Shift] = []
    for kind in kinds:
        for start in _starts(kind, hours, step).tolist():
            inside = (min(start + kind.length, hours.closes) - max(start, hours.opens)) / kind.length
            for breaks in _placings(kind.breaks, start, step, start):
                shifts.append(Shift(kind, start, breaks, inside))
                if len(shifts) > MAX_SHIFTS:
                    raise ValueError(
                        f"that makes over {MAX_SHIFTS:,} possible shifts in one stretch of opening hours; "
                        "give a longer --step, or a shorter file"
                    )
    return shifts


def cover(shifts: Sequence[Shift], begins: Floats, ends: Floats) -> Floats:
    """[shifts, intervals]: the share of each interval in which each shift takes calls."""

    def overlap(start: float, end: float) -> Floats:
        return np.maximum(np.minimum(end, ends) - np.maximum(start, begins), 0)

    seconds = [overlap(shift.start, shift.end) - sum(overlap(*pause) for pause in shift.breaks) for shift in shifts]
    return np.reshape(seconds, (len(shifts), len(begins))) / (ends - begins)
