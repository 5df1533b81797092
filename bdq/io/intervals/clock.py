"""Which columns tell the time."""

from __future__ import annotations

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import polars as pl

from bdq.io.cells import Column, Table
from bdq.io.dates import date_from_parts, in_year, month_numbers, with_first_day, with_years
from bdq.io.headers import CALENDAR, Measure
from bdq.io.intervals.hints import Hints
from bdq.io.notes import Notes
from bdq.io.stamps import Stamps, is_written_time, read_stamps, sampled_stamps, with_ends
from bdq.io.times import Stamp, month_number, stamp
from bdq.io.vocabulary import Word

MERIDIEM = re.compile(r"[ap]\.? ?m\.?", re.IGNORECASE)
_MONTH_NAMES = {str(month): f"{dt.date(2000, month, 1):%b}" for month in range(1, 13)}
_TIME_OF_DAY = (Word.TIME, Word.HOUR, Word.INTERVAL, Word.START, Word.END, Word.DATE)


class Clock(NamedTuple):
    """The columns that tell the time. `day` and `time` may each be put together from several of the table's."""

    day: Column | None  # if it is apart from the time
    time: Column
    end: Column | None
    weekday: Column | None  # beside a date
    sources: list[Column]  # the table's columns that the start is read from
    end_sources: list[Column]
    gives_ends: bool  # whether `time` is the end of each interval

    @property
    def columns(self) -> list[Column]:
        return [self.day, self.time] if self.day else [self.time]

    @property
    def used(self) -> list[Column]:
        return [*self.sources, *self.end_sources, *filter(None, [self.weekday])]


class _Candidate(NamedTuple):
    column: Column
    stamps: list[Stamp]  # of its sample
    sources: list[Column]

    @property
    def has_date(self) -> bool:
        return any(each.date for each in self.stamps)

    @property
    def has_day(self) -> bool:
        return self.has_date or any(each.weekday is not None for each in self.stamps)

    @property
    def has_clock(self) -> bool:
        """A date at midnight is only a date."""
        return not self.has_day or any(each.clock for each in self.stamps)

    @property
    def clock_varies(self) -> bool:
        return len({each.clock for each in self.stamps}) > 1


def find_clock(table: Table, taken: list[Column], hints: Hints, notes: Notes) -> Clock:
    free = [column for column in table.columns if column not in taken]
    candidates = [found for column in free if (found := _candidate(column))]
    if not any(each.has_date for each in candidates):
        completed = (
            _with_years(column, free, notes) or (None if candidates else _months(column))
            for column in free
            if _is_named_as_date(column)
        )
        candidates += list(filter(None, completed))
    candidates.sort(key=_rank)

    day = _choose_day(table, free, candidates, hints.date_column, notes)
    if hints.time_column:
        column = table.named(hints.time_column, "--time-column")
        time = _flagged(column, free, notes)
    else:
        time = _choose_time(candidates, day) or day or _Candidate(table.columns[0], [], [])
    for flag, given, found in ("--time-column", hints.time_column, time), ("--date-column", hints.date_column, day):
        if given and found and not found.stamps:
            problem = f"is not a date or time such as 2027-01-04 09:30; write it so, or give another column as {flag}"
            raise found.column.error(np.argmin(found.column.blank), problem)
    if not time.stamps or (day and not day.stamps):
        raise ValueError(f"found no column of times among {table.listed()}; name it with --time-column")

    if day and day.sources == time.sources:
        day = None
    if day and not hints.date_column and (time.has_date or (time.has_day and not day.has_date)):
        day = None
    gives_ends = _is_end(time.column)
    end = None if gives_ends else _choose_end(table, time, candidates)
    weekday = _weekday_column(candidates) if (day or time).has_date else None

    half_of_start, half_of_end = _halves(table, end)
    time = _with_half(_with_minutes(time, free), half_of_start)
    end = _with_half(end, half_of_end) if end else None
    if not gives_ends and _counts_hours(time):
        gives_ends = _hours_are_ends(time, notes)

    return Clock(
        day=day.column if day else None,
        time=time.column,
        end=end.column if end else None,
        weekday=weekday,
        sources=[*(day.sources if day else []), *time.sources],
        end_sources=end.sources if end else [],
        gives_ends=gives_ends,
    )


def _candidate(column: Column) -> _Candidate | None:
    """The column, if its name and its cells both allow it to be a date or a time."""
    header = column.header
    found = _Candidate(column, sampled_stamps(column), [column])
    if not found.stamps:
        return None

    if is_written_time(column):
        is_duration = header.measure not in (None, Measure.OFFERED, Measure.AGENTS) or header.has(Word.DURATION)
        is_duration = is_duration or header.has(Word.AVERAGE)
        if not found.has_day:
            return None if is_duration and not header.has(Word.START, Word.END) else found
        is_label = header.has(Word.QUEUE, Word.GROUP, Word.PERSON)  # "Sam" and "MO" are not always weekdays
        return None if is_label and not found.has_date else found

    # Bare numbers are times only on the word of their header.
    if header.measure or header.has(Word.WEEK, Word.DURATION) or not header.has(*_TIME_OF_DAY, Word.DAY):
        return None
    if found.has_date:
        return found
    is_flag = set(column.sample) <= {"0", "1"} and not (header.is_plain and header.has(Word.HOUR))
    names_a_day = not header.has(Word.TIME, Word.HOUR, Word.INTERVAL, Word.START, Word.END)
    return None if is_flag or names_a_day else found


