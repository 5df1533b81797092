"""The inverses of the steady state, by doubling and bisection."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from bdq.reference._general_service.two_moment import solve_general
from bdq.reference._numerics import EPS
from bdq.reference._steady.measures import Scenario, failed, solve
from bdq_kernels._common.records import Staffing, Status, SteadyState, Traffic
from bdq_kernels._common.targets import Targets, meets_targets, unreachable, whole_people

FLOOR = 1e-9


def _meets(result: SteadyState[float], targets: Targets[float]) -> bool:
    limits = targets._replace(max_occupancy=targets.max_occupancy * (1 + 4 * EPS))
    return result.status != Status.UNSTABLE and bool(meets_targets(result.to_dict(), limits._asdict()))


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
    at: Callable[[float], SteadyState[float]], scenario: Scenario, targets: Targets[float], low: float, whole: bool
) -> tuple[float, SteadyState[float]]:
    if unreachable(targets, scenario.patience, scenario.waiting_room, scenario.answer_within):
        return math.nan, failed(Status.UNREACHABLE)

    # In a finite room the share that waits rises before it falls, so it is tested only once the rest are met.
    first = targets._replace(max_wait_probability=math.inf) if scenario.waiting_room < math.inf else targets
    low, high = _smallest(lambda x: _meets(at(x), first), low, whole)
    if not _meets(at(high), targets):
        low, high = _smallest(lambda x: _meets(at(x), targets), high, whole)

    if not _meets(at(high), targets) or (low > 0 and at(low).status == Status.NOT_CONVERGED):
        return math.nan, failed(Status.NOT_CONVERGED)
    return high, at(high)


def fewest_servers(
    scenario: Scenario, targets: Targets[float], *, scv: float, shrinkage: float, fractional: bool
) -> Staffing[float]:
    if scenario.load == 0:
        return Staffing(servers=0, scheduled=0, **solve(scenario).to_dict())

    def at(servers: float) -> SteadyState[float]:
        return solve_general(scenario._replace(servers=servers), scv)

    unstable_at = scenario.load if fractional else math.floor(scenario.load)
    servers, achieved = _invert(at, scenario, targets, unstable_at if scenario.is_erlang_c else 0, not fractional)
    people = servers / (1 - shrinkage) if fractional else whole_people(servers, shrinkage, np, EPS)
    return Staffing(servers=servers, scheduled=people, **achieved.to_dict())


def most_traffic(scenario: Scenario, targets: Targets[float]) -> Traffic[float]:
    if scenario.servers == 0:
        return Traffic(arrival_rate=0, load=0, **solve(scenario).to_dict())

    def at(per_erlang: float) -> SteadyState[float]:
        return solve(scenario._replace(arrival_rate=scenario.servers / per_erlang / scenario.service_time))

    per_erlang, achieved = _invert(at, scenario, targets, float(scenario.is_erlang_c), whole=False)
    load = math.inf if per_erlang <= 2 * FLOOR else scenario.servers / per_erlang
    return Traffic(arrival_rate=load / scenario.service_time, load=load, **achieved.to_dict())
