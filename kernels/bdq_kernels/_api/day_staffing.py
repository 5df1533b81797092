"""`staff_transient` for callers' own `jit` and `vmap`."""

from __future__ import annotations

import math
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bdq_kernels._api.day_sizes import STATES_IF_TRACED, each_interval, is_known, layout_for
from bdq_kernels._api.extras import extras
from bdq_kernels._api.staffing import staff
from bdq_kernels._common.demand import NODE_TOL
from bdq_kernels._common.layout import Layout
from bdq_kernels._common.records import Staffing, TransientStaffing
from bdq_kernels._common.sizes import Model, power_of_two
from bdq_kernels._common.targets import fill_targets
from bdq_kernels._common.trials import CHECK_TOL, ON_WAITS, for_trials, longest_wait
from bdq_kernels._numerics.arrays import as_floats
from bdq_kernels._steady.demand import demand_quantile
from bdq_kernels._transient.plans import staff_whole_days
from bdq_kernels._transient.whole_days import Batch, Fields, mapped_as_one_batch

REACH_IF_TRACED = 8  # intervals, in which a trial follows the waits


def _staff(sizes: tuple[Layout, Layout, int, Model], model: Fields, initial: Array, tol: Array) -> Fields:
    trials, layout, nodes, known = sizes
    left_out = ["patience"] * (not known.abandons) + ["waiting_room"] * (not known.limited)  # so it compiles sooner

    def stationary(**values: Any) -> Staffing[Array]:
        return staff(**{name: x for name, x in values.items() if name not in left_out})

    if "confidence" in model:
        model = dict(model)
        spread = jnp.broadcast_arrays(model["arrival_rate"], model.pop("demand_cv"), model.pop("confidence"))
        model["arrival_rate"] = spread[0] * demand_quantile(*spread[1:])
    days, shape = Batch.of(model, initial, tol, layout.states)
    if "demand_cv" in model:
        days = days._replace(
            tol=jnp.where(days.values["demand_cv"][:, 0] > 0, jnp.maximum(days.tol, NODE_TOL), days.tol)
        )

    fields = mapped_as_one_batch(lambda days: staff_whole_days(days, stationary, nodes, trials, layout))(days)
    return {name: x.reshape(*shape, -1) for name, x in fields.items()}


def _refuse_derivatives(*_: Any) -> NoReturn:
    raise TypeError("staff_transient has no derivatives, as servers are whole; differentiate transient at its servers")


_without_derivatives = jax.custom_jvp(_staff, nondiff_argnums=(0,))
_without_derivatives.defjvp(_refuse_derivatives)
_compiled = jax.jit(_without_derivatives, static_argnums=0)


def _default_states(given: dict[str, Any], initial: Any) -> int:
    """`transient`'s default, for as many servers as the highest load."""
    start = np.shape(initial)[-1] if np.ndim(initial) else int(initial) if is_known(initial) else 0
    factors = given["arrival_rate"], given["service_time"], given.get("demand_cv", 0)
    if not is_known(factors):
        return power_of_two(max(2 * start, STATES_IF_TRACED))
    load = np.multiply(*factors[:2]) * (1 + 4 * np.asarray(factors[2]))
    return power_of_two(2 * (np.max(load, where=np.isfinite(load), initial=0) + start) + 512)


def _for_trials(layout: Layout, given: dict[str, Any], *, on_waits: bool) -> Layout:
    if not on_waits:
        return for_trials(layout, None, None)
    if is_known(given["interval"], given["service_time"], given["max_mean_wait"]):
        return for_trials(layout, each_interval(given), longest_wait(given))
    return for_trials(layout, np.ones(REACH_IF_TRACED + 1), np.asarray(math.inf))


def staff_transient(
    *,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    interval: ArrayLike,
    patience: ArrayLike = jnp.inf,
    waiting_room: ArrayLike = jnp.inf,
    answer_within: ArrayLike = 0,
    demand_cv: ArrayLike = 0,
    confidence: ArrayLike | None = None,
    concurrency: ArrayLike = 1,
    slowdown: ArrayLike = 0,
    shrinkage: ArrayLike = 0,
    initial: ArrayLike = 0,
    tol: ArrayLike = 1e-6,
    shift_end: str = "preemptive",
    max_states: int | None = None,
    lookahead: int | None = None,
    demand_nodes: int = 33,
    **targets: ArrayLike | None,
) -> TransientStaffing[Array]:
    """`bdq.staff_transient`, traceable, in its input's dtype. Servers are whole, so it has no derivatives.

    The sizes are those of `bdq_kernels.transient`, and if one proves too small the status is `NOT_CONVERGED`.

    Args:
        max_states: the length of the distribution. Default: twice the highest load and 512 more, or 1,024 if it is traced.
        lookahead: how many later intervals `answer_within` can reach. Default, if it or `interval` is traced: 1.
        demand_nodes: with `demand_cv`, the factors at which each day is solved. If too few, the status is IMPRECISE.
        **targets: `staff`'s, such as `min_service_level=0.8`.
    """
    given: dict[str, Any] = {
        "arrival_rate": arrival_rate,
        "service_time": service_time,
        "interval": interval,
        "patience": patience,
        "waiting_room": waiting_room,
        "answer_within": answer_within,
        "shrinkage": shrinkage,
        **fill_targets(targets)._asdict(),
        **extras(concurrency=concurrency, slowdown=slowdown, demand_cv=demand_cv),
    }
    if confidence is not None:
        if "demand_cv" not in given:
            raise ValueError("confidence needs demand_cv")
        given["confidence"] = confidence
    *model, start, tolerance = as_floats(*given.values(), initial, tol)

    layout = layout_for(given, None, initial, shift_end, max_states or _default_states(given, initial), lookahead)
    trials = _for_trials(layout, given, on_waits=any(targets.get(name) is not None for name in ON_WAITS))
    sizes = trials, layout._replace(shares_tol=CHECK_TOL), demand_nodes, Model.of(patience, waiting_room)
    return TransientStaffing(**_compiled(sizes, dict(zip(given, model, strict=True)), start, tolerance))
