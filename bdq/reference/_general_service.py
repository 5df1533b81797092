"""M/G/c and waiting-time percentiles, one scenario at a time."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from bdq.reference._deterministic import DeterministicQueue
from bdq.reference._steady import solve
from bdq.reference._two_phase import TwoPhaseQueue
from bdq_kernels._records import Status

ALLOWANCE = 1e-9  # tested, not proved


@functools.lru_cache(maxsize=8)
def _exact_queue(servers: Any, load: float, scv: float) -> DeterministicQueue | TwoPhaseQueue:
    return TwoPhaseQueue(servers, load, scv) if scv else DeterministicQueue(servers, load)


def _root(rising: Callable[[float], float], scale: float) -> float:
    """The x >= 0 from which `rising` is not negative."""
    if rising(0) >= 0:
        return 0.0
    while rising(scale) < 0:
        scale *= 2
    return float(optimize.brentq(rising, 0, scale, xtol=1e-14 * scale)) if math.isfinite(rising(scale)) else math.nan


def _quantile(tail: Callable[[float], float], p: float, conditional: bool, scale: float) -> float:
    left = (1 - p) * (tail(0) if conditional else 1)
    return _root(lambda x: left - tail(x), scale) if left > 1e-280 else math.nan


def solve_general(*, scv: float, exact: bool = False, **model: float) -> dict[str, Any]:
    exponential = solve(**model)
    servers, time = model["servers"], model["service_time"]
    load, t = model["arrival_rate"] * time, model["answer_within"] / (time or 1)
    if scv == 1 or load == 0 or exponential["status"] == Status.UNSTABLE:
        return exponential
    queue = _exact_queue(servers, load, scv if exact else 0)
    if exact or scv == 0:
        waits, late, mean = (
            x if x > 1e-280 else 0.0 for x in (queue.wait_tail(0), queue.wait_tail(t), queue.mean_wait)
        )
        labels = {"error_bound": exponential["error_bound"] + ALLOWANCE}
    else:
        waits, spare = exponential["wait_probability"], servers - load

        def mixed(rarer: float) -> float:
            """(2) at the probability that leaves exp(−rarer) of the M/M/c calls that wait."""
            constant = _root(lambda x: waits * math.exp(-rarer) - queue.wait_tail(x), 1 / servers)
            return (1 - scv) * constant + scv * rarer / spare

        late = waits * math.exp(-_root(lambda rarer: mixed(rarer) - t, 1)) if waits > 0 and mixed(40) > t else 0.0
        mean = (1 - scv) * queue.mean_wait + scv * exponential["mean_wait"] / time  # (1)
        labels = {"error_bound": math.inf, "status": Status.EXTRAPOLATED if scv > 2 else Status.APPROXIMATE}
    return (
        exponential
        | labels
        | {
            "wait_probability": waits,
            "service_level": 1 - late,
            "virtual_wait_tail": late,
            "mean_wait": mean * time,
            "mean_wait_served": mean * time,
            "mean_queue": mean * load,
            "mean_in_system": (mean + 1) * load,
        }
    )


def solve_constant(states: int, arrival_rate: float, service_time: float, servers: Any) -> dict[str, Any]:
    load, status = (
        arrival_rate * service_time,
        solve(arrival_rate=arrival_rate, service_time=service_time, servers=servers)["status"],
    )
    if status == Status.UNSTABLE:
        values = np.full(states, np.nan), math.nan, math.nan, math.nan
    elif load == 0:
        values = np.eye(1, states)[0], 0, 0, math.inf
    else:
        queue = DeterministicQueue(servers, load)
        values = queue.probabilities(states), 1 / queue.tau, queue.amplitude, queue.decay_rate / service_time
    names = "distribution", "tail_ratio", "wait_amplitude", "wait_decay_rate"
    return dict(zip(names, values, strict=True)) | {"status": status if status == Status.UNSTABLE else Status.OK}


def percentile(*, p: float, scv: float, conditional: Any, actual: Any, exact: bool = False, **model: float) -> float:
    servers, time, patience = model["servers"], model["service_time"], model["patience"]
    load, steady = model["arrival_rate"] * time, solve(**model)
    if load == 0 or p == 0 or (actual and patience == 0):
        return 0.0
    if p == 1 or steady["status"] == Status.UNSTABLE or (servers == 0 and not actual):
        return math.inf

    def tail(t: float) -> float:
        return solve(**model, answer_within=t)["virtual_wait_tail"] * (math.exp(-t / patience) if actual else 1)

    if patience < math.inf:
        return _quantile(tail, p, conditional, time / (servers + 1))
    left = 1 - p if conditional else (1 - p) / max(steady["wait_probability"], 1e-300)
    exponential = max(-math.log(left), 0) * time / (servers - load)
    if scv == 1:
        return exponential
    own = time * _quantile(_exact_queue(servers, load, scv if exact else 0).wait_tail, p, conditional, 1 / servers)
    return own if exact else (1 - scv) * own + scv * exponential  # (2)
