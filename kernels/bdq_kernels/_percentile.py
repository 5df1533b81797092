"""Percentiles of the wait in Erlang C, Erlang A and M/G/c."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bdq_kernels._arrays import broadcast, where_needed
from bdq_kernels._deterministic import log_wait_tail
from bdq_kernels._general_service import DEFAULT_MAX_SERVERS, is_covered, pair, plain_scenario, wait_reaching
from bdq_kernels._late import late_in_large_room
from bdq_kernels._records import Status
from bdq_kernels._search import rising_root
from bdq_kernels._sizes import Model, fft_size
from bdq_kernels._special import log
from bdq_kernels._steady import Scenario, solve, spare_capacity
from bdq_kernels._walk import Queue, queue_sums

_ERLANG_A = Model(abandons=True, limited=False)


def _with_abandonment(queue: Queue, goal: Array, own: Array, active: Array) -> Array:
    """The t at which −ln P(wait > t | wait > 0) reaches `goal`, for a call that hangs up at the rate `own`."""
    rtol = jnp.full_like(goal, 1e-13)
    sums = queue_sums(queue, _ERLANG_A, active, rtol)
    waiting = queue.servers * sums.mass + queue.impatience * sums.length
    mean = sums.length / waiting

    def miss(means: Array) -> tuple[Array, Array]:  # counted in mean waits
        late = late_in_large_room(queue._replace(threshold=means * mean), _ERLANG_A, sums, active, rtol)
        return goal + late.exponent + log(late.virtual / waiting) - own * means * mean, late.error

    means, error = rising_root(miss, jnp.sqrt(goal), active & (sums.error < jnp.inf))
    return jnp.where(sums.error + error < jnp.inf, means * mean, jnp.nan)


def percentile(
    p: Array,
    scenario: Scenario,
    scv: Array,
    conditional: Array,
    actual: Array,
    *,
    abandons: bool,
    size: int | None,
    dtype: Any = None,
) -> Array:
    """`size` is the FFT's, or None if all service is exponential."""
    steady = solve(scenario, model=Model(abandons, limited=False), dtype=dtype)
    rate, time, servers, patience = scenario[:4]
    valid = (steady.status != jnp.int8(Status.INVALID)) & is_covered(scenario, scv) & (p >= 0) & (p <= 1)
    zero, calls = jnp.zeros_like(rate), rate * time > 0
    queue = Queue(rate * time, servers, spare_capacity(servers, rate, time), time / patience, zero + jnp.inf, zero)
    rarer = -jnp.log1p(-p)
    queue, rarer, scv, time = jax.tree.map(lambda x: x.astype(dtype or x.dtype), (queue, rarer, scv, time))

    def beyond_waiting(log_waits: Array) -> Array:
        """−ln P(wait > the percentile | wait > 0), which is 0 if the percentile does not wait."""
        return jnp.maximum(rarer + jnp.where(conditional, 0, log_waits), 0)

    goal, own = beyond_waiting(jnp.log(steady.wait_probability)), jnp.where(actual, queue.impatience, 0)
    wait = jnp.where(queue.spare > 0, goal / queue.spare, jnp.inf)
    impatient = valid & calls & (queue.impatience > 0) & (queue.impatience < jnp.inf) & (servers > 0) & (p < 1)
    if abandons:
        alone = goal / (queue.servers + own)  # with no servers or no patience, nobody is ahead for long
        wait = jnp.where(queue.impatience > 0, alone, wait)
        wait = where_needed(
            impatient & (goal > 0), lambda: _with_abandonment(queue, goal, own, impatient & (goal > 0)), wait
        )
    wait = jnp.where(goal == 0, 0, wait)
    if size is not None:
        both = pair(scenario, valid & (scv != 1) & (p < 1), size, dtype)
        log_waits = log_wait_tail(both.constant, 0 * wait)
        goal = beyond_waiting(log_waits)
        constant, _ = wait_reaching(both, 0 * wait, 1 + 0 * goal, goal - log_waits, both.active & (goal > 0))
        wait = jnp.where(both.active, (1 - scv) * constant + scv * wait, jnp.where(both.unfit, jnp.nan, wait))  # (2)
    wait = jnp.where(calls, jnp.where(p == 1, jnp.where(own == jnp.inf, 0, jnp.inf), time * wait), 0)
    return jnp.where(valid & ~jnp.isnan(steady.wait_probability), wait, jnp.nan)


@functools.partial(jax.jit, static_argnames=("wait", "max_servers"))
def wait_percentile(
    p: ArrayLike,
    *,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    servers: ArrayLike,
    patience: ArrayLike = jnp.inf,
    scv: ArrayLike | None = None,
    conditional: bool = False,
    wait: str = "virtual",
    max_servers: int = DEFAULT_MAX_SERVERS,
) -> Array:
    """`bdq.wait_percentile`, under `jit` and `vmap`. Invalid input gives NaN, as does an `scv` past `max_servers`."""
    if wait not in ("virtual", "actual"):
        raise ValueError(f"wait must be 'virtual' or 'actual'; got {wait!r}")
    share, variability, mean_patience, *model = broadcast(
        p, 1 if scv is None else scv, patience, arrival_rate, service_time, servers, 0
    )
    return percentile(
        share,
        plain_scenario(*model)._replace(patience=mean_patience),
        variability,
        jnp.asarray(conditional),
        jnp.asarray(wait == "actual"),
        abandons=Model.of(patience, jnp.inf).abandons,
        size=None if scv is None else fft_size(max_servers),
    )
