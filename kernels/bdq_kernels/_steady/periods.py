"""The mean lengths of the spells in which some server is idle, and in which none is."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from bdq_kernels._common.records import Periods
from bdq_kernels._numerics.arrays import where_needed
from bdq_kernels._steady.erlang import idle_weight
from bdq_kernels._steady.scenario import Scenario
from bdq_kernels._steady.walk import log_weight, queue_sums


def mean_periods(scenario: Scenario) -> Periods[Array]:
    """Each is the weight of its states over the rate at which the system crosses between the two."""
    queue = scenario.queue()._replace(impatience=scenario.service_time / scenario.patience, room=scenario.waiting_room)
    servers, zero = queue.servers, jnp.zeros_like(queue.load)
    idle = idle_weight(servers, queue.load, queue.spare)

    stable = (scenario.arrival_rate > 0) & (servers > 0) & ((queue.impatience > 0) | (queue.spare > 0))
    sums = queue_sums(queue, stable, zero + 1e-13)
    rise = where_needed(sums.peak > 1, lambda: log_weight(queue, zero + 1, sums.peak - 1).value, zero)
    busy = (servers * sums.mass + queue.impatience * sums.length) / (servers + queue.impatience)
    busy = jnp.where(sums.error < jnp.inf, jnp.where(stable, busy, jnp.inf), jnp.nan)
    return Periods(
        mean_idle_period=idle.weight * jnp.exp(idle.exponent) * scenario.service_time / servers,
        mean_busy_period=busy * jnp.exp(rise) * scenario.service_time / servers,
        wait_probability=1 / (1 + idle.weight / busy * jnp.exp(idle.exponent - rise)),
    )
