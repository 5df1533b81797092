"""The workarounds for XLA on the CPU, each with its reason. None changes a result.

One more lives with its mathematics: `special` has its own `log` and `erfcx`, as XLA's are scalar library calls that
keep everything fused with them out of the vector unit.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from bdq_kernels._numerics.arrays import zeros_of

T = TypeVar("T")


def stored(compute: Callable[[], T], witness: Array) -> T:
    """`compute()`, written to memory once. `witness` is any traced array that is not all NaN.

    XLA copies a chain of cheap operations into each of its users, through an optimisation barrier too. It cannot copy
    one out of a conditional.
    """
    compute = jax.jit(compute)
    zeros = zeros_of(compute.eval_shape())
    return lax.cond(jnp.any(witness == witness), compute, lambda: zeros)


def opaque_one(positive: Array) -> Array:
    """A 1 that XLA cannot see through, to divide by where `stored` would cost too much: it never copies a division."""
    return positive / positive


def extent(inside: Array) -> tuple[Array, Array]:
    """The first and last places at which `inside` holds.

    XLA reduces floats faster than integers or by `argmax`, and small whole numbers are exact as floats.
    """
    n = jnp.arange(inside.shape[0], dtype=jnp.float32)
    ends = jnp.max(jnp.stack([jnp.where(inside, -n, -n[-1]), jnp.where(inside, n, 0)]), axis=1).astype(jnp.int32)
    return -ends[0], ends[1]


def aligned_empty(size: int) -> np.ndarray:
    """A float64 array on a 64-byte boundary. XLA reads such an array in place, and copies any other."""
    spare = np.empty(size + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + size]


def compile_in_one_piece(function: Callable[..., T], *arguments: jax.ShapeDtypeStruct) -> jax.stages.Compiled:
    """Compile as one function, if this XLA can; else as usual.

    XLA otherwise hands each operation in a loop to its thread pool, which costs more than a small operation does. It
    gives the undocumented attribute below to the smallest loops by itself, but it cannot then call its library of
    reductions.
    """
    traced = jax.jit(function)

    def marked(*arguments: Array) -> T:
        (first, *rest), tree = jax.tree.flatten(traced(*arguments))
        return jax.tree.unflatten(tree, [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest])

    with contextlib.suppress(jax.errors.JaxRuntimeError):
        return jax.jit(marked).lower(*arguments).compile({"xla_cpu_experimental_ynn_fusion_type": ""})
    return traced.lower(*arguments).compile()
