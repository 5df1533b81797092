"""The flags that override the reader's guesses."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

if TYPE_CHECKING:
    from bdq.io.intervals.read import Intervals

_NAMES = (
    *("sheet", "time_column", "date_column", "calls_column", "aht_column", "queue_column", "agents_column"),
    *("patience_column", "shrinkage_column"),
    *("aht_unit", "date_order", "decimal", "separator", "encoding", "timezone", "repeats"),
)
_FORMS = ("sheet", "encoding", "separator", "decimal", "date_order")  # these may be meant for a second file

T = TypeVar("T")


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


Sheet = Annotated[str | None, _option("NAME", "The workbook's sheet, by name or number.")]
TimeColumn = Annotated[str | None, _option("COLUMN", "The start of each interval. A column is a name or a number.")]
DateColumn = Annotated[str | None, _option("COLUMN", "The date, if it is apart from the time; or YEAR+MONTH+DAY.")]
CallsColumn = Annotated[str | None, _option("COLUMN", "Calls offered; A+B adds two columns.")]
AhtColumn = Annotated[str | None, _option("COLUMN", "Average handle time; A+B adds two columns, A/B divides a total.")]
QueueColumn = Annotated[str | None, _option("COLUMN", "The queue's name, or none.")]
PatienceColumn = Annotated[str | None, _option("COLUMN", "Mean patience in each interval, or none.")]
ShrinkageColumn = Annotated[str | None, _option("COLUMN", "Shrinkage in each interval, or none.")]
AhtUnit = Annotated[str | None, _option("UNIT", "Of the file's handle times: s, min, ms, h, days or m:ss.")]
DateOrder = Annotated[str | None, _option("ORDER", "dmy or mdy.")]
Decimal = Annotated[str | None, _option("MARK", "The decimal mark: . or ,")]
Separator = Annotated[str | None, _option("CHARACTER", "Between the cells, or tab.")]
Encoding = Annotated[str | None, _option("NAME", "Of the text, such as cp1252.")]
Timezone = Annotated[str | None, _option("ZONE", "Such as Europe/London, to settle clock changes.")]
Repeats = Annotated[str | None, _option("sum", "Add up rows that have the same time.")]


def read(file: Path, given: Mapping[str, Any], values: dict[str, Any], *more: str) -> Intervals:
    """Read `file` under the flags in `given`. A flag for handle time, patience or shrinkage replaces the file's."""
    from bdq.io.intervals.read import read_intervals
    from bdq.io.notes import ignored

    if isinstance(values.get("interval"), list):
        raise ValueError("--interval takes one value with a file")
    columns = ("calls", *(() if "aht" in values else ("aht",)), *more)
    hints = {name: given.get(name) for name in _NAMES}

    overridden = [name for name in ("patience", "shrinkage") if name in values]
    for name in overridden:
        hints[f"{name}_column"] = "none"
    intervals = read_intervals(file, columns=columns, interval=values.pop("interval", None), **hints)

    for name in overridden:
        if ignored(name) in intervals.notes:
            intervals.notes[intervals.notes.index(ignored(name))] = f"--{name} takes the place of the file's {name}."
    return intervals


def read_beside(read: Callable[..., T], given: Mapping[str, Any]) -> T:
    """Read a second file, such as one of agents or of shifts. `read` takes keywords for the flags of a file's form.

    The second file may be in another form than the file of calls, so it gets only the flags that it asks for.
    """
    forms: dict[str, Any] = {}
    while True:
        try:
            with warnings.catch_warnings(record=True) as seen:
                result = read(**forms)
            said, error = " ".join(str(each.message) for each in seen), None
        except ValueError as raised:
            said, error = str(raised), raised

        asked = {name.replace("-", "_") for name in re.findall(r"--([a-z-]+)", said)}
        if more := {name: given[name] for name in asked.intersection(_FORMS) - forms.keys() if given.get(name)}:
            forms |= more
        elif error is None:
            for each in seen:
                warnings.warn(each.message, stacklevel=1)
            return result
        else:
            raise _with_own_remedy(error, asked)


def _with_own_remedy(error: ValueError, asked: set[str]) -> ValueError:
    """The error, with what to do in place of the flags that cannot reach a second file."""
    if not (others := sorted(asked - {*_FORMS, "agents_column", "timezone"})):
        return error
    flags = " and ".join(f"--{name.replace('_', '-')}" for name in others)
    return ValueError(
        f"{error}. But {flags} would go to the file of calls, so change this file instead: "
        "give it one row for each time, under the names start, agents and any queue"
    )
