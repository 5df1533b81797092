"""A steady-state model's arguments, and the queue that they describe."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bdq_kernels._numerics.arrays import broadcast, finite_nonnegative, is_double, roundoff
from bdq_kernels._numerics.derivatives import snap


class Queue(NamedTuple):
    """An M/M/s/K+M queue with a mean service time of 1."""

    load: Array
    servers: Array
    spare: Array  # servers − load, formed before any rounding to float32
    impatience: Array  # θ, the rate at which one waiting call abandons
    room: Array
    threshold: Array  # answer_within

    @property
    def is_erlang_c(self) -> Array:
        return (self.impatience == 0) & (self.room == jnp.inf)


class Scenario(NamedTuple):
    """The model arguments, in the user's time unit and of one shape."""

    arrival_rate: Array
    service_time: Array
    servers: Array
    patience: Array
    waiting_room: Array
    answer_within: Array
    definition: Array  # a position in DEFINITIONS
    rtol: Array

    @classmethod
    def of(
        cls,
        *,
        arrival_rate: ArrayLike = 0,
        service_time: ArrayLike,
        servers: ArrayLike = 0,
        patience: ArrayLike = jnp.inf,
        waiting_room: ArrayLike = jnp.inf,
        answer_within: ArrayLike = 0,
        definition: ArrayLike = 0,
        rtol: ArrayLike = 1e-10,
    ) -> Scenario:
        """From arguments of any shape. An inverse leaves out the one that it searches for."""
        return cls._make(
            broadcast(arrival_rate, service_time, servers, patience, waiting_room, answer_within, definition, rtol)
        )

    @property
    def load(self) -> Array:
        return self.arrival_rate * self.service_time

    @property
    def spare(self) -> Array:
        """servers − load. A load that misses the servers only by the rounding of its product is equal to them."""
        spare = self.servers - self.load
        rounded_apart = (self.service_time != 1) & (jnp.abs(spare) <= 2 * roundoff(spare) * self.servers)
        return snap(spare, jnp.where(rounded_apart, 0, spare))

    @property
    def is_erlang_c(self) -> Array:
        return (self.patience == jnp.inf) & (self.waiting_room == jnp.inf)

    def is_valid(self) -> Array:
        room = self.waiting_room
        unbounded = (self.patience >= 0) & (self.answer_within >= 0) & (room >= 0) & (room == jnp.floor(room))
        return finite_nonnegative(self.arrival_rate, self.service_time, self.servers) & unbounded & (self.rtol > 0)

    def queue(self) -> Queue:
        """In mean service times. The sums cannot take zero patience or an endless threshold, so those are left out."""
        zero_patience = self.patience == 0
        return Queue(
            load=self.load,
            servers=self.servers,
            spare=self.spare,
            impatience=jnp.where(zero_patience | (self.patience == jnp.inf), 0, self.service_time / self.patience),
            room=jnp.where(zero_patience, 0, self.waiting_room),
            threshold=jnp.where(self.answer_within == jnp.inf, 0, self.answer_within / self.service_time),
        )

    def off_zero(self) -> Scenario:
        """A threshold of 0 takes a shortcut that has no slope, so derivatives are taken just above it."""
        within = self.answer_within
        nudged = within + self.service_time * (1e-60 if is_double(within) else 1e-15)
        return self._replace(answer_within=jnp.where(within == 0, nudged, within))
