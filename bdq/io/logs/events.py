"""From a log with a row for each event, such as Asterisk's queue_log, to one row for each visit to a queue."""

from __future__ import annotations

import polars as pl

from bdq.io.logs.sieve import leave_out
from bdq.io.logs.words import Event, Outcome
from bdq.io.notes import Notes


def visits(events: pl.DataFrame, notes: Notes) -> pl.DataFrame:
    """`events` has `row`, `start`, `call` and `event`, and any `agent` and `queue`.

    A visit opens as the call joins a queue, or as it arrives if the log has no such event. Its wait lasts until the first
    answer or until it leaves, and its handle time from that answer to the last end.
    """
    event, time = pl.col("event"), pl.col("start")
    joins = (events["event"] == Event.JOINS).any()
    ignored = [Event.OTHER, Event.ARRIVES] if joins else [Event.OTHER]
    count, events = events.height, events.filter(~event.is_in(ignored))
    events = leave_out(events, pl.col("call").is_null(), "of events with no call's id", notes)

    # Events in one second keep their order in the file, whichever way round that runs.
    forwards = events.is_empty() or events["start"][0] <= events["start"][-1]
    events = events.sort("call", "start", "row", descending=[False, False, not forwards])
    is_first = (pl.col("call") != pl.col("call").shift()).fill_null(True)
    opens = (event == Event.JOINS) | ((event == Event.ARRIVES) & (is_first | (event.shift() != Event.ARRIVES)))

    is_answer, leaves = event == Event.ANSWERED, event >= Event.HANGS_UP
    agents = [pl.col("agent").filter(is_answer).first()] if "agent" in events.columns else []
    found = events.group_by(visit=(opens | is_first).cum_sum()).agg(
        pl.col(name for name in ("row", "start", "call", "queue") if name in events.columns).first(),
        *agents,
        opened=event.first() <= Event.JOINS,
        answer=time.filter(is_answer).first(),
        left=time.filter(leaves).first(),
        how=event.filter(leaves).first(),
        end=time.filter(leaves).last(),
    )
    notes.note(f"The {count:,} rows are events, of {found['opened'].sum():,} visits to a queue.")

    answer = pl.col("answer")
    found = leave_out(
        found.sort("row"), ~pl.col("opened"), "of calls that the log does not show joining a queue", notes, warn=False
    )
    found = leave_out(
        found, pl.col("left").is_null() & answer.is_null(), "of calls that have no answer and no end", notes
    )
    unanswered = pl.when(pl.col("how") == Event.TURNED_AWAY).then(Outcome.OTHER.value).otherwise(Outcome.HUNG_UP.value)
    found = found.with_columns(
        outcome=pl.when(answer.is_not_null()).then(Outcome.ANSWERED.value).otherwise(unanswered).cast(pl.Int8),
        wait=answer.fill_null(pl.col("left")) - time,
        handle=pl.col("end") - answer,
    )
    unknown = ["handle"] if found["handle"].is_null().all() else []
    return found.drop("visit", "opened", "answer", "left", "how", "end", *unknown)
