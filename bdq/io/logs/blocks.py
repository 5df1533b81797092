"""A log's cells, a block of rows at a time and only the columns that are wanted, as the whole may not fit in memory."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from bdq.io.cells import Column, Table, is_number
from bdq.io.frames import Frame, to_polars
from bdq.io.headers import read_header
from bdq.io.load import load
from bdq.io.load.encodings import decode
from bdq.io.load.sheet import Row, Sheet, tidy
from bdq.io.load.text import load_text
from bdq.io.load.typed import load_frame
from bdq.io.times import stamp

MAX_ROWS = 20_000_000
MAX_BYTES = 4 * 2**30
SAMPLE_ROWS = 3000
BLOCK_ROWS = 250_000
BLOCK_BYTES = 2**23  # a text that is larger is read in blocks
_HEAD_BYTES = 2**19

ASTERISK = (
    *("accountcode", "src", "dst", "dcontext", "clid", "channel", "dstchannel", "lastapp", "lastdata"),
    *("start", "answer", "end", "duration", "billsec", "disposition", "amaflags", "uniqueid", "userfield"),
)

Block = dict[int, Column]  # by position


class Log(NamedTuple):
    sample: Table  # its first rows
    sheet: Sheet  # that they came from
    blocks: Callable[[Sequence[int]], Iterator[Block]]


def _has_value(row: Row) -> bool:
    return any(is_number(cell) or (len(cell) > 4 and cell[:1].isdigit() and stamp(cell)) for cell in row.cells)


def _known_names(row: Row) -> int:
    return sum(bool(read_header(cell).words) for cell in row.cells)


def _header(sheet: Sheet) -> tuple[list[str], int]:
    """The names, and the number of rows above the calls. A title may stand above the names, and units below."""
    rows = sheet.top(100)
    if not rows:
        raise ValueError("the file is empty")
    if rows[0].number == 0:  # a frame
        return rows[0].cells, 1

    def filled(row: Row) -> int:
        return sum(map(bool, row.cells))

    widest = max(map(filled, rows))
    first = next((at for at, row in enumerate(rows) if _has_value(row) and 2 * filled(row) >= widest), len(rows))
    if first and 2 * filled(rows[first - 1]) >= widest:
        above = [row for row in rows[max(first - 3, 0) : first] if 2 * filled(row) >= widest]
        return max(reversed(above), key=_known_names).cells, first

    cells = rows[min(first, len(rows) - 1)].cells
    if len(cells) >= 16 and re.fullmatch(
        r"ANSWERED|NO ANSWER|BUSY|FAILED|CONGESTION", cells[ASTERISK.index("disposition")]
    ):
        return [*ASTERISK, *[""] * len(cells)][: len(cells)], first
    return [""] * len(cells), first


def _log(sheet: Sheet, blocks: Callable[[Sequence[int], int], Iterator[tuple[np.ndarray, pl.DataFrame]]]) -> Log:
    """`blocks(positions, row)` yields the row numbers and the cells of those columns, from that row on."""
    given, first = _header(sheet)
    if first >= len(sheet.rows):
        raise ValueError("the table has no rows of data")
    names = [name or f"column {at + 1}" for at, name in enumerate(given)]
    top = slice(first, first + SAMPLE_ROWS)
    sample = Table([Column(name, sheet.rows[top], sheet.cells.to_series(at)[top]) for at, name in enumerate(names)])

    def named_blocks(positions: Sequence[int]) -> Iterator[Block]:
        for rows, cells in blocks(positions, int(sheet.rows[first])):
            if len(rows) and rows[-1] > MAX_ROWS:
                raise ValueError(f"the log has more than the limit of {MAX_ROWS:,} rows; split it")
            columns = list(zip(positions, cells.iter_columns(), strict=True))
            is_header = np.all([(column == names[at]).to_numpy() for at, column in columns], axis=0)
            is_blank = np.all([(column == "").to_numpy() for _, column in columns], axis=0)
            kept = np.flatnonzero(~(is_header | is_blank))
            if len(kept):
                yield {at: Column(names[at], rows, column).take(kept) for at, column in columns}

    return Log(sample, sheet, named_blocks)


def _whole(sheets: list[Sheet]) -> Log:
    filled = [sheet for sheet in sheets if len(sheet.rows) > 1 and sheet.cells.width > 1] or sheets[:1]
    if len(filled) > 1:
        raise ValueError(f"{' and '.join(sheet.kind for sheet in filled)} each hold a table; choose one with --sheet")
    (sheet,) = filled

    def blocks(positions: Sequence[int], row: int) -> Iterator[tuple[np.ndarray, pl.DataFrame]]:
        for start in range(int(np.searchsorted(sheet.rows, row)), len(sheet.rows), BLOCK_ROWS):
            yield sheet.rows[start : start + BLOCK_ROWS], sheet.cells[start : start + BLOCK_ROWS, list(positions)]

    return _log(sheet, blocks)


def _typed(frame: pl.LazyFrame, kind: str) -> Log:
    def blocks(positions: Sequence[int], _: int) -> Iterator[tuple[np.ndarray, pl.DataFrame]]:
        for start in range(0, frame.select(pl.len()).collect().item(), BLOCK_ROWS):
            part = load_frame(frame.select(pl.nth(*positions)).slice(start, BLOCK_ROWS).collect())
            yield start + part.rows[1:], part.cells[1:]

    return _log(load_frame(frame.head(SAMPLE_ROWS))._replace(kind=kind), blocks)


def _text_blocks(path: Path, skipped: int) -> Iterator[bytes]:
    """Whole rows: no block ends inside quotation marks."""
    with path.open("rb") as file:
        for _ in range(skipped):
            file.readline()
        while block := file.read(BLOCK_BYTES) + file.readline():
            for _ in range(4):
                if block.count(b'"') % 2:
                    block += file.readline()
            yield block


def _streamed(path: Path, head: bytes, encoding: str | None, separator: str | None) -> Log:
    sheet, code_page = load_text(head, encoding, separator), decode(head, encoding).encoding
    mark = sheet.separator or ","
    header = mark.join(map(str, range(sheet.cells.width))).encode() + b"\n"

    def blocks(positions: Sequence[int], row: int) -> Iterator[tuple[np.ndarray, pl.DataFrame]]:
        for block in _text_blocks(path, row - 1):
            if not (block.isascii() or code_page.startswith("utf-8")):
                block = block.decode(encoding or "cp1252", "replace").encode()
            try:
                cells = pl.read_csv(
                    io.BytesIO(header + block),
                    separator=mark,
                    columns=[str(at) for at in positions],
                    infer_schema=False,
                    truncate_ragged_lines=True,
                    encoding="utf8-lossy",
                )
            except pl.exceptions.PolarsError:
                raise ValueError(f"a quotation mark is never closed, at or after row {row:,}") from None
            yield row + np.arange(cells.height), pl.DataFrame([tidy(cells[str(at)]) for at in positions])
            row += cells.height

    return _log(sheet, blocks)


def open_log(
    source: str | os.PathLike[str] | Frame, sheet: str | None, encoding: str | None, separator: str | None
) -> Log:
    if not isinstance(source, str | os.PathLike):
        return _typed(source if isinstance(source, pl.LazyFrame) else to_polars(source).lazy(), "a frame")

    path = Path(source)
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_BYTES >> 30} GB; split it")
    if path.stat().st_size > BLOCK_BYTES:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith(b"PAR1"):
            try:
                return _typed(pl.scan_parquet(path, glob=False), "Parquet")
            except pl.exceptions.PolarsError as error:
                raise ValueError(f"this is not a readable Parquet file: {str(error).splitlines()[0]}") from None
        lines = head[: head.rfind(b"\n") + 1]
        if lines and b"\0" not in head and lines.count(b'"') % 2 == 0:
            return _streamed(path, lines, encoding, separator)
    return _whole(load(source, sheet, encoding, separator))
