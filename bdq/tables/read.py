"""Reading a CSV file with a time column and a calls column."""

from __future__ import annotations

from pathlib import Path

import polars as pl


def read_intervals(path: Path, interval: float | None = None) -> pl.DataFrame:
    """The columns `start`, `calls` and `interval`, which is the most common step between the times."""
    try:
        table = pl.read_csv(path.read_bytes(), try_parse_dates=True, infer_schema_length=None)
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"cannot read {path}: {str(error).splitlines()[0]}") from None
    times = [column for column in table if column.dtype == pl.Datetime]
    calls = [column for column in table if "calls" in column.name.lower() and column.dtype.is_numeric()]
    if len(times) != 1 or len(calls) != 1:
        raise ValueError(f"{path} needs one time column and one calls column; it has {', '.join(table.columns)}")
    if interval is None:
        steps = times[0].unique().sort().diff().drop_nulls().dt.total_seconds()
        if steps.is_empty():
            raise ValueError(f"{path} has one time only, so give its length with --interval")
        interval = float(steps.mode().sort()[0])
    return pl.DataFrame({"start": times[0], "calls": calls[0].cast(pl.Float64), "interval": interval})
