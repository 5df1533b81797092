"""The one reader of users' interval files."""

from __future__ import annotations

import itertools
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bdq.models.inputs import check, choice
from bdq.tables import columns as roles
from bdq.tables.columns import Table, find_table, is_total
from bdq.tables.load import Sheet, load
from bdq.tables.numbers import BLANKS, UNITS, Column, Style, decimal_marks, durations, is_number, numbers
from bdq.tables.timeline import Clock, find_clock, interval_length, moments
from bdq.tables.times import DAY, WEEKDAYS


class Intervals(NamedTuple):
    """A file's rows in order of queue and time, and what the reader understood, one sentence to a note.

    `table` has `start` (local clock time), `calls`, `interval` and `elapsed` (seconds on an unbroken clock). If the file
    has them, it also has `queue`, `day` (a weekday with no date), `utc_offset`, `aht` (seconds) and `agents`.
    """

    table: pl.DataFrame
    notes: list[str]


class _Hints(NamedTuple):
    time_column: str | None
    date_column: str | None
    calls_column: str | None
    aht_column: str | None
    queue_column: str | None
    agents_column: str | None
    aht_unit: str | None
    date_order: str | None
    decimal: str | None
    timezone: str | None
    repeats: str | None
    interval: float | None
    wanted: tuple[str, ...]


class _Roles(NamedTuple):
    calls: list[Column]  # to be added up, as are the handle times
    aht: list[Column]
    handled: Column | None  # divides a total handle time
    agents: Column | None
    queue: list[Column]


def _find_roles(table: Table, hints: _Hints) -> _Roles:
    def flagged(names: str | None, flag: str) -> list[Column]:
        if names is None or names == "none":
            return []
        whole = any(column.name == names for column in table.columns)
        return [table.named(name.strip(), flag) for name in ([names] if whole else names.split("+"))]

    def found(what: str, flag: str, *parts: tuple[str, ...], numeric: bool = False) -> list[Column]:
        """The columns of all the parts that are there, if the first one is."""
        if table.find(parts[0], what, flag, numeric=numeric) is None:
            return []
        return [column for part in parts if (column := table.find(part, what, flag, numeric=numeric))]

    calls, aht, handled = flagged(hints.calls_column, "--calls-column"), flagged(hints.aht_column, "--aht-column"), None
    if not calls and "calls" in hints.wanted:
        calls = found("calls", "--calls-column", roles.CALLS, numeric=True)
        calls = calls or found("calls", "--calls-column", roles.ANSWERED, roles.ABANDONED, numeric=True)
    if hints.aht_column is None and "aht" in hints.wanted:
        options = (
            [roles.HANDLE_TIME[:1]],
            [roles.TOTAL_HANDLE_TIME],
            [roles.TALK, roles.WRAP, roles.HOLD],
            [roles.HANDLE_TIME],
        )
        aht = next(filter(None, (found("handle time", "--aht-column", *parts) for parts in options)), [])
    if aht and "total" in roles.words(aht[0].name):
        handled = table.find(roles.ANSWERED, "calls handled", "--aht-column", numeric=True) or next(iter(calls), None)
    agents = flagged(hints.agents_column, "--agents-column")
    if not agents and "agents" in hints.wanted:
        agents = found("agents", "--agents-column", roles.AGENTS, numeric=True)
    queue = flagged(hints.queue_column, "--queue-column")
    if hints.queue_column is None:
        queue = found("the queue", "--queue-column", roles.QUEUE) + found(
            "the channel", "--queue-column", roles.CHANNEL
        )
    return _Roles(calls, aht if "aht" in hints.wanted else [], handled, next(iter(agents), None), queue)


def _listed(rows: list[int]) -> str:
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:5]))}" + f" and {len(rows) - 5:,} more" * (
        len(rows) > 5
    )


