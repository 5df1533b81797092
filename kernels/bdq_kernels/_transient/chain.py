"""The rates of one interval, and their stationary distribution."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from bdq_kernels._transient.lanes import at, first_where, largest, last_where, shift, states_of, total


class Chain(Protocol):
    """No lane goes below its `bottom`, or rises above its `top`."""

    @property
    def bottom(self) -> Array: ...

    @property
    def top(self) -> Array: ...

    def rates(self, n: Array) -> tuple[Array, Array]:
        """Of birth and death, at one state in each lane or at all the states."""

    def fastest(self, first: Array, last: Array) -> Array:
        """The highest rate of events in those states. It is infinite if a rate there is bad."""


class Tabulated(NamedTuple):
    """A `Chain` with any rates."""

    birth: Array
    death: Array
    bottom: Array
    top: Array

    @classmethod
    def reached_from(cls, p: Array, birth: Array, death: Array) -> Tabulated:
        n = states_of(p)
        sound = (birth >= 0) & (death >= 0) & (birth + death < jnp.inf)
        bottom, top = _reachable(birth, death, first_where(p > 0, n), last_where(p > 0, n))
        return cls(jnp.where(sound, birth, jnp.inf), jnp.where(sound, death, 0), bottom, top)

    def rates(self, n: Array) -> tuple[Array, Array]:
        return (self.birth, self.death) if len(n) == len(self.birth) else (at(self.birth, n), at(self.death, n))

    def fastest(self, first: Array, last: Array) -> Array:
        n = states_of(self.birth)
        return largest(jnp.where((n >= first) & (n <= last), self.birth + self.death, 0))


def _reachable(birth: Array, death: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The states that can be reached from low..high, less the last, which is kept to absorb."""
    n = states_of(birth)
    return last_where((n <= low) & (death == 0), n), jnp.minimum(first_where((n >= high) & (birth == 0), n), len(n) - 2)


def stationary(birth: Array, death: Array, p: Array) -> tuple[Array, Array]:
    """The stationary vector of the states reachable from p's mode, and the rate at which it leaks past the last one."""
    n = states_of(p)
    mode = first_where(p == largest(p), n)
    bottom, top = _reachable(birth, death, mode, mode)

    # Summing outwards from the mass keeps the logarithms small where it matters. Both ways share one running sum.
    rises = jnp.where((n > mode) & (n <= top), shift(birth, 1) / death, 1)
    falls = jnp.where((n < mode) & (n >= bottom), shift(death, -1) / birth, 1)
    upwards, downwards = lax.cumsum(jnp.log(jnp.stack([rises, falls[::-1]])), axis=1)
    logs = upwards + downwards[::-1]
    logs = jnp.where((n >= bottom) & (n <= top), logs, -jnp.inf)

    weights = jnp.exp(logs - largest(logs))
    weights = weights / total(weights)
    return weights, at(birth, top) * at(weights, top)
