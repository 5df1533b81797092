"""The many-server limits on NumPy and SciPy, and the mean idle and busy periods."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from bdq.reference._steady import solve
from bdq_kernels._limits import Limits


def _repeat(count: int, step: Callable[[Any], Any], state: Any) -> Any:
    for _ in range(count):
        state = step(state)
    return state


LIMITS = Limits(np, special.erfcx, _repeat)


@np.errstate(all="ignore")
def periods(arrival_rate: float, service_time: float, servers: float, patience: float) -> dict[str, float]:
    capacity = servers / service_time
    loss = solve(arrival_rate=arrival_rate, service_time=service_time, servers=servers, waiting_room=0)
    idle = np.divide(loss["service_level"], loss["blocking_probability"]) / capacity
    if patience == math.inf:
        busy = 1 / (capacity - arrival_rate) if arrival_rate < capacity else math.inf
    else:  # Σ (λ/θ)^n / ((Nμ/θ + 1) ... (Nμ/θ + n))
        busy = special.hyp1f1(1, capacity * patience + 1, arrival_rate * patience) / capacity
    return {"mean_idle_period": idle, "mean_busy_period": busy, "wait_probability": 1 / (1 + idle / busy)}