def _data_rows(table: Table, clock: Clock, counts: list[Column], queue: list[Column], notes: list[str]) -> list[int]:
    """The positions of the rows that are intervals. Any other row must plainly be a total or a remark."""
    kept, totals, remarks = [], [], []
    for i, each in enumerate(clock.stamps):
        row = table.columns[0].rows[i]
        if each and not any(is_total(column.cells[i]) for column in queue):
            kept.append(i)
        elif any(is_total(column.cells[i]) for column in table.columns):
            totals.append(row)
        elif not any(is_number(column.cells[i]) for column in counts) and not clock.columns[-1].cells[i][:1].isdigit():
            remarks.append(row)
        elif kept and not clock.columns[-1].cells[i] and _adds_up(counts[0], kept, i):
            totals.append(row)
        else:
            column = clock.columns[0] if len(clock.columns) > 1 and clock.columns[0].cells[i] else clock.columns[-1]
            column = clock.columns[-1] if roles.stamp(column.cells[i]) else column
            raise column.error(i, "is not a date or time; correct it, or name another column with --time-column")
    notes += [f"Left out {_listed(rows)}: {what}." for rows, what in ((totals, "totals"), (remarks, "remarks")) if rows]
    if not kept:
        raise ValueError("the table has no rows of data")
    return kept


def _adds_up(column: Column, parts: list[int], total: int) -> bool:
    *values, last = numbers(_only(column, [*parts, total]), Style(None, set(), ","))
    return math.isclose(np.nansum(values), last, rel_tol=1e-3)


def _only(column: Column, kept: list[int]) -> Column:
    return Column(column.name, [column.rows[i] for i in kept], [column.cells[i] for i in kept])


def _filled_down(above: str, cell: str) -> str:
    return cell or above


def _names(columns: list[Column]) -> str:
    return " + ".join(repr(column.name) for column in columns)


def _counts(what: str, columns: list[Column], style: Style, notes: list[str]) -> np.ndarray:
    values = np.array([numbers(column, style) for column in columns])
    notes.append(f"{what}: {_names(columns)}.")
    if blank := [row for row, missing in zip(columns[0].rows, np.isnan(values).all(axis=0), strict=True) if missing]:
        notes.append(f"{what} are blank in {_listed(blank)}: taken as 0.")
    return np.nansum(values, axis=0)


def _handle_times(
    table: Table, found: _Roles, calls: np.ndarray, style: Style, unit: str | None, notes: list[str]
) -> Any:
    # Genesys Cloud's queue exports are in milliseconds, and do not say so.
    names = {"".join(roles.words(column.name)) for column in table.columns}
    if not unit and "avghandle" in names and names & {"mediatype", "queueid", "intervalcomplete"}:
        unit = "ms"
    per = numbers(found.handled, style) if found.handled else None
    first, written = durations(found.aht[0], style, unit or roles.unit_in(found.aht[0].name), per)
    unit = unit or ("s" if written == "seconds" else None)  # a short wrap-up time does not show its unit
    total = np.nansum(
        [first, *(durations(c, style, roles.unit_in(c.name) or unit, per)[0] for c in found.aht[1:])], axis=0
    )
    known = total > 0
    if not known.any():
        notes.append(f"The handle times in {_names(found.aht)} are all blank or 0.")
        return None
    mean = np.average(total[known], weights=calls[known] + 1e-9)
    divided = f" / {found.handled.name!r}" if found.handled else ""
    notes.append(f"Handle time: {_names(found.aht)}{divided}, in {written}; the mean is {mean:,.0f} s.")
    if lacking := [row for row, lacks in zip(found.aht[0].rows, ~known & (calls > 0), strict=True) if lacks]:
        notes.append(f"There are calls but no handle time in {_listed(lacking)}: taken as that mean.")
    return np.where(known, total, mean)


