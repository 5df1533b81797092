"""A plan for every interval of a file, beside the one that interval-by-interval staffing would give."""

from __future__ import annotations

import datetime as dt
import math
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bdq.backends.loading import load
from bdq.backends.threads import in_threads
from bdq.cautions import WARNING, already_cautioned, caution
from bdq.forks import about_to_use
from bdq.models.day_staffing import staff_transient
from bdq.models.idle_targets import IDLE_TARGET, warn_of_idle_targets
from bdq.models.inputs import COUNT, POSITIVE, Rule, check
from bdq.models.staffing import staff
from bdq.models.transient import transient
from bdq.planning.inputs import Settings, Source, assumptions, read_agents, read_calls, with_agents, with_settings
from bdq.planning.stretches import from_now, queues, stretches
from bdq.progress import progress_bar
from bdq_kernels._common.records import Status
from bdq_kernels._common.targets import fill_targets, meets_targets

MEASURES = ("service_level", "abandon_probability", "blocking_probability", "mean_wait", "occupancy", "status")
FROM_FILE = ("queue", "day", "start", "utc_offset", "calls", "aht", "patience", "shrinkage")


class _Default(float):
    """A default that gives way to a column of the file, as the same number given by the caller does not."""

    def __repr__(self) -> str:
        return f"{self:g}"


_ENDLESS, _NONE = _Default(math.inf), _Default(0)


class Plan(NamedTuple):
    """One row for each interval, and what was read and assumed. docs/command-line.md describes the columns."""

    table: pl.DataFrame
    notes: list[str]
    targets: dict[str, float]
    answer_within: float
    judged: bool  # whether `servers` is a given schedule

    @property
    def warnings(self) -> list[str]:
        """The notes that say what could make the plan wrong."""
        return [note for note in self.notes if note.startswith(WARNING)]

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


def _by_row(rows: pl.DataFrame, name: str, otherwise: float) -> np.ndarray:
    return rows[name].to_numpy() if name in rows.columns else np.full(rows.height, otherwise)


def _queue(rows: pl.DataFrame, settings: Settings, answer_within: float) -> dict[str, Any]:
    """The arguments of the steady-state models."""
    return {
        "arrival_rate": rows["calls"].to_numpy() / rows["interval"].to_numpy(),
        "service_time": rows["aht"].to_numpy(),
        "patience": _by_row(rows, "patience", math.inf if settings.patience is None else settings.patience),
        "waiting_room": settings.waiting_room,
        "answer_within": answer_within,
    }


def _plan_stretch(
    rows: pl.DataFrame, initial: int, settings: Settings, answer_within: float, targets: dict[str, float]
) -> pl.DataFrame:
    if "remaining" in rows.columns:
        rows = rows.with_columns(interval="remaining")
    length, queue = rows["interval"].to_numpy(), _queue(rows, settings, answer_within)
    goal: dict[str, Any] = targets | {"shrinkage": _by_row(rows, "shrinkage", settings.shrinkage or 0)}
    day = queue | {"interval": length, "initial": initial, "shift_end": settings.shift_end}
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
    return rows.select(name for name in FROM_FILE if name in rows.columns).hstack(pl.DataFrame(columns))


def _number(name: str, value: object, rule: Rule | None = None) -> float:
    checked = check({name: value}, rules={name: rule} if rule else None).values[name]
    if checked.ndim:
        raise ValueError(f"{name} must be a single number; values by interval belong in a column of the table")
    return float(checked)


def _one_queue(table: pl.DataFrame, queue: str) -> pl.DataFrame:
    names = table["queue"].unique(maintain_order=True).to_list() if "queue" in table.columns else []
    same = [name for name in names if unicodedata.normalize("NFKC", name) == unicodedata.normalize("NFKC", queue)]
    if not same:
        listed = ", ".join(map(repr, names[:20])) or "it has one"
        raise ValueError(f"--queue {queue!r} is not one of the file's queues: {listed}")
    return table.filter(queue=same[0])


def _status_warnings(planned: pl.DataFrame) -> list[str]:
    counts = planned.filter(pl.col("status") != 0)["status"].value_counts()
    return [
        f"{count:,} intervals are {Status(code).name}: {Status(code).explanation}." for code, count in counts.rows()
    ]


def plan(
    source: Source,
    *,
    aht: float | None = None,
    answer_within: float = 0,
    patience: float = _ENDLESS,
    waiting_room: float = math.inf,
    shrinkage: float = _NONE,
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
    """`bdq plan` in Python: staff every interval of a file under the time-varying model. Times are seconds or timedeltas.

    Args:
        source: a path, a pandas or Polars frame, or what `read_intervals` returned. If it was read with agents, their
            schedule is judged.
        aht, patience, shrinkage: one value for all intervals, in place of any column of the file.
        queue: plan only this one.
        gaps: how to take times with no row: "auto", "closed", "missing" or "zero".
        agents: a separate schedule to judge. It counts people scheduled, so `shrinkage` is taken off it.
        now, in_system: re-plan from this time, with this many calls waiting or being served.
        volume_factor, aht_factor: multiply the calls and the handle times.
        **targets: `staff`'s, such as `min_service_level=0.8`.
    """
    about_to_use("Polars")
    fill_targets(targets)
    targets = {name: _number(name, limit) for name, limit in targets.items() if limit is not None}
    answer_within = _number("answer_within", answer_within)
    settings = Settings(
        aht=None if aht is None else _number("aht", aht, POSITIVE),
        patience=None if patience is _ENDLESS else _number("patience", patience),
        shrinkage=None if shrinkage is _NONE else _number("shrinkage", shrinkage),
        waiting_room=_number("waiting_room", waiting_room),
        volume_factor=_number("volume_factor", volume_factor, POSITIVE),
        aht_factor=_number("aht_factor", aht_factor, POSITIVE),
        shift_end=shift_end,
    )
    present = int(_number("in_system", in_system or 0, COUNT))
    if (now is None) != (in_system is None):
        raise ValueError("a re-plan needs both the time (--from) and the calls now in the system (--in-system)")

    intervals = read_calls(source, settings)
    table, notes = with_settings(intervals.table, settings), list(intervals.notes)
    if queue is not None:
        table = _one_queue(table, queue)
    if agents is not None:
        schedule = read_agents(agents)
        table = with_agents(table, schedule.table)
        notes += schedule.notes
    if "agents" in table.columns:
        serving = table["agents"].to_numpy() * (1 - _by_row(table, "shrinkage", settings.shrinkage or 0))
        if np.any(serving % 1 > 1e-9):
            notes.append("Agents less shrinkage are rounded down to whole servers.")
    if now is not None:
        if len(queues(table)) > 1:
            raise ValueError("a re-plan is for one queue; choose it with --queue")
        table = from_now(table, now)
        notes.append(f"Planned from {now}, with {present:,} calls in the system.")
    warn_of_idle_targets(_queue(table, settings, answer_within) | targets)

    parts = stretches(table, gaps, notes)
    notes += assumptions(table, settings)
    with progress_bar(table.height, progress, "Intervals") as advance:

        def one(index: int) -> pl.DataFrame:
            with already_cautioned(about=IDLE_TARGET):
                planned = _plan_stretch(parts[index], 0 if index else present, settings, answer_within, targets)
            advance(planned.height)
            return planned

        planned = pl.concat(in_threads(one, range(len(parts)), load("jax").workers()))

    for warning in _status_warnings(planned):
        caution(warning)
        notes.append(WARNING + warning)
    return Plan(
        table=planned, notes=notes, targets=targets, answer_within=answer_within, judged="agents" in table.columns
    )
