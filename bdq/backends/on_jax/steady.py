"""The steady state, its inverses and its many-server limits, in tiles."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping

import numpy as np
from jax import Array

from bdq.backends.batch import EXTRAS, Batch, Columns, Floats, by_group, narrowed
from bdq.backends.on_jax.general_service import fft_kernel, fft_sizes
from bdq.backends.on_jax.tiles import VALUE, Kernel, Tile, run
from bdq_kernels import qed
from bdq_kernels._common.records import Periods, Record, Staffing, Status, SteadyState, Traffic
from bdq_kernels._common.sizes import Model
from bdq_kernels._common.targets import split_targets
from bdq_kernels._general_service.two_moment import solve_general
from bdq_kernels._numerics.arrays import cast
from bdq_kernels._steady.erlang import erlang as erlang_kernel
from bdq_kernels._steady.scenario import Scenario
from bdq_kernels._steady.solvers import exponential_solver, steady
from bdq_kernels._steady.staffing import (
    StaffingProblem,
    TrafficProblem,
    exponential_staffing,
    fewest_servers,
    most_traffic,
)


def _walk_length(values: Mapping[str, Floats]) -> Floats:
    """Roughly how many queue lengths the kernel sums: the n at which their weights have fallen by e^-23."""
    patience, room = values["patience"], values["waiting_room"]
    load = _load(values)
    spare = np.maximum(values.get("servers", load) - load, 0)
    width = 46 * load / (spare + np.sqrt(spare * spare + 46 * load * values["service_time"] / patience))
    return np.where(room < math.inf, np.minimum(room, 4 * width), np.where(patience < math.inf, width, 0))


def _load(values: Mapping[str, Floats]) -> Floats:
    """Roughly. The panels of an uncertain demand, and the walk over chats, both grow with it."""
    return values["arrival_rate"] * values["service_time"] if "arrival_rate" in values else values["servers"]


def _run_alike(function: Callable[[Tile, np.dtype, Model], Record], batch: Batch) -> Columns:
    """The walk is compiled only if some element needs it."""
    model = Model.of(batch.values["patience"], batch.values["waiting_room"])
    walking = model._replace(closed_form=False)
    if "demand_cv" in batch.values:  # its far nodes often need the walk
        return run(
            Kernel(function, lanes=128, tiles=64, settings=(walking if model.limited else model,), work=_load), batch
        )

    def walk(part: Batch) -> Columns:
        return run(Kernel(function, lanes=256, tiles=64, settings=(walking,), work=_walk_length), part)

    if model.limited:
        return walk(batch)
    kernel = Kernel(function, lanes=1024, tiles=32, settings=(model._replace(walks=False),))
    columns = run(kernel._replace(lanes=512, work=_load) if batch.values.keys() & EXTRAS.keys() else kernel, batch)
    return batch.with_some_redone(columns, np.flatnonzero(columns["status"] == np.int8(Status.NOT_CONVERGED)), walk)


def _run_queues(function: Callable[[Tile, np.dtype, Model], Record], batch: Batch) -> Columns:
    """Each element on the smallest kernel that has all the parts of its model."""
    values = batch.values
    parts = {
        (): values["waiting_room"] < math.inf,
        ("concurrency", "slowdown"): values.get("concurrency", 1) > 1,
        ("redial",): values.get("redial", 0) > 0,
        ("demand_cv",): values.get("demand_cv", 0) > 0,
    }

    def run_group(key: int, group: Batch) -> Columns:
        absent = [name for bit, names in enumerate(parts) for name in names if not key >> bit & 1]
        return _run_alike(function, group.without(*absent))

    return by_group(
        run_group, np.asarray(sum(present * np.int8(1 << bit) for bit, present in enumerate(parts.values()))), batch
    )


def _erlang_tile(tile: Tile, dtype: np.dtype, queueing: bool) -> Array:
    return erlang_kernel(tile["servers"], tile["load"], queueing=queueing, dtype=dtype)


def erlang(batch: Batch, *, queueing: bool) -> np.ndarray:
    return run(Kernel(_erlang_tile, lanes=512, tiles=64, settings=(queueing,)), batch)[VALUE]


def _steady_tile(tile: Tile, dtype: np.dtype, model: Model) -> SteadyState[Array]:
    return steady(Scenario(**tile), model, dtype)


def steady_state(batch: Batch) -> SteadyState[np.ndarray]:
    return SteadyState(**_run_queues(_steady_tile, batch))


def _settling_close_calls(solve: Callable[[Batch], Columns], batch: Batch) -> Columns:
    """An inverse that float32 cannot decide is found again in float64, and rounded."""
    columns = solve(batch)
    if batch.dtype != "float32":
        return columns

    def in_float64(part: Batch) -> Columns:
        return narrowed(solve(part._replace(dtype="float64")))

    undecided = (columns["status"] == np.int8(Status.IMPRECISE)) | (columns["status"] == np.int8(Status.NOT_CONVERGED))
    return batch.with_some_redone(columns, np.flatnonzero(undecided), in_float64)


def _staffing_problem(tile: Tile) -> StaffingProblem:
    model, targets = split_targets(tile)
    shrinkage, fractional = model.pop("shrinkage"), model.pop("fractional")
    return StaffingProblem(scenario=Scenario.of(**model), targets=targets, shrinkage=shrinkage, fractional=fractional)


def _staff_tile(tile: Tile, dtype: np.dtype, model: Model) -> Staffing[Array]:
    return exponential_staffing(_staffing_problem(tile), model, dtype)


def _general_staff_tile(tile: Tile, dtype: np.dtype, size: int) -> Staffing[Array]:
    solver = functools.partial(solve_general, scv=tile.pop("scv"), size=size, dtype=dtype)
    return fewest_servers(_staffing_problem(tile), solver)


def _most_servers_tried(values: Mapping[str, Floats]) -> Floats:
    load = values["arrival_rate"] * values["service_time"]
    return np.maximum(load + 9 * np.sqrt(load) + 20, 1.1 * load / np.maximum(values["max_occupancy"], 1e-9) + 2)


def staff(batch: Batch) -> Staffing[np.ndarray]:
    def run_group(size: int, group: Batch) -> Columns:
        if size:
            return run(fft_kernel(_general_staff_tile, size), group.without(*EXTRAS))
        return _run_queues(_staff_tile, group.without("scv"))

    def solve(part: Batch) -> Columns:
        scv = part.values["scv"]
        if np.all(scv == 1):
            return run_group(0, part)
        return by_group(run_group, fft_sizes(_most_servers_tried(part.values), scv), part)

    return Staffing(**_settling_close_calls(solve, batch))


def _traffic_tile(tile: Tile, dtype: np.dtype, model: Model) -> Traffic[Array]:
    arguments, targets = split_targets(tile)
    problem = TrafficProblem(scenario=Scenario.of(**arguments), targets=targets)
    return most_traffic(problem, exponential_solver(model, dtype), limited=model.limited)


def max_traffic(batch: Batch) -> Traffic[np.ndarray]:
    return Traffic(**_settling_close_calls(functools.partial(_run_queues, _traffic_tile), batch))


def _qed_tile(tile: Tile, dtype: np.dtype, name: str) -> Array | Periods[Array]:
    return getattr(qed, name)(**cast(tile, dtype))


def limit(batch: Batch, name: str) -> np.ndarray:
    return run(Kernel(_qed_tile, lanes=256, tiles=16, settings=(name,)), batch)[VALUE]


def periods(batch: Batch) -> Periods[np.ndarray]:
    return Periods(**run(Kernel(_qed_tile, lanes=256, tiles=16, settings=("periods",)), batch))
