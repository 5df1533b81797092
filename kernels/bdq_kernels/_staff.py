"""The inverses of the steady state: the fewest servers for given traffic, and the most traffic for given servers."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from bdq_kernels._arrays import blank, broadcast, first_status, is_double, roundoff, select
from bdq_kernels._derivatives import elementwise
from bdq_kernels._general_service import DEFAULT_MAX_SERVERS, solve_general
from bdq_kernels._records import Staffing, Status, SteadyState, Traffic
from bdq_kernels._search import FLOOR, Bracket, Trial, search
from bdq_kernels._sizes import Model, fft_size
from bdq_kernels._special import log
from bdq_kernels._steady import Scenario, solve
from bdq_kernels._targets import definition_code, fill_targets, unreachable, whole_people

Solver = Callable[[Scenario, Array], SteadyState[Array]]


class Targets(NamedTuple):
    """A target that is not asked for is 0 for the service level and infinite for the rest."""

    min_service_level: Array
    max_wait_probability: Array
    max_blocking_probability: Array
    max_abandon_probability: Array
    max_mean_wait: Array
    max_occupancy: Array

    def is_valid(self) -> Array:
        return functools.reduce(jnp.logical_and, [target >= 0 for target in self], self.min_service_level <= 1)


def _judge(result: SteadyState[Array], targets: Targets) -> Trial:
    dtype = result.service_level.dtype
    limits = [target.astype(dtype) for target in targets]
    # 10 Erlangs on 20 servers is 50%, however the load was rounded.
    limits[-1] = limits[-1] * (1 + 8 * roundoff(result.occupancy))
    values = (
        result.wait_probability,
        result.blocking_probability,
        result.abandon_probability,
        result.mean_wait,
        result.occupancy,
    )
    holds = (result.service_level >= limits[0]) & (result.status != jnp.int8(Status.UNSTABLE))
    worst = jnp.where(limits[0] > 0, (1 - result.service_level) / (1 - limits[0]), 0)
    for value, limit in zip(values, limits[1:], strict=True):
        holds = holds & (value <= limit)
        worst = jnp.fmax(worst, value / limit)
    miss = log(jnp.clip(worst, 1e-30, 1e30)).astype(targets.max_mean_wait.dtype)
    return Trial(holds, miss, ~jnp.isnan(result.service_level), result)


def _invert(
    solver: Solver,
    place: Callable[[Array], Scenario],
    targets: Targets,
    *,
    low: Array,
    guess: Array,
    scale: Array,
    whole: Array,
    calls: Array,
    valid: Array,
) -> tuple[Array, SteadyState[Array]]:
    """The smallest x > low at which the scenario `place(x)` meets the targets, and its measures; 0 without `calls`."""
    scenario = place(jnp.ones_like(low))
    valid = valid & scenario.is_valid() & targets.is_valid()
    hopeless = calls & unreachable(targets._asdict(), scenario.patience, scenario.waiting_room, scenario.answer_within)
    searched = valid & calls & ~hopeless
    shapes = jax.eval_shape(solver, scenario, searched)
    quiet = jax.tree.map(lambda field: jnp.zeros(field.shape, field.dtype), shapes)
    quiet = dataclasses.replace(quiet, service_level=quiet.service_level + 1)
    tolerance = 1e-11 if is_double(quiet.service_level) else 1e-6

    # In a finite room the share that waits first rises with the servers, as fewer calls are blocked, and then falls.
    # So the other targets are met first, and the search goes on from there only if too many wait.
    deferred = jnp.where(scenario.waiting_room < jnp.inf, jnp.inf, targets.max_wait_probability)

    def stage(number: Array, bracket: Bracket) -> Bracket:
        goal = targets._replace(max_wait_probability=jnp.where(number == 0, deferred, targets.max_wait_probability))
        again = bracket.known & ~_judge(bracket.outcome, targets).holds
        active = searched & ((number == 0) | again)
        bracket = select(active & (number > 0), bracket._replace(low=bracket.high, high=low + jnp.inf), bracket)

        def evaluate(x: Array, wanted: Array) -> Trial:
            return _judge(solver(place(x), wanted), goal)

        return search(evaluate, bracket, guess=guess, scale=scale, whole=whole, tolerance=tolerance, active=active)

    found = lax.fori_loop(0, 2, stage, Bracket(low, jnp.where(searched, jnp.inf, 0 * low), valid, quiet))
    status = first_status(
        (~valid, Status.INVALID),
        (hopeless, Status.UNREACHABLE),
        (~found.known, Status.NOT_CONVERGED),
        (valid, found.outcome.status),
    )
    return blank((found.high, dataclasses.replace(found.outcome, status=status)), hopeless | ~found.known)


def _square_root_guess(scenario: Scenario, targets: Targets, load: Array) -> tuple[Array, Array]:
    """Servers by the square-root rule, and the servers that cut the worst miss by a factor of e."""
    root, t = jnp.sqrt(load), jnp.minimum(scenario.answer_within / scenario.service_time, 1e6)

    def safety(allowed: Array, decay: Array | float) -> Array:
        # The Halfin–Whitt function is close to exp(−1.25 β − 0.25 β²).
        need, slope = -log(jnp.clip(allowed, 1e-30, 1)), 1.25 + decay
        return 2 * need / (slope + jnp.sqrt(slope * slope + need))

    losses = jnp.minimum(targets.max_blocking_probability, targets.max_abandon_probability)
    waits = jnp.minimum(targets.max_wait_probability, targets.max_mean_wait / scenario.service_time * (1 + root))
    others = jnp.minimum(waits, 2 * losses * (1 + root))
    beta = jnp.maximum(safety(1 - targets.min_service_level, root * t), safety(others, 0.0))
    # Where calls are lost, a large system need only carry the share that the targets ask for.
    patience = jnp.clip(scenario.patience, 1e-30, 1e30)
    kept = jnp.maximum(targets.min_service_level, jnp.exp(-scenario.answer_within / patience))
    kept = jnp.where(targets.min_service_level > 0, kept, 0)
    kept = jnp.maximum(jnp.maximum(kept, 1 - losses), 1 - targets.max_mean_wait / patience)
    lossy = ((scenario.patience < jnp.inf) | (scenario.waiting_room < jnp.inf)) & (targets.max_wait_probability >= 1)
    guess = jnp.where(lossy, load * kept + jnp.maximum(beta, 0.7) * root, load + beta * root)
    scale = jnp.where(lossy, root, root / (1.5 + root * t))
    return jnp.maximum(guess, load / targets.max_occupancy), scale + FLOOR


def _must_keep_up(scenario: Scenario) -> Array:
    return (scenario.patience == jnp.inf) & (scenario.waiting_room == jnp.inf)


def fewest_servers(
    scenario: Scenario, targets: Targets, shrinkage: Array, fractional: Array, *, solver: Solver
) -> Staffing[Array]:
    load, whole = scenario.arrival_rate * scenario.service_time, fractional == 0
    guess, scale = _square_root_guess(scenario, targets, load)
    servers, achieved = _invert(
        solver,
        lambda x: scenario._replace(servers=x),
        targets,
        low=jnp.where(_must_keep_up(scenario), jnp.where(whole, jnp.floor(load), load), 0),
        guess=guess,
        scale=scale,
        whole=whole,
        calls=load > 0,
        valid=(shrinkage >= 0) & (shrinkage < 1),
    )
    return _staffing(servers, achieved, shrinkage, whole)


def _staffing(servers: Array, achieved: SteadyState[Array], shrinkage: Array, whole: Array) -> Staffing[Array]:
    rounded = whole_people(servers, shrinkage, jnp, 2 * roundoff(servers))
    scheduled = jnp.where(whole, rounded, servers / (1 - shrinkage))
    dtype = achieved.service_level.dtype
    return Staffing(servers=servers.astype(dtype), scheduled=scheduled.astype(dtype), **achieved.to_dict())


def most_traffic(scenario: Scenario, targets: Targets, *, solver: Solver) -> Traffic[Array]:
    servers, service_time = scenario.servers, scenario.service_time
    guess, scale = _square_root_guess(scenario, targets, servers)
    per_erlang, achieved = _invert(
        solver,
        lambda x: scenario._replace(arrival_rate=servers / x / service_time),  # x is servers per Erlang
        targets,
        low=_must_keep_up(scenario).astype(servers.dtype),
        guess=guess / servers,
        scale=scale / servers,
        whole=jnp.zeros(servers.shape, bool),
        calls=servers > 0,
        valid=service_time > 0,
    )
    load = jnp.where(servers > 0, jnp.where(per_erlang <= 2 * FLOOR, jnp.inf, servers / per_erlang), per_erlang)
    return _traffic(load, achieved, service_time)


def _traffic(load: Array, achieved: SteadyState[Array], service_time: Array) -> Traffic[Array]:
    dtype = achieved.service_level.dtype
    return Traffic(arrival_rate=(load / service_time).astype(dtype), load=load.astype(dtype), **achieved.to_dict())


def _follow_root(
    solver: Solver, place: Callable[[Array], Scenario], targets: Targets, root: Array, moves: Array, status: Array
) -> tuple[Array, SteadyState[Array]]:
    """A root that is already known, and its measures, with the derivatives that keep the tightest target just met."""
    wanted = jnp.isfinite(root)

    def miss(x: Array) -> Array:
        return _judge(solver(place(x), wanted), targets).miss

    here, slope = jax.jvp(miss, (root,), (jnp.ones_like(root),))
    root = root - jnp.where(moves & (root > 0), (here - lax.stop_gradient(here)) / lax.stop_gradient(slope), 0)
    return root, dataclasses.replace(solver(place(root), wanted), status=status)


def exponential(model: Model, dtype: jnp.dtype | None = None) -> Solver:
    return jax.jit(functools.partial(solve, model=model, dtype=dtype))


@functools.partial(jax.jit, static_argnames=("service_level_definition", "max_servers"))
def staff(
    *,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    patience: ArrayLike = jnp.inf,
    waiting_room: ArrayLike = jnp.inf,
    answer_within: ArrayLike = 0,
    scv: ArrayLike | None = None,
    max_servers: int = DEFAULT_MAX_SERVERS,
    shrinkage: ArrayLike = 0,
    fractional: bool = False,
    service_level_definition: str = "offered",
    rtol: ArrayLike = 1e-10,
    **targets: ArrayLike | None,
) -> Staffing[Array]:
    """`bdq.staff`, traceable, in its input's dtype. Invalid input gives NaN and `Status.INVALID`.

    With `scv` there is no gradient, nobody may abandon, and past `max_servers` the status is `NOT_CONVERGED`.
    """
    model = arrival_rate, service_time, 0, patience, waiting_room, answer_within
    settings = definition_code(service_level_definition), rtol
    variability, *values = broadcast(
        1 if scv is None else scv, *model, *settings, *fill_targets(targets).values(), shrinkage, fractional
    )
    solver = exponential(Model.of(patience, waiting_room))

    def near(point: tuple[Any, ...]) -> Callable[[Any], Staffing[Array]]:
        found = fewest_servers(*point, solver=solver)

        def smooth(inputs: tuple[Any, ...]) -> Staffing[Array]:
            scenario, goal, shrinkage, real = inputs

            def place(x: Array) -> Scenario:
                return scenario.off_zero()._replace(servers=x)

            return _staffing(
                *_follow_root(solver, place, goal, found.servers, real != 0, found.status), shrinkage, real == 0
            )

        return smooth

    inputs = Scenario(*values[:8]), Targets(*values[8:-2]), values[-2], values[-1]
    if scv is not None:
        return fewest_servers(
            *inputs, solver=functools.partial(solve_general, scv=variability, size=fft_size(max_servers))
        )
    return elementwise(lambda point: fewest_servers(*point, solver=solver), near)(inputs)


@functools.partial(jax.jit, static_argnames="service_level_definition")
def max_traffic(
    *,
    servers: ArrayLike,
    service_time: ArrayLike,
    patience: ArrayLike = jnp.inf,
    waiting_room: ArrayLike = jnp.inf,
    answer_within: ArrayLike = 0,
    service_level_definition: str = "offered",
    rtol: ArrayLike = 1e-10,
    **targets: ArrayLike | None,
) -> Traffic[Array]:
    """`bdq.max_traffic`, traceable, in its input's dtype. Invalid input gives NaN and `Status.INVALID`."""
    model = 0, service_time, servers, patience, waiting_room, answer_within
    values = broadcast(*model, definition_code(service_level_definition), rtol, *fill_targets(targets).values())
    solver = exponential(Model.of(patience, waiting_room))

    def near(point: tuple[Any, ...]) -> Callable[[Any], Traffic[Array]]:
        found = most_traffic(*point, solver=solver)

        def smooth(inputs: tuple[Any, ...]) -> Traffic[Array]:
            scenario, goal = inputs

            def place(x: Array) -> Scenario:
                return scenario.off_zero()._replace(arrival_rate=x / scenario.service_time)

            followed = _follow_root(solver, place, goal, found.load, found.load > 0, found.status)
            return _traffic(*followed, scenario.service_time)

        return smooth

    return elementwise(lambda point: most_traffic(*point, solver=solver), near)(
        (Scenario(*values[:8]), Targets(*values[8:]))
    )
