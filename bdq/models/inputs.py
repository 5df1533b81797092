"""Turning users' arguments into float64 arrays, and refusing those that are out of range."""

from __future__ import annotations

import datetime as dt
import math
import sys
from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeVar, get_args

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from bdq.backends.batch import Batch, Dtype, Floats
from bdq.backends.interface import Backend, BackendName
from bdq.backends.loading import load
from bdq.models.idle_targets import warn_of_idle_targets
from bdq.models.labels import Alignment
from bdq_kernels._common.sizes import MAX_DEMAND_CV
from bdq_kernels._common.targets import TARGETS, Targets, fill_targets

Option = TypeVar("Option", bound=str)
OnInvalid = Literal["raise", "nan"]

LARGEST = sys.float_info.max
SMALLEST = sys.float_info.min
BELOW_ONE = math.nextafter(1, 0)
MAX_CONCURRENCY = 1000


class Default(float):
    """A default that can be told from the same number given by the caller."""

    def __repr__(self) -> str:
        return f"{self:g}"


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
    "erlangs": FINITE,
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
    "demand_cv": Rule(0, MAX_DEMAND_CV, f"from 0 to {MAX_DEMAND_CV} (7% is 0.07)"),
    "confidence": Rule(1e-9, 1 - 1e-9, "a share above 0 and below 1 (90% is 0.9)"),
    "concurrency": Rule(1, MAX_CONCURRENCY, f"a whole number from 1 to {MAX_CONCURRENCY:,}", whole=True),
    "slowdown": FINITE,
    "redial": SHARE,
    "min_servers": COUNT,
    "shrinkage": Rule(0, BELOW_ONE, "a share from 0 to below 1 (30% is 0.3)"),
}


DURATIONS = ("service_time", "aht", "interval", "patience", "answer_within", "max_mean_wait")
"""The arguments that may be timedeltas, which are taken in seconds."""


def choice(name: str, value: object, options: tuple[Option, ...]) -> Option:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return options[options.index(value)]


def checked_dtype(dtype: DTypeLike) -> Dtype:
    """Its name. It may also be given as NumPy's."""
    return choice("dtype", dtype if isinstance(dtype, str) else np.dtype(dtype).name, get_args(Dtype))


def checked_backend(name: str) -> BackendName:
    return choice("backend", name, get_args(BackendName))


def chosen_backend(name: str) -> Backend:
    return load(checked_backend(name))


def _is_tracer(value: object) -> bool:
    return any(kind.__name__ == "Tracer" and kind.__module__.startswith("jax") for kind in type(value).__mro__)


def _in_seconds(array: np.ndarray) -> np.ndarray:
    def seconds(duration: object) -> object:
        if isinstance(duration, dt.timedelta):
            return duration.total_seconds()
        return duration / np.timedelta64(1, "s") if isinstance(duration, np.timedelta64) else duration

    if array.dtype.kind == "m":
        return np.asarray(array / np.timedelta64(1, "s"))
    return np.asarray(np.frompyfunc(seconds, 1, 1)(array)) if array.dtype == object else array


def to_floats(name: str, value: object) -> Floats:
    if _is_tracer(value):
        raise TypeError(f"{name} is a JAX tracer: under jit, vmap or grad, call the same function in bdq_kernels")
    try:
        array = _in_seconds(np.asarray(value)) if name in DURATIONS else np.asarray(value)
        if array.dtype.kind in "cmMSU" or value is None:
            raise ValueError(f"got {'None' if value is None else array.dtype}")
        if isinstance(value, np.ma.MaskedArray):
            return np.where(np.ma.getmaskarray(value), np.nan, array.astype(float))
        return np.asarray(array, float)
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


def check(
    arguments: Mapping[str, object],
    on_invalid: str = "raise",
    rules: Mapping[str, Rule] | None = None,
    dtype: DTypeLike = "float64",
    alignment: Alignment | None = None,
) -> Batch:
    """Convert and check each argument by its name's rule; `rules` adds to or overrides `RULES`."""
    choice("on_invalid", on_invalid, ("raise", "nan"))
    alignment = alignment or Alignment(arguments)
    values = {name: alignment.arrange(name, value, to_floats(name, value)) for name, value in arguments.items()}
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
    return Batch(values=values, shape=shape, dtype=checked_dtype(dtype), invalid=invalid, labels=alignment.labels())


def single_number(name: str, value: object, rule: Rule | None = None) -> float:
    checked = check({name: value}, rules={name: rule} if rule else None).values[name]
    if checked.ndim:
        raise ValueError(f"{name} must be a single number; values by interval belong in a column of the table")
    return float(checked)


def given_targets(targets: Targets[ArrayLike | None]) -> dict[str, ArrayLike]:
    return {name: limit for name, limit in targets._asdict().items() if limit is not None}


def with_all_targets(values: Mapping[str, Floats]) -> dict[str, Floats]:
    """Checked arguments, with the targets that were not given asking for nothing. A target that does nothing warns."""
    targets = fill_targets({name: values[name] for name in TARGETS if name in values})
    warn_of_idle_targets(values)
    return {**values, **{name: np.asarray(limit, float) for name, limit in targets._asdict().items()}}


def exclude(batch: Batch, bad: NDArray[np.bool_], message: str, on_invalid: str, **harmless: float) -> Batch:
    """Refuse the `bad` elements, or mark them as invalid and give them `harmless` values."""
    if not np.any(bad):
        return batch
    bad = np.broadcast_to(bad, batch.shape)
    if on_invalid == "raise":
        raise ValueError(message + _first_place(bad)[1])
    replaced = {name: np.where(bad, value, batch.values[name]) for name, value in harmless.items()}
    return batch.with_values(**replaced)._replace(invalid=bad if batch.invalid is None else bad | batch.invalid)
