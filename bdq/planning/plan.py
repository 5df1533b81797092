"""A plan for every interval of a file, beside the one that interval-by-interval staffing would give."""

from __future__ import annotations

import datetime as dt
import math
import os
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bdq.backends.loading import load
from bdq.backends.threads import in_threads
from bdq.models.day_staffing import staff_transient
from bdq.models.inputs import COUNT, POSITIVE, check
from bdq.models.staffing import staff
from bdq.models.transient import transient
from bdq.planning.stretches import from_now, stretches
from bdq.progress import progress_bar
from bdq.tables.read import Intervals, read_intervals
from bdq_kernels._common.records import Status
from bdq_kernels._common.targets import fill_targets, meets_targets

MEASURES = ("service_level", "abandon_probability", "blocking_probability", "mean_wait", "occupancy", "status")
LABELS = ("queue", "day", "start", "utc_offset")
Source = str | os.PathLike[str] | Intervals


class Plan(NamedTuple):
    """One row for each interval, and what was read and assumed. docs/command-line.md describes the columns."""

    table: pl.DataFrame
    notes: list[str]
    targets: dict[str, float]
    answer_within: float
    judged: bool  # whether `servers` is a given schedule

    @property
    def headline(self) -> list[str]:
        """The agent-hours of each staffing, and how often it misses a target."""

        def line(name: str, prefix: str) -> str:
            hours = (self.table[f"{prefix}scheduled"] * self.table["interval"]).sum() / 3600
            missed, count = (~self.table[f"{prefix}meets_target"]).sum(), self.table.height
            misses = f"{missed:,} of {count:,} intervals ({missed / count:.1%})"
            return f"{name}: {hours:,.1f} agent-hours; misses the target in {misses}."

        return [
            line("Stationary staffing", "stationary_"),
            line("Given schedule" if self.judged else "Recommended", ""),
        ]


def _with_agents(table: pl.DataFrame, schedule: Intervals) -> pl.DataFrame:
    keys = [name for name in ("queue", "day") if name in table.columns and name in schedule.table.columns]
    if "queue" in table.columns and "queue" not in keys:
        raise ValueError("the calls are for several queues and the agents are not; choose one with --queue")
    daily = schedule.table["start"].dtype == pl.Time  # one schedule for every day
    moment = pl.col("start").cast(pl.Time).cast(pl.Int64) / 1e9 if daily else pl.col("start").cast(pl.Int64) / 1e6
    if not daily and table["start"].dtype == pl.Time:
        raise ValueError("the agents have dates and the calls do not")
    agents = schedule.table.select(*keys, "agents", until=moment + pl.col("interval"), moment=moment).sort("moment")
    joined = table.with_row_index().with_columns(moment=moment).sort("moment")
    joined = joined.join_asof(agents, on="moment", by=keys or None, check_sortedness=False).sort("index")
    lacking = joined.filter(~(pl.col("moment") + pl.col("interval") <= pl.col("until")).fill_null(False))
    if lacking.height:
        raise ValueError(f"the agents file has no row that covers the interval at {lacking['start'][0]}")
    return joined.drop("index", "moment", "until")


def _plan_stretch(
    rows: pl.DataFrame, initial: int, queue: dict[str, Any], goal: dict[str, Any], shift_end: str
) -> pl.DataFrame:
    length = rows["remaining" if "remaining" in rows.columns else "interval"].to_numpy()
    queue = queue | {"arrival_rate": rows["calls"].to_numpy() / length, "service_time": rows["aht"].to_numpy()}
    day = queue | {"interval": length, "initial": initial, "shift_end": shift_end}
    usual = staff(**queue, **goal)
    failures = usual.status[np.isnan(usual.servers)]
    if failures.size:
        raise ValueError(f"no staffing was found: {Status(failures[0]).explanation}")
    delivered = transient(**day, servers=usual.servers).to_dict()
    if "agents" in rows.columns:
        servers = np.floor(rows["agents"].to_numpy() * (1 - goal["shrinkage"]) + 1e-9)
        chosen = transient(**day, servers=servers).to_dict() | {
            "servers": servers,
            "scheduled": rows["agents"].to_numpy(),
        }
    else:
        chosen = staff_transient(**day, **goal).to_dict()
        chosen["scheduled"] = chosen["scheduled"].astype(np.int64)
    columns = {
        "interval": length,
        "stationary_servers": usual.servers.astype(np.int64),
        "stationary_scheduled": usual.scheduled.astype(np.int64),
        "stationary_service_level": delivered["service_level"],
        "stationary_meets_target": meets_targets(delivered, goal),
        "servers": chosen["servers"].astype(np.int64),
        "scheduled": chosen["scheduled"],
        **{name: chosen[name] for name in MEASURES},
        "meets_target": meets_targets(chosen, goal),
    }
    return rows.select(*(name for name in LABELS if name in rows.columns), "calls", "aht").hstack(pl.DataFrame(columns))


