"""All the stretches of a file as batches of days, and their results as the rows of a plan."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
import scipy

from bdq.backends.batch import Advance, Columns, Days, Floats
from bdq.backends.demand import at_factors, demand_quantile
from bdq.backends.interface import Backend
from bdq.backends.loading import load
from bdq.backends.staffing.floors import stationary_staffing
from bdq.backends.staffing.judge import Judge, has_targets_on_waits
from bdq.backends.staffing.search import staff_days
from bdq.backends.threads import side_by_side
from bdq.models.days import check_days_with_targets
from bdq.models.extras import given_extras
from bdq.models.idle_targets import warn_of_blocking
from bdq.planning.inputs import Settings
from bdq.progress import progress_bar
from bdq_kernels._common.floors import is_lossless
from bdq_kernels._common.generic import Numbers
from bdq_kernels._common.layout import CHAT
from bdq_kernels._common.records import Status
from bdq_kernels._common.targets import meets_targets, whole_people

TOL = 1e-7  # for each interval of a stretch
BRIEF_ROWS, BRIEF_LOAD = 600, 30  # a small plan has at most so many rows, each counting once more for so many Erlangs
MEASURES = ("service_level", "abandon_probability", "blocking_probability", "mean_wait", "occupancy", "status")
BAND = {"quiet_day_service_level": 0.1, "usual_day_service_level": 0.5, "busy_day_service_level": 0.9}  # quantiles
FROM_FILE = ("queue", "day", "start", "utc_offset", "calls", "aht", "patience", "shrinkage")


def by_row(rows: pl.DataFrame, name: str, otherwise: float) -> np.ndarray:
    return rows[name].to_numpy() if name in rows.columns else np.full(rows.height, otherwise)


def servers_among(agents: Floats | float, rows: pl.DataFrame, settings: Settings) -> Floats:
    """The whole servers that so many agents leave in each row, after shrinkage."""
    return np.floor(agents * (1 - by_row(rows, "shrinkage", settings.shrinkage or 0)) + 1e-9)


def queue_arguments(rows: pl.DataFrame, settings: Settings, answer_within: float) -> dict[str, Floats]:
    """Those of the steady-state models, for each row."""
    return {
        "arrival_rate": rows["calls"].to_numpy() / rows["interval"].to_numpy(),
        "service_time": rows["aht"].to_numpy(),
        "patience": by_row(rows, "patience", math.inf if settings.patience is None else settings.patience),
        "waiting_room": np.full(rows.height, settings.waiting_room),
        "answer_within": np.full(rows.height, answer_within),
    }


def _is_brief(days: Days) -> bool:
    """Whether planning these days will take less time than compiling for it would."""
    load = days.values["arrival_rate"] * days.values["service_time"]
    return "demand_cv" not in days.values and float(np.sum(1 + load / BRIEF_LOAD)) <= BRIEF_ROWS


def _steady_backend(days: Days) -> Backend:
    """The reference path is done with a little Erlang C before JAX has compiled it."""
    is_erlang_c = is_lossless(days.values).all() and "concurrency" not in days.values
    return load("reference" if is_erlang_c and _is_brief(days) else "jax")


def _band(judge: Judge, factors: Floats, servers: Floats) -> Columns:
    """The service level on days that are these multiples of the judge's."""
    days = judge.days
    many = at_factors(days.with_values(servers=servers), np.tile(factors, (days.size, 1)))
    levels = judge.at_other_demands(many, waits=False)["service_level"].reshape(days.size, len(factors), -1)
    return dict(zip(BAND, levels.transpose(1, 0, 2), strict=True))


def _plan_days(days: Days, usual: Floats, given: Floats | None, advance: Advance, settings: Settings) -> Columns:
    exhaustive = settings.shift_end == "exhaustive"
    judge = Judge.of(days, usual, TOL * max(days.solved, 10), load("jax"), exhaustive=exhaustive, brief=_is_brief(days))
    stationary, chosen = side_by_side(
        lambda: judge.delivers(usual, advance, waits=has_targets_on_waits(days)),
        lambda: (
            staff_days(judge, usual, advance, _steady_backend(days))
            if given is None
            else judge.delivers(given, advance) | {"servers": given}
        ),
    )
    if settings.demand_cv:
        planned_for = 1 if settings.confidence is None else demand_quantile(settings.demand_cv, settings.confidence)
        factors = demand_quantile(settings.demand_cv, list(BAND.values())) / planned_for
        chosen |= _band(judge, factors, chosen["servers"])
    return chosen | {
        "meets_target": meets_targets(chosen, days.values),
        "stationary_service_level": stationary["service_level"],
        "stationary_meets_target": meets_targets(stationary, days.values),
        "stationary_overtime": stationary["overtime"],
    }


