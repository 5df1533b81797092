"""A table of shifts, as a planner types it."""

from __future__ import annotations

import functools
import itertools
import math
import os
import re
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import polars as pl

from bdq.cautions import caution
from bdq.io.cells import BLANKS, Column
from bdq.io.durations import spelled_seconds
from bdq.io.headers import folded, tokens
from bdq.io.load import load, sheet
from bdq.io.numbers import Style, numbers
from bdq.io.shifts.kinds import Break, Kind, check_kind, in_the_middle
from bdq.io.times import DAY, stamp

MAX_ROWS = 50_000
MIN_BREAK = 300  # seconds; less is likely to be hours without their unit

T = TypeVar("T")
Row = dict[str, list[str]]  # the cells of each role

_BREAK = {"break", "breaks", "lunch", "pause", "meal", "descanso", "pausa"}
_START = {"start", "starts", "from", "begin", "begins", "in", "inicio", "beginn", "debut", "von"}
_END = {"end", "ends", "to", "until", "finish", "stop", "out", "fin", "ende", "bis"}
_BREAK_ROLES = {"window": {"window", "between"}, "break end": _END, "break start": _START - {"in"}}
_ROLES = {
    "cost": {"cost", "pay", "price", "coste", "kosten"},
    "most": {"max", "maximum", "cap", "limit", "most", "available"},
    "people": {"people", "count"},
    "days": {"days", "day", "weekdays"},
    "date": {"date"},
    "queue": {"queue"},
    "length": {"length", "duration", "hours"},
    "end": _END,
    "start": _START | {"time", "times"},
    "name": {"name", "shift", "code", "turno", "schicht"},
}
_RANGE = r" ?(?:-|–|—|\bto\b) ?"


@functools.lru_cache(maxsize=256)
def _role(name: str) -> str | None:
    words = {folded(token) for token in tokens(name)}
    if words & _BREAK:
        return next((role for role, known in _BREAK_ROLES.items() if words & known), "break")
    if words & {"paid", "min", "minimum"}:
        return None
    return next((role for role, known in _ROLES.items() if words & known), None)


def _column(text: str) -> Column:
    return Column("", np.zeros(1, np.int64), pl.Series([text]))


def time_of_day(text: str) -> float:
    if re.fullmatch(r"\d{3,4}", text):
        text = f"{text[:-2]}:{text[-2:]}"
    found = stamp(re.sub(r"^(\d\d?)(?:\.(\d\d))?$", lambda parts: f"{parts[1]}:{parts[2] or '00'}", text))
    if found is None or found.clock is None or found.span is not None:
        raise ValueError(f"{text!r} is not a time such as 09:00")
    return found.clock


def _length(text: str, unit: float) -> float:
    """A bare number is in `unit`, and 0:30 is half an hour."""
    if re.fullmatch(r"\d+([.,]\d+)?", text):
        return unit * float(text.replace(",", "."))
    cell = text + ":00" if text.count(":") == 1 else text
    seconds = float(spelled_seconds(_column(cell))[0])
    if math.isnan(seconds):
        raise ValueError(f"{text!r} is not a length such as 30m or 8h")
    return seconds


def _ends(text: str) -> tuple[float, float]:
    found = stamp(text)
    if found is not None and found.clock is not None and found.span is not None:
        return found.clock, found.clock + found.span
    first, *last = re.split(_RANGE, text)
    if len(last) != 1:
        raise ValueError(f"{text!r} is not a range such as 12:00-12:30")
    return time_of_day(first), time_of_day(last[0])


def _breaks(row: Row, start: float, length: float) -> tuple[Break, ...]:
    """Ranges are breaks at those times. A length lies in its window, if it has one."""
    parts = (part.strip() for cell in row.get("break", []) for part in re.split(r"[;,&+]| and ", cell))
    texts = [part for part in parts if part.strip("0:") and folded(part) not in ("no", "none")]
    ranges = [_ends(text) for text in texts if re.search(_RANGE, text)]
    lengths = [_length(text, 60) for text in texts if not re.search(_RANGE, text)]
    windows = [_ends(part.strip()) for cell in row.get("window", []) for part in re.split("[;,]", cell)]

    begins = [time_of_day(text) for text in row.get("break start", [])]
    finishes = [time_of_day(text) for text in row.get("break end", [])]
    if len(begins) == len(finishes) == len(lengths):
        windows += zip(begins, finishes, strict=True)
    elif len(begins) == len(finishes):
        ranges += zip(begins, finishes, strict=True)
    elif len(begins) == len(lengths) and not finishes:
        windows += [(begin, begin + each) for begin, each in zip(begins, lengths, strict=True)]
    else:
        raise ValueError("a break needs its start and its end, or its length")

    if len(windows) not in (0, len(lengths)):
        raise ValueError("give a window for each break's length, or for none")
    if not all(MIN_BREAK <= each <= length / 2 for each in lengths):
        raise ValueError("a break must last from 5 minutes to half the shift; write it as 30m, or as 12:00-12:30")

    def placed(begin: float, finish: float, each: float | None = None) -> Break:
        earliest, span = (begin - start) % DAY, (finish - begin) % DAY
        return Break(each or span, earliest, earliest + span)

    breaks = [placed(*ends) for ends in ranges]
    if windows:
        breaks += [placed(*ends, each) for ends, each in zip(windows, lengths, strict=True)]
    else:
        breaks += [in_the_middle(each, length) for each in lengths]
    return tuple(sorted(breaks, key=lambda pause: pause.earliest))


