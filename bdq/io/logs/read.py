"""From a log to its calls: when each joined the queue, how long it waited, and what became of it.

No row is dropped in silence. Each kind that is left out is counted, and its first rows are named.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import polars as pl

from bdq.io.cells import BLANKS, Floats, Ints, Mask, names
from bdq.io.logs.blocks import Log
from bdq.io.logs.cells import Cells, Labels, Times, read_cells
from bdq.io.logs.columns import Flags, LogColumns, find_columns
from bdq.io.logs.outcomes import Outcome, letters, outcomes_of
from bdq.io.notes import Notes, listed_rows, quoted
from bdq.io.times import DAY

_NOBODY = {*map(letters, BLANKS), "noserver", "noagent", "unassigned", "unknown", "nobody"}
_OUTBOUND = {"outbound", "outgoing", "out", "internal", "saliente", "sortant", "ausgehend"}
LONGEST_MENU = 30  # seconds that a caller spends in a voice menu before the queue
_WHAT = {
    "date": "Date",
    "arrival": "Arrival",
    "queued": "Joins the queue",
    "dequeued": "Leaves the queue",
    "answer": "Answer",
    "end": "End",
    "wait": "Wait",
    "talk": "Handle time",
    "after_talk": "Added to it",
    "duration": "Duration",
    "outcome": "Outcome",
    "agent": "Agent",
    "queue": "Queue",
}


class Forms(NamedTuple):
    """Each is the keyword of `bdq.fit` that has its name."""

    answered: str | None = None
    abandoned: str | None = None
    unit: str | None = None
    decimal: str | None = None
    date_order: str | None = None


class Calls(NamedTuple):
    """Those that were offered to the queue.

    `table` has `row` (in the file), `start` (seconds on the local clock) and `answered`. If the log can tell them, it
    also has `wait`, `handle`, `agent` (a number, or null) and `queue`.
    """

    table: pl.DataFrame
    dated: bool


class _Sieve:
    def __init__(self, rows: Ints, notes: Notes) -> None:
        self.rows, self.notes, self.kept = rows, notes, np.ones(len(rows), bool)

    def drop(self, where: Mask, what: str, *, warn: bool = True) -> None:
        dropped = self.rows[where & self.kept]
        if len(dropped):
            count = "1 row" if len(dropped) == 1 else f"{len(dropped):,} rows"
            (self.notes.warn if warn else self.notes.note)(f"Left out {count} {what}: {listed_rows(dropped)}.")
        self.kept &= ~where


def _only_needed(columns: LogColumns) -> LogColumns:
    if columns.wait:
        columns = columns._replace(dequeued=[])
    if columns.talk and (columns.wait or columns.duration):
        columns = columns._replace(end=[], answer=columns.answer if not columns.outcome else [])
    if (columns.wait and (columns.talk or (columns.answer and columns.end))) or (columns.answer and columns.end):
        columns = columns._replace(duration=[])
    return columns


def _known(times: Times) -> Times:
    """Some logs write midnight, or the start of 1970, for a time that is missing."""
    is_zero = times.seconds == 0
    return times._replace(seconds=np.where(is_zero, np.nan, times.seconds)) if is_zero.mean() > 0.002 else times


def _start(cells: Cells) -> Times:
    arrival = cells.times["arrival"]
    if "queued" not in cells.times:
        return arrival
    later = _known(cells.times["queued"]).since(arrival)
    return arrival._replace(seconds=arrival.seconds + np.where(later > 0, later, 0))


def _outcomes(cells: Cells, columns: LogColumns, forms: Forms, sieve: _Sieve) -> Mask:
    """Which calls were answered. Those with an outcome that is neither are dropped."""
    if "outcome" not in cells.labels:
        signs = [_known(cells.times["answer"]).seconds > 0] if "answer" in cells.times else []
        signs += [cells.seconds[role] > 0 for role in ("talk", "duration") if role in cells.seconds]
        if not signs:
            sieve.notes.warn("No column tells the outcome, so every call is taken as answered. Give --outcome-column.")
            return np.ones(len(cells.rows), bool)
        if not signs[0].all():
            sieve.notes.warn("No column tells the outcome, so a call with no answer or talk is taken to have hung up.")
        return signs[0]

    labels, column = cells.labels["outcome"], columns.outcome[0]
    outcomes = outcomes_of(labels.texts, column, forms.answered, forms.abandoned)
    kinds = np.array(outcomes, np.int8)[labels.codes]
    unknown = [text for text, outcome in zip(labels.texts, outcomes, strict=True) if outcome == Outcome.UNKNOWN]
    if not (forms.answered and forms.abandoned) and np.mean(kinds[sieve.kept] == Outcome.UNKNOWN) > 0.2:
        raise ValueError(
            f"cannot tell what {quoted(unknown, most=8)} in the column {column.name!r} mean; "
            "list the outcomes of each kind with --answered and --abandoned"
        )
    others = [text for text, outcome in zip(labels.texts, outcomes, strict=True) if outcome == Outcome.OTHER]
    sieve.drop(kinds == Outcome.OTHER, f"whose outcome is {quoted(others, ' or ', 8)}", warn=False)
    remedy = "(--answered and --abandoned can say what it means)"
    sieve.drop(kinds == Outcome.UNKNOWN, f"whose outcome is {quoted(unknown, ' or ', 8)} {remedy}")
    return kinds == Outcome.ANSWERED


def _has_agent(agents: Labels) -> Mask:
    return agents.where([letters(text) not in _NOBODY for text in agents.texts])


def _of_asterisk(cells: Cells, answered: Mask, sieve: _Sieve) -> Mask:
    """A dialplan may answer a call before it queues. Then only an agent's channel shows that somebody took it."""
    applications = cells.labels["application"]
    queued = applications.where([text.lower() == "queue" for text in applications.texts])
    if not queued.any():
        return answered
    sieve.drop(~queued, "whose last application is not Queue", warn=False)

    taken = _has_agent(cells.labels["agent"]) if "agent" in cells.labels else np.zeros_like(queued)
    if not (taken.any() and np.any(answered & ~taken & sieve.kept)):
        return answered
    sieve.notes.warn(
        "Calls that are ANSWERED with no agent's channel are taken to have hung up. The dialplan answers before the queue, "
        "so the waits of the other calls may be counted as talk, and then the patience is too low."
    )
    return answered & taken