def _is_named_as_date(column: Column) -> bool:
    return column.header.measure is None and not column.header.words.isdisjoint(CALENDAR)


def _months(column: Column) -> _Candidate | None:
    """The first days of the column's months, if it has months such as "Jan 2027"."""
    if 2 * sum(with_first_day(cell) != cell for cell in column.sample) <= len(column.sample):
        return None
    texts = column.cells.unique().to_list()
    return _joined([column], column.cells.replace(texts, list(map(with_first_day, texts))))


def _with_years(column: Column, free: list[Column], notes: Notes) -> _Candidate | None:
    """The column's dates in a stand-in year, if they have none, as "June 7" has not."""
    if 2 * sum(in_year(cell, 2000) is not None for cell in column.sample) <= len(column.sample):
        return None
    texts = column.cells.unique(maintain_order=True).to_list()
    firsts = (stamp(other.cells[0]) for other in free if not other.header.has(Word.QUEUE, Word.GROUP, Word.PERSON))
    weekday = next((each.weekday for each in firsts if each and each.weekday is not None), None)
    return _joined([column], column.cells.replace(texts, with_years(texts, notes, weekday)))


def _flagged(column: Column, free: list[Column], notes: Notes) -> _Candidate:
    return _with_years(column, free, notes) or _months(column) or _Candidate(column, sampled_stamps(column), [column])


def _is_end(column: Column) -> bool:
    return column.header.has(Word.END) and not column.header.has(Word.START)


def _rank(candidate: _Candidate) -> tuple[bool, ...]:
    """Lower is likelier to be the start."""
    header = candidate.column.header
    return (
        _is_end(candidate.column),
        candidate.column.is_constant,
        header.has(Word.WEEK, Word.MONTH),
        not is_written_time(candidate.column),
        header.words.isdisjoint(CALENDAR),
        not header.has(Word.START),
        not header.is_plain,
    )


def _choose_day(
    table: Table, free: list[Column], candidates: list[_Candidate], flag: str | None, notes: Notes
) -> _Candidate | None:
    if flag:
        columns = table.flagged(flag, "--date-column")
        if len(columns) == 3:
            return _date_from_parts(*columns)
        if len(columns) == 2:
            return _date_from_two_parts(*columns, free=free, notes=notes)
        return _flagged(columns[0], free, notes) if columns else None

    dated = next((each for each in candidates if each.has_date), None)
    year, month, day = (_part(free, word) for word in (Word.YEAR, Word.MONTH, Word.DAY))
    if year and month and day and (dated is None or dated.column.is_constant):
        return _date_from_parts(year, month, day)

    weekdays = next((each for each in candidates if each.has_day), None)
    if dated is None and month and day:
        return _date_from_two_parts(month, day, free=free, notes=notes)
    if not candidates and year and month:
        return _date_from_two_parts(year, month, free=free, notes=notes)
    return dated or weekdays


def _part(columns: list[Column], word: Word) -> Column | None:
    """The column that is named for one part of a date or time, and holds it."""
    for column in columns:
        words = column.header.words & CALENDAR - {Word.START, Word.DATE, Word.INTERVAL}
        by_name = word is Word.MONTH and any(map(month_number, column.sample))
        is_flag = set(column.sample) <= {"0", "1"} and not column.header.is_plain
        if words == {word} and column.header.measure is None and (column.is_numeric or by_name) and not is_flag:
            return column
    return None


def _joined(parts: list[Column], cells: pl.Series) -> _Candidate:
    column = Column(" + ".join(part.name for part in parts), parts[0].rows, cells)
    return _Candidate(column, sampled_stamps(column), parts)


def _date_from_parts(year: Column, month: Column, day: Column) -> _Candidate:
    return _joined([year, month, day], date_from_parts(year, month, day))


def _date_from_two_parts(first: Column, second: Column, *, free: list[Column], notes: Notes) -> _Candidate:
    """From a year and a month, or a month and a day."""
    if all(len(cell) == 4 for cell in first.sample) and first.is_numeric:
        return _joined([first, second], first.filled_down().cells + "-" + month_numbers(second) + "-1")

    by_name = month_numbers(first).str.strip_chars_start("0").replace(_MONTH_NAMES)
    joined = _joined([first, second], by_name + " " + second.filled_down().cells)
    return _flagged(joined.column, free, notes)._replace(sources=joined.sources)


