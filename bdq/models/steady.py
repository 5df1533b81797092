"""Erlang B, Erlang C and the steady state of M/M/s/K+M."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bdq.models.engine import Fields, Kernel, run_jax, run_reference
from bdq.models.inputs import Backend, Batch, Dtype, Floats, OnInvalid, check, settings
from bdq_kernels._records import SteadyState
from bdq_kernels._sizes import Model
from bdq_kernels._targets import definition_code


def _erlang_tile(queueing: bool, dtype: Any, servers: Any, load: Any) -> Fields:
    from bdq_kernels._erlang import erlang

    return {"value": erlang(servers, load, queueing=queueing, dtype=dtype)}


def _steady_tile(model: Model, dtype: Any, **scenario: Any) -> Fields:
    from bdq_kernels._steady import Scenario, solve

    return solve(Scenario(**scenario), model=model, dtype=dtype).to_dict()


def walk_length(values: Mapping[str, Floats]) -> Floats:
    """Roughly how many queue lengths the kernel sums: the n at which their weights have fallen by e^-23."""
    patience, room = values["patience"], values["waiting_room"]
    load = values["arrival_rate"] * values["service_time"] if "arrival_rate" in values else values["servers"]
    spare = np.maximum(values.get("servers", load) - load, 0)
    width = 46 * load / (spare + np.sqrt(spare * spare + 46 * load * values["service_time"] / patience))
    return np.where(room < math.inf, np.minimum(room, 4 * width), np.where(patience < math.inf, width, 0))


def queue_kernel(function: Callable[..., Fields], batch: Batch) -> Kernel:
    """The kernel for just the models that the batch holds. Erlang C has no loop, so it takes wide tiles unsorted."""
    model = Model.of(batch.values["patience"], batch.values["waiting_room"])
    return (Kernel(function, 256, 64, walk_length) if any(model) else Kernel(function, 1024, 16)).given(model)


_ERLANG = Kernel(_erlang_tile, 512, 64)


def _erlang(
    queueing: bool, arguments: Mapping[str, Any], on_invalid: str, dtype: Dtype, backend: Backend
) -> NDArray[Any]:
    dtype, backend = settings(dtype, backend)
    batch = check(arguments, on_invalid)
    del batch.values["rtol"]
    if backend == "jax":
        return run_jax(_ERLANG.given(queueing), batch, dtype)["value"]
    from bdq.reference._steady import erlang

    return run_reference(lambda **one: {"value": erlang(**one, queueing=queueing)}, ["value"], batch, dtype)["value"]


def erlang_b(
    servers: ArrayLike,
    load: ArrayLike,
    *,
    rtol: ArrayLike = 1e-10,
    on_invalid: OnInvalid = "raise",
    dtype: Dtype = "float64",
    backend: Backend = "jax",
) -> NDArray[Any]:
    """The probability that a call is blocked when there is no waiting room.

    B(s, a) = 1 / ∫ a exp(−at) (1 + t)^s dt over t > 0, for any real number of `servers` s and a `load` of a Erlangs.
    The result is accurate to rounding whatever `rtol` is; `steady_state` with `waiting_room=0` adds a bound.

    >>> import bdq
    >>> bdq.erlang_b([10, 100], [10, 100]).round(4)
    array([0.2146, 0.0757])
    """
    return _erlang(False, {"servers": servers, "load": load, "rtol": rtol}, on_invalid, dtype, backend)


def erlang_c(
    servers: ArrayLike,
    load: ArrayLike,
    *,
    rtol: ArrayLike = 1e-10,
    on_invalid: OnInvalid = "raise",
    dtype: Dtype = "float64",
    backend: Backend = "jax",
) -> NDArray[Any]:
    """The probability that a call must wait when nobody abandons; 1 if the load is at or above the servers.

    C(s, a) = 1 / ∫ a t exp(−at) (1 + t)^(s−1) dt over t > 0 (Jagers and van Doorn; equation 3 in D'Auria), for any real
    number of `servers`. The result is accurate to rounding whatever `rtol` is; `steady_state` adds a bound.

    >>> import bdq
    >>> bdq.erlang_c([14, 14.5, 10**6], [10, 10, 999_000]).round(4)
    array([0.1741, 0.134 , 0.2233])
    """
    return _erlang(True, {"servers": servers, "load": load, "rtol": rtol}, on_invalid, dtype, backend)


def steady_state(
    *,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    servers: ArrayLike,
    patience: ArrayLike = math.inf,
    waiting_room: ArrayLike = math.inf,
    answer_within: ArrayLike = 0,
    service_level_definition: str = "offered",
    rtol: ArrayLike = 1e-10,
    on_invalid: OnInvalid = "raise",
    dtype: Dtype = "float64",
    backend: Backend = "jax",
) -> SteadyState[NDArray[Any]]:
    """The long-run measures of the M/M/s/K+M queue: Erlang B, C and A, and all between.

    With n calls present, calls leave at the rate min(n, s) / service_time + max(n − s, 0) / patience. The sums follow
    Ingolfsson and Tang, "Efficient and reliable computation of birth-death process performance measures".

    Args:
        arrival_rate: calls per time unit. Use any one unit throughout; all numbers broadcast.
        service_time: mean time to serve a call.
        servers: whole or not; a fraction means the analytic continuation.
        patience: mean time after which a waiting caller hangs up.
        waiting_room: how many calls can wait, besides those being served.
        answer_within: the threshold of the service level.
        service_level_definition: "offered", "answered", "excluding_short_abandons" or "virtual" (docs/measures.md).
        rtol: the relative error allowed for cutting sums short. `error_bound` adds rounding to it.
        on_invalid: raise a ValueError, or give NaN and `Status.INVALID` for just the bad elements.

    >>> import bdq
    >>> queue = bdq.steady_state(arrival_rate=0.8, service_time=60, servers=50, patience=120, answer_within=20)
    >>> print(queue.service_level.round(4), queue.abandon_probability.round(4), queue.error_bound < 1e-9)
    0.943 0.0309 True
    """
    dtype, backend = settings(dtype, backend)
    arguments = {
        "arrival_rate": arrival_rate,
        "service_time": service_time,
        "servers": servers,
        "patience": patience,
        "waiting_room": waiting_room,
        "answer_within": answer_within,
        "rtol": rtol,
    }
    batch = check(arguments, on_invalid).with_values(definition=definition_code(service_level_definition))
    if backend == "jax":
        return SteadyState(**run_jax(queue_kernel(_steady_tile, batch), batch, dtype))
    from bdq.reference._steady import solve

    return SteadyState(**run_reference(solve, SteadyState.names(), batch, dtype))
