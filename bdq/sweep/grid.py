"""A grid of scenarios, held as its axes. Any chunk of its lines can be made and solved alone."""

from __future__ import annotations

import dataclasses
import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bdq.models.catalogue import DAY_MODELS, MODELS
from bdq.models.days import DAY_RULES
from bdq.models.inputs import COUNT, REAL, ROOM, RULES, Rule, check, checked_dtype, to_floats
from bdq_kernels._common.records import Record

RESULT_NAMES = {"erlang_b": "blocking_probability", "erlang_c": "wait_probability"}  # else an array takes its model's
ALIASES = {"calls": "arrival_rate", "interval": "arrival_rate", "aht": "service_time"}
ROW, DAY = "row", "day"
CHUNK = 2**18
DAY_CHUNK = 2**13  # lines, rounded to whole scenarios
MAX_LINES = 10**10

_AXIS_RULES = {name: rule for name, rule in RULES.items() if name != "tol"} | {
    **dict.fromkeys(("x", "beta", "impatience", "value"), REAL),
    **{"initial": COUNT, "center": COUNT, "max_state": ROOM},
}


class Column(NamedTuple):
    axis: str | None  # None for a single value that all scenarios share
    values: pl.Series


@dataclasses.dataclass(frozen=True)
class Grid:
    model: str
    axes: dict[str, int]  # the last varies fastest
    columns: dict[str, Column]
    inputs: tuple[str, ...]  # the columns that feed the model; the others are labels
    parameters: tuple[str, ...]  # those of them that go to users' own rate functions
    options: dict[str, Any]
    chunk: int

    @property
    def size(self) -> int:
        return math.prod(self.axes.values())

    @property
    def chunks(self) -> int:
        return -(-self.size // self.chunk)

    def cut_by(self, chunk: int) -> Grid:
        return dataclasses.replace(self, chunk=chunk)

    def lines(self, chunk: int) -> range:
        return range(chunk * self.chunk, min((chunk + 1) * self.chunk, self.size))

    def _positions(self, chunk: int) -> dict[str, NDArray[np.intp]]:
        lines = self.lines(chunk)
        positions = np.unravel_index(np.arange(lines.start, lines.stop), tuple(self.axes.values())) if self.axes else ()
        return dict(zip(self.axes, positions, strict=True))

    def _call(self, arguments: dict[str, Any]) -> dict[str, NDArray[Any]]:
        if self.parameters:
            arguments["parameters"] = {name: arguments.pop(name) for name in self.parameters}
        result = MODELS[self.model](**arguments, **self.options)
        name = RESULT_NAMES.get(self.model, self.model.removeprefix("qed."))
        fields = result.to_dict() if isinstance(result, Record) else {name: result}
        fields.pop("distribution", None)  # a line holds single numbers
        first = [name for name in ("servers", "scheduled", "arrival_rate", "load", "service_level") if name in fields]
        return {name: np.atleast_1d(fields[name]) for name in dict.fromkeys([*first, *fields])}

    def _call_by_day(self, arguments: dict[str, Any], count: int) -> dict[str, NDArray[Any]]:
        """The rows are intervals, and a new value in their `day` column starts a new day."""
        rows = self.axes.get(ROW, 1)
        shaped = {name: np.broadcast_to(x, count).reshape(-1, rows) for name, x in arguments.items()}
        changes: Any = np.flatnonzero(np.diff(self.columns[DAY].values.rle_id())) + 1 if DAY in self.columns else []
        days = [
            self._call({name: x[:, start : start + 1 if name == "initial" else stop] for name, x in shaped.items()})
            for start, stop in itertools.pairwise([0, *changes, rows])
        ]
        return {name: np.concatenate([day[name] for day in days], axis=1).ravel() for name in days[0]}

    def _solve(self, positions: Mapping[str, NDArray[np.intp]], count: int) -> dict[str, NDArray[Any]]:
        arguments = {}
        for name in self.inputs:
            axis, values = self.columns[name]
            arguments[name] = values[0] if axis is None else values.to_numpy()[positions[axis]]
        if "calls" in arguments:
            length = arguments["interval"] if self.model in DAY_MODELS else arguments.pop("interval")
            arguments["arrival_rate"] = arguments.pop("calls") / length
        if "aht" in arguments:
            arguments["service_time"] = arguments.pop("aht")
        return self._call_by_day(arguments, count) if self.model in DAY_MODELS else self._call(arguments)

    def solve(self, chunk: int) -> dict[str, NDArray[Any]]:
        """The model's fields on one chunk."""
        return self._solve(self._positions(chunk), len(self.lines(chunk)))

    def frame(self, chunk: int) -> pl.DataFrame:
        """One chunk as a table: labels, inputs, results."""
        positions, count = self._positions(chunk), len(self.lines(chunk))
        results = pl.DataFrame(self._solve(positions, count))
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
    for name in MODELS:
        if model in (name, MODELS[name]):
            return name
    raise ValueError(f"cannot sweep {model!r}; the models are {', '.join(MODELS)}")


def _table(rows: Any) -> dict[str, pl.Series]:
    if rows is None:
        return {}
    columns = {str(name): rows[name] for name in (rows.columns if hasattr(rows, "columns") else rows)}
    table = {
        name: column.alias(name) if isinstance(column, pl.Series) else pl.Series(name, np.asarray(column))
        for name, column in columns.items()
    }
    lengths = {name: len(column) for name, column in table.items()}
    if len(set(lengths.values())) != 1:
        raise ValueError(f"rows needs columns of one length; got {lengths}")
    return {name: pl.Series(name, c.to_list()) if c.dtype == pl.Object else c for name, c in table.items()}


def _check_names(model: str, names: set[str], aliases: Mapping[str, str]) -> None:
    if "interval" in aliases and ("calls" in names) != ("interval" in names):
        raise ValueError("calls and interval go together: the arrival rate is calls / interval")
    for alias, name in aliases.items():
        if alias in names and name in names:
            raise ValueError(f"give {alias} or {name}, not both")
    try:
        inspect.signature(MODELS[model]).bind(**{aliases.get(name, name): None for name in names})
    except TypeError as error:
        raise ValueError(f"{model}: {error}") from None


def _column(name: str, value: Any, axis: str | None, rule: Rule, on_invalid: str) -> Column:
    values = to_floats(name, value)
    if values.ndim > 1:
        raise ValueError(f"{name} must be one value or a flat list; got the shape {values.shape}")
    if values.size == 0:
        raise ValueError(f"the axis {name} is empty")
    check({name: values}, on_invalid, {name: rule})
    return Column(axis if values.ndim else None, pl.Series(name, np.atleast_1d(values)))


def make_grid(model: str | Callable[..., Any] | None, rows: Any, arguments: Mapping[str, Any]) -> Grid:
    """Check a sweep's arguments, all of them before any work is done, and lay out its grid."""
    table = _table(rows)
    arguments = {name: value for name, value in arguments.items() if value is not None}
    parameters = dict(arguments.pop("parameters", {}))
    twice = [name for name in table if name in arguments]
    if twice:
        raise ValueError(f"{twice[0]} is both an argument and a column of rows")
    model = _model_name(model, {*table, *arguments})
    by_day = model in DAY_MODELS
    aliases = {alias: name for alias, name in ALIASES.items() if not (by_day and alias == "interval")}
    rules = _AXIS_RULES | (DAY_RULES if by_day else {}) | dict.fromkeys(parameters, REAL)
    accepted = inspect.signature(MODELS[model]).parameters
    fed = [name for name in table if name in rules and aliases.get(name, name) in accepted]
    _check_names(model, {*fed, *arguments}, aliases)

    options = {name: value for name, value in arguments.items() if name not in rules}
    if "dtype" in options:
        options["dtype"] = checked_dtype(options["dtype"])
    # A parameter that names a column of rows, as in parameters={"wear": "wear"}, takes its values from there.
    from_rows = {name: table[value] for name, value in parameters.items() if isinstance(value, str) and value in table}
    from_rows |= {name: table[name] for name in fed}
    inputs = from_rows | {
        name: x for name, x in (arguments | parameters).items() if name in rules and name not in from_rows
    }
    columns = {name: Column(ROW, values) for name, values in table.items()} | {
        name: _column(name, x, ROW if name in from_rows else name, rules[name], options.get("on_invalid", "raise"))
        for name, x in inputs.items()
    }
    axes = {axis: len(values) for axis, values in columns.values() if axis is not None}
    chunk = CHUNK
    if by_day and table:
        axes[ROW] = axes.pop(ROW)  # fastest, so that a chunk holds whole days
        chunk = max(DAY_CHUNK // axes[ROW], 1) * axes[ROW]
    grid = Grid(model, axes, columns, tuple(inputs), tuple(parameters), options, chunk)
    if not 0 < grid.size <= MAX_LINES:
        raise ValueError(
            f"the grid has {grid.size:,} scenarios and the limit is {MAX_LINES:,}; use coarser steps, or split it"
        )
    return grid
