"""Burak's multi-step uniformization through a day."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from bdq.reference._arrivals import Day, interval_shares, queue_rates
from bdq.reference._steady import EPS, Floats
from bdq.reference._uniformization import uniformize
from bdq_kernels._records import Status
from bdq_kernels._tail_bounds import Rate
from bdq_kernels._transient.layout import BURAK, ESTIMATED, MAX_STATES, Layout, step_tolerance

Rates = Callable[[int, Floats], tuple[Floats, Floats]]  # of an interval, for the states of its opening distribution


def _finish_calls(p: Floats, servers: int, leaving: int) -> Floats:
    """The exhaustive rule: the number of calls that leave with their servers is hypergeometric."""
    n, after = np.arange(len(p)), np.zeros_like(p)
    for taken in range(min(leaving + 1, len(p))):
        after[: len(p) - taken] += (p * stats.hypergeom.pmf(taken, servers, np.minimum(n, servers), leaving))[taken:]
    return after


def _steps(
    rates: Rates, lengths: Floats, p: Floats, tol: float, layout: Layout, servers: Floats | None = None
) -> tuple[dict[str, Any], list[Floats]]:
    """The fields that every process has, and the distribution with which each interval opens."""
    shares = lengths / lengths.sum()
    # Rounding is worst where `tol` is tight, and a smaller ε costs little, so the default methods leave it most of `tol`.
    epsilons = [step_tolerance(layout.method, tol, s) if layout.method in BURAK else tol * s / 64 for s in shares]
    p = np.pad(p, (0, max(layout.states - len(p), 2)))
    error, openings, steps = 0.0, [], []
    for k, epsilon in enumerate(epsilons):
        if servers is not None and k and servers[k] < servers[k - 1]:
            p = _finish_calls(p, int(servers[k - 1]), int(servers[k - 1] - servers[k]))
            error += 1e-13
        threshold = tol - sum(epsilons[k:]) if layout.method in BURAK else (tol / 2 - error) / 8  # (25)
        how: Any = {"epsilon": epsilon, "error": error, "threshold": threshold, "method": layout.method}
        while (step := uniformize(p, *rates(k, p), lengths[k], narrow=layout.narrow, **how)).leaked > 4 * epsilon:
            if 2 * len(p) > MAX_STATES:
                raise ValueError(f"the process grows past the limit of {MAX_STATES:,} states")
            p = np.pad(p, (0, len(p)))
        openings.append(p)
        steps.append(step)
        p, error = step.p, step.error
    distribution = np.array([np.pad(step.p, (0, len(p) - len(step.p))) for step in steps])
    bound = np.array([step.error for step in steps]) + (2.0**-24 if layout.narrow else EPS)
    status = Status.ESTIMATED if layout.method in ESTIMATED else np.where(bound <= tol, Status.OK, Status.IMPRECISE)
    fields = {
        "mean_in_system": distribution @ np.arange(len(p)),
        "distribution": distribution,
        "products": np.array([step.products for step in steps], np.int32),
        "error_bound": bound,
        "status": np.full(len(steps), status, np.int8),
    }
    return fields, openings


def solve_queue_day(day: Day, start: Floats, tol: float, layout: Layout, solved: int | None = None) -> dict[str, Any]:
    """The first `solved` intervals. Waiting calls see the later ones too."""
    servers, lengths = day["servers"][:solved], day["interval"][:solved]
    shifts = servers if layout.exhaustive else None
    fields, openings = _steps(lambda k, p: queue_rates(day, k, len(p)), lengths, start, tol, layout, shifts)
    distribution = fields["distribution"] if layout.keep else fields.pop("distribution")
    queue = np.maximum(np.arange(distribution.shape[1]) - servers[:, None], 0)
    fields["mean_queue"] = (distribution * queue).sum(axis=1)
    if layout.shares:
        rows = [interval_shares(day, k, p, tol, layout.exhaustive) for k, p in enumerate(openings)]
        fields |= {name: np.array([row[name] for row in rows], float) for name in rows[0]}
    return fields


def solve_custom_day(birth: Rate, death: Rate, day: Day, start: Floats, tol: float, layout: Layout) -> dict[str, Any]:
    def rates(k: int, p: Floats) -> tuple[Floats, Floats]:
        n, values = np.arange(len(p), dtype=float), {name: x[k] for name, x in day.items() if name != "interval"}
        births, deaths = (np.array(np.broadcast_to(rate(n, **values), n.shape), float) for rate in (birth, death))
        deaths[0] = 0
        highest = np.flatnonzero(p).max()
        top = highest + np.flatnonzero(np.append(births[highest:], 0) == 0).min()  # the last that can be reached
        births[top + 1 :] = deaths[top + 1 :] = 0
        if not np.all((births >= 0) & (deaths >= 0) & np.isfinite(births + deaths)):
            raise ValueError(f"a rate is negative or not finite in a state that is reached, at index [{k}]")
        return births, deaths

    fields, _ = _steps(rates, day["interval"], start, tol, layout._replace(states=64))
    return fields if layout.keep else {name: x for name, x in fields.items() if name != "distribution"}