def _merge_repeats(frame: pl.DataFrame, repeats: str | None, notes: list[str]) -> pl.DataFrame:
    again = frame.filter(~pl.struct("queue", "elapsed").is_first_distinct())
    if again.is_empty():
        return frame
    if repeats is None:
        first = frame.filter(queue=again["queue"][0], elapsed=again["elapsed"][0])["row"][0]
        raise ValueError(
            f"row {again['row'][0]} repeats the time of row {first}. If they are different queues, name their column with "
            "--queue-column; if the clocks went back, give --timezone; to add them up, give --repeats sum"
        )
    notes.append(f"Added {_listed(again['row'].to_list())} to earlier rows with the same time.")
    weight = pl.col("calls") + 1e-9 if "calls" in frame.columns else pl.lit(1)
    rules = {"calls": pl.sum("calls"), "agents": pl.sum("agents"), "aht": (pl.col("aht") * weight).sum() / weight.sum()}
    others = [rules.get(name, pl.first(name)) for name in frame.columns if name not in ("queue", "elapsed")]
    return frame.group_by("queue", "elapsed", maintain_order=True).agg(others)


def _read_sheet(sheet: Sheet, hints: _Hints) -> Intervals:
    table = find_table(sheet.rows, [name for name in hints[:6] if isinstance(name, str)])
    notes = [f"Read as {sheet.kind}" + (f"; {table.remark}." if table.remark else ".")]
    found = _find_roles(table, hints)
    taken = [*found.calls, *found.aht, *found.queue, *filter(None, (found.agents, found.handled))]
    clock = find_clock(table, taken, hints.time_column, hints.date_column)
    main = "calls" if "calls" in hints.wanted else "agents"
    counts = found.calls if main == "calls" else [found.agents] if found.agents else []
    if not counts:  # one other column of numbers can be nothing else
        counts = [
            column
            for column in table.columns
            if not any(column is other for other in (*taken, *clock.columns))
            and any(map(is_number, column.cells))
            and all(is_number(cell) or cell.casefold() in BLANKS for cell in column.cells[:-3])
        ]
        if len(counts) != 1 or any(
            role in roles.words(counts[0].name) for role in ("aht", "agents", "handle", "percent")
        ):
            raise ValueError(f"cannot tell which of {table.listed()} holds the {main}; name it with --{main}-column")
    kept = _data_rows(table, clock, counts, found.queue, notes)
    rows, stamps = [table.columns[0].rows[i] for i in kept], [each for i in kept if (each := clock.stamps[i])]
    numeric = itertools.chain.from_iterable(
        c.cells[:2000] for c in table.columns if not any(c is t for t in clock.columns)
    )
    style = Style(hints.decimal, decimal_marks(numeric), sheet.separator)

    notes.append(f"Time: {_names(clock.columns)}" + (", the end of each interval." if clock.ends else "."))
    values = {main: _counts(main.capitalize(), [_only(column, kept) for column in counts], style, notes)}
    if found.aht:
        narrowed = found._replace(
            aht=[_only(c, kept) for c in found.aht], handled=found.handled and _only(found.handled, kept)
        )
        if (aht := _handle_times(table, narrowed, values["calls"], style, hints.aht_unit, notes)) is not None:
            values["aht"] = aht
    if main == "calls" and "agents" in hints.wanted:
        if found.agents is None:
            raise ValueError(f"cannot tell which of {table.listed()} holds the agents; name it with --agents-column")
        values["agents"] = _counts("Agents", [_only(found.agents, kept)], style, notes)
    parts = [list(itertools.accumulate(_only(column, kept).cells, _filled_down)) for column in found.queue]
    spellings: dict[str, str] = {}  # "Sales" and "SALES" are one queue
    parts = [[spellings.setdefault(name.casefold(), name) for name in part] for part in parts]
    parts = [part for part in parts if len(set(part)) > 1]
    queues = [" / ".join(names) for names in zip(*parts, strict=True)] if parts else [""] * len(kept)

    times = moments(rows, stamps, queues, hints.date_order, hints.timezone, notes)
    timing = {
        "wall": [t.wall for t in times],
        "elapsed": [t.absolute for t in times],
        "offset": [t.offset or 0 for t in times],
    }
    frame = pl.DataFrame(
        {"queue": queues, "row": rows} | {name: np.array(x, float) for name, x in timing.items()} | values
    )
    frame = _merge_repeats(frame.sort("queue", "elapsed", "row"), hints.repeats, notes)
    steps = frame.select("row", pl.col("elapsed").diff().over("queue")).drop_nulls().rows()
    length = interval_length(steps, hints.interval, stamps[0].span)
    frame = frame.with_columns(pl.col("wall", "elapsed") - length * clock.ends, interval=pl.lit(float(length)))

    start = (pl.col("wall") * 1e6).cast(pl.Int64).cast(pl.Datetime("us"))
    labels = [pl.col("queue")] if parts else []
    if stamps[0].weekday and not stamps[0].date:
        labels.append(
            (pl.col("wall") // DAY % 7)
            .cast(pl.Int64)
            .replace_strict(dict(enumerate(map(str.title, WEEKDAYS))))
            .alias("day")
        )
    labels.append((start if stamps[0].date else start.dt.time()).alias("start"))
    if any(t.offset for t in times):
        labels.append((pl.col("offset") / 3600).alias("utc_offset"))
    total = f", {frame['calls'].sum():,.10g} calls" if main == "calls" else ""
    several = f", {len(set(queues))} queues by {_names(found.queue)}" if parts else ""
    notes.append(f"{frame.height:,} rows, at intervals of {length / 60:g} min{total}{several}.")
    return Intervals(frame.select(*labels, *values, "interval", "elapsed"), notes)


def read_intervals(
    path: str | os.PathLike[str],
    *,
    columns: tuple[str, ...] = ("calls", "aht"),
    sheet: str | None = None,
    time_column: str | None = None,
    date_column: str | None = None,
    calls_column: str | None = None,
    aht_column: str | None = None,
    queue_column: str | None = None,
    agents_column: str | None = None,
    aht_unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    timezone: str | None = None,
    repeats: str | None = None,
    interval: float | None = None,
) -> Intervals:
    """Read calls by interval from CSV, TSV, xlsx or Parquet. Each keyword is the command line's flag of that name.

    `columns` are those to look for, of "calls", "aht" and "agents". What is ambiguous raises a ValueError that names the
    row and the flag. docs/command-line.md lists the forms that are known.
    """
    for flag, value, options in [
        ("--aht-unit", aht_unit, (*UNITS, "m:ss")),
        ("--date-order", date_order, ("dmy", "mdy")),
        ("--decimal", decimal, (".", ",")),
        ("--repeats", repeats, ("sum",)),
    ]:
        if value is not None:
            choice(flag, value, options)
    if interval is not None:
        check({"interval": interval})
    hints = _Hints(
        time_column=time_column,
        date_column=date_column,
        calls_column=calls_column,
        aht_column=aht_column,
        queue_column=queue_column,
        agents_column=agents_column,
        aht_unit=aht_unit,
        date_order=date_order,
        decimal=decimal,
        timezone=timezone,
        repeats=repeats,
        interval=interval,
        wanted=(*columns, "agents") if agents_column else columns,
    )
    try:
        sheets = [each for each in load(Path(path), sheet, encoding, separator) if each.rows]
        if not sheets:
            raise ValueError("the file is empty")
        tables = [each for each in sheets if _has_table(each)] or sheets[:1]
        if len(tables) > 1:
            raise ValueError(f"{' and '.join(each.kind for each in tables)} each hold a table; choose one with --sheet")
        return _read_sheet(tables[0], hints)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _has_table(sheet: Sheet) -> bool:
    return sum(any(map(roles.stamp, row.cells)) and any(map(is_number, row.cells)) for row in sheet.rows[:100]) > 1
