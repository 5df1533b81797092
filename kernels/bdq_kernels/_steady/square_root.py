"""The square-root rule, as a first guess for the staffing search. It only steers: no answer rests on it."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bdq_kernels._common.targets import Targets
from bdq_kernels._numerics.search import FLOOR
from bdq_kernels._numerics.special import log
from bdq_kernels._steady.scenario import Scenario


class Guess(NamedTuple):
    servers: Array
    scale: Array  # the servers that cut the worst miss by a factor of e


def _service_grade(allowed: Array, decay: Array | float) -> Array:
    """The β at which P(wait) exp(−decay β) is `allowed`. The Halfin–Whitt function is close to exp(−1.25 β − 0.25 β²)."""
    need, slope = -log(jnp.clip(allowed, 1e-30, 1)), 1.25 + decay
    return 2 * need / (slope + jnp.sqrt(slope * slope + need))


def _share_to_carry(scenario: Scenario, targets: Targets[Array], may_lose: Array) -> Array:
    """Where calls are lost, a large system need only carry the share that the targets ask for."""
    patience = jnp.clip(scenario.patience, 1e-30, 1e30)
    in_time = jnp.maximum(targets.min_service_level, jnp.exp(-scenario.answer_within / patience))
    in_time = jnp.where(targets.min_service_level > 0, in_time, 0)
    return jnp.maximum(jnp.maximum(in_time, 1 - may_lose), 1 - targets.max_mean_wait / patience)


def square_root_guess(scenario: Scenario, targets: Targets[Array], load: Array) -> Guess:
    root = jnp.sqrt(load)
    threshold = jnp.minimum(scenario.answer_within / scenario.service_time, 1e6)

    may_lose = jnp.minimum(targets.max_blocking_probability, targets.max_abandon_probability)
    may_wait = jnp.minimum(targets.max_wait_probability, targets.max_mean_wait / scenario.service_time * (1 + root))
    may_wait = jnp.minimum(may_wait, 2 * may_lose * (1 + root))
    beta = jnp.maximum(_service_grade(1 - targets.min_service_level, root * threshold), _service_grade(may_wait, 0.0))

    loses_calls = ~scenario.is_erlang_c & (targets.max_wait_probability >= 1)
    base = load * jnp.where(loses_calls, _share_to_carry(scenario, targets, may_lose), 1)
    if scenario.redial is not None:
        base = base / (1 - 0.99 * scenario.redial * (1 - base / load))
    servers = base + jnp.where(loses_calls, jnp.maximum(beta, 0.7), beta) * root
    scale = jnp.where(loses_calls, root, root / (1.5 + root * threshold))

    if scenario.redial is not None:
        scale = scale * jnp.where(loses_calls, 0.7 - 0.6 * scenario.redial, 1)
    if scenario.demand_cv is not None:  # the spreads of demand and of the queue add as squares
        spread = scenario.demand_cv * load
        grade = 0.8 * _service_grade(jnp.minimum(1 - targets.min_service_level, may_wait), 0.0)
        margin = jnp.sqrt((servers - base) ** 2 + (grade * spread) ** 2)
        servers, scale = base + margin, jnp.sqrt(scale * scale + 0.5 * spread * spread)
    servers = jnp.maximum(servers, load / targets.max_occupancy)
    return Guess(servers=servers / scenario.pace, scale=scale / scenario.pace + FLOOR)
