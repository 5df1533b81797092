"""A log's columns as arrays, by role."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bdq.backends.threads import cores, in_threads
from bdq.io.cells import Column, Floats, Ints
from bdq.io.durations import UNITS, evident_unit
from bdq.io.logs.blocks import Block, Log
from bdq.io.logs.columns import LogColumns
from bdq.io.logs.moments import Dates, Moments, days_of, is_counted, read_dates, read_moments, read_seconds
from bdq.io.notes import Notes
from bdq.io.numbers import find_style
from bdq.io.times import DAY

MOMENTS = ("arrival", "queued", "dequeued", "answer", "end")
DURATIONS = ("wait", "talk", "after_talk", "duration")
LABELS = ("outcome", "agent", "queue", "direction", "application")


class Labels(NamedTuple):
    texts: list[str]
    codes: np.ndarray

    def where(self, chosen: Sequence[bool]) -> np.ndarray:
        return np.array(chosen, bool)[self.codes]


class Times(NamedTuple):
    seconds: Floats  # on the local clock: since 1970 if `dated`, and else since midnight
    dated: bool
    offset: np.ndarray | None

    def since(self, start: Times) -> Floats:
        """A time of day is taken to be within half a day of the start."""
        seconds = self.seconds - start.seconds
        if self.offset is not None and start.offset is not None:
            seconds -= self.offset - start.offset
        return seconds if self.dated and start.dated else (seconds + DAY / 2) % DAY - DAY / 2


class Cells(NamedTuple):
    rows: Ints
    times: dict[str, Times]
    seconds: dict[str, Floats]  # NaN if blank, and −inf if unreadable
    labels: dict[str, Labels]


class _Part(NamedTuple):
    rows: Ints
    texts: dict[str, Dates]  # labels are kept as dates are
    moments: dict[str, Moments]
    seconds: dict[str, Floats]


def _units(columns: LogColumns, given: str | None, decimal: str) -> dict[Column, float]:
    """Of bare numbers. A column that names no unit has that of the talk time."""
    timed = [column for role in DURATIONS for column in getattr(columns, role)]
    lead = next(iter(columns.talk + columns.duration), None)
    usual = given or (lead.header.unit if lead else None)
    if usual is None and lead is not None and lead.is_numeric:
        values = read_seconds(lead, 1, decimal)
        typical = float(np.median(values[values > 0])) if np.any(values > 0) else 60
        usual = "s" if 10 <= typical < 20 else evident_unit(typical)
        if usual is None:
            raise ValueError(f"{lead.name!r} is typically {typical:g}; say what it counts with --unit s, min or ms")
    return {column: UNITS[given or column.header.unit or usual or "s"] for column in timed}


def _decimal(log: Log, columns: LogColumns, given: str | None) -> str:
    marks = find_style((c for role in DURATIONS for c in getattr(columns, role)), given, log.sheet.separator).elsewhere
    return given or (next(iter(marks)) if len(marks) == 1 else "," if log.sheet.separator == ";" and not marks else ".")


def _added(values: list[Floats]) -> Floats:
    return np.where(np.isnan(values).all(axis=0), np.nan, np.nansum(values, axis=0)) if len(values) > 1 else values[0]


def _in_batches(blocks: Iterator[Block]) -> Iterator[list[Block]]:
    while batch := list(itertools.islice(blocks, cores())):
        yield batch


def _merged(parts: list[Dates]) -> Labels:
    places = {text: code for code, text in enumerate(dict.fromkeys(text for part in parts for text in part.texts))}
    codes = [np.array([places[text] for text in part.texts], np.int32)[part.codes] for part in parts]
    return Labels(list(places), np.concatenate(codes))


def _times(parts: list[Moments], day: Floats | None, order: str | None, notes: Notes) -> Times:
    seconds = np.concatenate([part.seconds for part in parts])
    offset = None
    if any(part.offset is not None for part in parts):
        offset = np.concatenate([np.zeros(len(p.seconds), np.float32) if p.offset is None else p.offset for p in parts])
    if parts[0].dates is None:
        return Times(seconds, True, offset)

    own = days_of([part.dates for part in parts if part.dates], order, notes)
    day = day if own is None else own
    return Times(seconds if day is None else seconds + DAY * day, day is not None, offset)


def read_cells(
    log: Log, columns: LogColumns, notes: Notes, *, unit: str | None, decimal: str | None, date_order: str | None
) -> Cells:
    roles = {role: chosen for role, chosen in columns._asdict().items() if chosen}
    places = {column: log.sample.columns.index(column) for chosen in roles.values() for column in chosen}
    decimal = _decimal(log, columns, decimal)
    units = _units(columns, unit, decimal)
    counted = {role: is_counted(roles[role][0]) for role in MOMENTS if role in roles}

    def label(role: str, column: Column) -> Column:
        if re.fullmatch("dstchannel", column.name):  # SIP/101-0000001a is agent SIP/101
            return column.with_cells(column.cells.str.replace(r"-[0-9a-f]+(;\d)?$", ""))
        return column.filled_down() if role == "date" else column

    def read(block: Block) -> _Part:
        def of(role: str) -> Column:
            return block[places[roles[role][0]]]

        return _Part(
            rows=of("arrival").rows,
            texts={role: read_dates(label(role, of(role))) for role in ("date", *LABELS) if role in roles},
            moments={role: read_moments(of(role), counted=counted[role]) for role in counted},
            seconds={
                role: _added([read_seconds(block[places[column]], units[column], decimal) for column in roles[role]])
                for role in DURATIONS
                if role in roles
            },
        )

    batches = _in_batches(log.blocks(sorted(set(places.values()))))
    parts = [part for batch in batches for part in in_threads(read, batch, len(batch))]
    if not parts:
        raise ValueError("the table has no rows of data")

    day = days_of([part.texts.pop("date") for part in parts], date_order, notes) if "date" in roles else None
    return Cells(
        rows=np.concatenate([part.rows for part in parts]),
        times={
            role: _times(
                [part.moments.pop(role) for part in parts], day if role == "arrival" else None, date_order, notes
            )
            for role in counted
        },
        seconds={role: np.concatenate([part.seconds.pop(role) for part in parts]) for role in list(parts[0].seconds)},
        labels={role: _merged([part.texts.pop(role) for part in parts]) for role in list(parts[0].texts)},
    )