def _choose_time(candidates: list[_Candidate], day: _Candidate | None) -> _Candidate | None:
    clocks = [each for each in candidates if each.has_clock]

    if day and day.has_date:
        clocks = [
            each for each in clocks if each.has_day or _is_plain_time(each.column) or _divides(each.column, day.column)
        ]

    def rank(each: _Candidate) -> tuple[bool, ...]:
        is_named = not each.column.header.words.isdisjoint(CALENDAR)
        divides_the_day = each.clock_varies and (is_named or each.has_day)
        return _is_end(each.column), not divides_the_day, not each.has_day

    return min(clocks, key=rank, default=None)


def _divides(time: Column, day: Column) -> bool:
    """Whether some date has several of these times. A "Peak time" or "Hours open" only describes its day."""
    pairs = pl.DataFrame({"day": day.filled_down().cells, "time": time.cells})
    days = pairs["day"].n_unique()
    return days == 1 or pairs.n_unique() > days


def _is_plain_time(column: Column) -> bool:
    return is_written_time(column) and not column.header.unknown and column.header.has(*_TIME_OF_DAY)


def _counts_hours(time: _Candidate) -> bool:
    return not time.has_day and all(cell.isdecimal() and int(cell) <= 24 for cell in time.column.sample)


def _hours_are_ends(time: _Candidate, notes: Notes) -> bool:
    """Hours that run up to 24 are counted from 1."""
    hours = time.column.cells.cast(pl.Int64, strict=False)
    if hours.max() == 24 and hours.min() != 0:
        notes.warn(f"{time.column.name!r} runs up to 24, so 1 is taken as the hour from 00:00 to 01:00.")
        return True
    if not time.column.header.has(Word.HOUR, Word.TIME, Word.START) or time.column.header.unknown:
        notes.warn(f"The numbers in {time.column.name!r} are taken as hours of the day. If not, give --time-column.")
    return False


def _with_minutes(time: _Candidate, free: list[Column]) -> _Candidate:
    if not _counts_hours(time):
        return time
    spelled_short = (column for column in free if column.name.casefold() in ("min", "mm", "minutes", "minutos"))
    minute = _part(free, Word.MINUTE) or next((column for column in spelled_short if "0" in column.sample), None)
    if minute is None:
        return time
    return _joined([time.column, minute], time.column.filled_down().cells + ":" + minute.cells.str.zfill(2))


def _halves(table: Table, end: _Candidate | None) -> tuple[Column | None, Column | None]:
    """The columns of AM and PM alone, for the start and for the end."""
    of_start = of_end = None
    before = None
    for column in table.columns:
        if column.sample and all(map(MERIDIEM.fullmatch, column.sample)):
            if end and before is end.column:
                of_end = column
            else:
                of_start = of_start or column
        before = column
    return of_start, of_end


def _with_half(time: _Candidate, half: Column | None) -> _Candidate:
    if half is None or any(each.meridiem or (each.clock or 0) >= 13 * 3600 for each in time.stamps):
        return time
    cells = time.column.cells
    return _joined(
        [*time.sources, half], (cells + " " + half.filled_down().cells).zip_with(cells.str.contains(r"^\d"), cells)
    )


def _choose_end(table: Table, time: _Candidate, candidates: list[_Candidate]) -> _Candidate | None:
    """The one named as the end, or else the next column of times to the right, if it has no other name."""
    clocks = [each for each in candidates if each.column is not time.column and each.stamps[0].clock is not None]
    for each in clocks:
        if each.column.header.has(Word.END) and (each.has_clock or (time.has_date and time.has_clock)):
            return each

    if time.column not in table.columns or not is_written_time(time.column):
        return None
    after = table.columns[table.columns.index(time.column) + 1 :]
    beside = next((column for column in after if not _is_joining_word(column)), None)
    for each in clocks:
        is_nameless = each.column.header.words <= {Word.TIME, Word.HOUR} and is_written_time(each.column)
        if each.column is beside and is_nameless and each.has_clock and _could_follow(time, each):
            return each
    return None


def _could_follow(start: _Candidate, end: _Candidate) -> bool:
    """Whether they are written alike, as the two ends of a range are and a time and a duration are not."""
    if end.column.header.has(Word.TIME, Word.HOUR) and (start.has_date or not start.column.header.has(Word.START)):
        return False
    return start.has_date == end.has_date and all((each.clock or 0) % 300 in (0, 240, 299) for each in end.stamps)


def _is_joining_word(column: Column) -> bool:
    return all(cell.casefold() in ("to", "a", "à", "às", "bis") or MERIDIEM.fullmatch(cell) for cell in column.sample)


def _weekday_column(candidates: list[_Candidate]) -> Column | None:
    for each in candidates:
        if each.has_day and not (each.has_date or each.has_clock):
            return each.column
    return None


def read_clock(clock: Clock) -> Stamps:
    """What the clock's columns say together, for each row of the table."""
    stamps = read_stamps(clock.time)
    if clock.end:
        stamps = with_ends(stamps, read_stamps(clock.end))
    if clock.day:
        stamps = stamps.on_days(read_stamps(clock.day.filled_down()))
    if clock.weekday:
        stamps = stamps._replace(weekday=read_stamps(clock.weekday).weekday)
    return stamps
