"""All that a log of calls can tell."""

from __future__ import annotations

import numpy as np
import polars as pl

from bdq.fitting import calls as of_calls
from bdq.fitting.availability import Availability, availability
from bdq.fitting.calls import Estimate
from bdq.fitting.intervals import count_calls
from bdq.io.notes import Notes

SHARED = 1.1  # the agents seen by queue, over those seen in all, from which the queues count as one team


def cannot_tell(notes: Notes, what: str, why: str) -> None:
    notes.note(f"The file cannot tell {what}: {why}.")


def handle_times(calls: pl.DataFrame, notes: Notes) -> dict[str, Estimate]:
    seconds = calls["handle"].drop_nulls().to_numpy() if "handle" in calls.columns else np.zeros(0)
    if not seconds.any():
        cannot_tell(notes, "the handle time", "no answered call has a talk time (see --talk-column)")
        return {}
    estimates = {"service_time": of_calls.handle_time(seconds)}
    return estimates | {"scv": of_calls.scv(seconds)} if len(seconds) > 1 else estimates


def patience(calls: pl.DataFrame, notes: Notes) -> tuple[dict[str, Estimate], pl.DataFrame | None]:
    """And the Kaplan–Meier curve."""
    hung_up = ~calls["answered"].to_numpy()
    waits = calls["wait"].to_numpy() if "wait" in calls.columns else np.zeros(len(hung_up))
    if not hung_up.any():
        cannot_tell(notes, "the patience", "nobody hung up")
    elif not np.all(waits[hung_up] > 0):
        cannot_tell(notes, "the patience", "it has no waits of callers who hung up (see --wait-column)")
    else:
        return {"patience": of_calls.patience(waits, hung_up)}, of_calls.kaplan_meier(waits, hung_up)
    return {}, None


def of_agents(
    calls: pl.DataFrame, table: pl.DataFrame, estimates: dict[str, Estimate], interval: float, answer_within: float
) -> Availability:
    if "agents" not in table.columns:
        return Availability(None, "it does not say which agent took each call (see --agent-column)")
    if "service_level" not in table.columns or "service_time" not in estimates:
        return Availability(None, "that needs waits and handle times")

    time = pl.lit(estimates["service_time"].value)
    if "queue" in table.columns:
        pooled = count_calls(calls.drop("queue"), interval, answer_within)
        if table["agents"].to_numpy().sum() > SHARED * pooled["agents"].to_numpy().sum():
            table = pooled
        else:
            handled = pl.col("calls") - pl.col("abandoned")
            time = ((pl.col("aht") * handled).sum() / handled.sum()).over("queue").fill_nan(time)

    staffed = table.with_columns(time=time, interval=interval).filter(pl.col("calls") > 0, pl.col("agents") > 0)
    mean = estimates["patience"].value if "patience" in estimates else None
    return availability(staffed, staffed["time"].to_numpy(), mean, answer_within)


def note_each_queue(calls: pl.DataFrame, notes: Notes, most: int = 20) -> None:
    parts = calls.partition_by("queue", as_dict=True) if calls["queue"].n_unique() <= most else {}
    notes.note("The estimates are over all the queues; --queue fits one.")
    for (name,), part in sorted(parts.items()):
        found = handle_times(part, Notes()) | patience(part, Notes())[0]
        labels = {"service_time": "handle time", "patience": "patience"}
        said = "".join(f", {label} {found[key].value:,.0f} s" for key, label in labels.items() if key in found)
        notes.note(f"Queue {name!r}: {part.height:,} calls{said}.")
