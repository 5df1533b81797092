"""The people on each shift as a table: what `--roster` writes and `--started` reads."""

from __future__ import annotations

import datetime as dt
import os
import re
from collections.abc import Sequence

import polars as pl

from bdq.io.shifts.kinds import Shift, Staffed, clock
from bdq.io.shifts.tables import Row, each_row, kind_of, number_of
from bdq.io.times import DAY, WEEKDAYS, stamp

_DAY_0 = dt.date(1970, 1, 1)
_LAST_SUNDAY = "Sunday before"
_COLUMNS = {
    "queue": pl.String,
    "date": pl.Date,
    "day": pl.String,
    "shift": pl.String,
    "start": pl.String,
    "end": pl.String,
    "breaks": pl.String,
    "people": pl.Int64,
    "paid_hours": pl.Float64,
    "cost_each": pl.Float64,
}


def roster_table(staffed: Sequence[Staffed], intervals: pl.DataFrame) -> pl.DataFrame:
    """A shift's day is that of its start: a date or a weekday as in the `intervals`, or else a number from 1."""
    numbered = any(shift.start // DAY for _, shift, _ in staffed)

    def day_of(shift: Shift) -> dict[str, object]:
        day = int(shift.start // DAY)
        if intervals["start"].dtype != pl.Time:
            return {"date": _DAY_0 + dt.timedelta(days=day)}
        if "day" in intervals.columns:
            return {"day": _LAST_SUNDAY if day < 0 else WEEKDAYS[day % 7].title()}
        return {"day": str(day + 1)} if numbered else {}

    rows = [
        {
            "queue": queue,
            **day_of(shift),
            "shift": shift.kind.name,
            "start": clock(shift.start),
            "end": clock(shift.end),
            "breaks": "; ".join(f"{clock(start)}-{clock(end)}" for start, end in shift.breaks),
            "people": people,
            "paid_hours": round(people * shift.paid_hours, 6),
            "cost_each": round(shift.cost, 6),
        }
        for queue, shift, people in staffed
    ]
    table = pl.DataFrame(rows, schema=_COLUMNS)
    return table.drop(name for name in ("queue", "date", "day") if table[name].is_null().all())


def _day(row: Row, otherwise: int) -> int:
    if "date" not in row and "days" not in row:
        return otherwise
    text = row.get("date", row.get("days", []))[0]
    if text == _LAST_SUNDAY:
        return -1
    if re.fullmatch(r"\d", text):
        return int(text) - 1

    found = stamp(text)
    if found and found.date and not found.loose:
        return (dt.date(*found.date) - _DAY_0).days
    if found and not found.date and found.weekday is not None:
        return found.weekday
    raise ValueError(f"{text!r} is not a date such as 2027-01-04")


def read_roster(path: str | os.PathLike[str], today: int) -> list[Staffed]:
    """Shifts with no day are `today`'s, on the file's clock."""

    def staffed(row: Row) -> Staffed:
        kind = kind_of({role: cells for role, cells in row.items() if role != "days"})
        people = number_of(row, "people", whole=True)
        if people is None:
            raise ValueError("a shift needs its number of people")
        if any(pause.latest > pause.earliest + pause.length for pause in kind.breaks):
            raise ValueError("a shift that is being worked needs the times of its breaks, as in 12:00-12:30")

        assert kind.starts
        start = DAY * _day(row, today) + kind.starts[0]
        breaks = tuple((start + pause.earliest, start + pause.latest) for pause in kind.breaks)
        return Staffed(row["queue"][0] if "queue" in row else None, Shift(kind, start, breaks), int(people))

    return each_row(path, staffed)[0]
