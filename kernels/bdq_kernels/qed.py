"""`bdq.qed` in pure JAX, with the same arguments. Invalid input is not checked."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from bdq_kernels._arrays import broadcast, where_needed
from bdq_kernels._derivatives import elementwise
from bdq_kernels._erlang import idle_weight
from bdq_kernels._limits import Limits
from bdq_kernels._records import Periods
from bdq_kernels._sizes import Model
from bdq_kernels._special import erfcx
from bdq_kernels._steady import spare_capacity
from bdq_kernels._walk import Queue, log_weight, queue_sums

_LIMITS = Limits(jnp, erfcx, lambda count, step, start: lax.fori_loop(0, count, lambda _, state: step(state), start))


def _kernel(name: str) -> Callable[..., Array]:
    formula = getattr(_LIMITS, name)
    forward = getattr(_LIMITS, name.removeprefix("inverse_"))

    def near(point: list[Array]) -> Callable[[list[Array]], Array]:
        """An inverse's derivatives, by the implicit function."""
        beta = formula(*point)
        _, slope = jax.jvp(lambda beta: forward(beta, *point[1:]), (beta,), (jnp.ones_like(beta),))

        def smooth(values: list[Array]) -> Array:
            miss = forward(beta, *values[1:]) - values[0]
            return beta - jnp.where(jnp.isfinite(beta) & (slope != 0), (miss - lax.stop_gradient(miss)) / slope, 0)

        return smooth

    def kernel(*arguments: ArrayLike, **keywords: ArrayLike) -> Array:
        values = broadcast(*inspect.signature(formula).bind(*arguments, **keywords).args)
        return elementwise(lambda values: formula(*values), near if formula != forward else None)(values)

    kernel.__name__, kernel.__doc__ = name, f"`bdq.qed.{name}`, traceable."
    return jax.jit(kernel)


hazard = _kernel("hazard")
jagerman = _kernel("jagerman")
halfin_whitt = _kernel("halfin_whitt")
garnett = _kernel("garnett")
abandonment = _kernel("abandonment")
mean_wait = _kernel("mean_wait")
idleness = _kernel("idleness")
inverse_jagerman = _kernel("inverse_jagerman")
inverse_halfin_whitt = _kernel("inverse_halfin_whitt")
inverse_garnett = _kernel("inverse_garnett")
inverse_abandonment = _kernel("inverse_abandonment")
inverse_mean_wait = _kernel("inverse_mean_wait")
inverse_idleness = _kernel("inverse_idleness")
square_root_staffing = _kernel("square_root_staffing")
service_grade = _kernel("service_grade")
wait_probability_lower_bound = _kernel("wait_probability_lower_bound")


def _periods(values: list[Any]) -> Periods[Array]:
    rate, time, servers, patience = values
    zero, spare = jnp.zeros_like(rate), spare_capacity(servers, rate, time)
    queue = Queue(rate * time, servers, spare, time / patience, zero + jnp.inf, zero)
    stable = (rate > 0) & (servers > 0) & ((queue.impatience > 0) | (spare > 0))
    below, sums = idle_weight(servers, queue.load, spare), queue_sums(queue, Model(limited=False), stable, zero + 1e-13)
    rise = where_needed(sums.peak > 1, lambda: log_weight(queue, zero + 1, sums.peak - 1)[0], zero)
    above = (servers * sums.mass + queue.impatience * sums.length) / (servers + queue.impatience)
    above = jnp.where(sums.error < jnp.inf, jnp.where(stable, above, jnp.inf), jnp.nan)
    return Periods(
        mean_idle_period=below.weight * jnp.exp(below.exponent) * time / servers,
        mean_busy_period=above * jnp.exp(rise) * time / servers,
        wait_probability=1 / (1 + below.weight / above * jnp.exp(below.exponent - rise)),
    )


@jax.jit
def periods(
    *, arrival_rate: ArrayLike, service_time: ArrayLike, servers: ArrayLike, patience: ArrayLike = jnp.inf
) -> Periods[Array]:
    """`bdq.qed.periods`, traceable."""
    return elementwise(_periods)(broadcast(arrival_rate, service_time, servers, patience))


__all__ = [
    *(name for name in dir(Limits) if not name.startswith("_") and name not in Limits._fields and name in globals()),
    "periods",
]
