"""The flags that override the reader's guesses."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from bdq.io.intervals.read import Intervals

_NAMES = (
    *("sheet", "time_column", "date_column", "calls_column", "aht_column", "queue_column", "agents_column"),
    *("patience_column", "shrinkage_column"),
    *("aht_unit", "date_order", "decimal", "separator", "encoding", "timezone", "repeats"),
)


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
