"""The states of a chat team in which a place is free. Time is in mean service times.

Once every place is taken, the queue is that of as many servers as the team ends chats. Below that, chats end at a rate
that is linear between multiples of the servers, and the sum walks down until it is negligible. With no more chats than
servers the states are Erlang B's, which continues the sum to real servers too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bdq_kernels._common.chat import ending, pace
from bdq_kernels._common.sizes import MAX_TERMS
from bdq_kernels._numerics.arrays import negligible, roundoff
from bdq_kernels._numerics.special import binary_scale
from bdq_kernels._numerics.xla import pinned
from bdq_kernels._steady.erlang import Idle, idle_weight

BLOCK = 16  # states between two rescalings
STEEP = 100  # a ratio of neighbouring weights that a whole block could overflow


class Team(NamedTuple):
    load: Array
    servers: Array
    concurrency: Array
    slowdown: Array

    @property
    def places(self) -> Array:
        return self.servers * self.concurrency


class FreePlaces(NamedTuple):
    idle: Idle  # its error is infinite past the work limit
    chats: Array  # Σ n w over the states with no queue, in units of the idle weight


class _Walk(NamedTuple):
    """The weights are in units of 2^exponent times that of a full house."""

    n: Array  # the lowest state so far
    weight: Array  # of that state
    mass: Array  # of the states from there to just under a full house
    chats: Array  # Σ n w over those above it, up to a full house
    exponent: Array


def _goes_on(walk: _Walk, team: Team, tolerance: Array) -> Array:
    """Below n, chats end no faster than at n or with one for each server, so the rest is under a geometric series."""
    ratio = jnp.maximum(ending(walk.n, team.servers, team.slowdown, jnp), team.servers) / team.load
    matters = (ratio >= 1) | (walk.weight * ratio > tolerance * walk.mass * (1 - ratio))
    return (walk.n > team.servers) & (walk.n >= 1) & matters


def _block(walk: _Walk, going: Array, team: Team) -> _Walk:
    each = jnp.ceil(walk.n / team.servers) - 1
    slope = pace(each + 1, team.slowdown, jnp) - pace(each, team.slowdown, jnp)
    above = walk.n - each * team.servers
    ratio, fall = pinned(
        ((team.servers * pace(each, team.slowdown, jnp) + above * slope) / team.load, slope / team.load)
    )

    most = jnp.where(jnp.maximum(ratio, ratio - BLOCK * fall) < STEEP, jnp.full_like(ratio, BLOCK), 1)
    count = pinned(jnp.where(going, jnp.clip(jnp.minimum(jnp.ceil(above), jnp.floor(walk.n)), 1, most), 0))
    weight, mass, chats = walk.weight, walk.mass, walk.chats
    for i in range(BLOCK):
        chats = chats + jnp.where(i < count, (walk.n - i) * weight, 0)
        weight = weight * jnp.where(i < count, ratio - i * fall, 1)
        mass = mass + jnp.where(i < count, weight, 0)

    mass = pinned(mass)
    shift, scale = binary_scale(jnp.maximum(mass, 1))
    return _Walk(
        n=walk.n - count,
        weight=weight * scale,
        mass=mass * scale,
        chats=chats * scale,
        exponent=walk.exponent + shift,
    )


def free_places(team: Team, active: Array, rtol: Array) -> FreePlaces:
    """For the `active` lanes, which have traffic."""
    zero = jnp.zeros_like(team.load)

    def step(state: tuple[Array, Array, _Walk]) -> tuple[Array, Array, _Walk]:
        blocks, going, walk = state
        walk = _block(walk, going, team)
        return blocks + 1, going & _goes_on(walk, team, rtol / 8), walk

    start = _Walk(n=team.places, weight=zero + 1, mass=zero, chats=zero, exponent=zero)
    state = jnp.int32(0), active & _goes_on(start, team, rtol / 8), start
    _, unfinished, end = lax.while_loop(lambda state: jnp.any(state[1]) & (state[0] < MAX_TERMS // BLOCK), step, state)

    # Under one server, the lowest state may have more than a chat for each.
    reached = (end.n <= team.servers) | (end.n < 1)
    n = jnp.where(reached, end.n, 0)
    load = team.load * jnp.where(n > team.servers, n / ending(n, team.servers, team.slowdown, jnp), 1)
    erlang = idle_weight(n, load, n - load)
    mass = jnp.where(reached, end.mass * erlang.damping + end.weight * erlang.weight, end.mass)
    by_flow = end.chats * erlang.damping + end.weight * load * erlang.weight
    chats = jnp.where(reached, by_flow, end.chats + end.n * end.weight)

    exponent = end.exponent * math.log(2) + jnp.where(reached, erlang.exponent, 0)
    walked = team.places - end.n
    error = erlang.error * reached.astype(n.dtype) + rtol / 8 + roundoff(n) * (16 + 8 * walked + 2 * jnp.abs(exponent))

    # If chats slow each other by more than they add, the weights can fall out of range and then rise again.
    lost = (team.slowdown > 1) & (team.load < team.servers) & (end.weight < negligible(n))
    idle = Idle(mass, exponent, jnp.exp(-exponent), error=jnp.where(unfinished | (active & lost), jnp.inf, error))
    return FreePlaces(idle, chats / jnp.where(mass > 0, mass, 1))