def _in_batches(
    rows: Days, counts: np.ndarray, usual: Floats, given: Floats | None, advance: Advance, settings: Settings
) -> Columns:
    """`rows` has the stretches end to end, as one day, and the start of each. Those of about one length make a batch."""
    starts, octaves = np.cumsum(counts) - counts, np.log2(counts.max() / counts) // 2
    columns: Columns = {}
    for octave in np.unique(octaves):
        first, count = starts[octaves == octave, None], counts[octaves == octave, None]
        real = np.arange(count.max()) < count
        lines = first + np.minimum(np.arange(count.max()), count - 1)

        values = {name: array[0, lines] for name, array in rows.values.items()}
        values["interval"] *= real
        days = rows._replace(values=values, initial=rows.initial[octaves == octave], shape=(len(first),))
        found = _plan_days(days, usual[lines], None if given is None else given[lines], advance, settings)
        for name, field in found.items():
            columns.setdefault(name, np.empty(len(usual), field.dtype))[lines[real]] = field[real]
    return columns


def as_one_day(
    rows: pl.DataFrame, present: int, settings: Settings, answer_within: float, targets: Mapping[str, float]
) -> Days:
    if "remaining" in rows.columns:
        rows = rows.with_columns(interval="remaining")
    arguments: dict[str, Numbers] = {
        **queue_arguments(rows, settings, answer_within),
        **targets,
        **given_extras(**{name: getattr(settings, name) for name in ("demand_cv", "confidence", *CHAT)}),
        "shrinkage": by_row(rows, "shrinkage", settings.shrinkage or 0),
        "interval": rows["interval"].to_numpy(),
        "min_servers": np.maximum(servers_among(settings.min_agents, rows, settings), settings.min_servers),
    }
    return check_days_with_targets(arguments, present, "float64", settings.shift_end)


def _started(rows: Days, stretches: Sequence[pl.DataFrame], present: int) -> Days:
    """A day that was cut from a longer stretch opens with the calls that its first load keeps in progress."""
    carries_on = np.array([bool(by_row(stretch, "carries_on", False)[0]) for stretch in stretches])
    counts = np.eye(len(stretches), 1) * present
    if not carries_on.any():
        return rows._replace(initial=counts)

    firsts = np.cumsum([0, *(stretch.height for stretch in stretches[:-1])])
    busy = (rows.values["arrival_rate"] * rows.values["service_time"])[0, firsts, None] * carries_on[:, None]
    n = np.arange(max(present, busy.max() + 8 * math.sqrt(busy.max()) + 12) + 1)
    poisson = np.exp(scipy.special.xlogy(n, busy) - busy - scipy.special.gammaln(n + 1))
    return rows._replace(initial=np.where(carries_on[:, None], poisson, n == counts), counted=False)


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
    whole = as_one_day(rows, 0, settings, answer_within, targets)
    agents = rows["agents"].to_numpy() if "agents" in rows.columns else None
    given = None if agents is None else servers_among(agents, rows, settings)

    def people(servers: Floats) -> np.ndarray:
        needed = whole_people(servers, whole.values["shrinkage"][0], np, sys.float_info.epsilon)
        return np.maximum(needed, settings.min_agents).astype(np.int64)

    with progress_bar(rows.height * (3 if agents is None else 2), progress, "Planning") as advance:
        (usual,) = side_by_side(lambda: stationary_staffing(whole, _steady_backend(whole)))
        warn_of_blocking(whole.values, usual.blocking_probability)
        failures = usual.status[np.isnan(usual.servers)]
        if failures.size:
            raise ValueError(f"no staffing was found: {Status(failures[0]).explanation}")
        counts = np.array([stretch.height for stretch in stretches])
        stationary = np.maximum(usual.servers[0], whole.values["min_servers"][0])
        found = _in_batches(_started(whole, stretches, present), counts, stationary, given, advance, settings)

    columns = {
        "interval": whole.values["interval"][0],
        "stationary_servers": stationary.astype(np.int64),
        "stationary_scheduled": people(stationary),
        **{name: found[name] for name in ("stationary_service_level", "stationary_meets_target")},
        "servers": found["servers"].astype(np.int64),
        "scheduled": people(found["servers"]) if agents is None else agents,
        **{name: found[name] for name in (*MEASURES, "meets_target", "overtime", "cut_off", "stationary_overtime")},
        **{name: found[name] for name in BAND if name in found},
    }
    return rows.select(name for name in FROM_FILE if name in rows.columns).hstack(pl.DataFrame(columns))
