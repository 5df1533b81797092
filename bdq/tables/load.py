"""From a file of any supported kind to rows of text."""

from __future__ import annotations

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import polars as pl

MAX_BYTES = 50 * 2**20
MAX_UNPACKED = 200 * 2**20
MAX_CELLS = 20_000_000

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


class Row(NamedTuple):
    number: int  # as a spreadsheet would show it
    cells: list[str]


class Sheet(NamedTuple):
    rows: list[Row]  # without the blank ones
    kind: str
    separator: str | None = None  # None if the file has typed numbers


def _rows(numbered: list[tuple[int, list[str]]]) -> list[Row]:
    rows = (Row(number, [" ".join(cell.split()) for cell in cells]) for number, cells in numbered)
    return [row for row in rows if any(row.cells)]


def _decode(raw: bytes, encoding: str | None) -> tuple[str, str]:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[0:200:2].count(0) else "utf-16-be"
    if encoding is None:
        try:
            return raw.decode("utf-8"), "utf-8"
        except UnicodeDecodeError:
            # A table has too little prose to tell one Western code page from another, so guess only at other scripts.
            from charset_normalizer import from_bytes

            guess = from_bytes(raw[: 2**20]).best() if re.search(rb"[\x80-\xff]{4}", raw) else None
            encoding = (
                guess.encoding if guess else "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw) else "cp1252"
            )
    try:
        return raw.decode(encoding), encoding
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"the text is not {encoding} ({error}); name its encoding with --encoding") from None


def _separator(lines: list[str]) -> str:
    """The one that splits the most lines into the same number of cells. A comma may be a decimal mark, so it comes last."""

    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]

    def agreement(separator: str) -> int:
        return max(Counter(line.count(separator) for line in unquoted if separator in line).values(), default=0)

    scores = {separator: agreement(separator) for separator in "\t;|,"}
    return next(separator for separator, score in scores.items() if score >= 0.8 * max(scores.values()))


def _text(raw: bytes, encoding: str | None, separator: str | None) -> Sheet:
    text, encoding = _decode(raw, encoding)
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise ValueError("this is not a CSV, TSV, xlsx or Parquet file; save it as one of those")
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        separator, text = separator or hint[1], text[hint.end() :]
    separator = {"tab": "\t", "\\t": "\t"}.get(separator or "", separator)
    if separator is not None and len(separator) != 1:
        raise ValueError(f"--separator must be one character, or tab; got {separator!r}")
    numbered: list[tuple[int, list[str]]] = []
    try:
        separator = separator or _separator([line for line in text[:100_000].splitlines() if line.strip()][:200])
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
        for cells in reader:
            if sum(cell.count("\n") for cell in cells) > 3 or (cells and cells[-1].endswith("\n")):
                raise csv.Error("a quotation mark is never closed")
            numbered.append((len(numbered) + 1, cells))
    except csv.Error as error:
        raise ValueError(f"row {len(numbered) + 1}: {error}") from None
    return Sheet(_rows(numbered), f"{encoding.removesuffix('-sig')} text, separated by {separator!r}", separator)


def _refuse_large_workbook(raw: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(raw)) as book:
        if sum(entry.file_size for entry in book.infolist()) > MAX_UNPACKED:
            raise ValueError(f"the workbook unpacks to more than the limit of {MAX_UNPACKED >> 20} MB")
        for entry in book.infolist():
            with book.open(entry) as part:  # stops at the declared size, and fails if that was a lie
                content = part.read(MAX_UNPACKED)
            # A sheet is read as a full rectangle, however few of its cells are filled.
            columns = set(re.findall(rb'<(?:\w+:)?c [^>]*?r="([A-Z]+)', content))
            if columns:
                width = max(sum((c - 64) * 26**i for i, c in enumerate(reversed(name))) for name in columns)
                height = max(map(int, re.findall(rb'<(?:\w+:)?c [^>]*?r="[A-Z]+(\d+)', content)), default=0)
                if width * height > MAX_CELLS:
                    raise ValueError(f"a sheet spans more than the limit of {MAX_CELLS:,} cells")


def _workbook(raw: bytes, sheet: str | None) -> list[Sheet]:
    import fastexcel

    try:
        _refuse_large_workbook(raw)
        book = fastexcel.read_excel(raw)
        names = book.sheet_names
        if sheet is not None:
            names = [name for name in names if name.casefold() == sheet.casefold()]
            if not names and sheet.isdigit():
                names = book.sheet_names[int(sheet) - 1 : int(sheet)]
            if not names:
                raise ValueError(f"--sheet {sheet!r} is not one of {', '.join(map(repr, book.sheet_names))}")
        tables = {
            name: book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars() for name in names
        }
    except (zipfile.BadZipFile, fastexcel.FastExcelError, NotImplementedError, RuntimeError) as error:
        raise ValueError(f"this is not a readable xlsx workbook: {str(error).splitlines()[0]}") from None
    return [Sheet(_frame_rows(table, 1), f"sheet {name!r}") for name, table in tables.items()]


def _frame_rows(table: pl.DataFrame, first: int) -> list[Row]:
    return _rows([(number, [cell or "" for cell in cells]) for number, cells in enumerate(table.iter_rows(), first)])


def _parquet(raw: bytes) -> Sheet:
    def as_text(name: str, dtype: pl.DataType) -> pl.Expr:
        column = pl.nth(names.index(name))
        if dtype == pl.Duration:
            return (column.dt.total_microseconds() / 1e6).cast(pl.String) + "s"
        if dtype.is_nested() or dtype == pl.Binary:
            return pl.lit("").alias(name)
        return column.cast(pl.String)

    try:
        lazy = pl.scan_parquet(io.BytesIO(raw))
        schema = lazy.collect_schema()
        names = schema.names()
        if lazy.select(pl.len()).collect().item() * len(names) > MAX_CELLS:
            raise ValueError(f"the table has more than the limit of {MAX_CELLS:,} cells")
        table = lazy.select(as_text(name, dtype) for name, dtype in schema.items()).collect()
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"this is not a readable Parquet file: {str(error).splitlines()[0]}") from None
    return Sheet([Row(0, names), *_frame_rows(table, 1)], "Parquet")


def load(path: Path, sheet: str | None, encoding: str | None, separator: str | None) -> list[Sheet]:
    """The file's tables: one, or each sheet of a workbook. Its content decides its kind, whatever its name."""
    with path.open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_BYTES >> 20} MB; split it")
    if raw.startswith(b"PK\x03\x04"):
        return _workbook(raw, sheet)
    return [_parquet(raw) if raw.startswith(b"PAR1") else _text(raw, encoding, separator)]
