"""The share of the agents seen in an interval that the steady state needs, to do as badly as the queue really did."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import polars as pl
import scipy

from bdq.fitting.calls import Estimate
from bdq.io.cells import Floats
from bdq.io.times import DAY
from bdq.models.steady import steady_state
from bdq_kernels._common.records import SteadyState

FEWEST_EVENTS = 30  # hang-ups, or late calls, to fit to
LIMITS = (0.1, 3.0)


class Availability(NamedTuple):
    estimate: Estimate | None
    basis: str  # what it reproduces, or why there is none
    comparison: pl.DataFrame | None = None


def _standard_error(residuals: Floats, slots: np.ndarray, slope: float) -> float:
    """A day's intervals err together. With few days, each two hours are taken to stand alone."""
    days = slots // DAY
    groups = np.unique(days if len(np.unique(days)) >= 10 else slots // 7200, return_inverse=True)[1]
    sums = np.bincount(groups, residuals)
    return float(math.sqrt(len(sums)) * sums.std(ddof=1) / abs(slope)) if len(sums) > 1 and slope else math.inf


def availability(
    intervals: pl.DataFrame, service_time: Floats, patience: float | None, answer_within: float
) -> Availability:
    """`intervals` all have calls and agents."""
    calls, agents = intervals["calls"].to_numpy(), intervals["agents"].to_numpy()
    abandoned, late = intervals["abandoned"].to_numpy(), calls * (1 - intervals["service_level"].to_numpy())
    by_abandonment = patience is not None and abandoned.sum() >= FEWEST_EVENTS
    if not by_abandonment and late.sum() < FEWEST_EVENTS:
        return Availability(None, "too few callers hung up or waited")

    def model(share: float) -> SteadyState[np.ndarray]:
        return steady_state(
            arrival_rate=calls / intervals["interval"].to_numpy(),
            service_time=service_time,
            servers=share * agents,
            patience=patience or math.inf,
            answer_within=answer_within,
        )

    def residuals(share: float) -> Floats:
        found = model(share)
        return (
            calls * found.abandon_probability - abandoned
            if by_abandonment
            else calls * (1 - found.service_level) - late
        )

    if not residuals(LIMITS[0]).sum() > 0 > residuals(LIMITS[1]).sum():
        return Availability(None, f"no factor from {LIMITS[0]:g} to {LIMITS[1]:g} on the agents seen fits")
    share = scipy.optimize.brentq(lambda share: residuals(share).sum(), *LIMITS, xtol=1e-7)
    slope = (residuals(1.01 * share).sum() - residuals(0.99 * share).sum()) / (0.02 * share)

    as_seen, fitted = model(1), model(share)
    comparison = intervals.select("slot", "calls", real_service_level="service_level").with_columns(
        seen_service_level=as_seen.service_level,
        fitted_service_level=fitted.service_level,
        real_abandon_probability=abandoned / calls,
        seen_abandon_probability=as_seen.abandon_probability,
        fitted_abandon_probability=fitted.abandon_probability,
    )
    error = _standard_error(residuals(share), intervals["slot"].to_numpy(), slope)
    return Availability(Estimate(share, error), "abandonment" if by_abandonment else "service level", comparison)
