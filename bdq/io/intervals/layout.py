"""Where a sheet's table is, and which row names its columns."""

from __future__ import annotations

import re

import numpy as np
import polars as pl

from bdq.io.cells import Column, Ints, Table, is_number
from bdq.io.headers import CALENDAR, Measure, read_header
from bdq.io.intervals.totals import mentions_total
from bdq.io.load.sheet import Row, Sheet
from bdq.io.times import stamp

_TOP = 100  # the rows in which a table must start
_COUNTS = (Measure.OFFERED, Measure.QUEUED, Measure.ANSWERED, Measure.AGENTS)
_CALABRIO = ["queue", "start", "", "calls", "talk time (s)", "wrap time (s)"]


def has_table(sheet: Sheet) -> bool:
    rows = sheet.top(_TOP)
    header = _find_header(rows, set())
    return sum(map(_is_data, rows)) > 1 or (header is not None and sum(map(_has_values, rows[header:])) > 1)


def find_table(sheet: Sheet, flagged: set[str]) -> Table:
    """The columns under the header. Names from flags mark the header as the usual names do."""
    rows = sheet.top(_TOP)
    header = _find_header(rows, flagged)
    if header is not None:
        return _under_header(sheet, rows, header)
    if grid := _grid(sheet, rows):
        return grid

    first = next((at for at, row in enumerate(rows) if _is_data(row)), None)
    if first is None:
        raise ValueError("found no table with a time column and a calls column")
    if first and len(rows[first - 1].cells) >= len(rows[first].cells) and _filled(rows[first - 1]) > 1:
        if not _is_data_with_odd_time(rows[first - 1], rows[first]):
            return _under_header(sheet, rows, first - 1)
        first -= 1

    cells = rows[first].cells
    body = np.arange(first, len(sheet.rows))
    if len(cells) >= len(_CALABRIO) and re.fullmatch(r"\d{8} \d\d?:\d\d", cells[1]):
        names = _CALABRIO + [""] * (len(cells) - len(_CALABRIO))
        return Table(_columns(sheet, names, body), "no header; read as a Calabrio forecast")
    return Table(_columns(sheet, [""] * len(cells), body), "no header")


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _is_data(row: Row) -> bool:
    return _filled(row) > 1 and any(map(stamp, row.cells)) and any(map(is_number, row.cells))


def _has_values(row: Row) -> bool:
    return sum(is_number(cell) or stamp(cell) is not None for cell in row.cells) > 1


def _is_data_with_odd_time(row: Row, below: Row) -> bool:
    """Whether it has numbers just where the row below has, and is no header though its time cannot be read."""
    if row.number == 0 or not all(row.cells[: len(below.cells)]):
        return False
    if any(read_header(cell).words & CALENDAR for cell in row.cells):
        return False
    return all(is_number(cell) == is_number(under) for cell, under in zip(row.cells, below.cells, strict=False))


def _known_names(row: Row, flagged: set[str]) -> int:
    """How many of the row's cells are names that the reader knows, or 0 if it cannot be a header."""
    cells = [cell for cell in row.cells if cell]
    stamps = [each for each in map(stamp, cells) if each]
    if len(cells) < 2 or len(stamps) > 1 or any(each.date or each.clock is not None for each in stamps):
        return 0
    if any(map(is_number, cells)):
        return 0

    headers = [read_header(cell) for cell in cells]
    has_count = any(header.measure in _COUNTS for header in headers) or not flagged.isdisjoint(cells)
    if not has_count and sum(bool(header.words & CALENDAR) for header in headers) < 2:
        return 0
    return sum(
        bool(header.words or header.measure) or cell in flagged for cell, header in zip(cells, headers, strict=True)
    )


def _find_header(rows: list[Row], flagged: set[str]) -> int | None:
    """A title can look like a header too, so take the row above the data with the most known names."""
    best, needed = None, 1
    for at, row in enumerate(rows):
        if best is not None and _has_values(row):
            width = len(rows[best].cells)
            if _filled(row) > 2 * width or (
                _filled(row) > _filled(rows[best]) + 1 and _heads_grid(row, rows[at + 1 :])
            ):
                best, needed = None, 1  # that was only a title
            elif _is_data(row):
                break
            else:  # a shift has no numbers, and the header may come again below it
                needed = _known_names(rows[best], flagged) + 1

        if (known := _known_names(row, flagged)) >= needed:
            best, needed = at, known
    return best


