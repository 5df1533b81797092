"""The inverses of the steady state, by doubling and bisection."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bdq.reference._general_service import solve_general
from bdq.reference._steady import EPS, failed, solve
from bdq_kernels._records import Status
from bdq_kernels._targets import TARGETS, meets_targets, unreachable, whole_people

Result = dict[str, Any]
FLOOR = 1e-9


def _meets(result: Result, targets: dict[str, float]) -> bool:
    limits = targets | {"max_occupancy": targets["max_occupancy"] * (1 + 4 * EPS)}
    return result["status"] != Status.UNSTABLE and bool(meets_targets(result, limits))


def _smallest(holds: Callable[[float], bool], low: float, whole: bool) -> tuple[float, float]:
    """Neighbours `low` and `high` between which `holds` turns true."""
    step = 1.0
    while not holds(low + step) and step < 2**60:
        low, step = low + step, 2 * step
    high = low + step
    while high - low > (max(1, EPS * high) if whole else 1e-12 * high + FLOOR):
        middle = (low + high) // 2 if whole else (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return low, high


def _invert(
    at: Callable[[float], Result], model: dict[str, float], targets: dict[str, float], low: float, whole: bool
) -> tuple[float, Result]:
    if unreachable(targets, model["patience"], model["waiting_room"], model["answer_within"]):
        return math.nan, failed(Status.UNREACHABLE)
    # In a finite room the share that waits rises before it falls, so it is tested only once the rest are met.
    first = targets | {"max_wait_probability": math.inf} if model["waiting_room"] < math.inf else targets
    low, high = _smallest(lambda x: _meets(at(x), first), low, whole)
    if not _meets(at(high), targets):
        low, high = _smallest(lambda x: _meets(at(x), targets), high, whole)
    if not _meets(at(high), targets) or (low > 0 and at(low)["status"] == Status.NOT_CONVERGED):
        return math.nan, failed(Status.NOT_CONVERGED)
    return high, at(high)


def _must_keep_up(model: dict[str, float]) -> bool:
    return model["patience"] == model["waiting_room"] == math.inf


def fewest_servers(shrinkage: float, fractional: float, scv: float, **model: float) -> Result:
    targets = {name: model.pop(name) for name in TARGETS}
    load = model["arrival_rate"] * model["service_time"]
    if load == 0:
        return solve(servers=0, **model) | {"servers": 0, "scheduled": 0}
    low = (load if fractional else math.floor(load)) if _must_keep_up(model) else 0
    servers, achieved = _invert(
        lambda x: solve_general(servers=x, scv=scv, exact=False, **model), model, targets, low, not fractional
    )
    people = servers / (1 - shrinkage) if fractional else whole_people(servers, shrinkage, np, EPS)
    return achieved | {"servers": servers, "scheduled": people}


def most_traffic(**model: float) -> Result:
    targets = {name: model.pop(name) for name in TARGETS}
    servers, service_time = model["servers"], model["service_time"]
    if servers == 0:
        return solve(arrival_rate=0, **model) | {"arrival_rate": 0, "load": 0}

    def at(per_erlang: float) -> Result:
        return solve(arrival_rate=servers / per_erlang / service_time, **model)

    per_erlang, achieved = _invert(at, model, targets, float(_must_keep_up(model)), whole=False)
    load = math.inf if per_erlang <= 2 * FLOOR else servers / per_erlang
    return achieved | {"arrival_rate": load / service_time, "load": load}