def plan(
    source: Source,
    *,
    aht: float | None = None,
    answer_within: float = 0,
    patience: float = math.inf,
    waiting_room: float = math.inf,
    shrinkage: float = 0,
    shift_end: str = "preemptive",
    queue: str | None = None,
    gaps: str = "auto",
    agents: Source | None = None,
    now: str | dt.datetime | dt.time | None = None,
    in_system: int | None = None,
    volume_factor: float = 1,
    aht_factor: float = 1,
    progress: bool | None = None,
    **targets: float,
) -> Plan:
    """`bdq plan` in Python: staff every interval of a file under the time-varying model. Times are in seconds.

    Args:
        source: a path, or what `read_intervals` returned. If it was read with agents, their schedule is judged.
        aht: a handle time for all intervals, in place of the file's.
        queue: plan only this one.
        gaps: how to take times with no row: "auto", "closed", "missing" or "zero".
        agents: a separate schedule to judge. It counts people scheduled, so `shrinkage` is taken off it.
        now, in_system: re-plan from this time, with this many calls waiting or being served.
        volume_factor, aht_factor: multiply the calls and the handle times.
        **targets: `staff`'s, such as `min_service_level=0.8`.
    """
    fill_targets(targets)
    factors = {"volume_factor": volume_factor, "aht_factor": aht_factor, "aht": 1 if aht is None else aht}
    check(factors | {"in_system": in_system or 0}, rules=dict.fromkeys(factors, POSITIVE) | {"in_system": COUNT})
    if (now is None) != (in_system is None):
        raise ValueError("a re-plan needs both the time (--from) and the calls now in the system (--in-system)")
    if not isinstance(source, Intervals):
        source = read_intervals(source, columns=("calls", "aht") if aht is None else ("calls",))
    table, notes = source.table, list(source.notes)
    if aht is not None:
        table = table.with_columns(aht=pl.lit(float(aht)))
    if "aht" not in table.columns:
        raise ValueError("the file has no handle times; give one with --aht, or name their column with --aht-column")
    names = table["queue"].unique(maintain_order=True).to_list() if "queue" in table.columns else []
    if queue is not None and queue not in names:
        raise ValueError(
            f"--queue {queue!r} is not one of the file's queues: {', '.join(map(repr, names[:20])) or 'it has one'}"
        )
    if agents is not None:
        schedule = agents if isinstance(agents, Intervals) else read_intervals(agents, columns=("agents",))
        notes += [f"Agents file: {note}" for note in schedule.notes]
    if queue is not None:
        table, names = table.filter(queue=queue), [queue]
    if agents is not None:
        alone = queue is not None and "queue" not in schedule.table.columns
        table = _with_agents(table.drop("agents", *["queue"] * alone, strict=False), schedule)
    if "agents" in table.columns and (table["agents"] * (1 - shrinkage) % 1 > 1e-9).any():
        notes.append("Agents less shrinkage are rounded down to whole servers.")
    table = table.with_columns(pl.col("calls") * volume_factor, pl.col("aht") * aht_factor)
    if now is not None:
        if len(names) > 1:
            raise ValueError("a re-plan is for one queue; choose it with --queue")
        table = from_now(table, now)
        notes.append(f"Planned from {now}, with {in_system:,.0f} calls in the system.")

    parts = stretches(table, gaps, notes)
    model = {"patience": patience, "waiting_room": waiting_room, "answer_within": answer_within}
    with progress_bar(table.height, progress, "Intervals") as advance:

        def one(index: int) -> pl.DataFrame:
            initial = int(in_system or 0) if index == 0 else 0
            planned = _plan_stretch(parts[index], initial, model, targets | {"shrinkage": shrinkage}, shift_end)
            advance(planned.height)
            return planned

        planned = pl.concat(in_threads(one, range(len(parts)), load("jax").workers()))
    for code, count in planned.filter(pl.col("status") != 0)["status"].value_counts().iter_rows():
        notes.append(f"{count:,} intervals are {Status(code).name}: {Status(code).explanation}.")
    return Plan(planned, notes, dict(targets), answer_within, "agents" in table.columns)
