"""M/G/c: exact for constant and exponential service, and between and beyond them by two moments."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bdq_kernels._arrays import blank, broadcast, finite_nonnegative, first_status, flush, is_double, select, stored
from bdq_kernels._deterministic import Backlog, backlog, log_wait_tail, state_probabilities
from bdq_kernels._erlang import idle_weight
from bdq_kernels._records import DeterministicService, Status, SteadyState
from bdq_kernels._search import rising_root
from bdq_kernels._sizes import Model, fft_size, servers_within
from bdq_kernels._special import log
from bdq_kernels._steady import Scenario, solve, spare_capacity

DEFAULT_MAX_SERVERS = 900


class Pair(NamedTuple):
    """The M/D/c and M/M/c queues that share a load, for the lanes that are `active`."""

    constant: Backlog
    spare: Array
    log_delay: Array  # ln of Erlang C
    active: Array
    unfit: Array  # lanes with too many servers for the FFT


def pair(scenario: Scenario, wanted: Array, size: int, dtype: Any) -> Pair:
    rate, time, servers = scenario[:3]
    load, spare = rate * time, spare_capacity(servers, rate, time)
    needed = wanted & (load > 0) & (spare > 0)
    active = needed & (servers <= servers_within(size))
    servers, load, spare = (
        jnp.where(active, x, safe).astype(dtype or x.dtype) for x, safe in ((servers, 2), (load, 1), (spare, 1))
    )
    idle = idle_weight(servers, load, spare, overload=False)
    log_delay = log(servers / (idle.damping * servers + idle.weight * spare)) - idle.exponent
    return Pair(stored(lambda: backlog(servers, load, spare, size), load), spare, log_delay, active, needed & ~active)


def wait_reaching(both: Pair, own: Array, other: Array, goal: Array, active: Array) -> tuple[Array, Array]:
    """The M/D/c wait x at which own × x − other × ln P(wait > x) reaches `goal`, and that logarithm."""
    queue = both.constant
    slope = own + other * queue.growth * queue.servers

    def miss(gaps: Array) -> tuple[Array, Array]:  # counted in mean gaps between departures
        log_tail = log_wait_tail(queue, gaps / queue.servers)
        return (goal - own * gaps / queue.servers + other * log_tail) * queue.servers / slope, log_tail

    by_asymptote = (goal + other * queue.log_amplitude) / slope
    by_chernoff = (goal - other * queue.rarity) / (own + other * queue.radius * queue.servers)
    guess = jnp.where(by_chernoff > 0, jnp.minimum(by_asymptote, by_chernoff), by_asymptote)
    gaps, log_tail = rising_root(miss, guess * queue.servers, active)
    return gaps / queue.servers, log_tail


def is_covered(scenario: Scenario, scv: Array) -> Array:
    """Whether a model exists: general service needs whole servers, endless patience and an endless room."""
    plain = (scenario.patience == jnp.inf) & (scenario.waiting_room == jnp.inf)
    return finite_nonnegative(scv) & ((scv == 1) | (plain & (scenario.servers == jnp.floor(scenario.servers))))


def solve_general(
    scenario: Scenario, wanted: Array | bool = True, *, scv: Array, size: int, dtype: Any = None
) -> SteadyState[Array]:
    exponential = solve(scenario, wanted, model=Model(abandons=False, limited=False), dtype=dtype)
    valid = scenario.is_valid() & is_covered(scenario, scv)
    valid = valid & (scenario.patience == jnp.inf) & (scenario.waiting_room == jnp.inf)
    both = pair(scenario, valid & wanted & (scv != 1), size, dtype)
    queue, spare = both.constant, both.spare
    scv, time = scv.astype(spare.dtype), scenario.service_time.astype(spare.dtype)
    t = jnp.minimum(scenario.answer_within / scenario.service_time, 1e15).astype(spare.dtype)

    # (2) mixes the two percentiles of one probability. Up to `start` that of M/D/c is still 0.
    log_waits, log_late = jax.lax.map(lambda x: log_wait_tail(queue, x), jnp.stack([0 * t, t]))
    start = scv * (both.log_delay - log_waits) / spare
    searched = both.active & (scv > 0) & (t > start) & (spare * t < 800 * jnp.maximum(scv, 1))
    _, mixed = wait_reaching(both, 1 - scv, scv / spare, t - scv * both.log_delay / spare, searched)
    mixed = jnp.where(searched, mixed, both.log_delay - spare * t / scv)
    late = flush(jnp.exp(jnp.where(scv > 0, mixed, log_late)))
    mean_queue = flush((1 - scv) * queue.mean + scv * exponential.mean_queue)  # (1)
    general = dataclasses.replace(
        exponential,
        wait_probability=jnp.where(scv > 0, exponential.wait_probability, flush(jnp.exp(log_waits))),
        service_level=1 - late,
        virtual_wait_tail=late,
        mean_wait=time * mean_queue / queue.load,
        mean_wait_served=time * mean_queue / queue.load,
        mean_queue=mean_queue,
        mean_in_system=mean_queue + queue.load,
        error_bound=jnp.where(scv > 0, jnp.inf, exponential.error_bound + (1e-9 if is_double(spare) else 1e-3)),
        status=first_status((scv > 2, Status.EXTRAPOLATED), (scv > 0, Status.APPROXIMATE), (valid, exponential.status)),
    )
    result = select(both.active, general, exponential)
    status = first_status((~valid, Status.INVALID), (both.unfit, Status.NOT_CONVERGED), (valid, result.status))
    return blank(dataclasses.replace(result, status=status), ~valid | both.unfit)


def solve_constant(scenario: Scenario, states: int, size: int, dtype: Any = None) -> DeterministicService[Array]:
    valid = scenario.is_valid() & is_covered(scenario, 0 * scenario.servers)
    both = pair(scenario, valid, size, dtype)
    queue, quiet = both.constant, valid & (scenario.arrival_rate * scenario.service_time == 0)
    empty = jnp.broadcast_to(jnp.arange(states) == 0, (*quiet.shape, states)).astype(queue.load.dtype)

    def field(value: Array, without_calls: Array | float) -> Array:
        shape = (*quiet.shape, *[1] * (value.ndim - quiet.ndim))
        return jnp.where(both.active.reshape(shape), value, jnp.where(quiet.reshape(shape), without_calls, jnp.nan))

    return DeterministicService(
        distribution=field(state_probabilities(queue, states), empty),
        tail_ratio=field(jnp.exp(-queue.growth), 0),
        wait_amplitude=field(jnp.exp(queue.log_amplitude), 0),
        wait_decay_rate=field(queue.growth * queue.servers / scenario.service_time.astype(queue.load.dtype), jnp.inf),
        status=first_status(
            (~valid, Status.INVALID), (both.unfit, Status.NOT_CONVERGED), (~both.active & ~quiet, Status.UNSTABLE)
        ),
    )


def plain_scenario(arrival_rate: Array, service_time: Array, servers: Array, answer_within: Array) -> Scenario:
    zero = jnp.zeros_like(servers)
    return Scenario(
        arrival_rate, service_time, servers, zero + jnp.inf, zero + jnp.inf, answer_within, zero, zero + 1e-10
    )


@functools.partial(jax.jit, static_argnames="max_servers")
def mgc(
    *,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    servers: ArrayLike,
    scv: ArrayLike,
    answer_within: ArrayLike = 0,
    max_servers: int = DEFAULT_MAX_SERVERS,
) -> SteadyState[Array]:
    """`bdq.mgc` by two moments, under `jit` and `vmap`. Past `max_servers` the status is `NOT_CONVERGED`."""
    *model, variability = broadcast(arrival_rate, service_time, servers, answer_within, scv)
    return solve_general(plain_scenario(*model), scv=variability, size=fft_size(max_servers))


@functools.partial(jax.jit, static_argnames=("states", "max_servers"))
def mdc(
    *,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    servers: ArrayLike,
    states: int,
    max_servers: int = DEFAULT_MAX_SERVERS,
) -> DeterministicService[Array]:
    """`bdq.mdc`, under `jit` and `vmap`. Past `max_servers` the status is `NOT_CONVERGED`."""
    return solve_constant(
        plain_scenario(*broadcast(arrival_rate, service_time, servers, 0)), states, fft_size(max_servers)
    )
