"""A log's cells, a block of rows at a time and only the columns that are wanted, as the whole may not fit in memory."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from bdq.io.cells import Column, Table
from bdq.io.frames import Frame, to_polars
from bdq.io.heading import TOP, Heading, count_values, only_table
from bdq.io.load import load
from bdq.io.load.encodings import decode
from bdq.io.load.sheet import Sheet, tidy
from bdq.io.load.text import load_text
from bdq.io.load.typed import load_frame
from bdq.io.logs.layout import SAMPLE_ROWS, first_rows

MAX_ROWS = 20_000_000
MAX_BYTES = 4 * 2**30
BLOCK_ROWS = 250_000
BLOCK_BYTES = 2**23  # a text that is larger is read in blocks
_HEAD_BYTES = 2**19

Block = dict[int, Column]  # by position


class Log(NamedTuple):
    sample: Table  # its first rows
    sheet: Sheet  # that they came from
    heading: Heading
    blocks: Callable[[Sequence[int]], Iterator[Block]]


def _log(
    sheet: Sheet, flagged: set[str], blocks: Callable[[Sequence[int], int], Iterator[tuple[np.ndarray, pl.DataFrame]]]
) -> Log:
    """`blocks(positions, row)` yields the row numbers and the cells of those columns, from that row on."""
    heading, sample = first_rows(sheet, flagged)
    if not sample.columns or not len(sample.columns[0].rows):
        raise ValueError("the table has no rows of data" if len(sheet.rows) else "the file is empty")

    def named_blocks(positions: Sequence[int]) -> Iterator[Block]:
        for rows, cells in blocks(positions, int(sheet.rows[heading.first])):
            if len(rows) and rows[-1] > MAX_ROWS:
                raise ValueError(f"the log has more than the limit of {MAX_ROWS:,} rows; split it")
            columns = list(zip(positions, cells.iter_columns(), strict=True))
            is_header = np.all([(column == heading.names[at]).to_numpy() for at, column in columns], axis=0)
            is_blank = np.all([(column == "").to_numpy() for _, column in columns], axis=0)
            kept = np.flatnonzero(~(is_header | is_blank))
            if len(kept):
                yield {at: heading.column(at, rows, column).take(kept) for at, column in columns}

    return Log(sample, sheet, heading, named_blocks)


def _whole(sheets: list[Sheet], flagged: set[str]) -> Log:
    sheet = only_table(
        sheets, lambda each: sum(count_values(row) > 0 for row in each.top(TOP)) > 1 and each.cells.width > 1
    )

    def blocks(positions: Sequence[int], row: int) -> Iterator[tuple[np.ndarray, pl.DataFrame]]:
        for start in range(int(np.searchsorted(sheet.rows, row)), len(sheet.rows), BLOCK_ROWS):
            yield sheet.rows[start : start + BLOCK_ROWS], sheet.cells[start : start + BLOCK_ROWS, list(positions)]

    return _log(sheet, flagged, blocks)


def _typed(frame: pl.LazyFrame, kind: str, flagged: set[str]) -> Log:
    def blocks(positions: Sequence[int], _: int) -> Iterator[tuple[np.ndarray, pl.DataFrame]]:
        for start in range(0, frame.select(pl.len()).collect().item(), BLOCK_ROWS):
            part = load_frame(frame.select(pl.nth(*positions)).slice(start, BLOCK_ROWS).collect())
            yield start + part.rows[1:], part.cells[1:]

    return _log(load_frame(frame.head(SAMPLE_ROWS))._replace(kind=kind), flagged, blocks)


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


def _streamed(path: Path, head: bytes, encoding: str | None, separator: str | None, flagged: set[str]) -> Log:
    sheet = load_text(head, encoding, separator)
    mark = sheet.separator or ","
    header = mark.join(map(str, range(sheet.cells.width))).encode() + b"\n"

    def blocks(positions: Sequence[int], row: int) -> Iterator[tuple[np.ndarray, pl.DataFrame]]:
        for block in _text_blocks(path, row - 1):
            if not block.isascii():
                block = decode(block, encoding).text.encode()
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

    return _log(sheet, flagged, blocks)


def open_log(
    source: str | os.PathLike[str] | Frame,
    sheet: str | None,
    encoding: str | None,
    separator: str | None,
    flagged: set[str],
) -> Log:
    """`flagged` has the names of columns that the user has given, which mark the header as the usual names do."""
    if not isinstance(source, str | os.PathLike):
        return _typed(source if isinstance(source, pl.LazyFrame) else to_polars(source).lazy(), "a frame", flagged)

    path = Path(source)
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_BYTES >> 30} GB; split it")
    if path.stat().st_size > BLOCK_BYTES:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith(b"PAR1"):
            try:
                return _typed(pl.scan_parquet(path, glob=False), "Parquet", flagged)
            except pl.exceptions.PolarsError as error:
                raise ValueError(f"this is not a readable Parquet file: {str(error).splitlines()[0]}") from None
        lines = head[: head.rfind(b"\n") + 1]
        if lines and b"\0" not in head and lines.count(b'"') % 2 == 0:
            return _streamed(path, lines, encoding, separator, flagged)
    return _whole(load(source, sheet, encoding, separator), flagged)
