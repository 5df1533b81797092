"""The fewest servers, and the most traffic."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bdq_kernels._api.extras import extras
from bdq_kernels._common.records import Staffing, Traffic
from bdq_kernels._common.sizes import DEFAULT_MAX_SERVERS, Model, fft_size
from bdq_kernels._common.targets import definition_code, fill_targets
from bdq_kernels._general_service.two_moment import solve_general
from bdq_kernels._numerics.arrays import broadcast, broadcast_records
from bdq_kernels._numerics.derivatives import elementwise
from bdq_kernels._steady.demand import demand_quantile
from bdq_kernels._steady.scenario import Scenario
from bdq_kernels._steady.solvers import exponential_solver
from bdq_kernels._steady.staffing import (
    StaffingProblem,
    TrafficProblem,
    exponential_staffing,
    fewest_servers,
    most_traffic,
    staffing_near,
    traffic_near,
)


def _quantile(pair: list[Array]) -> Array:
    return demand_quantile(*pair)


@functools.partial(jax.jit, static_argnames=("service_level_definition", "max_servers"))
def staff(
    *,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    patience: ArrayLike = jnp.inf,
    waiting_room: ArrayLike = jnp.inf,
    answer_within: ArrayLike = 0,
    demand_cv: ArrayLike = 0,
    confidence: ArrayLike | None = None,
    concurrency: ArrayLike = 1,
    slowdown: ArrayLike = 0,
    redial: ArrayLike = 0,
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
    model = {
        "arrival_rate": arrival_rate,
        "service_time": service_time,
        "patience": patience,
        "waiting_room": waiting_room,
        "answer_within": answer_within,
        "definition": definition_code(service_level_definition),
        "rtol": rtol,
    }
    more = extras(concurrency=concurrency, slowdown=slowdown, demand_cv=demand_cv, redial=redial)
    if confidence is not None:
        if "demand_cv" not in more:
            raise ValueError("confidence needs demand_cv")
        rate, cv, chance = broadcast(arrival_rate, more.pop("demand_cv"), confidence)
        model["arrival_rate"] = rate * elementwise(_quantile)([cv, chance])
    if scv is not None and more:
        raise ValueError(f"no model covers scv with {next(iter(more))}")
    model |= more
    model, limits, *settings, variability = broadcast_records(model, fill_targets(targets), shrinkage, fractional, scv)
    problem = StaffingProblem(Scenario.of(**model), limits, *settings)
    if scv is not None:
        return fewest_servers(problem, functools.partial(solve_general, scv=variability, size=fft_size(max_servers)))

    known = Model.of(patience, waiting_room)
    return elementwise(lambda x: exponential_staffing(x, known), near=lambda x: staffing_near(x, known))(problem)


@functools.partial(jax.jit, static_argnames="service_level_definition")
def max_traffic(
    *,
    servers: ArrayLike,
    service_time: ArrayLike,
    patience: ArrayLike = jnp.inf,
    waiting_room: ArrayLike = jnp.inf,
    answer_within: ArrayLike = 0,
    demand_cv: ArrayLike = 0,
    concurrency: ArrayLike = 1,
    slowdown: ArrayLike = 0,
    redial: ArrayLike = 0,
    service_level_definition: str = "offered",
    rtol: ArrayLike = 1e-10,
    **targets: ArrayLike | None,
) -> Traffic[Array]:
    """`bdq.max_traffic`, traceable, in its input's dtype. Invalid input gives NaN and `Status.INVALID`."""
    model = {
        "servers": servers,
        "service_time": service_time,
        "patience": patience,
        "waiting_room": waiting_room,
        "answer_within": answer_within,
        "definition": definition_code(service_level_definition),
        "rtol": rtol,
    }
    model |= extras(concurrency=concurrency, slowdown=slowdown, demand_cv=demand_cv, redial=redial)
    model, limits = broadcast_records(model, fill_targets(targets))
    problem = TrafficProblem(scenario=Scenario.of(**model), targets=limits)

    known = Model.of(patience, waiting_room)
    solver = exponential_solver(known)
    return elementwise(
        functools.partial(most_traffic, solver=solver, limited=known.limited),
        near=functools.partial(traffic_near, solver=solver, limited=known.limited),
    )(problem)