def _under_header(sheet: Sheet, rows: list[Row], at: int) -> Table:
    names = rows[at].cells
    is_header = pl.all_horizontal(pl.nth(position) == name for position, name in enumerate(names))
    repeated = sheet.cells.select(is_header).to_series().to_numpy()
    body = np.flatnonzero(~repeated[at:]) + at

    remarks = []
    if at:
        remarks.append(f"header in row {rows[at].number}")
        names = _with_groups(names, rows[at - 1].cells)
    if repeated[at + 1 :].any():
        remarks.append("the header repeats")
    return Table(_columns(sheet, names, body), "; ".join(remarks) or None)


def _with_groups(names: list[str], above: list[str]) -> list[str]:
    """The names of a header in two rows, where a merged cell such as "Sales" stands above "Calls" and "AHT"."""
    repeated = {name for name in names if name and names.count(name) > 1}
    if not repeated or sum(map(bool, above)) < 2:
        return names

    joined = []
    group = ""
    for position, name in enumerate(names):
        own = above[position] if position < len(above) else ""
        group = own or group
        joined.append(f"{group} {name}".strip() if name in repeated else name or own)
    return joined


def _columns(sheet: Sheet, names: list[str], body: Ints) -> list[Column]:
    cells, rows = sheet.cells[body], sheet.rows[body]

    if cells.width > len(names):
        overflows = cells.select(pl.any_horizontal(pl.col(cells.columns[len(names) :]) != "")).to_series()
        for position in overflows.arg_true():
            if any(map(stamp, cells.row(position))):
                raise ValueError(
                    f"row {rows[position]} has more cells than the header; quote its commas, or give --separator"
                )

    return [Column(name or f"column {at + 1}", rows, cells.to_series(at)) for at, name in enumerate(names)]


def _grid_columns(row: Row) -> list[int]:
    """The positions of the times or days, if the row could head a grid."""
    stamps = {at: each for at, cell in enumerate(row.cells) if (each := stamp(cell))}
    clocks = [at for at, each in stamps.items() if each.clock is not None and not each.date]
    days = [at for at, each in stamps.items() if each.weekday is not None or (each.date and not each.clock)]
    across = max(clocks, days, key=len)
    if len(across) < 2 or across[0] == 0 or any(is_number(cell) and not stamp(cell) for cell in row.cells):
        return []
    return across


def _heads_grid(row: Row, below: list[Row]) -> bool:
    across = _grid_columns(row)
    return bool(across and below) and all(map(is_number, below[0].cells[across[0] : across[0] + 2]))


def _grid(sheet: Sheet, rows: list[Row]) -> Table | None:
    """Days by intervals, either way round, as one row for each cell."""
    for at, row in enumerate(rows[:30]):
        across = _grid_columns(row)
        if not across:
            continue
        below = _grid_rows(sheet, at + 1, across[0])
        if not len(below):
            continue
        if any(stamp(cell) for cell in sheet.cells.row(below[0])[across[0] :] if not is_number(cell)):
            continue

        for position, cell in enumerate(row.cells[across[0] :], across[0]):
            if cell and position not in across and not mentions_total(cell):
                raise ValueError(f"row {row.number}: {cell!r} heads a column of the grid, but is not a time or a day")

        remark = "a grid of days by intervals"
        if left_out := len(sheet.rows) - at - 1 - len(below):
            remark += f"; left out {left_out} total or empty rows"
        return Table(_unpivoted(sheet, row, across, below), remark)
    return None


def _grid_rows(sheet: Sheet, first: int, labels: int) -> Ints:
    """Those that are not empty or totals. A row with a day or a time is left to be judged by its numbers."""
    has_values = sheet.cells.select(pl.any_horizontal(pl.col(sheet.cells.columns[labels:]) != "")).to_series()
    kept = [
        at
        for at, cells in enumerate(sheet.cells[first:, :labels].iter_rows(), first)
        if has_values[at] and (any(map(stamp, cells[-1:])) or not any(map(mentions_total, cells)))
    ]
    return np.array(kept, np.int64)


def _unpivoted(sheet: Sheet, header: Row, across: list[int], below: Ints) -> list[Column]:
    down = np.repeat(below, len(across))
    along = np.tile(np.arange(len(across)), len(below))
    rows = sheet.rows[down]

    labels = [
        Column(header.cells[at] or f"column {at + 1}", rows, sheet.cells.to_series(at).gather(down))
        for at in range(across[0])
    ]
    headings = pl.Series([header.cells[at] for at in across])
    first = stamp(headings[0])
    heading_name = "time" if first and first.clock is not None and not first.date else "day"
    stacked = pl.concat([sheet.cells.to_series(at) for at in across], rechunk=True)
    return [
        *labels,
        Column(heading_name, rows, headings.gather(along)),
        Column("calls", rows, stacked.gather(along * sheet.cells.height + down)),
    ]
