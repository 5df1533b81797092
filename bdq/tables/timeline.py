"""When each row starts, how long an interval is, and the order of the rows."""

from __future__ import annotations

import datetime as dt
import itertools
import zoneinfo
from collections import Counter
from typing import NamedTuple

from bdq.tables.columns import END_WORDS, TIME_WORDS, Table, words
from bdq.tables.numbers import Column
from bdq.tables.times import DAY, WEEKDAYS, Stamp, day_first, numeric_stamps, stamp

_EPOCH = dt.date(1970, 1, 1).toordinal()


class Clock(NamedTuple):
    """The columns that tell the time, and what each row's cells say together."""

    columns: list[Column]
    stamps: list[Stamp | None]
    ends: bool  # whether they give the end of each interval


def _stamps(column: Column, named: bool) -> list[Stamp | None]:
    sample = [cell for cell in column.cells[:200] if cell]
    if 2 * sum(stamp(cell) is not None for cell in sample) >= max(len(sample), 1):
        return [stamp(cell) for cell in column.cells]
    return numeric_stamps(column.cells) if named else []


def find_clock(table: Table, taken: list[Column], time_name: str | None, date_name: str | None) -> Clock:
    def label(column: Column) -> str:
        return " ".join(words(column.name))

    free = [column for column in table.columns if not any(column is other for other in taken)]
    free.sort(
        key=lambda c: (bool(END_WORDS.search(label(c))), "start" not in label(c), not TIME_WORDS.search(label(c)))
    )
    measures = ("avg", "average", "talk", "wait", "hold", "answer", "length", "duration", "week")
    read = [
        (column, stamps)
        for column in free
        if not any(word in label(column) for word in measures) or any(map(_has_day, map(stamp, column.cells[:20])))
        if any(stamps := _stamps(column, bool(TIME_WORDS.search(label(column))) and label(column) != "day"))
    ]
    days = [(c, s) for c, s in read if any(map(_has_day, s))]
    days.sort(key=lambda pair: not any(s and s.date for s in pair[1]))
    clocks = [(c, s) for c, s in days if any(each and each.clock for each in s)]
    clocks += sorted(
        ((c, s) for c, s in read if not any(map(_has_day, s))), key=lambda pair: not any(map(stamp, pair[0].cells[:20]))
    )
    if time_name:
        column = table.named(time_name, "--time-column")
        clocks = [(column, _stamps(column, True))]
    if date_name:
        column = table.named(date_name, "--date-column")
        days = [(column, _stamps(column, True))]
    if not (clocks or days) or not all(any(stamps) for _, stamps in clocks[:1] + days[:1]):
        raise ValueError(f"found no column of times among {table.listed()}; name it with --time-column")
    column, stamps = (clocks or days)[0]
    ends = bool(END_WORDS.search(label(column)))
    if not (clocks and days) or (any(map(_has_day, stamps)) and not date_name):
        return Clock([column], stamps, ends)
    merged, last = [], None
    for cell, day, time in zip(days[0][0].cells, days[0][1], stamps, strict=True):
        last = day if cell else last  # a date is often written on its first row alone
        merged.append(time and last and time._replace(date=last.date, loose=last.loose, weekday=last.weekday))
    return Clock([days[0][0], column], merged, ends)


def _has_day(each: Stamp | None) -> bool:
    return bool(each and (each.date or each.weekday))


class Moment(NamedTuple):
    wall: float  # seconds on the local clock, since 1970 or since the first midnight
    offset: int | None

    @property
    def absolute(self) -> float:
        return self.wall - (self.offset or 0)


def moments(
    rows: list[int], stamps: list[Stamp], queues: list[str], order: str | None, timezone: str | None, notes: list[str]
) -> list[Moment]:
    swap = day_first(zip(rows, stamps, strict=True), order)
    if swap is not None:
        notes.append(f"Dates have the {'day' if swap else 'month'} first.")
    if timezone and not stamps[0].date:
        raise ValueError("--timezone needs dates, and the file has only times")
    try:
        zone = zoneinfo.ZoneInfo(timezone) if timezone else None
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"--timezone {timezone!r} is not a zone such as Europe/London") from None
    found, seen = [], set()
    for row, each, queue in zip(rows, stamps, queues, strict=True):
        if bool(each.date) != bool(stamps[0].date) or (
            not zone and (each.offset is None) != (stamps[0].offset is None)
        ):
            raise ValueError(f"row {row} and row {rows[0]} differ in having a date or a UTC offset; write them alike")
        day = WEEKDAYS.index(each.weekday) if each.weekday else 0
        if each.date:
            year, a, b = each.date
            try:
                day = dt.date(year, *((b, a) if swap and each.loose else (a, b))).toordinal() - _EPOCH
            except ValueError:
                raise ValueError(f"row {row} has a date that does not exist; check it, and --date-order") from None
        wall, offset = day * DAY + (each.clock or 0), each.offset
        if zone:
            local = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=wall)
            if offset is None:  # when the clocks go back, a time's second appearance is the later one
                local = local.replace(tzinfo=zone, fold=(queue, wall) in seen)
                seen.add((queue, wall))
            else:
                local = (local - dt.timedelta(seconds=offset)).replace(tzinfo=dt.UTC).astimezone(zone)
            shift = int((local.utcoffset() or dt.timedelta()).total_seconds())
            wall, offset = wall + (0 if offset is None else shift - offset), shift
        found.append(Moment(wall, offset))
    return found if _has_day(stamps[0]) else _across_midnight(found, queues)


def _across_midnight(found: list[Moment], queues: list[str]) -> list[Moment]:
    """Times alone, in order but for one step over midnight, are a night shift."""
    for queue in set(queues):
        own = [i for i, name in enumerate(queues) if name == queue]
        steps = [found[b].wall - found[a].wall for a, b in itertools.pairwise(own)]
        back = [k for k, step in enumerate(steps) if step <= 0]
        if len(back) == 1 and steps[back[0]] + DAY in steps and found[own[-1]].wall < found[own[0]].wall:
            for i in own[back[0] + 1 :]:
                found[i] = found[i]._replace(wall=found[i].wall + DAY)
    return found


def interval_length(steps: list[tuple[int, float]], given: float | None, span: float | None) -> float:
    """The usual step between the times of one queue. Each step comes with its later row."""
    counts = Counter(step for _, step in steps)
    length = given or span or min(counts, key=lambda step: (-counts[step], step), default=None)
    if length is None:
        raise ValueError("one time alone does not show how long an interval is; give it with --interval")
    if not (given or span) and length % min(counts) == 0 and 4 * counts[min(counts)] >= counts[length]:
        length = min(counts)
    for row, step in steps:
        if step < length or (not given and step % length and step < 4 * length):
            raise ValueError(
                f"row {row} starts {step / 60:g} min after the one before, but intervals are {length / 60:g} min; "
                "correct its time, or give the length with --interval"
            )
    return length
