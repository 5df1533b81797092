"""Writing a file whole or not at all, with users' text kept as text."""

from __future__ import annotations

import contextlib
import math
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO

import polars as pl

XLSX_ROWS = 2**20 - 1


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[IO[bytes]]:
    """A hidden file that takes the place of `path` if the block ends well, and vanishes if not."""
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def refuse_overwriting(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse an output that is one of the inputs, or an earlier output, by any name."""
    taken = [path for path in inputs if path is not None]
    for output in (path for path in outputs if path is not None):
        for other in taken:
            if output.resolve() == other.resolve() or (output.exists() and other.exists() and output.samefile(other)):
                raise ValueError(f"the output {output} would replace {other}; choose another name")
        taken.append(output)


def _csv(frame: pl.DataFrame, file: IO[bytes]) -> None:
    # A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
    frame = frame.with_columns(pl.col(pl.String).str.replace(r"^(\s*[=+\-@]|[\t\r])", "'${1}"))
    zoned = any(isinstance(dtype, pl.Datetime) and dtype.time_zone for dtype in frame.dtypes)
    frame.write_csv(file, datetime_format="%Y-%m-%d %H:%M:%S" + "%:z" * zoned, time_format="%H:%M:%S")


def _xlsx(frame: pl.DataFrame, file: IO[bytes]) -> None:
    import xlsxwriter

    if frame.height > XLSX_ROWS:
        raise ValueError(f"{frame.height:,} rows are too many for an xlsx sheet, which holds {XLSX_ROWS:,}")
    with xlsxwriter.Workbook(file, {"constant_memory": True, "remove_timezone": True}) as book:
        sheet, bold = book.add_worksheet(), book.add_format({"bold": True})
        patterns = {pl.Datetime: "yyyy-mm-dd hh:mm", pl.Date: "yyyy-mm-dd", pl.Time: "hh:mm"}
        formats = [
            book.add_format({"num_format": patterns.get(dtype.base_type(), "General")}) for dtype in frame.dtypes
        ]
        sheet.freeze_panes(1, 0)
        for column, name in enumerate(frame.columns):
            sheet.set_column(column, column, max(len(name) + 2, 17 if frame.dtypes[column].is_temporal() else 9))
            sheet.write_string(0, column, name, bold)
        for row, cells in enumerate(frame.fill_nan(None).iter_rows(), 1):
            for column, cell in enumerate(cells):
                if isinstance(cell, str) or (isinstance(cell, float) and math.isinf(cell)):
                    sheet.write_string(row, column, str(cell))
                else:
                    sheet.write(row, column, cell, formats[column])


def write_parquet(frame: pl.DataFrame, file: IO[bytes], metadata: dict[str, str] | None = None) -> None:
    try:
        frame.write_parquet(file, compression="lz4", metadata=metadata)
    except pl.exceptions.PolarsError as error:  # how Polars reports a full disk
        raise OSError(str(error)) from None


_WRITERS: dict[str, Callable[[pl.DataFrame, IO[bytes]], None]] = {
    ".csv": _csv,
    ".parquet": write_parquet,
    ".xlsx": _xlsx,
}


@contextlib.contextmanager
def table_writer(path: Path) -> Iterator[Callable[[pl.DataFrame], None]]:
    """Yields the function that writes a table to `path`. A bad path is refused on entry, before any work is done."""
    if path.suffix.lower() not in _WRITERS:
        raise ValueError(f"cannot tell the format of {path}: end its name with .csv, .parquet or .xlsx")
    with whole_file(path) as file:
        yield lambda frame: _WRITERS[path.suffix.lower()](frame, file)
