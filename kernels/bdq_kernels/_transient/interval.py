"""One interval of a queue, and the two linear maps that only need short stretches of it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bdq_kernels._numerics.derivatives import linear_in_vector
from bdq_kernels._transient.series import Bands, shift, uniformize


class Interval(NamedTuple):
    """One interval's parameters, or those of several along the first axis."""

    arrival_rate: Array
    service_rate: Array
    servers: Array
    length: Array
    impatience: Array
    room: Array
    within: Array

    def rates(self, n: Array) -> tuple[Array, Array]:
        birth = jnp.where(n < self.servers + self.room, self.arrival_rate, 0)
        return birth, jnp.minimum(n, self.servers) * self.service_rate + self.queue(n) * self.impatience

    def queue(self, n: Array) -> Array:
        return jnp.maximum(n - self.servers, 0)

    def moving_up(self, j: Array) -> Array:
        return self.servers * self.service_rate + j * self.impatience

    def at(self, index: Array | int) -> Interval:
        return Interval(*(field[index] for field in self))


MakeBands = Callable[[Interval, Any], Bands]


@functools.cache
def _propagator(make_bands: MakeBands, fades: bool) -> Callable[..., Any]:
    def carry(v: Array, now: Interval, fixed: tuple[Array, Any], _: None = None, transposed: bool = False) -> Array:
        bands = make_bands(now, fixed[1])
        return uniformize(v, bands.transposed() if transposed else bands, fixed[0], fades=fades)

    return linear_in_vector(lambda *arguments: (carry(*arguments), None), carry)


def propagate(
    v: Array, make_bands: MakeBands, now: Interval, where: Any, duration: Array, *, fades: bool = False
) -> Array:
    """`uniformize` under the bands `make_bands(now, where)`, differentiable in v and in the interval's rates."""
    return _propagator(make_bands, fades)(v, now, lax.stop_gradient((duration, where)))[0]


def _finish_calls(p: Array, _: None, shifts: tuple[Array, Array], __: None = None, transposed: bool = False) -> Array:
    n, (servers, remaining) = jnp.arange(p.shape[0], dtype=p.dtype), shifts

    def one_leaves(gone: Array, p: Array) -> Array:
        before = remaining + 1 + gone.astype(p.dtype) if transposed else servers - gone.astype(p.dtype)
        busy = jnp.minimum(n / before, 1)
        return p * (1 - busy) + (shift(p, 1) * busy if transposed else shift(p * busy, -1))

    return lax.fori_loop(jnp.int32(0), (servers - remaining).astype(jnp.int32), one_leaves, p)


_finishing = linear_in_vector(lambda *arguments: (_finish_calls(*arguments), None), _finish_calls)


def finish_calls(p: Array, servers: Array, remaining: Array) -> Array:
    """The exhaustive rule: servers chosen at random go off duty one by one, each taking its call if it has one."""
    return _finishing(p, None, lax.stop_gradient((servers, remaining)))[0]
