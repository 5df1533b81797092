"""Plumbing that every kernel shares: dtypes, statuses, and work that only some lanes need."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from bdq_kernels._records import RECORDS, Status

T = TypeVar("T")

for _record in RECORDS:
    jax.tree_util.register_dataclass(_record, _record.names(), [])


def as_floats(*values: ArrayLike) -> list[Array]:
    """The values in one float dtype. Python numbers and integers take the dtype of the arrays beside them."""
    arrays = [jnp.asarray(value) for value in values]
    floats = [array for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.promote_types(jnp.result_type(float, *floats), jnp.float32)
    return [lax.convert_element_type(array, dtype) for array in arrays]


def broadcast(*values: ArrayLike) -> list[Array]:
    """The values in one float dtype and one shape."""
    arrays = as_floats(*values)
    shape = jnp.broadcast_shapes(*(array.shape for array in arrays))
    return [jnp.broadcast_to(array, shape) for array in arrays]


def is_double(x: Array) -> bool:
    return x.dtype == jnp.float64


def roundoff(x: Array) -> float:
    """The largest relative error of one rounding in the dtype of `x`."""
    return float(jnp.finfo(x.dtype).eps) / 2


def negligible(x: Array) -> float:
    """Results below this are returned as 0: their intermediate values may have underflowed."""
    return 1e-285 if is_double(x) else 1e-31


def flush(x: Array) -> Array:
    return jnp.where(x < negligible(x), 0, x)


def finite_nonnegative(*values: Array) -> Array:
    valid = jnp.asarray(True)
    for value in values:
        valid = valid & (value >= 0) & (value < jnp.inf)
    return valid


def first_status(*cases: tuple[Array, Status | Array]) -> Array:
    """The status of the first case that holds, else OK."""
    status = jnp.asarray(Status.OK, jnp.int8)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.asarray(code, jnp.int8), status)
    return status


def select(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where` over records."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def where_needed(needed: Any, compute: Callable[[], T], other: T) -> T:
    """`select(needed, compute(), other)` that skips the work when no lane needs it. A plain False skips compiling."""
    if needed is False:
        return other
    return lax.cond(jnp.any(needed), lambda: select(needed, compute(), other), lambda: other)


def stored(compute: Callable[[], T], witness: Array) -> T:
    """`compute()`, written to memory once. `witness` is any traced array that is not all NaN.

    On the CPU, XLA copies a chain of cheap operations into each of its users, through an optimisation barrier too.
    It cannot copy one out of a conditional.
    """
    compute = jax.jit(compute)
    zeros = jax.tree.map(lambda field: jnp.zeros(field.shape, field.dtype), compute.eval_shape())
    return lax.cond(jnp.any(witness == witness), compute, lambda: zeros)


def blank(result: T, where: Array) -> T:
    """The record with NaN in every float field at `where`."""

    def blank_field(field: Any) -> Any:
        return jnp.where(where, jnp.nan, field) if jnp.issubdtype(field.dtype, jnp.floating) else field

    return jax.tree.map(blank_field, result)