def _weekdays(text: str) -> frozenset[int]:
    words = {"weekdays": "mon-fri", "weekend": "sat-sun", "weekends": "sat-sun", "all": "mon-sun", "daily": "mon-sun"}
    days: set[int] = set()
    for part in re.split(r" ?[;,/] ?| ", re.sub(_RANGE, "-", words.get(folded(text), folded(text)))):
        ends = [found.weekday if (found := stamp(word)) else None for word in part.split("-")]
        if ends[0] is None or ends[-1] is None:
            raise ValueError(f"{text!r} is not a list of days such as Mon-Fri")
        days |= {(ends[0] + step) % 7 for step in range((ends[-1] - ends[0]) % 7 + 1)}
    return frozenset(days)


def number_of(row: Row, role: str, *, whole: bool = False) -> float | None:
    if role not in row:
        return None
    text = row[role][0]
    try:
        (value,) = numbers(_column(text.strip("$€£¥₹ ")), Style(given=None, elsewhere=frozenset("."), separator=","))
    except ValueError:
        value = math.nan
    if math.isnan(value) or (whole and value % 1):
        raise ValueError(f"{text!r} is not a {'whole ' * whole}number")
    return float(value)


def _span(row: Row) -> tuple[float, float]:
    """A shift's start and length."""
    texts = [text for role in ("start", "length", "name") for text in row.get(role, [])]
    if "start" in row and "end" in row:
        start, end = time_of_day(row["start"][0]), time_of_day(row["end"][0])
    elif "start" in row and "length" in row:
        return time_of_day(row["start"][0]) % DAY, _length(row["length"][0], 3600)
    elif ranges := [text for text in texts if re.search(rf"\d.*{_RANGE}\d", text)]:
        start, end = _ends(ranges[0])
    else:
        raise ValueError("a shift needs its start, and its end or its length")

    length = (end - start) % DAY or DAY
    if 16 * 3600 < length < DAY:
        raise ValueError("the shift lasts over 16 hours; write afternoon times as 17:00 or 5pm, or give its length")
    return start % DAY, length


def kind_of(row: Row) -> Kind:
    start, length = _span(row)
    most = number_of(row, "most", whole=True)
    kind = Kind(
        name=row.get("name", [f"{length / 3600:g} h"])[0],
        length=length,
        starts=(start,),
        breaks=_breaks(row, start, length),
        cost=number_of(row, "cost"),
        most=math.inf if most is None else most,
        weekdays=_weekdays(row.get("days", ["all"])[0]),
    )
    return check_kind(kind)


def _table(path: str | os.PathLike[str]) -> list[sheet.Row]:
    """From the header down. That is the first row that names two things, one of them a time."""

    def is_header(row: sheet.Row) -> bool:
        roles = {_role(cell) for cell in row.cells} - {None}
        return len(roles) > 1 and bool(roles & {"start", "length"})

    sheets = load(path, None, None, None)
    if any(each.encoding_question for each in sheets):
        caution(f"the code page of {path} cannot be told, so names may be garbled; save it as CSV UTF-8")
    pages = (each.top(MAX_ROWS + 100) for each in sheets)
    tables = [rows for page in pages if (rows := list(itertools.dropwhile(lambda row: not is_header(row), page)))]
    if len(tables) > 1:
        raise ValueError("several sheets hold shifts; keep one")
    if not tables or len(tables[0]) < 2:
        raise ValueError(
            "it needs a row of names, such as shift, start, end and break, and under it a row for each shift"
        )
    if len(tables[0]) > MAX_ROWS:
        raise ValueError(f"it has more than the limit of {MAX_ROWS:,} rows")
    return tables[0]


def _by_role(names: list[str], cells: list[str]) -> Row:
    if any(cells[len(names) :]):
        raise ValueError("it has more cells than there are names; put a cell that holds a comma in quotation marks")
    row: Row = {}
    for name, cell in zip(names, cells, strict=False):
        if (role := _role(name)) and cell.lower() not in BLANKS:
            row.setdefault(role, []).append(cell)
    for role, found in row.items():
        if len(found) > 1 and role not in ("name", "break", *_BREAK_ROLES):
            raise ValueError(
                f"{' and '.join(repr(name) for name in names if _role(name) == role)} mean the same; keep one"
            )
    return row


def each_row(path: str | os.PathLike[str], read: Callable[[Row], T]) -> tuple[list[T], list[str]]:
    """And the names of the columns that are not used."""
    where, found = str(path), []
    try:
        header, *rows = _table(path)
        for row in rows:
            where = f"{path}: row {row.number}"
            if row.cells != header.cells:
                found.append(read(_by_role(header.cells, row.cells)))
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None

    filled = [(at, name) for at, name in enumerate(header.cells) if any(any(row.cells[at : at + 1]) for row in rows)]
    return found, [name or f"column {at + 1}" for at, name in filled if _role(name) is None]


def read_kinds(path: str | os.PathLike[str]) -> tuple[list[Kind], list[str]]:
    """And the names of the columns that are not used."""
    kinds, unused = each_row(path, kind_of)
    if len({kind.cost is None for kind in kinds}) > 1:
        raise ValueError(f"{path}: some shifts have a cost and some have none; give all or none")
    return kinds, unused
