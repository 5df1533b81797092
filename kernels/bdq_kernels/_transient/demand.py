"""An uncertain demand in one traceable piece: each day is solved at a fixed number of factors, side by side."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax import Array, lax

from bdq_kernels._common.demand import Nodes, mean_fields, mixed_status, quadrature_error
from bdq_kernels._common.records import Transient
from bdq_kernels._common.sizes import MAX_DEMAND_CV


def over_days(
    solve: Callable[[dict[str, Array], Array], Transient[Array]], model: Mapping[str, Array], initial: Array, count: int
) -> Transient[Array]:
    """`solve(model, initial)` takes a batch of days with a certain demand."""
    *batch, size = jnp.broadcast_shapes((*initial.shape[:-1], 1), *(x.shape for x in model.values()))
    days = {name: jnp.broadcast_to(x, (*batch, size)).reshape(-1, 1, size) for name, x in model.items()}
    if initial.ndim:
        initial = jnp.broadcast_to(initial, (*batch, initial.shape[-1])).reshape(-1, 1, initial.shape[-1])

    spread = days.pop("demand_cv")[:, 0]
    cv = spread[:, 0]
    valid = jnp.all(spread == cv[:, None], axis=1) & (cv >= 0) & (cv <= MAX_DEMAND_CV)
    nodes = Nodes.of(jnp.where(valid, cv, 0), count, jnp)
    days["arrival_rate"] = days["arrival_rate"] * jnp.where(valid[:, None], nodes.factors, -1)[..., None]

    fields = solve(days, initial).to_dict()
    means = mean_fields(fields, nodes, jnp)
    error = quadrature_error(*lax.stop_gradient((fields, means, nodes)), jnp)
    certain = (cv == 0)[:, None]
    means |= {
        "error_bound": means["error_bound"] + jnp.where(certain, 0, error),
        "status": jnp.where(certain, fields["status"][:, 0], mixed_status(fields["status"], error, nodes, jnp)),
        "products": fields["products"].sum(axis=1, dtype=jnp.int32),
    }
    return Transient(**{name: x.reshape(*batch, *x.shape[1:]) for name, x in means.items()})
