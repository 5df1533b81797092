"""A plan's inputs, from what really happened."""

from __future__ import annotations

import os

from bdq.cautions import WARNING, caution
from bdq.fitting.estimates import fit_calls, fit_history
from bdq.fitting.of_history import read_history
from bdq.fitting.record import Fit
from bdq.forks import about_to_use
from bdq.io.durations import UNITS
from bdq.io.frames import Frame, is_frame
from bdq.io.logs.blocks import open_log
from bdq.io.logs.columns import Flags, looks_like_log
from bdq.io.logs.read import Forms, read_calls
from bdq.io.notes import Notes
from bdq.io.times import DAY
from bdq.models.inputs import choice, single_number


def fit(
    source: str | os.PathLike[str] | Frame,
    *,
    interval: float = 1800,
    answer_within: float = 20,
    queue: str | None = None,
    time_column: str | None = None,
    date_column: str | None = None,
    answer_column: str | None = None,
    end_column: str | None = None,
    wait_column: str | None = None,
    talk_column: str | None = None,
    outcome_column: str | None = None,
    agent_column: str | None = None,
    queue_column: str | None = None,
    answered: str | None = None,
    abandoned: str | None = None,
    calls_column: str | None = None,
    aht_column: str | None = None,
    forecast_column: str | None = None,
    unit: str | None = None,
    sheet: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
) -> Fit:
    """A plan's inputs, from a log with one row for each call or from a history of intervals. Times are in seconds.

    The result has the `table` by interval, and `service_time`, `scv`, `patience`, `demand_cv` and `availability` with their
    `standard_errors`. What the file cannot tell is None. docs/fitting.md has the methods.

    Args:
        source: a path, or a pandas or Polars frame.
        interval: the length of the table's intervals. It must divide a day.
        answer_within: the threshold of the table's service level.
        queue: fit only this one.
        answered, abandoned: a log's words for those outcomes, between commas.
        unit: of durations that are bare numbers: "s", "min" or "ms".

    The rest are the command's flags of the same names, for where a column is not found by itself.

    >>> import bdq, polars as pl
    >>> log = pl.DataFrame({"arrival": ["09:01:10", "09:04:31", "09:40:02"], "wait": [10, 50, 30], "talk": [100, 0, 200],
    ...                     "outcome": ["answered", "abandoned", "answered"]})
    >>> found = bdq.fit(log)
    >>> found.service_time, found.patience, found.table["calls"].to_list()
    (150.0, 90.0, [2, 1])
    """
    if not isinstance(source, str | os.PathLike) and not is_frame(source):
        raise TypeError(f"fit takes a path, or a pandas or Polars DataFrame; got {type(source).__name__}")
    interval, answer_within = single_number("interval", interval), single_number("answer_within", answer_within)
    if interval < 60 or interval % 1 or DAY % interval:
        raise ValueError(f"the interval must be a minute or more, and divide a day; got {interval:g} s")
    for flag, value, options in (
        ("--unit", unit, tuple(UNITS)),
        ("--date-order", date_order, ("dmy", "mdy")),
        ("--decimal", decimal, (".", ",")),
    ):
        if value is not None:
            choice(flag, value, options)
    about_to_use("Polars")

    notes = Notes()
    of_calls = answer_column, end_column, wait_column, talk_column, outcome_column, agent_column
    flags = Flags(time_column, date_column, *of_calls, queue_column)
    is_log, is_history = any((*of_calls, answered, abandoned)), any((calls_column, aht_column, forecast_column))
    if is_log and is_history:
        raise ValueError("--calls-column, --aht-column and --forecast-column are for intervals, and not for a log")
    try:
        log = open_log(source, sheet, encoding, separator)
        calls = None
        if is_log or (not is_history and looks_like_log(log.sample)):
            calls = read_calls(log, flags, Forms(answered, abandoned, unit, decimal, date_order), notes)
    except ValueError as error:
        raise ValueError(f"{'the frame' if is_frame(source) else source}: {error}") from None

    if calls is not None:
        result = fit_calls(calls, queue, interval, answer_within, notes)
    else:
        columns = {"time_column": time_column, "date_column": date_column, "queue_column": queue_column}
        columns |= {"calls_column": calls_column, "aht_column": aht_column, "aht_unit": unit}
        forms = {
            "sheet": sheet,
            "date_order": date_order,
            "decimal": decimal,
            "separator": separator,
            "encoding": encoding,
        }
        history = read_history(source, log.sample, forecast_column, columns | forms, notes)
        result = fit_history(history, queue, interval, answer_within, notes)

    for warning in result.warnings:
        caution(warning.removeprefix(WARNING))
    return result
