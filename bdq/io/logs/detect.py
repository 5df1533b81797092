"""Whether a table is a log of single calls or a table of intervals. Both readers ask here, so they cannot disagree."""

from __future__ import annotations

import numpy as np

from bdq.io.cells import Column, Table
from bdq.io.durations import rough_values
from bdq.io.headers import Measure
from bdq.io.logs.columns import arrival_first, duration_role, is_bare_date, is_moment, moment_role
from bdq.io.logs.moments import moment_form, rough_moments
from bdq.io.logs.words import has_events, has_outcomes
from bdq.io.times import DAY
from bdq.io.vocabulary import Word

_COUNTS = (Measure.OFFERED, Measure.ANSWERED, Measure.QUEUED)
_GRID = 300  # seconds; nearly all tables of intervals start their rows on whole five minutes


def is_log(table: Table, time_column: str | None, calls_column: str | None) -> bool:
    """A log has no column that counts calls. Its times fall anywhere, or its rows tell what became of one call."""
    if calls_column is not None:
        return False
    moments = [column for column in table.columns if is_moment(column)]
    starts = sorted((column for column in moments if moment_role(column) in ("arrival", "queued")), key=arrival_first)
    if time_column and (flagged := table.find(time_column)):
        starts = [flagged]

    outcomes = [column for column in table.columns if has_outcomes(column) or has_events(column)]
    is_irregular = bool(starts) and _is_irregular(starts[0])
    if any(map(_counts_calls, table.columns)):
        return is_irregular and bool(outcomes)

    has_lengths = any(
        duration_role(c) in ("wait", "talk", "duration") and not c.is_constant
        for c in table.columns
        if c not in moments
    )
    tells_outcomes = any(has_lengths or not column.is_constant for column in outcomes)
    return is_irregular or tells_outcomes or _has_stays(table) or (has_lengths and not _has_other_numbers(table))


def _counts_calls(column: Column) -> bool:
    """Whether it is named for calls, and is not a mark of 0 or 1, a serial number or a time."""
    if column.header.measure not in _COUNTS:
        return False
    if not column.is_numeric:
        return not column.sample
    values, form = rough_values(column), moment_form(column)
    is_serial = len(values) > 3 and bool(np.all(np.diff(values) == 1))
    is_mark = bool(np.isin(values[np.isfinite(values)], (0, 1)).all()) and column.header.measure is not Measure.OFFERED
    return not (is_serial and values[0] > 100) and not is_mark and not (form and form.dated and form.timed)


def _is_irregular(start: Column) -> bool:
    """Whether its times fall anywhere, rather than on a grid of intervals."""
    clocks = rough_moments(start) % DAY
    clocks = np.unique(np.round(clocks[np.isfinite(clocks)]))
    if len(clocks) < 3 or 2 * np.sum(abs((clocks + 5) % _GRID - 5) > 4) <= len(clocks):  # serial days are a little off
        return False
    steps = np.diff(clocks)
    return bool(np.ptp(steps) > 0 or steps[0] < 60) and not (
        steps.min() >= 60 and np.mean(steps == steps.min()) > 2 / 3
    )


def _has_other_numbers(table: Table) -> bool:
    """Whether some column of numbers has no role in a log, so that it could count the calls."""

    def is_explained(column: Column) -> bool:
        is_label = column.full_header.has(Word.ID, Word.PERSON, Word.CUSTOMER, Word.QUEUE)
        return is_label or is_moment(column) or is_bare_date(column) or duration_role(column) is not None

    return any(column.is_numeric and not is_explained(column) for column in table.columns)


def _has_stays(table: Table) -> bool:
    """Whether it has a time at which each one comes and another at which they go, as a hospital's list has."""
    dated = [column for column in table.columns if is_moment(column) or is_bare_date(column)]
    arrives = any(column.full_header.has(Word.ARRIVAL) for column in dated)
    return any(moment_role(column) in ("end", "answer") for column in dated) and (
        arrives or not _has_other_numbers(table)
    )
