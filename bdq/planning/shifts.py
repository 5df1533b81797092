"""Kinds of shift, and every way to work one in a stretch of opening hours. Times are seconds on the local clock."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bdq.backends.batch import Floats
from bdq.backends.shifts.program import MAX_COVER
from bdq.tables.times import DAY

MAX_SHIFTS = 50_000  # in one stretch
EVERY_DAY = frozenset(range(7))

Times = tuple[tuple[float, float], ...]  # from and to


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
    weekdays: frozenset[int] = EVERY_DAY  # that it may start on, from Monday as 0

    @property
    def paid_hours(self) -> float:
        return (self.length - sum(pause.length for pause in self.breaks)) / 3600


class Shift(NamedTuple):
    kind: Kind
    start: float
    breaks: Times
    inside: float = 1  # the share of its paid time that lies in the file

    @property
    def end(self) -> float:
        return self.start + self.kind.length

    def on_duty(self, begins: Floats, ends: Floats) -> Floats:
        """The seconds of each span in which it takes calls."""

        def overlap(start: float, end: float) -> Floats:
            return np.maximum(np.minimum(end, ends) - np.maximum(start, begins), 0)

        return overlap(self.start, self.end) - sum(overlap(*pause) for pause in self.breaks)

    @property
    def paid_hours(self) -> float:
        return self.inside * self.kind.paid_hours

    @property
    def cost(self) -> float:
        return self.paid_hours if self.kind.cost is None else self.inside * self.kind.cost


class Staffed(NamedTuple):
    queue: str | None  # None if there is only one
    shift: Shift
    people: int


def clock(seconds: float) -> str:
    return f"{int(seconds % DAY // 3600):02}:{int(seconds % 3600 // 60):02}"


def in_the_middle(length: float, shift_length: float) -> Break:
    """For a break that was given no window: the middle half of its shift."""
    return Break(length, shift_length / 4, 3 * shift_length / 4)


def check_kind(kind: Kind) -> Kind:
    if not 0 < kind.length <= DAY:
        raise ValueError(f"the shift {kind.name!r} must last more than no time, and at most 24 hours")
    for pause in kind.breaks:
        if not (pause.length > 0 and 0 <= pause.earliest <= pause.latest - pause.length <= kind.length - pause.length):
            raise ValueError(f"a break of the shift {kind.name!r} does not fit in its window, or that in the shift")
    if next(_placings(kind.breaks, 0, 60, 0), None) is None:
        raise ValueError(f"the breaks of the shift {kind.name!r} overlap, or are not in order")
    if kind.paid_hours <= 0:
        raise ValueError(f"the shift {kind.name!r} is all breaks")
    return kind


def _placings(breaks: Sequence[Break], start: float, step: float, free: float) -> Iterator[Times]:
    """Each break starts some steps into the shift if its window allows, and not before the last has ended."""
    if not breaks:
        yield ()
        return
    first = breaks[0]
    earliest, latest = max(first.earliest, free - start), first.latest - first.length
    steps = range(math.ceil(earliest / step), math.floor(latest / step) + 1)
    offsets = [step * count for count in steps] or [earliest]
    for begins in (start + offset for offset in offsets if offset <= latest):
        for rest in _placings(breaks[1:], start, step, begins + first.length):
            yield (begins, begins + first.length), *rest


class Hours(NamedTuple):
    """A stretch's opening hours."""

    opens: float
    closes: float
    round_the_clock: bool  # then shifts may reach beyond the file's first and last rows
    first_weekday: int  # of the clock's day 0
    not_before: float  # for a shift's start


def _starts(kind: Kind, hours: Hours, step: float) -> Floats:
    overhang = kind.length - 1 if hours.round_the_clock else 0
    first, last = hours.opens - overhang, hours.closes - kind.length + overhang
    if kind.starts is None:
        starts = hours.opens + step * np.arange(-(overhang // step), (last - hours.opens) // step + 1)
        if not hours.round_the_clock:
            starts = np.append(starts, last)
    else:
        starts = np.add.outer(DAY * np.arange(first // DAY, last // DAY + 1), kind.starts).ravel()
    on_its_days = np.isin((starts // DAY + hours.first_weekday) % 7, list(kind.weekdays))
    return np.unique(starts[(starts >= max(first, hours.not_before)) & (starts <= last) & on_its_days])


def possible_shifts(kinds: Sequence[Kind], hours: Hours, step: float, intervals: int) -> list[Shift]:
    every = (
        Shift(kind, start, breaks)
        for kind in kinds
        for start in _starts(kind, hours, step).tolist()
        for breaks in _placings(kind.breaks, start, step, start)
    )
    most = min(MAX_SHIFTS, MAX_COVER // intervals)
    shifts = list(itertools.islice(every, most + 1))
    if len(shifts) > most:
        raise ValueError(
            f"that makes over {most:,} possible shifts, which is the limit for {intervals:,} intervals with no closing; "
            "give a longer --step, fewer --starts or a shorter file"
        )
    if not hours.round_the_clock:
        return shifts

    def clipped(shift: Shift) -> Shift:
        seconds = shift.on_duty(np.array(hours.opens), np.array(hours.closes))
        return shift._replace(inside=float(seconds) / 3600 / shift.kind.paid_hours)

    return [shift for shift in map(clipped, shifts) if shift.inside > 0]


def cover(shifts: Sequence[Shift], begins: Floats, ends: Floats) -> Floats:
    """[shifts, intervals]: the share of each interval in which each shift takes calls."""
    shares = np.empty((len(shifts), len(begins)))
    for row, shift in enumerate(shifts):
        shares[row] = shift.on_duty(begins, ends) / (ends - begins)
    return shares
