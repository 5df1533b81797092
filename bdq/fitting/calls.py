"""The handle time and the patience of single calls."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import polars as pl

from bdq.io.cells import Floats, Mask


class Estimate(NamedTuple):
    value: float
    standard_error: float


def _from_influence(value: float, influence: Floats) -> Estimate:
    """`influence` is what each observation adds to the estimate, times their number."""
    count = len(influence)
    return Estimate(float(value), float(influence.std(ddof=1)) / math.sqrt(count) if count > 1 else math.inf)


def handle_time(seconds: Floats) -> Estimate:
    return _from_influence(seconds.mean(), seconds)


def scv(seconds: Floats) -> Estimate:
    relative = seconds / seconds.mean()
    square = np.mean(relative**2)
    return _from_influence(square - 1, relative**2 - 2 * square * relative)


def patience(waits: Floats, hung_up: Mask) -> Estimate:
    """An answered call shows only that its caller would have waited longer. So all the waiting counts, over the hang-ups."""
    mean = waits.sum() / hung_up.sum()
    return _from_influence(mean, (waits - mean * hung_up) / hung_up.mean())


def kaplan_meier(waits: Floats, hung_up: Mask) -> pl.DataFrame:
    """The share of callers who would wait for longer than each time at which some did hang up."""
    times, counts = np.unique(waits[hung_up], return_counts=True)
    waiting = len(waits) - np.searchsorted(np.sort(waits), times)
    return pl.DataFrame({"seconds": times, "survival": np.cumprod(1 - counts / waiting), "waiting": waiting})
