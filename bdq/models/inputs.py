"""Turning users' arguments into float64 arrays, and refusing those that are out of range."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Dtype = Literal["float64", "float32"]
Backend = Literal["jax", "reference"]
OnInvalid = Literal["raise", "nan"]

LARGEST = sys.float_info.max
SMALLEST = sys.float_info.min
BELOW_ONE = math.nextafter(1, 0)


class Rule(NamedTuple):
    low: float
    high: float
    wording: str
    whole: bool = False

    def broken(self, values: Floats) -> NDArray[np.bool_] | None:
        """Where the rule is broken, or None if it is nowhere."""
        if values.size == 0 or (not self.whole and self.low <= values.min() and values.max() <= self.high):
            return None
        bad = ~((values >= self.low) & (values <= self.high))
        if self.whole:
            bad |= values != np.floor(values)
        return bad if bad.any() else None


FINITE = Rule(0, LARGEST, "a finite number, 0 or more")
POSITIVE = Rule(SMALLEST, LARGEST, "a finite number above 0")
UNBOUNDED = Rule(0, math.inf, "0 or more (inf is allowed)")
COUNT = Rule(0, LARGEST, "a whole number, 0 or more", whole=True)
ROOM = Rule(0, math.inf, "a whole number, 0 or more (inf is allowed)", whole=True)
SHARE = Rule(0, 1, "a share from 0 to 1 (80% is 0.8)")
TOLERANCE = Rule(SMALLEST, BELOW_ONE, "above 0 and below 1")
REAL = Rule(-math.inf, math.inf, "a number")

RULES = {
    "arrival_rate": FINITE,
    "service_time": FINITE,
    "servers": FINITE,
    "load": FINITE,
    "calls": FINITE,
    "aht": FINITE,
    "interval": POSITIVE,
    "patience": UNBOUNDED,
    "waiting_room": ROOM,
    "answer_within": UNBOUNDED,
    "rtol": TOLERANCE,
    "tol": TOLERANCE,
    "scv": FINITE,
    "p": SHARE,
    "min_service_level": SHARE,
    "max_wait_probability": SHARE,
    "max_blocking_probability": SHARE,
    "max_abandon_probability": SHARE,
    "max_mean_wait": UNBOUNDED,
    "max_occupancy": SHARE,
    "shrinkage": Rule(0, BELOW_ONE, "a share from 0 to below 1 (30% is 0.3)"),
}


class Batch(NamedTuple):
    """Checked arguments. They broadcast to `shape`; `invalid` marks the elements that were let through as bad."""

    values: dict[str, Floats]
    shape: tuple[int, ...]
    invalid: NDArray[np.bool_] | None = None

    def without(self, bad: NDArray[np.bool_], message: str, on_invalid: str, **harmless: float) -> Batch:
        """Refuse the `bad` elements, or mark them as invalid and give them `harmless` values."""
        if not np.any(bad):
            return self
        bad = np.broadcast_to(bad, self.shape)
        if on_invalid == "raise":
            raise ValueError(message + _first_place(bad)[1])
        replaced = {name: np.where(bad, value, self.values[name]) for name, value in harmless.items()}
        return Batch(self.values | replaced, self.shape, bad if self.invalid is None else bad | self.invalid)

    def with_values(self, **more: Any) -> Batch:
        return self._replace(values=self.values | {name: np.asarray(value, float) for name, value in more.items()})


def choice(name: str, value: Any, options: tuple[str, ...]) -> Any:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def settings(dtype: Any, backend: str) -> tuple[Dtype, Backend]:
    """The checked names of the dtype, which may also be given as NumPy's, and of the backend."""
    name = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    return choice("dtype", name, ("float64", "float32")), choice("backend", backend, ("jax", "reference"))


def to_floats(name: str, value: Any) -> Floats:
    # By the type's module first, since another thread may be half-way through importing JAX.
    if type(value).__module__.startswith("jax") and isinstance(value, sys.modules["jax"].core.Tracer):
        raise TypeError(f"{name} is a JAX tracer: under jit, vmap or grad, call the same function in bdq_kernels")
    try:
        array = np.asarray(value)
        if array.dtype.kind in "cmMSU" or value is None:
            raise ValueError(f"got {'None' if value is None else array.dtype}")
        return np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(array, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number or an array of numbers: {error}") from None


def _first_place(bad: NDArray[np.bool_]) -> tuple[tuple[np.intp, ...], str]:
    index = np.unravel_index(np.argmax(bad), bad.shape)
    return index, f" at index {', '.join(map(str, index))}" if index else ""


def refuse(name: str, values: Floats, bad: NDArray[np.bool_], wording: str) -> ValueError:
    index, place = _first_place(bad)
    return ValueError(f"{name} must be {wording}; got {values[index]}{place}")


def common_shape(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the shapes do not broadcast together: {listed}") from None


def check(arguments: Mapping[str, Any], on_invalid: str = "raise", rules: Mapping[str, Rule] | None = None) -> Batch:
    """Convert and check each argument by its name's rule; `rules` adds to or overrides `RULES`."""
    choice("on_invalid", on_invalid, ("raise", "nan"))
    values = {name: to_floats(name, value) for name, value in arguments.items()}
    shape = common_shape({name: array.shape for name, array in values.items()})
    invalid = None
    for name, array in values.items():
        rule = rules[name] if rules and name in rules else RULES[name]
        bad = rule.broken(array)
        if bad is None:
            continue
        if on_invalid == "raise":
            raise refuse(name, array, bad, rule.wording)
        values[name] = np.where(bad, 0.5 if rule is TOLERANCE else rule.low, array)
        invalid = np.broadcast_to(bad if invalid is None else bad | invalid, shape)
    return Batch(values, shape, invalid)


def given(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


Work = Callable[[Mapping[str, Floats]], Floats]
"""A rough cost for each element of a chunk, by which it is sorted."""
