"""Days side by side. A vector is an array [states, lanes], with a day in each lane, and a day's scalar is [1, lanes]."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from bdq_kernels._numerics.arrays import zeros_of
from bdq_kernels._numerics.xla import unfused

T = TypeVar("T")
Carry = TypeVar("Carry")


def states_of(v: Array) -> Array:
    """The number of each row, as a float: XLA reduces floats faster than integers."""
    return lax.broadcasted_iota(v.dtype, (len(v), 1), 0)


def total(v: Array) -> Array:
    return jnp.matmul(jnp.ones((1, len(v)), v.dtype), v, precision="highest")


def first_moment(v: Array) -> Array:
    return jnp.matmul(states_of(v).T, v, precision="highest")


def largest(v: Array) -> Array:
    return jnp.max(v, axis=0, keepdims=True)


def running_total(v: Array, *, reverse: bool = False) -> Array:
    """XLA's `cumsum` costs as much for each entry as a product with 200 others."""
    if len(v) > 192:
        return lax.cumsum(v, axis=0, reverse=reverse)
    ones = np.tri(len(v), dtype=v.dtype)
    return jnp.matmul(ones.T if reverse else ones, unfused(v, v), precision="highest")


def first_where(holds: Array, n: Array) -> Array:
    """The last state if it holds nowhere."""
    return jnp.min(jnp.where(holds, n, len(n) - 1), axis=0, keepdims=True)


def last_where(holds: Array, n: Array) -> Array:
    """0 if it holds nowhere."""
    return largest(jnp.where(holds, n, 0))


def shift(v: Array, by: int) -> Array:
    """Move every lane up by `by` states, filling with zeros."""
    return lax.pad(v, jnp.zeros((), v.dtype), [(by, -by, 0)] + [(0, 0, 0)] * (v.ndim - 1))


def at(v: Array, n: Array) -> Array:
    """Each lane's entries at its own states n, or at the nearest that there are. Both may have intervals before them."""
    states, lanes = v.shape[-2:]
    index = jnp.clip(n.astype(jnp.int32), 0, states - 1) * lanes + lax.broadcasted_iota(jnp.int32, n.shape, n.ndim - 1)
    if v.ndim == 3:
        whole = jnp.int32 if v.size < 2**31 else jnp.int64
        index = index.astype(whole) + lax.broadcasted_iota(whole, n.shape, 0) * (states * lanes)
    return v.reshape(-1).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def window(v: Array, start: Array, width: int, *, below: float = 0) -> Array:
    """`width` states of each lane from its own `start`, with `below` before the first state and 0 after the last."""
    n = start + lax.broadcasted_iota(start.dtype, (*v.shape[:-2], width, 1), v.ndim - 2)
    return jnp.where(n < 0, below, jnp.where(n < v.shape[-2], at(v, n), 0))


@custom_vmap
def _most_in_batch(count: Array) -> Array:
    """Under a caller's `vmap`, a choice that differs over the batch would have every branch computed."""
    return count


_most_in_batch.def_vmap(lambda _, __, counts: (_most_in_batch(jnp.max(counts)), False))


def at_width(needed: Array, widths: Sequence[int], compute: Callable[[int], T]) -> T:
    """`compute(width)` for the first of the rising `widths` that is enough, or else for the last."""
    too_narrow = jnp.sum(jnp.asarray(widths[:-1], needed.dtype) < needed)
    return lax.switch(_most_in_batch(too_narrow), [functools.partial(compute, width) for width in widths])


def scan_first(
    step: Callable[[Carry, Array], tuple[Carry, T]],
    carry: Carry,
    size: int,
    count: Array | None,
    *,
    reverse: bool = False,
) -> tuple[Carry, T]:
    """`lax.scan` over the indices below `size`, or below `count` with zeros for the rest. A `count` has no gradient."""
    if count is None:
        return lax.scan(step, carry, jnp.arange(size, dtype=jnp.int32), reverse=reverse)
    step = jax.jit(step)

    def store(i: Array, state: tuple[Carry, T]) -> tuple[Carry, T]:
        k = count - 1 - i if reverse else i
        carry, row = step(state[0], k)
        return carry, jax.tree.map(lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, k, 0), state[1], row)

    row = zeros_of(jax.eval_shape(step, carry, count)[1])
    empty = jax.tree.map(lambda field: jnp.broadcast_to(field, (size, *field.shape)), row)
    return lax.fori_loop(jnp.int32(0), count, store, (carry, empty))


def row(record: T, index: Array | int) -> T:
    """Each field of a record at one index of its first axis."""
    return jax.tree.map(
        lambda field: lax.dynamic_index_in_dim(field, index, keepdims=False, allow_negative_indices=False), record
    )
