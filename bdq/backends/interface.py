"""What the models may ask of a backend. Each answer has the batch's shape, and is in the batch's dtype."""

from __future__ import annotations

from typing import Literal, Protocol

import numpy as np

from bdq.backends.batch import Advance, Batch, Columns, Days, DaySolver, Floats
from bdq_kernels._common.demand import Nodes
from bdq_kernels._common.layout import Layout
from bdq_kernels._common.records import (
    BirthDeath,
    DeterministicService,
    Periods,
    Staffing,
    SteadyState,
    Traffic,
)
from bdq_kernels._common.tail_bounds import Problem, Rate

BackendName = Literal["jax", "reference"]


class Backend(Protocol):
    def workers(self) -> int:
        """How many threads keep it busy."""

    def day_lanes(self) -> int:
        """The most days to solve side by side, or 0 for as many as suit a CPU's cache."""

    def erlang(self, batch: Batch, *, queueing: bool) -> np.ndarray: ...

    def steady_state(self, batch: Batch) -> SteadyState[np.ndarray]: ...

    def staff(self, batch: Batch) -> Staffing[np.ndarray]: ...

    def max_traffic(self, batch: Batch) -> Traffic[np.ndarray]: ...

    def birth_death(self, batch: Batch, problem: Problem, *, keep_distribution: bool) -> BirthDeath[np.ndarray]: ...

    def limit(self, batch: Batch, name: str) -> np.ndarray:
        """The many-server limit of that name in `bdq.qed`."""

    def periods(self, batch: Batch) -> Periods[np.ndarray]: ...

    def mgc(self, batch: Batch) -> SteadyState[np.ndarray]: ...

    def wait_percentile(self, batch: Batch) -> np.ndarray: ...

    def mdc(self, batch: Batch, states: int) -> DeterministicService[np.ndarray]: ...

    def queue_days(self, days: Days, tol: float, layout: Layout, advance: Advance) -> Columns:
        """A `DaySolver`."""

    def search_days(self, days: Days, nodes: Nodes, layout: Layout, advance: Advance) -> Floats:
        """The fewest servers for each interval of a tile of days in turn. The days have targets, and floors as servers."""

    def custom_days(self, birth: Rate, death: Rate, parameters: tuple[str, ...]) -> DaySolver: ...


class ExactBackend(Backend, Protocol):
    """The reference path can also solve two-phase service exactly."""

    def mgc(self, batch: Batch, *, exact: bool = False) -> SteadyState[np.ndarray]: ...

    def wait_percentile(self, batch: Batch, *, exact: bool = False) -> np.ndarray: ...
