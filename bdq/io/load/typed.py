"""Frames and Parquet files, whose columns have types."""

from __future__ import annotations

import io

import polars as pl

from bdq.io.frames import Frame, to_polars
from bdq.io.load import limits
from bdq.io.load.sheet import Sheet, make_sheet, tidy, with_plain_point


def load_frame(frame: Frame) -> Sheet:
    if isinstance(frame, pl.LazyFrame):
        return _as_sheet(_collect(frame), "a frame")

    limits.check_shape(*frame.shape)
    return _as_sheet(to_polars(frame), "a frame")


def load_parquet(raw: bytes) -> Sheet:
    try:
        return _as_sheet(_collect(pl.scan_parquet(io.BytesIO(raw))), "Parquet")
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise ValueError(f"this is not a readable Parquet file: {str(error).splitlines()[0]}") from None


def _is_opaque(dtype: pl.DataType) -> bool:
    return dtype.is_nested() or dtype in (pl.Binary, pl.Object)


def _collect(lazy: pl.LazyFrame) -> pl.DataFrame:
    schema = lazy.collect_schema()
    limits.check_shape(lazy.head(limits.MAX_ROWS + 1).select(pl.len()).collect().item(), len(schema))

    unread = [pl.lit("").alias(name) for name, dtype in schema.items() if _is_opaque(dtype)]
    return lazy.with_columns(unread).collect()


def _as_sheet(frame: pl.DataFrame, kind: str) -> Sheet:
    """The names are row 0, above the cells."""
    texts = {}
    size = 0
    for column in frame.iter_columns():
        text = _as_text(column)
        size += int(text.str.len_bytes().cast(pl.Int64).sum())
        limits.check_unpacked(size)
        texts[column.name] = pl.concat([pl.Series([column.name]), text], rechunk=True)

    zones = {
        name: dtype.time_zone
        for name, dtype in zip(tidy(pl.Series(frame.columns, dtype=pl.String)), frame.dtypes, strict=True)
        if isinstance(dtype, pl.Datetime) and dtype.time_zone
    }
    return make_sheet(pl.DataFrame(texts), kind, first_row=0)._replace(zones=zones)


def _as_text(column: pl.Series) -> pl.Series:
    if _is_opaque(column.dtype):
        return pl.repeat("", len(column), eager=True)
    if column.dtype == pl.Duration:
        return (column.dt.total_microseconds() / 1e6).cast(pl.String) + "s"
    if column.dtype.is_float() or column.dtype.is_decimal():
        return with_plain_point(column.cast(pl.String).str.strip_suffix(".0"))
    if column.dtype == pl.Datetime and len(column):  # slow to write, and each is there many times
        distinct = column.unique()
        return column.replace_strict(distinct, distinct.cast(pl.String), return_dtype=pl.String)
    return column.cast(pl.String)