def _waits_and_talks(cells: Cells, start: Times, answered: Mask, notes: Notes) -> tuple[Floats | None, Floats | None]:
    since = {
        role: _known(times).since(start) for role, times in cells.times.items() if role not in ("arrival", "queued")
    }
    wait, talk, duration = (cells.seconds.get(role) for role in ("wait", "talk", "duration"))
    duration = since.get("end") if duration is None else duration

    if wait is not None:
        if len(blank := cells.rows[np.isnan(wait) & answered]):
            notes.warn(f"An answered call with no wait is taken to have had none: {listed_rows(blank)}.")
        wait = np.where(np.isnan(wait) & answered, 0, wait)
    elif "dequeued" in since:
        wait = np.where(np.isnan(since["dequeued"]), 0, since["dequeued"])
    elif "answer" in since:
        wait = np.where(answered, since["answer"], np.nan if duration is None else duration)
    elif talk is not None and duration is not None:
        wait = duration - np.where(answered, talk, 0)

    if talk is None and "answer" in since and "end" in since:
        talk = since["end"] - since["answer"]
    elif talk is None and "end" in since and wait is not None:
        talk = since["end"] - wait
    elif talk is None and duration is not None:
        notes.warn("The duration is taken as the handle time. If it includes the wait, give --talk-column.")
        talk = duration
    if talk is not None and "after_talk" in cells.seconds:
        talk = talk + np.nan_to_num(cells.seconds["after_talk"], neginf=-np.inf)
    return wait, talk


