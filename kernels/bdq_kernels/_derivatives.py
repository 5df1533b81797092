"""Reverse mode for kernels that loop until they converge.

A `while_loop` can be differentiated forwards but not transposed. So partial derivatives in the few parameters are taken
forwards, and the tangent is then built from them by operations that JAX can transpose.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

T = TypeVar("T")


def is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _still(array: Array) -> Any:
    return jnp.zeros_like(array) if _is_float(array) else np.zeros(array.shape, jax.dtypes.float0)


def by_partials(function: Callable[[Any], T], primals: Any, tangents: Any) -> tuple[T, T]:
    """The JVP of a function whose inputs are scalars, or arrays that act element by element."""
    (values, inputs), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = [i for i, change in enumerate(changes) if is_moving(change)]
    if not moving:
        result = function(primals)
        return result, jax.tree.map(_still, result)

    def of_moving(*moved: Array) -> tuple[list[Array], T]:
        given = dict(zip(moving, moved, strict=True))
        result = function(jax.tree.unflatten(inputs, [given.get(i, value) for i, value in enumerate(values)]))
        return [leaf for leaf in jax.tree.leaves(result) if _is_float(leaf)], result

    def along(seed: Array) -> tuple[T, list[Array]]:
        seeds = [jnp.full_like(values[i], seed[k]) for k, i in enumerate(moving)]
        _, slopes, result = jax.jvp(of_moving, [values[i] for i in moving], seeds, has_aux=True)
        return result, slopes

    result, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(moving), dtype=values[moving[0]].dtype))
    remaining = iter(slopes)

    def tangent(leaf: Array) -> Any:
        if not _is_float(leaf):
            return _still(leaf)
        # An infinite or missing value has no slope, and must not spoil the gradient of another field.
        slope = next(remaining)
        slope = jnp.where(jnp.isfinite(slope) & jnp.isfinite(leaf)[None], slope, 0)
        return sum(slope[k] * changes[i] for k, i in enumerate(moving))

    return result, jax.tree.map(tangent, result)


def elementwise(function: Callable[[Any], T], near: Callable[[Any], Callable[[Any], T]] | None = None) -> Callable:
    """`function` with derivatives in both modes. `near(x)` may give an equal function that is smooth around x."""
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[Any], tangents: tuple[Any]) -> tuple[T, T]:
        return by_partials(near(*primals) if near else function, *primals, *tangents)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def linear_in_vector(function: Callable[..., Any], carry: Callable[..., Array]) -> Callable[..., Any]:
    """`function(v, parameters, fixed) -> (array, notes)`, which is linear in v, with derivatives in both modes.

    `carry(w, parameters, fixed, notes, transposed)` applies the same map, or its transpose, to w shaped like `array`.
    Only v and the scalar parameters are differentiated. Neither function may close over a traced value.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        v, parameters, fixed = primals

        def of_parameters(parameters: Any) -> Any:
            array, notes = function(v, parameters, fixed)
            return array, lax.stop_gradient(notes)

        (array, notes), (change, _) = by_partials(of_parameters, parameters, tangents[1])
        if is_moving(tangents[0]):
            # This is the one public way to give a linear map its own transpose that also works under vmap.
            change = change + lax.custom_linear_solve(
                lambda w: w,
                jnp.broadcast_to(tangents[0], array.shape),
                solve=lambda _, w: carry(w, parameters, fixed, notes, False),
                transpose_solve=lambda _, w: carry(w, parameters, fixed, notes, True),
            )
        return (array, notes), (change, jax.tree.map(_still, notes))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def snap(x: Array, value: Array) -> Array:
    """`value`, with the derivative of x: for corrections that only undo rounding."""
    return lax.stop_gradient(value) + (x - lax.stop_gradient(x))
