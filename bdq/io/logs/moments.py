"""The dates, times of day and durations in a log's cells. A cell that cannot be read gives NaN."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from bdq.io.cells import Column, Floats, Ints, codes_of
from bdq.io.durations import spelled_seconds
from bdq.io.notes import Notes
from bdq.io.stamps import read_stamps
from bdq.io.timeline import day_numbers
from bdq.io.times import DAY, FIRST_SERIAL, LAST_SERIAL, stamp

_MOMENT = (
    r"(?i)(?:^|[ t])(?<hour>[0-9]{1,2})[:h](?<minute>[0-5][0-9])(?::(?<second>[0-5][0-9](?:[.,][0-9]+)?))? ?"
    r"(?:(?<half>[ap])\.? ?m\.?)? ?(?:z|utc|gmt)?(?:(?<zone>[+-][0-9]{2}):?(?<zone_minute>[0-9]{2})?)?$"
)
_CLOCK = r"(?i)(?:^|,? at |,? |t)[0-9]{1,2}[:h][0-9]{2}.*$"
_UNIX_DAY = 25_569  # a spreadsheet's number for 1 January 1970


class Dates(NamedTuple):
    """As they are written. Whether the day or the month comes first is known only once all have been seen."""

    texts: list[str]
    rows: Ints  # where each first appears
    codes: np.ndarray


class Moments(NamedTuple):
    dates: Dates | None  # None if the seconds are since 1970
    seconds: Floats  # on the local clock
    offset: np.ndarray | None = None  # seconds ahead of UTC


def read_dates(column: Column) -> Dates:
    texts, codes = codes_of(column.cells)
    return Dates(texts, column.rows[column.cells.arg_unique().to_numpy()], codes.astype(np.int32))


def _counted_moments(values: Floats) -> Floats:
    """Unix seconds or milliseconds, or a spreadsheet's days."""
    seconds = np.where((values > 3e11) & (values < 5e12), values / 1000, values)
    seconds = np.where(
        (values > FIRST_SERIAL) & (values < LAST_SERIAL), np.round((values - _UNIX_DAY) * DAY, 3), seconds
    )
    return np.where((seconds > 3e8) & (seconds < 5e9), seconds, np.nan)


def is_counted(column: Column) -> bool:
    values = pl.Series(column.sample, dtype=pl.String).cast(pl.Float64, strict=False).to_numpy()
    return 2 * np.sum(np.isfinite(_counted_moments(values)) & ((values > LAST_SERIAL) | (values % 1 > 0))) > len(values)


def read_moments(column: Column, *, counted: bool) -> Moments:
    if counted:
        return Moments(None, _counted_moments(column.cells.cast(pl.Float64, strict=False).to_numpy()))

    def number(name: str) -> pl.Expr:
        return pl.col(name).str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)

    half, hour, zone = pl.col("half").str.to_lowercase(), number("hour"), pl.col("zone")
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "p"))
    ahead = 3600 * number("zone").abs() + 60 * number("zone_minute").fill_null(0)
    parts = (
        column.cells.str.extract_groups(_MOMENT)
        .struct.unnest()
        .select(
            seconds=pl.when(hour <= 24).then(3600 * hour + 60 * number("minute") + number("second").fill_null(0)),
            offset=pl.when(zone.str.starts_with("-")).then(-ahead).otherwise(ahead).cast(pl.Float32),
        )
    )
    offset = parts["offset"].fill_null(0).to_numpy() if parts["offset"].is_not_null().any() else None
    return Moments(
        read_dates(column.with_cells(column.cells.str.replace(_CLOCK, ""))), parts["seconds"].to_numpy(), offset
    )


def _with_century(text: str) -> str:
    if re.fullmatch(r"\d\d(0\d|1[0-2])[0-3]\d", text):
        return ("19" if text >= "7" else "20") + text
    if re.fullmatch(r"\d{5}", text) and FIRST_SERIAL < int(text) < LAST_SERIAL:
        return str(np.datetime64(int(text) - _UNIX_DAY, "D"))
    return text


def is_date(text: str) -> bool:
    found = stamp(_with_century(text))
    return found is not None and found.date is not None


def days_of(parts: Sequence[Dates], order: str | None, notes: Notes) -> Floats | None:
    """Since 1970, for the rows of all the blocks. It is None if none has a date."""
    firsts: dict[str, int] = {}
    for part in reversed(parts):
        firsts |= dict(zip(part.texts, part.rows.tolist(), strict=True))
    texts = [text for text in firsts if is_date(text)]
    if not texts:
        return None

    rows = np.array([firsts[text] for text in texts])
    stamps = read_stamps(Column("date", rows, pl.Series(list(map(_with_century, texts)))))
    real = np.flatnonzero(~(np.isnan(stamps.month_first) & np.isnan(stamps.day_first)))
    if not len(real):
        return None
    days = dict(zip((texts[i] for i in real), day_numbers(stamps.take(real), rows[real], order, notes), strict=True))
    return np.concatenate([np.array([days.get(text, np.nan) for text in part.texts])[part.codes] for part in parts])


def read_seconds(column: Column, unit: float, decimal: str) -> Floats:
    """A blank is NaN, and a cell that cannot be read is −inf."""
    plain = column.cells.str.replace(",", ".", literal=True) if decimal == "," else column.cells
    seconds = plain.cast(pl.Float64, strict=False).to_numpy() * unit
    rest = np.flatnonzero(np.isnan(seconds) & (column.cells != "").to_numpy())
    if len(rest):
        part = column.take(rest)
        grouped = (
            part.cells.str.normalize("NFKC")
            .str.replace(r"^([0-9]{1,3})[ ,.']([0-9]{3})$", "${1}${2}")
            .cast(pl.Float64, strict=False)
        )
        found = np.fmax(spelled_seconds(part), grouped.to_numpy() * unit)
        seconds[rest] = np.where(np.isnan(found) & ~part.blank, -np.inf, found)
    return seconds
