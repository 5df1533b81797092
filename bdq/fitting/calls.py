"""An estimate with its error, and those of the handle time."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bdq.io.cells import Floats


class Estimate(NamedTuple):
    value: float
    standard_error: float


def from_influence(value: float, influence: Floats) -> Estimate:
    """`influence` is what each observation adds to the estimate, times their number."""
    count = len(influence)
    return Estimate(float(value), float(influence.std(ddof=1)) / math.sqrt(count) if count > 1 else math.inf)


def handle_time(seconds: Floats) -> Estimate:
    return from_influence(seconds.mean(), seconds)


def scv(seconds: Floats) -> Estimate:
    relative = seconds / seconds.mean()
    square = np.mean(relative**2)
    return from_influence(square - 1, relative**2 - 2 * square * relative)
