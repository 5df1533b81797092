"""Running a batch of days on either backend, and stacking their results."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from bdq.backends.batch import Columns, Day, Days
from bdq.backends.day_sizes import MAX_STORED, refuse_past
from bdq.backends.threads import in_threads
from bdq_kernels._common.layout import Layout
from bdq_kernels._common.records import Status, Transient

FLOAT32_PROMISE = 1e-2  # from this tol up, a day that float32 cannot certify is run again in float64

Solver = Callable[[Day, float, Layout], Transient[np.ndarray]]


def stack(results: Sequence[Transient[np.ndarray]], days: Days, states: float = math.inf) -> Columns:
    """The days' fields. Distributions get `states` entries, or if that is infinite as many as any needs."""
    rows = [result.to_dict() for result in results]
    if "distribution" in rows[0]:
        used = max(int(np.flatnonzero(row["distribution"].any(axis=0)).max(initial=0)) + 1 for row in rows)
        count = len(rows) * len(rows[0]["status"])
        size = max(used, int(states)) if states * count <= MAX_STORED else used
        for row in rows:
            kept = row["distribution"][:, :size]
            row["distribution"] = np.pad(kept, [(0, 0), (0, size - kept.shape[1])])
    stacked = {name: np.stack([row[name] for row in rows]) for name in rows[0]}
    return {
        name: x.astype(days.dtype if x.dtype.kind == "f" else x.dtype, copy=False).reshape(*days.shape, *x.shape[1:])
        for name, x in stacked.items()
    }


def each_day(solve: Solver, days: Days, tol: float, layout: Layout, workers: int) -> list[Transient[np.ndarray]]:
    if not days.size:
        raise ValueError("the batch of days is empty")
    if layout.keep:
        stored = days.values["interval"].size * layout.states
        refuse_past(MAX_STORED, stored, "stored probabilities", "leave out keep_distribution or split the batch")
    narrow = days.dtype == "float32"

    def one(row: int) -> Transient[np.ndarray]:
        result = solve(days.day(row), tol, layout._replace(narrow=narrow))
        if narrow and tol >= FLOAT32_PROMISE and np.any(result.status == Status.IMPRECISE):
            result = solve(days.day(row), tol * 0.999, layout)
            result = dataclasses.replace(result, error_bound=result.error_bound + np.finfo(np.float32).eps)
        return result

    return in_threads(one, range(days.size), workers)
