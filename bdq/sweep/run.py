"""Solving a grid chunk by chunk, into memory or a file."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import polars as pl

from bdq.progress import progress_bar
from bdq.sweep.grid import Grid
from bdq.tables.write import XLSX_ROWS, table_writer
from bdq_kernels._records import Status

if TYPE_CHECKING:
    import xarray

T = TypeVar("T")

MAX_IN_MEMORY = 20_000_000


class Written(NamedTuple):
    path: Path
    lines: pl.LazyFrame


def _each_chunk(grid: Grid, solve: Callable[[int], T], progress: bool | None) -> Iterator[T]:
    with progress_bar(grid.size, progress) as advance:
        for chunk in range(grid.chunks):
            yield solve(chunk)
            advance(len(grid.lines(chunk)))


def _refuse_past(limit: int, grid: Grid, where: str, remedy: str) -> None:
    if grid.size > limit:
        raise ValueError(f"{grid.size:,} scenarios are too many for {where}, which holds {limit:,}; {remedy}")


def to_frame(grid: Grid, progress: bool | None) -> pl.DataFrame:
    _refuse_past(MAX_IN_MEMORY, grid, "memory or a single file", "use coarser steps")
    return pl.concat(_each_chunk(grid, grid.frame, progress), rechunk=False)


def to_dataset(grid: Grid, progress: bool | None) -> xarray.Dataset:
    import xarray

    _refuse_past(MAX_IN_MEMORY, grid, "memory", "use coarser steps")
    fields: dict[str, np.ndarray] = {}
    for chunk, solved in enumerate(_each_chunk(grid, grid.solve, progress)):
        lines = grid.lines(chunk)
        for name, values in solved.items():
            if name not in fields:
                fields[name] = np.empty(grid.size, values.dtype)
            fields[name][lines.start : lines.stop] = values
    shape = tuple(grid.axes.values())
    dataset = xarray.Dataset(
        {name: (tuple(grid.axes), values.reshape(shape)) for name, values in fields.items()},
        coords={
            name: values[0] if axis is None else (axis, values.to_numpy())
            for name, (axis, values) in grid.columns.items()
            if name not in fields
        },
        attrs={"model": grid.model},
    )
    if "status" in dataset:
        dataset["status"].attrs = {"flag_values": list(map(int, Status)), "flag_meanings": " ".join(Status.__members__)}
    return dataset


def to_file(grid: Grid, output: str | os.PathLike[str], progress: bool | None) -> Written:
    path = Path(output)
    if path.suffix.lower() == ".xlsx":
        _refuse_past(XLSX_ROWS, grid, "an xlsx sheet", "write .parquet or .csv")
    with table_writer(path) as write:
        frame = to_frame(grid, progress)
        write(frame)
    return Written(path, frame.lazy())