def _drop_impossible(start: Times, wait: Floats | None, talk: Floats | None, answered: Mask, sieve: _Sieve) -> None:
    sieve.drop(np.isnan(start.seconds), "with a time that cannot be read")
    if sieve.kept.any():
        low, high = np.percentile(start.seconds[sieve.kept], [5, 95], method="nearest")
        sieve.drop(
            (start.seconds < low - 1000 * DAY) | (start.seconds > high + 1000 * DAY), "that are years from the rest"
        )

    for what, seconds in ("wait", wait), ("handle time", None if talk is None else np.where(answered, talk, 0)):
        if seconds is not None:
            sieve.drop(seconds == -np.inf, f"with a {what} that cannot be read")
            sieve.drop(seconds < 0, f"with a negative {what}")
            sieve.drop(seconds > DAY, f"with a {what} of over a day")
    if talk is not None:
        sieve.drop(answered & np.isnan(talk), "of answered calls with no handle time")
    if wait is not None:
        sieve.drop(answered & np.isnan(wait), "of answered calls with no time of answer")
        if np.any(~answered & (wait > 0)):
            sieve.drop(~answered & np.isnan(wait), "of callers who hung up, with no wait")


def _never_queued(cells: Cells, wait: Floats, answered: Mask) -> Mask:
    """The hang-ups that have no time of joining the queue, in a log that gives one to other calls.

    A caller who hangs up in the menu's last second may still be stamped as joining, with a wait of 0. So those count too,
    if they are no more than one second's share of the menu's hang-ups.
    """
    at_once = ~answered & ~(wait > 0)
    if "queued" not in cells.times:
        return np.zeros_like(at_once)
    in_menu = at_once & np.isnan(_known(cells.times["queued"]).seconds)
    return at_once if in_menu.sum() >= LONGEST_MENU * np.sum(at_once & ~in_menu) else in_menu


def read_calls(log: Log, flags: Flags, forms: Forms, notes: Notes) -> Calls:
    columns = find_columns(log.sample, flags)
    if not columns.arrival:
        raise ValueError(f"found no column of arrival times among {log.sample.listed()}; name it with --time-column")
    columns = _only_needed(columns)
    notes.note(f"Read as {log.sheet.kind}, with one row for each call.")
    notes.note(
        " ".join(f"{what}: {names(getattr(columns, role))}." for role, what in _WHAT.items() if getattr(columns, role))
    )
    if unused := [column for column in log.sample.columns if not any(column in chosen for chosen in columns)]:
        notes.note(f"Not used: {names(unused, ', ')}.")

    cells = read_cells(log, columns, notes, unit=forms.unit, decimal=forms.decimal, date_order=forms.date_order)
    sieve, start = _Sieve(cells.rows, notes), _start(cells)
    if direction := cells.labels.get("direction"):
        sieve.drop(
            direction.where([letters(text) in _OUTBOUND for text in direction.texts]),
            "of calls that are not inbound",
            warn=False,
        )
    answered = _outcomes(cells, columns, forms, sieve)
    if "application" in cells.labels:
        answered = _of_asterisk(cells, answered, sieve)

    wait, talk = _waits_and_talks(cells, start, answered, notes)
    if wait is not None and np.any(~answered & (wait > 0)):
        sieve.drop(_never_queued(cells, wait, answered), "of callers who hung up before they queued", warn=False)
    elif wait is not None:
        wait = np.where(answered, wait, np.nan)
    _drop_impossible(start, wait, talk, answered, sieve)
    if not sieve.kept.any():
        raise ValueError(f"no row is a call that can be used. {' '.join(notes.sentences[1:])}")
    if log.sheet.encoding_question and "queue" in cells.labels and not "".join(cells.labels["queue"].texts).isascii():
        raise ValueError(log.sheet.encoding_question)

    table = pl.DataFrame({"row": cells.rows, "start": start.seconds, "answered": answered})
    for name, seconds in ("wait", wait), ("handle", None if talk is None else np.where(answered, talk, np.nan)):
        if seconds is not None:
            table = table.with_columns(pl.Series(name, seconds, nan_to_null=True))
    if (agents := cells.labels.get("agent")) and _has_agent(agents).any():
        table = table.with_columns(
            agent=pl.when(pl.Series(_has_agent(agents) & answered)).then(pl.Series(agents.codes))
        )
    if (queues := cells.labels.get("queue")) and len(queues.texts) > 1:
        table = table.with_columns(queue=pl.Series(queues.texts, dtype=pl.Enum(queues.texts)).gather(queues.codes))
    return Calls(table.filter(pl.Series(sieve.kept)), start.dated)
