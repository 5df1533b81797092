"""A sweep as a folder of Parquet parts, which a later run can finish. docs/scaling.md gives the format."""

from __future__ import annotations

import hashlib
import inspect
import json
from pathlib import Path
from typing import Any

import polars as pl

from bdq._version import __version__
from bdq.sweep.grid import Grid
from bdq.tables.write import whole_file, write_parquet

FORMAT = 1
MANIFEST = "_manifest.json"
MOST_LISTED = 1000  # values of a column; a longer one is recorded by its digest alone


def _describe(values: pl.Series) -> dict[str, Any]:
    """In terms that do not depend on any library's version."""
    if values.dtype.is_numeric():
        content = values.cast(pl.Float64).to_numpy().astype("<f8").tobytes()
    else:
        content = "\n".join(map(str, values.to_list())).encode()
    listed = {"values": [str(value) for value in values.to_list()]} if len(values) <= MOST_LISTED else {}
    return {"length": len(values), "sha256": hashlib.sha256(content).hexdigest()} | listed


def _option(value: Any) -> str:
    if not callable(value):
        return str(value)
    try:
        return inspect.getsource(value) + str([cell.cell_contents for cell in value.__closure__ or ()])
    except (OSError, TypeError, AttributeError):
        return repr(value)


def _inputs(grid: Grid) -> dict[str, Any]:
    return {
        "model": grid.model,
        "axes": list(grid.axes),
        "options": {name: _option(value) for name, value in grid.options.items()},
        "columns": {name: {"axis": axis} | _describe(values) for name, (axis, values) in grid.columns.items()},
    }


def _differences(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    names = []
    for part in "options", "columns":
        names += [name for name in stored[part] | given[part] if stored[part].get(name) != given[part].get(name)]
    return names or [part for part in ("model", "axes") if stored[part] != given[part]]


def part_path(folder: Path, chunk: int) -> Path:
    return folder / f"part-{chunk:07}.parquet"


def open_folder(grid: Grid, folder: Path, resume: bool) -> tuple[Grid, list[int]]:
    """The grid as the folder cuts it, and the chunks still to be done."""
    manifest, inputs = folder / MANIFEST, _inputs(grid)
    if not manifest.exists():
        if folder.is_file() or any(not path.name.startswith(".") for path in folder.glob("*")):
            raise ValueError(f"{folder} already holds other files; choose a new or empty folder")
        folder.mkdir(parents=True, exist_ok=True)
        layout = {
            "format": FORMAT,
            "bdq": __version__,
            "rows": grid.size,
            "rows_per_part": grid.chunk,
            "parts": grid.chunks,
        }
        with whole_file(manifest) as file:
            file.write(json.dumps(layout | {"inputs": inputs}, indent=1).encode())
        return grid, list(range(grid.chunks))
    if not resume:
        raise ValueError(f"{folder} already holds a sweep; finish it with --resume, or choose a new folder")
    try:
        stored = json.loads(manifest.read_bytes())
        if stored["format"] > FORMAT:
            raise ValueError(f"{folder} has format {stored['format']}, from a later bdq; this one reads up to {FORMAT}")
        different, grid = _differences(stored["inputs"], inputs), grid.cut_by(int(stored["rows_per_part"]))
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
        raise ValueError(f"{manifest} is damaged, so the folder cannot be resumed; choose a new folder") from None
    if different:
        raise ValueError(f"{folder} was made from other inputs ({', '.join(different)} differ); choose a new folder")
    for draft in folder.glob(".part-*.tmp"):
        draft.unlink(missing_ok=True)
    return grid, [
        chunk for chunk in range(grid.chunks) if not _is_whole(part_path(folder, chunk), len(grid.lines(chunk)))
    ]


def _is_whole(path: Path, rows: int) -> bool:
    try:
        return bool(pl.scan_parquet(path, glob=False).select(pl.len()).collect().item() == rows)
    except (OSError, pl.exceptions.PolarsError):
        return False


def write_part(folder: Path, chunk: int, frame: pl.DataFrame) -> None:
    with whole_file(part_path(folder, chunk)) as file:
        write_parquet(frame, file)
