"""The floors of a plan, from the stationary answers of either backend."""

from __future__ import annotations

import numpy as np

from bdq.backends.batch import Batch, Days, Floats
from bdq.backends.interface import Backend
from bdq_kernels._common.floors import OfferedLoad, floor_of, steady_demand_cv
from bdq_kernels._common.records import Staffing


def offered_load(days: Days) -> OfferedLoad:
    values, starts = days.values, days.starts()
    load, services = values["arrival_rate"] * values["service_time"], values["interval"] / values["service_time"]
    openings = np.empty((days.size, days.solved))
    openings[:, 0] = starts @ np.arange(starts.shape[1])
    for k in range(days.solved - 1):
        openings[:, k + 1] = OfferedLoad.after(openings[:, k], load[:, k], services[:, k], np).closing
    return OfferedLoad.after(openings, load, services, np)


def stationary_staffing(days: Days, backend: Backend) -> Staffing[np.ndarray]:
    """`staff` for each interval alone. It is NaN where the targets cannot be met."""
    values = days.values
    batch = Batch(values, values["interval"].shape).without("interval", "min_servers")
    if "demand_cv" in values:
        batch = batch.with_values(demand_cv=steady_demand_cv(values, np))
    return backend.staff(batch.with_values(scv=1, rtol=1e-10, definition=0, fractional=False))


def floors(days: Days, stationary: Floats, backend: Backend) -> Floats:
    offered = offered_load(days)
    lagging = days.with_values(arrival_rate=offered.arrival_rate(days.values["service_time"], np))
    return floor_of(days.values, offered, stationary, stationary_staffing(lagging, backend).servers, np)
