"""The fewest servers for given traffic, and the most traffic for given servers."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bdq.models.engine import Fields, run_groups, run_jax, run_reference
from bdq.models.general_service import check_covered, fft_kernel, size_for
from bdq.models.inputs import POSITIVE, Backend, Batch, Dtype, OnInvalid, Rule, check, given, settings
from bdq.models.steady import queue_kernel
from bdq_kernels._records import Staffing, Traffic
from bdq_kernels._sizes import Model
from bdq_kernels._targets import TARGETS, definition_code, fill_targets


def _staff(solver: Any, shrinkage: Any, fractional: Any, tile: dict[str, Any]) -> Fields:
    from bdq_kernels._staff import Scenario, Targets, fewest_servers

    targets = Targets(*(tile.pop(name) for name in TARGETS))
    return fewest_servers(
        Scenario(servers=0 * shrinkage, **tile), targets, shrinkage, fractional, solver=solver
    ).to_dict()


def _staff_tile(model: Model, dtype: Any, shrinkage: Any, fractional: Any, **tile: Any) -> Fields:
    from bdq_kernels._staff import exponential

    return _staff(exponential(model, dtype), shrinkage, fractional, tile)


def _general_tile(size: int, dtype: Any, shrinkage: Any, fractional: Any, scv: Any, **tile: Any) -> Fields:
    from bdq_kernels._general_service import solve_general

    return _staff(functools.partial(solve_general, scv=scv, size=size, dtype=dtype), shrinkage, fractional, tile)


def _traffic_tile(model: Model, dtype: Any, **tile: Any) -> Fields:
    from bdq_kernels._staff import Scenario, Targets, exponential, most_traffic

    targets = Targets(*(tile.pop(name) for name in TARGETS))
    return most_traffic(
        Scenario(arrival_rate=0 * tile["servers"], **tile), targets, solver=exponential(model, dtype)
    ).to_dict()


def check_with_targets(
    model: Mapping[str, Any], targets: Mapping[str, Any], on_invalid: str, rules: Mapping[str, Rule] | None = None
) -> Batch:
    """The checked model followed by all the targets, in one order whichever were given."""
    batch = check({**model, **given(**targets)}, on_invalid, rules)
    filled = fill_targets({name: batch.values.pop(name, None) for name in TARGETS})
    return batch.with_values(**filled)


def _sizes(batch: Batch) -> NDArray[Any]:
    """The FFT that will hold any staffing that the search may try."""
    values = batch.values
    if np.all(values["scv"] == 1):
        return np.zeros((), int)
    load = values["arrival_rate"] * values["service_time"]
    most = np.maximum(load + 9 * np.sqrt(load) + 20, 1.1 * load / np.maximum(values["max_occupancy"], 1e-9) + 2)
    return size_for(most, values["scv"])


def _run_staff(dtype: str, size: int, group: Batch) -> Fields:
    if size:
        return run_jax(fft_kernel(_general_tile, size), group, dtype)
    group = group._replace(values={name: x for name, x in group.values.items() if name != "scv"})
    return run_jax(queue_kernel(_staff_tile, group), group, dtype)


def pick_targets(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: arguments[name] for name in TARGETS}


def staff(
    *,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    patience: ArrayLike = math.inf,
    waiting_room: ArrayLike = math.inf,
    answer_within: ArrayLike = 0,
    min_service_level: ArrayLike | None = None,
    max_wait_probability: ArrayLike | None = None,
    max_blocking_probability: ArrayLike | None = None,
    max_abandon_probability: ArrayLike | None = None,
    max_mean_wait: ArrayLike | None = None,
    max_occupancy: ArrayLike | None = None,
    scv: ArrayLike = 1,
    shrinkage: ArrayLike = 0,
    fractional: bool = False,
    service_level_definition: str = "offered",
    rtol: ArrayLike = 1e-10,
    on_invalid: OnInvalid = "raise",
    dtype: Dtype = "float64",
    backend: Backend = "jax",
) -> Staffing[NDArray[Any]]:
    """The fewest servers that meet all the targets given, and the `steady_state` measures that they achieve.

    No traffic needs 0 servers, and any traffic needs some. `scheduled` is servers / (1 − shrinkage), rounded up. With
    `fractional=True` neither is rounded, and the tightest target is met exactly. A target that no staffing meets,
    such as a 100% service level, gives NaN and `Status.UNREACHABLE`.

    An `scv` other than 1 staffs by `mgc`, with its status; it needs whole servers, endless patience and an endless room.

    A finite waiting room keeps waits short by blocking calls, so pair it with a target for blocking or service level.

    >>> import bdq
    >>> plan = bdq.staff(arrival_rate=[100 / 1800, 1], service_time=180, patience=[float("inf"), 180],
    ...                  min_service_level=0.8, answer_within=20, shrinkage=0.3)
    >>> plan.servers, plan.scheduled
    (array([ 14., 174.]), array([ 20., 249.]))
    """
    targets = pick_targets(locals())
    dtype, backend = settings(dtype, backend)
    model = {
        "arrival_rate": arrival_rate,
        "service_time": service_time,
        "patience": patience,
        "waiting_room": waiting_room,
        "answer_within": answer_within,
        "scv": scv,
        "shrinkage": shrinkage,
        "rtol": rtol,
    }
    batch = check_covered(check_with_targets(model, targets, on_invalid), on_invalid)
    if fractional and np.any(batch.values["scv"] != 1):
        raise ValueError("general service (scv other than 1) needs whole servers, so it does not go with fractional")
    batch = batch.with_values(definition=definition_code(service_level_definition), fractional=bool(fractional))
    if backend == "jax":
        return Staffing(**run_groups(functools.partial(_run_staff, dtype), _sizes(batch), batch))
    from bdq.reference._staff import fewest_servers

    return Staffing(**run_reference(fewest_servers, Staffing.names(), batch, dtype))


def max_traffic(
    *,
    servers: ArrayLike,
    service_time: ArrayLike,
    patience: ArrayLike = math.inf,
    waiting_room: ArrayLike = math.inf,
    answer_within: ArrayLike = 0,
    min_service_level: ArrayLike | None = None,
    max_wait_probability: ArrayLike | None = None,
    max_blocking_probability: ArrayLike | None = None,
    max_abandon_probability: ArrayLike | None = None,
    max_mean_wait: ArrayLike | None = None,
    max_occupancy: ArrayLike | None = None,
    service_level_definition: str = "offered",
    rtol: ArrayLike = 1e-10,
    on_invalid: OnInvalid = "raise",
    dtype: Dtype = "float64",
    backend: Backend = "jax",
) -> Traffic[NDArray[Any]]:
    """The highest arrival rate at which `servers` still meet all the targets given: the other inverse of `staff`.

    No servers carry no traffic. If the targets hold at a billion Erlangs a server, the answer is infinite.

    >>> import bdq
    >>> trunks = bdq.max_traffic(servers=30, service_time=1, waiting_room=0, max_blocking_probability=0.01)
    >>> print(trunks.load.round(2))
    20.34
    """
    targets = pick_targets(locals())
    dtype, backend = settings(dtype, backend)
    model = {
        "servers": servers,
        "service_time": service_time,
        "patience": patience,
        "waiting_room": waiting_room,
        "answer_within": answer_within,
        "rtol": rtol,
    }
    batch = check_with_targets(model, targets, on_invalid, {"service_time": POSITIVE})
    batch = batch.with_values(definition=definition_code(service_level_definition))
    if backend == "jax":
        return Traffic(**run_jax(queue_kernel(_traffic_tile, batch), batch, dtype))
    from bdq.reference._staff import most_traffic

    return Traffic(**run_reference(most_traffic, Traffic.names(), batch, dtype))
