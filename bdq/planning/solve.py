"""All the stretches of a file as batches of days, and their results as the rows of a plan."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from bdq.backends.batch import Advance, Columns, Days, Floats
from bdq.backends.loading import load
from bdq.backends.staffing.judge import Judge, has_targets_on_waits
from bdq.backends.staffing.search import TRIALS, staff_days
from bdq.backends.threads import side_by_side
from bdq.models.days import check_days_with_targets
from bdq.models.inputs import choice
from bdq.models.staffing import staff
from bdq.planning.inputs import Settings
from bdq.progress import progress_bar
from bdq_kernels._common.generic import Numbers
from bdq_kernels._common.layout import SHIFT_ENDS
from bdq_kernels._common.records import Status
from bdq_kernels._common.targets import meets_targets

TOL = 1e-7  # for each interval of a stretch
MEASURES = ("service_level", "abandon_probability", "blocking_probability", "mean_wait", "occupancy", "status")
FROM_FILE = ("queue", "day", "start", "utc_offset", "calls", "aht", "patience", "shrinkage")


def by_row(rows: pl.DataFrame, name: str, otherwise: float) -> np.ndarray:
    return rows[name].to_numpy() if name in rows.columns else np.full(rows.height, otherwise)


def queue_arguments(rows: pl.DataFrame, settings: Settings, answer_within: float) -> dict[str, Floats]:
    """Those of the steady-state models, for each row."""
    return {
        "arrival_rate": rows["calls"].to_numpy() / rows["interval"].to_numpy(),
        "service_time": rows["aht"].to_numpy(),
        "patience": by_row(rows, "patience", math.inf if settings.patience is None else settings.patience),
        "waiting_room": np.full(rows.height, settings.waiting_room),
        "answer_within": np.full(rows.height, answer_within),
    }


def _plan_days(days: Days, usual: Floats, given: Floats | None, advance: Advance, *, exhaustive: bool) -> Columns:
    judge = Judge.of(
        days,
        usual,
        TOL * max(days.solved, 10),
        load("jax"),
        exhaustive=exhaustive,
        repeats=TRIALS if given is None else 2,
    )
    stationary, chosen = side_by_side(
        lambda: judge.delivers(usual, advance, waits=has_targets_on_waits(days)),
        lambda: (
            staff_days(judge, usual, advance) if given is None else judge.delivers(given, advance) | {"servers": given}
        ),
    )
    return chosen | {
        "meets_target": meets_targets(chosen, days.values),
        "stationary_service_level": stationary["service_level"],
        "stationary_meets_target": meets_targets(stationary, days.values),
        "stationary_overtime": stationary["overtime"],
    }


def _in_batches(
    rows: Days, counts: np.ndarray, usual: Floats, given: Floats | None, advance: Advance, *, exhaustive: bool
) -> Columns:
    """`rows` has all the stretches end to end, as one day. Those of about one length are padded to make a batch."""
    starts, octaves = np.cumsum(counts) - counts, np.log2(counts.max() / counts) // 2
    columns: Columns = {}
    for octave in np.unique(octaves):
        first, count = starts[octaves == octave, None], counts[octaves == octave, None]
        real = np.arange(count.max()) < count
        lines = first + np.minimum(np.arange(count.max()), count - 1)

        values = {name: array[0, lines] for name, array in rows.values.items()}
        values["interval"] *= real
        days = rows._replace(values=values, initial=rows.initial * (first == 0), shape=(len(first),))
        found = _plan_days(days, usual[lines], None if given is None else given[lines], advance, exhaustive=exhaustive)
        for name, field in found.items():
            columns.setdefault(name, np.empty(len(usual), field.dtype))[lines[real]] = field[real]
    return columns


def plan_stretches(
    stretches: Sequence[pl.DataFrame],
    present: int,
    settings: Settings,
    answer_within: float,
    targets: Mapping[str, float],
    *,
    progress: bool | None,
) -> pl.DataFrame:
    """The first stretch opens with `present` calls, and the others with none."""
    rows = pl.concat(stretches)
    if "remaining" in rows.columns:
        rows = rows.with_columns(interval="remaining")
    shrinkage = by_row(rows, "shrinkage", settings.shrinkage or 0)
    arguments: dict[str, Numbers] = {
        **queue_arguments(rows, settings, answer_within),
        **targets,
        "shrinkage": shrinkage,
    }
    exhaustive = choice("shift_end", settings.shift_end, SHIFT_ENDS) == "exhaustive"
    whole = check_days_with_targets(arguments | {"interval": rows["interval"].to_numpy()}, present, "float64")
    agents = rows["agents"].to_numpy() if "agents" in rows.columns else None
    given = None if agents is None else np.floor(agents * (1 - shrinkage) + 1e-9)

    with progress_bar(rows.height * (3 if agents is None else 2), progress, "Planning") as advance:
        (usual,) = side_by_side(lambda: staff(**arguments))
        failures = usual.status[np.isnan(usual.servers)]
        if failures.size:
            raise ValueError(f"no staffing was found: {Status(failures[0]).explanation}")
        counts = np.array([stretch.height for stretch in stretches])
        found = _in_batches(whole, counts, usual.servers, given, advance, exhaustive=exhaustive)

    columns = {
        "interval": rows["interval"],
        "stationary_servers": usual.servers.astype(np.int64),
        "stationary_scheduled": usual.scheduled.astype(np.int64),
        **{name: found[name] for name in ("stationary_service_level", "stationary_meets_target")},
        "servers": found["servers"].astype(np.int64),
        "scheduled": found["scheduled"].astype(np.int64) if agents is None else agents,
        **{name: found[name] for name in (*MEASURES, "meets_target", "overtime", "cut_off", "stationary_overtime")},
    }
    return rows.select(name for name in FROM_FILE if name in rows.columns).hstack(pl.DataFrame(columns))
