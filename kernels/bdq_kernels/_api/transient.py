"""`transient` for callers' own `jit`, `vmap` and `grad`."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bdq_kernels._common.layout import (
    BURAK,
    MAX_EVENTS,
    PROVED,
    SHIFT_ENDS,
    Layout,
    intervals_reached,
    quadrature_nodes,
)
from bdq_kernels._common.records import Status, Transient
from bdq_kernels._common.sizes import Model, power_of_two
from bdq_kernels._numerics.arrays import as_floats, blank, finite_nonnegative
from bdq_kernels._numerics.derivatives import Moving
from bdq_kernels._transient.day import Span, solve_day
from bdq_kernels._transient.interval import Interval


def _known(*values: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def _default_states(servers: Any, waiting_room: Any, initial: Any) -> int:
    start = np.shape(initial)[-1] if np.ndim(initial) else int(initial) + 1 if _known(initial) else 1
    if not _known(servers, waiting_room):
        return power_of_two(max(2 * start, 1024))
    most = np.max(np.add(servers, waiting_room))
    return power_of_two(max(most, start) + 2 if most < 2**16 else 2 * (np.max(servers) + start) + 512)


def _solve_checked(day: Interval, p: Array, tol: Array, layout: Layout) -> Transient[Array]:
    size = jnp.int32(len(day.length))
    events = (day.arrival_rate + day.servers * day.service_rate) * day.length
    whole = (day.servers == jnp.floor(day.servers)) & (day.room == jnp.floor(day.room)) & (day.room >= 0)
    finite = finite_nonnegative(*day._replace(room=day.servers)) & (day.length > 0) & (day.service_rate > 0)
    valid = jnp.all(finite & whole & (events <= MAX_EVENTS)) & (tol > 0)
    valid = valid & jnp.all(p >= 0) & (jnp.abs(jnp.sum(p) - 1) < 1e-5)
    if layout.method in BURAK:
        valid = valid & jnp.all(day.servers + day.room < layout.states - 1)
    span = Span(solved=jnp.where(valid, size, 0), known=jnp.where(valid, size, 1), servers_before=day.servers[0])
    result, _ = solve_day(day, p / jnp.sum(p), tol, span, layout)

    status = result.status
    if layout.shares:  # the layout may have been guessed from traced values
        ends, index = jnp.cumsum(day.length), jnp.arange(len(day.length), dtype=jnp.int32) + layout.lookahead
        short = (index < size - 1) & (ends[jnp.minimum(index, size - 1)] - ends < day.within * (1 - 1e-6))
        coarse = 6 + 1.2 * jnp.sqrt(events * jnp.minimum(day.within / day.length, 1)) > layout.nodes
        status = jnp.where(short | coarse, jnp.int8(Status.NOT_CONVERGED), status)
    return blank(dataclasses.replace(result, status=jnp.where(valid, status, jnp.int8(Status.INVALID))), ~valid)


def _solve_batch(layout: Layout, model: tuple[Array, ...], initial: Array, tol: Array) -> Transient[Array]:
    if initial.ndim == 0 or (initial.ndim > 1 and initial.shape[-1] == 1):
        count = jnp.atleast_1d(initial)
        n = jnp.arange(layout.states, dtype=tol.dtype).reshape((1,) * (count.ndim - 1) + (-1,))
        p = (n == count).astype(tol.dtype)
    else:
        p = jnp.pad(initial, [(0, 0)] * (initial.ndim - 1) + [(0, layout.states - initial.shape[-1])])
    *batch, size = jnp.broadcast_shapes((*p.shape[:-1], 1), *(x.shape for x in model))
    rate, service_time, servers, length, patience, room, within = (
        jnp.broadcast_to(x, (*batch, size)).reshape(-1, size) for x in model
    )
    days = Interval(rate, 1 / service_time, servers, length, 1 / patience, room, within)
    starts = jnp.broadcast_to(p, (*batch, layout.states)).reshape(-1, layout.states)
    result = lax.map(lambda one: _solve_checked(one[0], one[1], tol, layout), (days, starts))
    return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), result)


def _differentiate(layout: Layout, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    moving = Moving.among(primals, tangents)
    names = "arrival_rate service_time servers interval patience waiting_room answer_within initial tol".split()  # noqa: SIM905
    smooth = {"arrival_rate", "service_time", "patience"} | ({"initial"} if primals[1].size > 1 else set())
    rough = [names[i] for i in moving.places if names[i] not in smooth]
    if rough:
        raise TypeError(
            f"transient has derivatives in arrival_rate, service_time, patience and a distribution, not {rough[0]}"
        )
    layout = layout._replace(smooth=True, method="auto" if layout.method in BURAK else layout.method)
    return jax.jvp(lambda *moved: _solve_batch(layout, *moving.moved_to(moved)), moving.values, moving.changes)


_differentiable = jax.custom_jvp(_solve_batch, nondiff_argnums=(0,))
_differentiable.defjvp(_differentiate, symbolic_zeros=True)
_solve = jax.jit(_differentiable, static_argnums=0)


def transient(
    *,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    servers: ArrayLike,
    interval: ArrayLike,
    patience: ArrayLike = jnp.inf,
    waiting_room: ArrayLike = jnp.inf,
    answer_within: ArrayLike | None = None,
    initial: ArrayLike = 0,
    tol: ArrayLike = 1e-6,
    keep_distribution: bool = False,
    method: str = "auto",
    shift_end: str = "preemptive",
    max_states: int | None = None,
    lookahead: int | None = None,
    nodes: int | None = None,
) -> Transient[Array]:
    """`bdq.transient`, traceable, in its input's dtype. A batch of initial counts needs a last axis of length 1.

    Three sizes must be fixed before tracing. Each is worked out from the arguments that are not traced, and if one
    proves too small the status is `NOT_CONVERGED`.

    Args:
        max_states: the length of the distribution. Default: enough for a finite room, or twice the servers and 512 more.
        lookahead: how many later intervals `answer_within` can reach. Default, if it or `interval` is traced: 1.
        nodes: of the quadrature over the arrivals that it carries into them. Default: enough for a load near the
            servers, or 32 if the service time or servers are traced.
    """
    if method not in PROVED + BURAK or shift_end not in SHIFT_ENDS:
        raise ValueError(f"method must be one of {PROVED + BURAK}, and shift_end one of {SHIFT_ENDS}")
    within = 0 if answer_within is None else answer_within
    *model, start, tolerance = as_floats(
        arrival_rate, service_time, servers, interval, patience, waiting_room, within, initial, tol
    )
    if lookahead is None and _known(interval, within):
        size = jnp.broadcast_shapes((1,), *(x.shape for x in model))[-1]
        lookahead = intervals_reached(np.multiply(interval, np.ones(size)), np.asarray(within))
    if nodes is None and _known(servers, service_time, within):
        nodes = quadrature_nodes(3 * float(np.max(servers) * np.max(within) / max(np.min(service_time), 1e-30)))
    layout = Layout(
        states=max_states or _default_states(servers, waiting_room, initial),
        method=method,
        keep=keep_distribution,
        shares=answer_within is not None,
        abandons=Model.of(patience, waiting_room).abandons,
        exhaustive=shift_end == "exhaustive",
        lookahead=lookahead or 1,
        nodes=min(nodes or 32, 512),
    )
    if start.ndim and start.shape[-1] > layout.states:
        raise ValueError(f"initial has {start.shape[-1]} states, so max_states must be at least that")
    result = _solve(layout, tuple(model), start, tolerance)
    if result.distribution is not None and max_states is None and _known(servers, waiting_room, initial):
        top = max(np.max(np.add(servers, waiting_room)), start.shape[-1] - 1 if start.ndim else 0, np.max(initial))
        result = dataclasses.replace(result, distribution=result.distribution[..., : int(min(top + 1, layout.states))])
    return result
