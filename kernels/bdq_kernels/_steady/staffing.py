"""The inverses of the steady state: the fewest servers for given traffic, and the most traffic for given servers."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from bdq_kernels._common.records import Staffing, Status, SteadyState, Traffic
from bdq_kernels._common.sizes import Model
from bdq_kernels._common.targets import Targets, unreachable, whole_people
from bdq_kernels._numerics.arrays import blank, cast, first_status, is_double, roundoff, select, zeros_of
from bdq_kernels._numerics.search import FLOOR, Bracket, Trial, search
from bdq_kernels._numerics.special import log
from bdq_kernels._steady.measures import solve
from bdq_kernels._steady.scenario import Scenario
from bdq_kernels._steady.square_root import square_root_guess

Solver = Callable[[Scenario, Array], SteadyState[Array]]
"""The steady state of the lanes that are wanted."""


def exponential_solver(model: Model, dtype: DTypeLike | None = None) -> Solver:
    return jax.jit(functools.partial(solve, model=model, dtype=dtype))


class StaffingProblem(NamedTuple):
    scenario: Scenario
    targets: Targets[Array]
    shrinkage: Array
    fractional: Array  # 0 or 1


class TrafficProblem(NamedTuple):
    scenario: Scenario
    targets: Targets[Array]


def _judge(result: SteadyState[Array], targets: Targets[Array]) -> Trial[SteadyState[Array]]:
    """Whether the targets hold, and the logarithm of the worst ratio of a measure to its limit."""
    limits = cast(targets, result.service_level.dtype)
    ceilings = (
        (result.wait_probability, limits.max_wait_probability),
        (result.blocking_probability, limits.max_blocking_probability),
        (result.abandon_probability, limits.max_abandon_probability),
        (result.mean_wait, limits.max_mean_wait),
        # 10 Erlangs on 20 servers is 50%, however the load was rounded.
        (result.occupancy, limits.max_occupancy * (1 + 8 * roundoff(result.occupancy))),
    )
    holds = (result.service_level >= limits.min_service_level) & (result.status != jnp.int8(Status.UNSTABLE))
    worst = jnp.where(limits.min_service_level > 0, (1 - result.service_level) / (1 - limits.min_service_level), 0)
    for value, limit in ceilings:
        holds = holds & (value <= limit)
        worst = jnp.fmax(worst, value / limit)

    miss = log(jnp.clip(worst, 1e-30, 1e30)).astype(targets.max_mean_wait.dtype)
    return Trial(holds=holds, miss=miss, known=~jnp.isnan(result.service_level), outcome=result)


def _without_traffic(solver: Solver, scenario: Scenario, wanted: Array) -> SteadyState[Array]:
    zeros = zeros_of(jax.eval_shape(solver, scenario, wanted))
    return dataclasses.replace(zeros, service_level=zeros.service_level + 1)


def _invert(
    solver: Solver,
    scenario_at: Callable[[Array], Scenario],
    targets: Targets[Array],
    *,
    low: Array,
    guess: Array,
    scale: Array,
    whole: Array,
    has_calls: Array,
    valid: Array,
) -> tuple[Array, SteadyState[Array]]:
    """The smallest x > low at which `scenario_at(x)` meets the targets, and its measures; 0 without calls."""
    scenario = scenario_at(jnp.ones_like(low))
    valid = valid & scenario.is_valid() & targets.is_valid()
    hopeless = has_calls & unreachable(targets, scenario.patience, scenario.waiting_room, scenario.answer_within)
    searched = valid & has_calls & ~hopeless

    idle = _without_traffic(solver, scenario, searched)
    tolerance = 1e-11 if is_double(idle.service_level) else 1e-6

    # In a finite room the share that waits first rises with the servers, as fewer calls are blocked, and then falls.
    # So the other targets are met first, and the search goes on from there only if too many wait.
    deferred = jnp.where(scenario.waiting_room < jnp.inf, jnp.inf, targets.max_wait_probability)

    def stage(number: Array, bracket: Bracket[SteadyState[Array]]) -> Bracket[SteadyState[Array]]:
        goal = targets._replace(max_wait_probability=jnp.where(number == 0, deferred, targets.max_wait_probability))
        too_many_wait = bracket.known & ~_judge(bracket.outcome, targets).holds
        active = searched & ((number == 0) | too_many_wait)
        bracket = select(active & (number > 0), bracket._replace(low=bracket.high, high=low + jnp.inf), bracket)

        def evaluate(x: Array, wanted: Array) -> Trial[SteadyState[Array]]:
            return _judge(solver(scenario_at(x), wanted), goal)

        return search(evaluate, bracket, guess=guess, scale=scale, whole=whole, tolerance=tolerance, active=active)

    start = Bracket(low=low, high=jnp.where(searched, jnp.inf, 0 * low), known=valid, outcome=idle)
    found = lax.fori_loop(0, 2, stage, start)
    status = first_status(
        (~valid, Status.INVALID),
        (hopeless, Status.UNREACHABLE),
        (~found.known, Status.NOT_CONVERGED),
        otherwise=found.outcome.status,
    )
    return blank((found.high, dataclasses.replace(found.outcome, status=status)), hopeless | ~found.known)


def _staffing(problem: StaffingProblem, servers: Array, achieved: SteadyState[Array]) -> Staffing[Array]:
    rounded = whole_people(servers, problem.shrinkage, jnp, 2 * roundoff(servers))
    scheduled = jnp.where(problem.fractional == 0, rounded, servers / (1 - problem.shrinkage))
    servers, scheduled = cast((servers, scheduled), achieved.service_level.dtype)
    return Staffing(servers=servers, scheduled=scheduled, **achieved.to_dict())


def fewest_servers(problem: StaffingProblem, solver: Solver) -> Staffing[Array]:
    scenario, whole = problem.scenario, problem.fractional == 0
    load = scenario.load
    guess = square_root_guess(scenario, problem.targets, load)
    servers, achieved = _invert(
        solver,
        lambda servers: scenario._replace(servers=servers),
        problem.targets,
        low=jnp.where(scenario.is_erlang_c, jnp.where(whole, jnp.floor(load), load), 0),
        guess=guess.servers,
        scale=guess.scale,
        whole=whole,
        has_calls=load > 0,
        valid=(problem.shrinkage >= 0) & (problem.shrinkage < 1),
    )
    return _staffing(problem, servers, achieved)


def _traffic(problem: TrafficProblem, load: Array, achieved: SteadyState[Array]) -> Traffic[Array]:
    arrival_rate, load = cast((load / problem.scenario.service_time, load), achieved.service_level.dtype)
    return Traffic(arrival_rate=arrival_rate, load=load, **achieved.to_dict())


def most_traffic(problem: TrafficProblem, solver: Solver) -> Traffic[Array]:
    """The search is over servers per Erlang, so that more is better, as in `fewest_servers`."""
    scenario, servers = problem.scenario, problem.scenario.servers
    guess = square_root_guess(scenario, problem.targets, servers)
    per_erlang, achieved = _invert(
        solver,
        lambda per_erlang: scenario._replace(arrival_rate=servers / per_erlang / scenario.service_time),
        problem.targets,
        low=scenario.is_erlang_c.astype(servers.dtype),
        guess=guess.servers / servers,
        scale=guess.scale / servers,
        whole=jnp.zeros(servers.shape, bool),
        has_calls=servers > 0,
        valid=scenario.service_time > 0,
    )
    load = jnp.where(per_erlang <= 2 * FLOOR, jnp.inf, servers / per_erlang)
    return _traffic(problem, jnp.where(servers > 0, load, per_erlang), achieved)


def _follow_root(
    solver: Solver,
    scenario_at: Callable[[Array], Scenario],
    targets: Targets[Array],
    root: Array,
    moves: Array,
    status: Array,
) -> tuple[Array, SteadyState[Array]]:
    """A root that is already known, and its measures, with the derivatives that keep the tightest target just met."""
    wanted = jnp.isfinite(root)

    def miss(x: Array) -> Array:
        return _judge(solver(scenario_at(x), wanted), targets).miss

    here, slope = jax.jvp(miss, (root,), (jnp.ones_like(root),))
    root = root - jnp.where(moves & (root > 0), (here - lax.stop_gradient(here)) / lax.stop_gradient(slope), 0)
    return root, dataclasses.replace(solver(scenario_at(root), wanted), status=status)


def staffing_near(point: StaffingProblem, solver: Solver) -> Callable[[StaffingProblem], Staffing[Array]]:
    """A function that equals `fewest_servers` at `point`, and has its derivatives there."""
    found = fewest_servers(point, solver)

    def smooth(problem: StaffingProblem) -> Staffing[Array]:
        def scenario_at(servers: Array) -> Scenario:
            return problem.scenario.off_zero()._replace(servers=servers)

        moves = problem.fractional != 0
        servers, achieved = _follow_root(solver, scenario_at, problem.targets, found.servers, moves, found.status)
        return _staffing(problem, servers, achieved)

    return smooth


def traffic_near(point: TrafficProblem, solver: Solver) -> Callable[[TrafficProblem], Traffic[Array]]:
    """Likewise for `most_traffic`."""
    found = most_traffic(point, solver)

    def smooth(problem: TrafficProblem) -> Traffic[Array]:
        def scenario_at(load: Array) -> Scenario:
            return problem.scenario.off_zero()._replace(arrival_rate=load / problem.scenario.service_time)

        load, achieved = _follow_root(solver, scenario_at, problem.targets, found.load, found.load > 0, found.status)
        return _traffic(problem, load, achieved)

    return smooth
