"""A plan's inputs, from what really happened."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping

import numpy as np
import polars as pl

from bdq.cautions import WARNING, caution
from bdq.fitting import of_log
from bdq.fitting.availability import Availability
from bdq.fitting.calls import Estimate
from bdq.fitting.demand import Demand, demand
from bdq.fitting.intervals import count_calls, gathered, with_start, with_usual_handle_times
from bdq.fitting.of_history import read_history
from bdq.fitting.of_log import cannot_tell
from bdq.fitting.record import ESTIMATES, Fit
from bdq.forks import about_to_use
from bdq.logs.blocks import open_log
from bdq.logs.columns import Flags, looks_like_log
from bdq.logs.read import Calls, Forms, read_calls
from bdq.models.inputs import choice, single_number
from bdq.planning.stretches import one_queue
from bdq.tables.durations import UNITS
from bdq.tables.frames import Frame, is_frame
from bdq.tables.notes import Notes
from bdq.tables.times import DAY

_NEEDS_A_LOG = "that needs a log with one row for each call"


def _record(
    table: pl.DataFrame,
    estimates: Mapping[str, Estimate],
    agents: Availability,
    days: Demand,
    notes: Notes,
    answer_within: float,
    survival: pl.DataFrame | None = None,
) -> Fit:
    found = dict(estimates)
    for name, (estimate, basis, _), verb in (
        ("availability", agents, "reproduces the"),
        ("demand_cv", days, "is against"),
    ):
        if estimate is None:
            cannot_tell(notes, name if name == "demand_cv" else f"the {name}", basis)
        else:
            found[name] = estimate
            notes.note(f"The {name} {verb} {basis}.")
    if agents.estimate and agents.estimate.value > 1:
        notes.note("An availability above 1 means that the queue did better than the model, so no shrinkage follows.")

    service_time, scv, patience, demand_cv, availability = (found[x].value if x in found else None for x in ESTIMATES)
    return Fit(
        table=table,
        service_time=service_time,
        scv=scv,
        patience=patience,
        demand_cv=demand_cv,
        availability=availability,
        standard_errors={name: found[name].standard_error for name in ESTIMATES if name in found},
        notes=notes.sentences,
        answer_within=answer_within,
        survival=survival,
        comparison=agents.comparison,
        days=days.days,
    )


def _demand(table: pl.DataFrame, notes: Notes, *, dated: bool, from_log: bool) -> Demand:
    return demand(table, notes, from_log=from_log) if dated else Demand(None, "it has no dates")


def _fit_calls(read: Calls, queue: str | None, interval: float, answer_within: float, notes: Notes) -> Fit:
    calls = read.table if queue is None else one_queue(read.table, queue).drop("queue")
    if "queue" in calls.columns and calls["queue"].n_unique() == 1:
        calls = calls.drop("queue")
    table = count_calls(calls, interval, answer_within)
    notes.note(f"{calls.height:,} calls were offered, and {table['abandoned'].sum():,} of them hung up.")
    if "queue" in calls.columns:
        of_log.note_each_queue(calls, notes)

    patience, survival = of_log.patience(calls, notes)
    estimates = of_log.handle_times(calls, notes) | patience
    table = with_usual_handle_times(table, notes) if "service_time" in estimates else table.drop("aht", strict=False)
    agents = of_log.of_agents(calls, table, estimates, interval, answer_within)
    days = _demand(table, notes, dated=read.dated, from_log=True)
    table = with_start(table, dated=read.dated).with_columns(interval=interval)
    return _record(table, estimates, agents, days, notes, answer_within, survival)


def _mean_handle_time(table: pl.DataFrame) -> Estimate:
    """Its error is from how much the intervals differ."""
    calls, aht = table["calls"].to_numpy(), table["aht"].to_numpy()
    mean, count = float(np.average(aht, weights=calls)), np.count_nonzero(calls)
    spread = math.sqrt(np.sum((calls * (aht - mean)) ** 2)) / calls.sum()
    return Estimate(mean, spread * math.sqrt(count / (count - 1)) if count > 1 else math.inf)


def _fit_history(table: pl.DataFrame, queue: str | None, interval: float, answer_within: float, notes: Notes) -> Fit:
    dated = table["start"].dtype != pl.Time
    table = gathered(table if queue is None else one_queue(table, queue).drop("queue"), interval, notes)
    estimates = {}
    if "aht" in table.columns and table["calls"].sum():
        estimates["service_time"] = _mean_handle_time(table)
    else:
        cannot_tell(notes, "the handle time", "it has no such column (see --aht-column)")
    cannot_tell(notes, "the scv or the patience", _NEEDS_A_LOG)

    days = _demand(table, notes, dated=dated, from_log=False)
    written = with_start(table.drop("forecast", strict=False), dated=dated)
    return _record(written, estimates, Availability(None, _NEEDS_A_LOG), days, notes, answer_within)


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
        result = _fit_calls(calls, queue, interval, answer_within, notes)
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
        result = _fit_history(history, queue, interval, answer_within, notes)

    for warning in result.warnings:
        caution(warning.removeprefix(WARNING))
    return result
