"""Which of a log's columns hold what. A column gets a role if its name says so and its cells fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bdq.io.cells import Column, Table, names
from bdq.io.durations import rough_values
from bdq.io.headers import Measure, folded, tokens
from bdq.io.logs.moments import is_counted, is_date, read_moments
from bdq.io.logs.outcomes import Outcome, is_flag, outcome_of
from bdq.io.vocabulary import Word

_QUEUE = {"q", "queue", "queued", "enqueue", "enqueued", "enterqueue", "cola", "fila", "warteschlange"}
_SERVICE = {"ser", "service", "svc", "talk", "conversation", "interaction"}
_ANSWER = {"answer", "answered", "connect", "connected", "pickup", "accepted", "respuesta", "angenommen"}
_ARRIVAL = {
    "arrival",
    "arrive",
    "arrived",
    "entry",
    "offered",
    "received",
    "created",
    "initiation",
    "calldate",
    "llegada",
}
_END = {
    "exit",
    "ended",
    "disconnect",
    "disconnected",
    "hangup",
    "released",
    "completed",
    "left",
    "abandoned",
    "abandon",
}
_OUTSIDE = {"vru", "ivr", "wrap", "wrapup", "acw"}  # neither the wait nor the talk
_AGENT = {"agent", "server", "operator", "user", "answeredby", "dstchannel"}


class Flags(NamedTuple):
    """Each is the keyword of `bdq.fit` that has its name."""

    time_column: str | None = None
    date_column: str | None = None
    answer_column: str | None = None
    end_column: str | None = None
    wait_column: str | None = None
    talk_column: str | None = None
    outcome_column: str | None = None
    agent_column: str | None = None
    queue_column: str | None = None


class LogColumns(NamedTuple):
    """Each role has its columns, or none. Only waits and handle times can have several, which are added up."""

    date: list[Column]
    arrival: list[Column]
    queued: list[Column]  # when it joined the queue, if that is later
    dequeued: list[Column]
    answer: list[Column]
    end: list[Column]
    wait: list[Column]
    talk: list[Column]
    after_talk: list[Column]  # hold and wrap-up
    duration: list[Column]  # of the wait and the talk together
    outcome: list[Column]
    agent: list[Column]
    queue: list[Column]
    direction: list[Column]
    application: list[Column]  # Asterisk's


def _words(column: Column) -> set[str]:
    parts = [folded(token) for token in tokens(column.name)]
    return {*parts, "".join(parts)}


def _is_end(column: Column) -> bool:
    return bool(_words(column) & _END) or (column.header.has(Word.END) and "to" not in _words(column))


def _is_duration(column: Column) -> bool:
    """By its name, as 0:03:20 could be a time of day too."""
    words, header = _words(column), column.header
    if header.has(Word.START) or (_is_end(column) and "to" not in words) or words & {"at", "timestamp", "entry"}:
        return False
    timed = header.has(Word.TIME, Word.DURATION) or header.unit is not None
    named = header.has(Word.WAIT, Word.TALK, Word.WRAP, Word.HOLD, Word.HANDLE, Word.AHT, Word.DURATION)
    return named or "billsec" in words or (timed and bool(words & (_QUEUE | _SERVICE | _OUTSIDE | {"to"})))


def _clocks(column: Column) -> np.ndarray:
    return read_moments(column, counted=is_counted(column)).seconds


def _is_moment(column: Column) -> bool:
    if not column.sample or column.header.has(Word.ID):
        return False
    if is_counted(column):
        named = column.header.has(Word.TIME, Word.DATE, Word.START, Word.END)
        return named or bool(_words(column) & (_ARRIVAL | _ANSWER | _END | _QUEUE))
    if 2 * np.isfinite(_clocks(column)).sum() <= np.sum(~column.blank):
        return False
    return is_date(column.sample[0]) or not _is_duration(column)


def _is_date(column: Column) -> bool:
    """With no time of day. Bare numbers are dates only on the word of their header."""
    if column.is_numeric and not column.header.has(Word.DATE, Word.DAY):
        return False
    return 2 * sum(map(is_date, column.sample)) > len(column.sample) and not np.nansum(_clocks(column))


def _moment_role(column: Column) -> str | None:
    words = _words(column)
    if _is_end(column):
        return None if words & _OUTSIDE else "dequeued" if words & _QUEUE else "end"
    if words & _ANSWER or words & (_SERVICE - {"interaction", "conversation"}):
        return "answer"
    if words & _QUEUE:
        return "queued"
    return None if column.header.has(Word.WRAP, Word.HOLD) else "arrival"


def _duration_role(column: Column) -> str | None:
    words, header = _words(column), column.header
    if not column.sample or 2 * np.isfinite(rough_values(column)).sum() <= np.sum(~column.blank):
        return None
    if header.has(Word.ID, Word.COUNT, Word.PERCENT) or words & {"vru", "ivr", "position"}:
        return None
    timed = header.has(Word.TIME, Word.DURATION) or header.unit is not None
    if header.has(Word.WAIT) or (timed and words & (_QUEUE | _ANSWER | {"abandon"})):
        return "wait"
    if header.measure is Measure.HANDLE_TIME and "billsec" not in words:
        return "handle"
    if header.measure is Measure.TALK or "billsec" in words or words == {"service"} or (timed and words & _SERVICE):
        return "talk"
    if header.measure in (Measure.HOLD, Measure.WRAP):
        return "after_talk"
    return "duration" if header.has(Word.DURATION) else None


def _is_outcome(column: Column) -> bool:
    if is_flag(column):
        return True
    known = sum(outcome_of(cell) in (Outcome.ANSWERED, Outcome.HUNG_UP) for cell in column.sample)
    return 2 * known > len(column.sample) and len(set(column.sample)) < 40


def _label_role(column: Column) -> str | None:
    words, header = _words(column), column.header
    if _is_outcome(column) and not (words & _AGENT and not header.has(Word.OUTCOME)):
        return "outcome"
    if header.has(Word.OUTCOME):
        return "unknown outcome"
    if (words & _AGENT or header.has(Word.PERSON)) and not header.has(Word.COUNT, Word.GROUP, Word.QUEUE, Word.TIME):
        return "agent"
    if header.has(Word.QUEUE) and not header.has(Word.OTHER, Word.TIME, Word.COUNT) and "position" not in words:
        return "queue"
    return {"direction": "direction", "lastapp": "application"}.get(
        folded(column.name).removeprefix("call").strip(" _")
    )


def _only(columns: list[Column], what: str, flag: str) -> list[Column]:
    """Several will do if no row fills two of them, as with the times to answer and to abandon."""
    if len(columns) > 1 and np.any(np.sum([rough_values(column) > 0 for column in columns], axis=0) > 1):
        raise ValueError(f"the {what} could be {names(columns, ' or ')}; say which with {flag} (A+B adds two columns)")
    return columns


def _arrival_first(column: Column) -> tuple[bool, ...]:
    named = column.header.has(Word.START) or bool(_words(column) & _ARRIVAL)
    return column.is_constant, not named, not column.header.has(Word.TIME, Word.DATE)


def find_columns(table: Table, flags: Flags) -> LogColumns:
    given = {name: table.flagged(value, f"--{name.replace('_', '-')}") for name, value in flags._asdict().items()}
    found: dict[str | None, list[Column]] = {}
    for column in table.columns:
        if any(column in columns for columns in given.values()):
            continue
        if _is_date(column):
            role: str | None = "date"
        else:
            role = _moment_role(column) if _is_moment(column) else _duration_role(column) or _label_role(column)
        found.setdefault(role, []).append(column)

    def chosen(flag: str, *roles: str) -> list[Column]:
        if getattr(flags, flag) is not None:
            return given[flag]
        return next((found[role] for role in roles if role in found), [])

    arrival = sorted(chosen("time_column", "arrival", "queued"), key=_arrival_first)[:1]
    wait, talk = chosen("wait_column", "wait"), chosen("talk_column", "handle", "talk")
    is_whole = flags.talk_column is not None or "handle" in found
    return LogColumns(
        date=chosen("date_column", "date")[:1],
        arrival=arrival,
        queued=[] if flags.time_column else [column for column in found.get("queued", []) if column not in arrival][:1],
        dequeued=found.get("dequeued", [])[:1],
        answer=chosen("answer_column", "answer")[:1],
        end=chosen("end_column", "end")[-1:],
        wait=wait if flags.wait_column else _only(wait, "wait", "--wait-column"),
        talk=talk if flags.talk_column else _only(talk, "talk time", "--talk-column"),
        after_talk=[] if is_whole else found.get("after_talk", []),
        duration=found.get("duration", [])[:1],
        outcome=sorted(
            chosen("outcome_column", "outcome", "unknown outcome"), key=lambda c: not c.header.has(Word.OUTCOME)
        )[:1],
        agent=chosen("agent_column", "agent")[:1],
        queue=chosen("queue_column", "queue")[:1],
        direction=found.get("direction", [])[:1],
        application=found.get("application", [])[:1],
    )


def looks_like_log(table: Table) -> bool:
    """Rather than a table of intervals: its times fall anywhere, or it has an outcome for each row and no counts."""
    moments = [
        column for column in table.columns if _is_moment(column) and _moment_role(column) in ("arrival", "queued")
    ]
    if not moments:
        return False
    clocks = _clocks(min(moments, key=_arrival_first))
    clocks = np.unique(clocks[np.isfinite(clocks)])
    steps = np.diff(clocks)
    if len(clocks) > 2 and 2 * np.sum(clocks % 300 != 0) > len(clocks) and (np.ptp(steps) > 0 or steps[0] < 60):
        return (
            3 * np.unique(steps, return_counts=True)[1].max() < 2 * len(steps)
            or np.median(steps) < 60
            or not _has_counts(table)
        )
    return any(map(_is_outcome, table.columns)) and not _has_counts(table)


def _has_counts(table: Table) -> bool:
    counts = (Measure.OFFERED, Measure.ANSWERED, Measure.QUEUED)
    return any(c.header.measure in counts and c.is_numeric and np.nanmax(rough_values(c)) > 1 for c in table.columns)
