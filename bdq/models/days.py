"""Checking a batch of days, and the calls with which each starts."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bdq.backends.batch import Days, Floats
from bdq.models.extras import settled
from bdq.models.inputs import (
    COUNT,
    FINITE,
    POSITIVE,
    SMALLEST,
    Rule,
    check,
    choice,
    common_shape,
    to_floats,
    with_all_targets,
)
from bdq.models.labels import Alignment
from bdq_kernels._common.chat import NO_EXHAUSTIVE_CHAT
from bdq_kernels._common.layout import MAX_STATES, SHIFT_ENDS

DAY_RULES = {
    "service_time": POSITIVE,
    "servers": COUNT,
    "patience": Rule(SMALLEST, math.inf, "above 0 (inf is allowed; for no patience at all, use waiting_room=0)"),
    "answer_within": FINITE,
}


def check_tol(tol: float) -> float:
    checked = check({"tol": tol}).values["tol"]
    if checked.ndim:
        raise ValueError("tol must be a single number")
    return float(checked)


def _check_initial(start: Floats, batch_shape: tuple[int, ...]) -> tuple[Floats, bool]:
    """Counts or distributions on a last axis, and whether they are counts."""
    check({"initial": start}, rules={"initial": FINITE})
    if start.ndim and start.shape == batch_shape and np.all(start % 1 == 0):
        if np.all(start.sum(axis=-1) == 1):
            raise ValueError("initial could be counts or a distribution; add a last axis to counts, or pad with a zero")
        start = start[..., None]

    if start.ndim == 0 or (start.ndim > 1 and start.shape[-1] == 1):
        rule = COUNT._replace(high=MAX_STATES, wording=f"a count to {MAX_STATES:,}")
        check({"initial": start}, rules={"initial": rule})
        return np.atleast_1d(start), True

    totals = np.atleast_1d(start.sum(axis=-1))
    wrong = totals[np.abs(totals - 1) > 1e-6]
    if wrong.size:
        raise ValueError(f"initial must be a count, or a distribution that sums to 1; it sums to {wrong[0]:.9g}")
    return start, False


def check_days(
    arguments: Mapping[str, ArrayLike], initial: ArrayLike, rules: Mapping[str, Rule], dtype: DTypeLike
) -> Days:
    alignment = Alignment(arguments, by_day=True)
    batch = check(arguments, rules=rules, dtype=dtype, alignment=alignment)
    *leading, intervals = batch.shape or (1,)
    if intervals == 0:
        raise ValueError("a day needs at least one interval, on the last axis")
    start, counted = _check_initial(alignment.arrange_initial(initial, to_floats("initial", initial)), tuple(leading))
    shape = common_shape({"the batch of days": tuple(leading), "initial": start.shape[:-1]})

    def as_rows(array: Floats, length: int) -> Floats:
        return np.broadcast_to(array, (*shape, length)).reshape(-1, length)

    return Days(
        values={name: as_rows(array, intervals) for name, array in batch.values.items()},
        initial=as_rows(start, start.shape[-1]),
        counted=counted,
        shape=shape,
        dtype=batch.dtype,
        labels=alignment.labels(),
    )


def check_queue_days(arguments: Mapping[str, ArrayLike], initial: ArrayLike, dtype: DTypeLike, shift_end: str) -> Days:
    days = check_days(arguments, initial, DAY_RULES, dtype)
    for name in "demand_cv", "confidence":
        if name in days.values and np.any(days.values[name] != days.values[name][:, :1]):
            raise ValueError(
                f"{name} must be the same all day, as one factor scales it; give each day's on a last axis of 1"
            )

    days = days._replace(values=settled(days.values))
    if choice("shift_end", shift_end, SHIFT_ENDS) == "exhaustive" and "concurrency" in days.values:
        raise ValueError(NO_EXHAUSTIVE_CHAT)
    return days


def check_days_with_targets(
    arguments: Mapping[str, ArrayLike], initial: ArrayLike, dtype: DTypeLike, shift_end: str
) -> Days:
    """The targets that are not among the arguments ask for nothing."""
    days = check_queue_days(arguments, initial, dtype, shift_end)
    shape = days.values["interval"].shape
    return days._replace(values={name: np.broadcast_to(x, shape) for name, x in with_all_targets(days.values).items()})
