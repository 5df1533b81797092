"""`transient` for callers' own `jit`, `vmap` and `grad`."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bdq_kernels._api.extras import extras
from bdq_kernels._common.chat import NO_EXHAUSTIVE_CHAT, in_places
from bdq_kernels._common.layout import (
    BURAK,
    DAY_MODEL,
    MAX_EVENTS,
    PROVED,
    SHIFT_ENDS,
    Layout,
    intervals_reached,
)
from bdq_kernels._common.records import Status, Transient
from bdq_kernels._common.sizes import Model, power_of_two
from bdq_kernels._numerics.arrays import as_floats, blank, finite_nonnegative
from bdq_kernels._numerics.derivatives import Moving
from bdq_kernels._transient.demand import over_days
from bdq_kernels._transient.lanes import states_of, total
from bdq_kernels._transient.whole_days import solve_whole_days


def _known(*values: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def _default_states(servers: Any, waiting_room: Any, initial: Any) -> int:
    start = np.shape(initial)[-1] if np.ndim(initial) else int(initial) + 1 if _known(initial) else 1
    if not _known(servers, waiting_room):
        return power_of_two(max(2 * start, 1024))
    most = np.max(np.add(servers, waiting_room))
    return power_of_two(max(most, start) + 2 if most < 2**16 else 2 * (np.max(servers) + start) + 512)


def _is_valid(model: dict[str, Array], p: Array, tol: Array, layout: Layout) -> Array:
    """For each lane."""
    servers, room, service_time = model["servers"], model["waiting_room"], model["service_time"]
    events = (model["arrival_rate"] + servers / service_time) * model["interval"]
    whole = (servers == jnp.floor(servers)) & (room == jnp.floor(room)) & (room >= 0)
    times = model["interval"], model["answer_within"], service_time, 1 / service_time, 1 / model["patience"]
    valid = finite_nonnegative(model["arrival_rate"], servers, *times) & (model["interval"] > 0)
    valid = valid & whole & (events <= MAX_EVENTS)
    if "concurrency" in model:
        valid &= finite_nonnegative(model["concurrency"] - 1, model["slowdown"]) & (model["concurrency"] % 1 == 0)
    if layout.method in BURAK:
        valid = valid & (in_places(model)["servers"] + room < layout.states - 1)
    return jnp.all(valid, axis=0) & (tol > 0) & jnp.all(p >= 0, axis=0)[None] & (jnp.abs(total(p) - 1) < 1e-5)


def _solve_batch(layout: Layout, model: dict[str, Array], initial: Array, tol: Array) -> Transient[Array]:
    if initial.ndim == 0 or (initial.ndim > 1 and initial.shape[-1] == 1):
        count = jnp.atleast_1d(initial)
        n = jnp.arange(layout.states, dtype=tol.dtype).reshape((1,) * (count.ndim - 1) + (-1,))
        p = (n == count).astype(tol.dtype)
    else:
        p = jnp.pad(initial, [(0, 0)] * (initial.ndim - 1) + [(0, layout.states - initial.shape[-1])])
    *batch, size = jnp.broadcast_shapes((*p.shape[:-1], 1), *(x.shape for x in model.values()))
    p = jnp.broadcast_to(p, (*batch, layout.states)).reshape(-1, layout.states).T
    model = {name: jnp.broadcast_to(x, (*batch, size)).reshape(-1, size).T[:, None] for name, x in model.items()}

    # A day with bad input is given no time, and so holds up no other.
    valid = _is_valid(model, p, tol, layout)
    model = {name: jnp.where(valid[None], x, 0 if name == "interval" else 1) for name, x in model.items()}
    p = jnp.where(valid, p, (states_of(p) == 0).astype(p.dtype))
    result = solve_whole_days(model, p / total(p), jnp.where(tol > 0, tol, 1), layout)

    result = dataclasses.replace(result, status=jnp.where(valid[None], result.status, jnp.int8(Status.INVALID)))
    return jax.tree.map(
        lambda x: x.transpose(2, 0, 1).reshape(*batch, size, *x.shape[1:2] * (x.shape[1] > 1)),
        blank(result, ~valid[None]),
    )


def _differentiate(layout: Layout, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    moving = Moving.among(primals, tangents)
    names = [*sorted(primals[0]), "initial", "tol"]
    moved = [names[i] for i in moving.places]
    smooth = {"arrival_rate", "service_time", "patience"} | ({"initial"} if primals[1].size > 1 else set())
    rough = [name for name in moved if name not in smooth]
    if rough:
        raise TypeError(
            f"transient has derivatives in the rates, patience, demand_cv and a distribution, not {rough[0]}"
        )
    method = "auto" if layout.method in BURAK else layout.method
    layout = layout._replace(smooth=True, everywhere="initial" in moved, method=method)
    return jax.jvp(lambda *values: _solve_batch(layout, *moving.moved_to(values)), moving.values, moving.changes)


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
    demand_cv: ArrayLike = 0,
    concurrency: ArrayLike = 1,
    slowdown: ArrayLike = 0,
    initial: ArrayLike = 0,
    tol: ArrayLike = 1e-6,
    keep_distribution: bool = False,
    method: str = "auto",
    shift_end: str = "preemptive",
    max_states: int | None = None,
    lookahead: int | None = None,
    demand_nodes: int = 33,
    nodes: int | None = None,
) -> Transient[Array]:
    """`bdq.transient`, traceable, in its input's dtype. A batch of initial counts needs a last axis of length 1.

    All the days of a batch are solved side by side, so give them together rather than under `vmap`. Two sizes must be
    fixed before tracing. Each is worked out from the arguments that are not traced, and if one proves too small the
    status is `NOT_CONVERGED`.

    Args:
        max_states: the length of the distribution. Default: enough for a finite room, or twice the servers and 512 more.
        lookahead: how many later intervals `answer_within` can reach. Default, if it or `interval` is traced: 1.
        demand_nodes: with `demand_cv`, the factors at which each day is solved. If too few, the status is IMPRECISE.
        nodes: has no effect, as the quadrature is chosen while the day runs.
    """
    if method not in PROVED + BURAK or shift_end not in SHIFT_ENDS:
        raise ValueError(f"method must be one of {PROVED + BURAK}, and shift_end one of {SHIFT_ENDS}")
    within = 0 if answer_within is None else answer_within
    more = extras(concurrency=concurrency, slowdown=slowdown, demand_cv=demand_cv)
    if "concurrency" in more and shift_end == "exhaustive":
        raise ValueError(NO_EXHAUSTIVE_CHAT)
    *model, start, tolerance = as_floats(
        arrival_rate, service_time, servers, interval, patience, waiting_room, within, *more.values(), initial, tol
    )
    if "concurrency" in more:
        servers = (
            np.multiply(servers, concurrency) if _known(servers, concurrency) else jnp.multiply(servers, concurrency)
        )
    if lookahead is None and _known(interval, within):
        size = jnp.broadcast_shapes((1,), *(x.shape for x in model))[-1]
        lookahead = intervals_reached(np.multiply(interval, np.ones(size)), np.asarray(within))
    layout = Layout(
        states=max_states or _default_states(servers, waiting_room, initial),
        method=method,
        keep=keep_distribution,
        shares=answer_within is not None,
        virtual=Model.of(patience, waiting_room).abandons,
        exhaustive=shift_end == "exhaustive",
        slices=7,
        lookahead=lookahead or 1,
    )
    if start.ndim and start.shape[-1] > layout.states:
        raise ValueError(f"initial has {start.shape[-1]} states, so max_states must be at least that")
    named = dict(zip((*DAY_MODEL, *more), model, strict=True))
    if "demand_cv" in more:
        result = over_days(functools.partial(_solve, layout, tol=tolerance), named, start, demand_nodes)
    else:
        result = _solve(layout, named, start, tolerance)
    if result.distribution is not None and max_states is None and _known(servers, waiting_room, initial):
        top = max(np.max(np.add(servers, waiting_room)), start.shape[-1] - 1 if start.ndim else 0, np.max(initial))
        result = dataclasses.replace(result, distribution=result.distribution[..., : int(min(top + 1, layout.states))])
    return result
