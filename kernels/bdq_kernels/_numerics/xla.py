"""The workarounds for XLA on the CPU, each with its reason. None changes a result.

One more lives with its mathematics: `special` has its own `log` and `erfcx`, as XLA's are scalar library calls that
keep everything fused with them out of the vector unit.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from bdq_kernels._numerics.arrays import zeros_of

T = TypeVar("T")

LESS_EFFORT: dict[str, Any] = {"xla_backend_optimization_level": 1}
"""Options that compile a fifth faster, for code that runs a twentieth more slowly."""

ONE_THREAD: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""Options for a kernel whose caller has a thread on every core. XLA would split each larger loop over them again."""


def stored(compute: Callable[[], T], witness: Array) -> T:
    """`compute()`, written to memory once. `witness` is any traced array that is not all NaN.

    XLA copies a chain of cheap operations into each of its users, through an optimisation barrier too. It cannot copy
    one out of a conditional.
    """
    compute = jax.jit(compute)
    zeros = zeros_of(compute.eval_shape())
    return lax.cond(jnp.any(witness == witness), compute, lambda: zeros)


def pinned(record: T) -> T:
    """Its arrays, each written to memory once. This compiles to less than `stored`, and costs a division for each entry.

    XLA does not copy a division into its users, and cannot tell that this one is by 1.
    """

    def pin(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return pin(x.astype(float)).astype(x.dtype)
        return x / lax.select(x == x, lax.full_like(x, 1), lax.full_like(x, 2))

    return jax.tree.map(pin, record)


_pinned_float = jax.custom_jvp(pinned)
_pinned_float.defjvp(lambda primals, tangents: (_pinned_float(*primals), _pinned_float(*tangents)))


def pinned_with_slopes(record: T) -> T:
    """`pinned`, and so are its partial derivatives, which must be taken forwards.

    They share one divisor otherwise, which XLA turns into a factor and copies.
    """
    return jax.tree.map(lambda x: _pinned_float(x) if jnp.issubdtype(x.dtype, jnp.floating) else pinned(x), record)


def unfused(x: Array, witness: Array) -> Array:
    """x, for a sum or a product of matrices. `witness` is any traced array of its shape that has no NaN.

    XLA hands those to a library, with the arithmetic that feeds them, which runs there many times more slowly. It cannot
    hand over a `where`.
    """
    return jnp.where(witness == witness, x, 0)


def not_hoisted(x: Array, moving: Array) -> Array:
    """x, inside a loop that changes `moving`, or 0 where that is NaN.

    XLA would work out beforehand every step that needs only x, and then read hundreds of arrays on each trip.
    """
    return unfused(x, moving)


def with_halo(array: Array) -> Array:
    """Between two rows of zeros. On its own, `concatenate` is a plain copy, which `pad` is not."""
    return jnp.concatenate([jnp.zeros_like(array[:1]), array, jnp.zeros_like(array[:1])])


@custom_vmap
def _in_the_middle(buffer: Array, values: Array) -> Array:
    """Under `vmap`, as for partial derivatives, JAX would make this a scatter, which takes four times as long."""
    start = (buffer.shape[-1] - values.shape[-1]) // 2
    return lax.dynamic_update_slice_in_dim(buffer, values, start, buffer.ndim - 1)


@_in_the_middle.def_vmap
def _each_in_the_middle(size: int, batched: Sequence[bool], *arrays: Array) -> tuple[Array, bool]:
    whole = (
        x if has_axis else jnp.broadcast_to(x, (size, *x.shape)) for x, has_axis in zip(arrays, batched, strict=True)
    )
    return _in_the_middle(*whole), True


_holding = jax.custom_jvp(lambda buffer, values: _in_the_middle(buffer, values))
_holding.defjvp(lambda primals, tangents: (_holding(*primals), _holding(*tangents)))


@functools.partial(jax.tree_util.register_dataclass, data_fields=["buffer"], meta_fields=["lanes"])
@dataclasses.dataclass(frozen=True)
class Haloed:
    """An array [rows, lanes], stored flat between two rows of zeros, for a stencil that is applied many times.

    Moving it by a row is then a slice, and XLA writes each result in place with one vectorised loop, however few the
    lanes. With `pad` or `concatenate`, or in two dimensions, the same stencil takes two or three times as long.
    """

    buffer: Array
    lanes: int

    @classmethod
    def of(cls, padded: Array) -> Haloed:
        """From an array whose first and last rows are the zeros."""
        return cls(padded.reshape(-1), padded.shape[1])

    def rows(self, start: Array, count: int) -> Haloed:
        """Those on each side of them must be zeros."""
        size = (count + 2) * self.lanes
        return Haloed(
            lax.dynamic_slice(self.buffer, (start * self.lanes,), (size,), allow_negative_indices=False), self.lanes
        )

    def moved(self, rows: int = 0) -> Array:
        """The flat values, moved up by −1, 0 or 1 rows."""
        return self.buffer[(1 - rows) * self.lanes : len(self.buffer) - (1 + rows) * self.lanes]

    def holding(self, flat: Array) -> Haloed:
        return Haloed(_holding(self.buffer, flat), self.lanes)


def aligned_empty(size: int) -> np.ndarray:
    """A float64 array on a 64-byte boundary. XLA reads such an array in place, and copies any other."""
    spare = np.empty(size + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + size]
