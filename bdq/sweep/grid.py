"""A grid of scenarios, held as its axes. Any run of its lines can be made and solved alone."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bdq.models.general_service import mgc, wait_percentile
from bdq.models.inputs import RULES, check, settings, to_floats
from bdq.models.staffing import max_traffic, staff
from bdq.models.steady import erlang_b, erlang_c, steady_state

MODELS: dict[str, Callable[..., Any]] = {
    model.__name__: model for model in (erlang_b, erlang_c, steady_state, staff, max_traffic, mgc, wait_percentile)
}
RESULT_NAMES = {
    "erlang_b": "blocking_probability",
    "erlang_c": "wait_probability",
    "wait_percentile": "wait_percentile",
}  # of models that return an array
ALIASES = {"calls": "arrival_rate", "interval": "arrival_rate", "aht": "service_time"}
ROW = "row"
CHUNK = 2**18
MAX_LINES = 10**10


class Column(NamedTuple):
    axis: str | None  # None for a single value that all scenarios share
    values: pl.Series


@dataclass(frozen=True)
class Grid:
    model: str
    axes: dict[str, int]  # the last varies fastest
    columns: dict[str, Column]
    inputs: tuple[str, ...]  # the columns that feed the model; the others are labels
    options: dict[str, Any]

    @property
    def size(self) -> int:
        return math.prod(self.axes.values())

    @property
    def chunks(self) -> int:
        return -(-self.size // CHUNK)

    def lines(self, chunk: int) -> range:
        return range(chunk * CHUNK, min((chunk + 1) * CHUNK, self.size))

    def _positions(self, chunk: int) -> dict[str, NDArray[np.intp]]:
        lines = self.lines(chunk)
        positions = np.unravel_index(np.arange(lines.start, lines.stop), tuple(self.axes.values())) if self.axes else ()
        return dict(zip(self.axes, positions, strict=True))

    def _solve(self, positions: Mapping[str, NDArray[np.intp]]) -> dict[str, NDArray[Any]]:
        arguments = {}
        for name in self.inputs:
            axis, values = self.columns[name]
            arguments[name] = values[0] if axis is None else values.to_numpy()[positions[axis]]
        if "calls" in arguments:
            arguments["arrival_rate"] = arguments.pop("calls") / arguments.pop("interval")
        if "aht" in arguments:
            arguments["service_time"] = arguments.pop("aht")
        result = MODELS[self.model](**arguments, **self.options)
        fields = {RESULT_NAMES[self.model]: result} if self.model in RESULT_NAMES else result.to_dict()
        first = [name for name in ("servers", "scheduled", "arrival_rate", "load", "service_level") if name in fields]
        return {name: np.atleast_1d(fields[name]) for name in dict.fromkeys([*first, *fields])}

    def solve(self, chunk: int) -> dict[str, NDArray[Any]]:
        """The model's fields on one chunk."""
        return self._solve(self._positions(chunk))

    def frame(self, chunk: int) -> pl.DataFrame:
        """One chunk as a table: labels, inputs, results."""
        positions, count = self._positions(chunk), len(self.lines(chunk))
        results = pl.DataFrame(self._solve(positions))
        if "scheduled" in results.columns and not self.options.get("fractional"):
            results = results.with_columns(pl.col("servers", "scheduled").cast(pl.Int64, strict=False))
        known = [
            values.new_from_index(0, count) if axis is None else values.gather(positions[axis])
            for name, (axis, values) in self.columns.items()
            if name not in results.columns
        ]
        return pl.DataFrame([*known, *results])


def _model_name(model: str | Callable[..., Any] | None, names: set[str]) -> str:
    if model is None:
        return "staff" if "servers" not in names else "mgc" if "scv" in names else "steady_state"
    name = model if isinstance(model, str) else getattr(model, "__name__", repr(model))
    if name not in MODELS:
        raise ValueError(f"cannot sweep {name!r}; the models are {', '.join(MODELS)}")
    return name


def _table(rows: Any) -> dict[str, pl.Series]:
    if rows is None:
        return {}
    names = rows.columns if hasattr(rows, "columns") else list(rows)
    columns = {name: rows[name] for name in names}
    table = {
        str(name): column.alias(name) if isinstance(column, pl.Series) else pl.Series(str(name), np.asarray(column))
        for name, column in columns.items()
    }
    lengths = {name: len(column) for name, column in table.items()}
    if len(set(lengths.values())) != 1:
        raise ValueError(f"rows needs columns of one length; got {lengths}")
    return {name: pl.Series(name, c.to_list()) if c.dtype == pl.Object else c for name, c in table.items()}


def _check_names(model: str, names: set[str]) -> None:
    if ("calls" in names) != ("interval" in names):
        raise ValueError("calls and interval go together: the arrival rate is calls / interval")
    for alias, name in ALIASES.items():
        if alias in names and name in names:
            raise ValueError(f"give {alias} or {name}, not both")
    try:
        inspect.signature(MODELS[model]).bind(**{ALIASES.get(name, name): None for name in names})
    except TypeError as error:
        raise ValueError(f"{model}: {error}") from None


def make_grid(model: str | Callable[..., Any] | None, rows: Any, arguments: Mapping[str, Any]) -> Grid:
    """Check a sweep's arguments, all of them before any work is done, and lay out its grid."""
    table = _table(rows)
    arguments = {name: value for name, value in arguments.items() if value is not None}
    for name in table.keys() & arguments.keys():
        raise ValueError(f"{name} is both an argument and a column of rows")
    model = _model_name(model, {*table, *arguments})
    parameters = inspect.signature(MODELS[model]).parameters
    fed = [name for name in table if name in RULES and ALIASES.get(name, name) in parameters]
    _check_names(model, {*fed, *arguments})

    options = {name: value for name, value in arguments.items() if name not in RULES}
    if "dtype" in options:
        options["dtype"], _ = settings(options["dtype"], "jax")
    axes = {ROW: len(next(iter(table.values())))} if table else {}
    columns = {name: Column(ROW, values) for name, values in table.items()}
    for name in (*fed, *(name for name in arguments if name in RULES)):
        values = to_floats(name, table[name] if name in table else arguments[name])
        if values.ndim > 1:
            raise ValueError(f"{name} must be one value or a flat list; got the shape {values.shape}")
        check({name: values}, options.get("on_invalid", "raise"))
        axis = ROW if name in table else name if values.ndim else None
        if axis is not None:
            axes[axis] = len(values)
        columns[name] = Column(axis, pl.Series(name, np.atleast_1d(values)))
    for name, length in axes.items():
        if length == 0:
            raise ValueError(f"the axis {name} is empty")
    grid = Grid(model, axes, columns, tuple(name for name in columns if name in fed or name not in table), options)
    if grid.size > MAX_LINES:
        raise ValueError(f"the grid has {grid.size:,} scenarios and the limit is {MAX_LINES:,}; use coarser steps")
    return grid
