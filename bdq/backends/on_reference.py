"""The reference backend: `bdq.reference`, one element at a time. It works in float64, and rounds to the batch's dtype."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from bdq.backends.batch import Advance, Batch, Columns, Days, DaySolver, Floats, narrowed, states_to_keep
from bdq.backends.staffing.trials import Trials, plain_search
from bdq.backends.threads import cores, stop_if_cancelled
from bdq.reference._general_service import two_moment
from bdq.reference._steady import birth_death as general
from bdq.reference._steady import many_servers, measures, staffing
from bdq.reference._steady.demand import over_demand
from bdq.reference._steady.measures import Scenario
from bdq.reference._transient.arrivals import Day
from bdq.reference._transient.day import solve_custom_day, solve_queue_day
from bdq_kernels._common.demand import Nodes
from bdq_kernels._common.layout import Layout
from bdq_kernels._common.records import (
    BirthDeath,
    DeterministicService,
    Periods,
    Record,
    Staffing,
    Status,
    SteadyState,
    Traffic,
)
from bdq_kernels._common.tail_bounds import Problem, Rate
from bdq_kernels._common.targets import split_targets

R = TypeVar("R", bound=Record)
Element = dict[str, float]

_INTEGER_FIELDS = {"status": np.int8, "l": np.int32, "u": np.int32}


def workers() -> int:
    return cores()


def day_lanes() -> int:
    return 1


def _elements(batch: Batch) -> Iterator[Element]:
    flat = batch.flat()
    for i in range(batch.size):
        yield {name: float(array[i] if array.ndim else array) for name, array in flat.items()}


def _columns(results: Sequence[Record], names: Sequence[str], batch: Batch) -> Columns:
    columns = {
        name: np.array([getattr(result, name) for result in results], _INTEGER_FIELDS.get(name, np.float64))
        for name in names
    }
    if "error_bound" in columns:
        columns["error_bound"] += np.finfo(np.float64).eps
    return batch.shaped(narrowed(columns) if batch.dtype == "float32" else columns)


def _records(kind: type[R], solve: Callable[[Element], Record], batch: Batch) -> R:
    return kind(**_columns([solve(element) for element in _elements(batch)], kind.names(), batch))


def _shaped(values: Sequence[float] | Floats, batch: Batch) -> np.ndarray:
    with np.errstate(over="ignore"):
        return batch.shaped({"value": np.array(values, batch.dtype).ravel()})["value"]


def erlang(batch: Batch, *, queueing: bool) -> np.ndarray:
    return _shaped([measures.erlang(**element, queueing=queueing) for element in _elements(batch)], batch)


def steady_state(batch: Batch) -> SteadyState[np.ndarray]:
    return _records(SteadyState, lambda element: over_demand(Scenario(**element)), batch)


def staff(batch: Batch) -> Staffing[np.ndarray]:
    def solve(element: Element) -> Staffing[float]:
        model, targets = split_targets(element)
        scv, shrinkage, fractional = model.pop("scv"), model.pop("shrinkage"), bool(model.pop("fractional"))
        return staffing.fewest_servers(Scenario(**model), targets, scv=scv, shrinkage=shrinkage, fractional=fractional)

    return _records(Staffing, solve, batch)


def max_traffic(batch: Batch) -> Traffic[np.ndarray]:
    def solve(element: Element) -> Traffic[float]:
        model, targets = split_targets(element)
        return staffing.most_traffic(Scenario(**model), targets)

    return _records(Traffic, solve, batch)


def birth_death(batch: Batch, problem: Problem, *, keep_distribution: bool) -> BirthDeath[np.ndarray]:
    def solve(parameters: Element) -> BirthDeath:
        center, max_state, rtol = int(parameters.pop("center")), parameters.pop("max_state"), parameters.pop("rtol")
        try:
            return general.solve(problem, parameters, center, max_state, rtol, keep_distribution)
        except ValueError:
            return BirthDeath(value=math.nan, error_bound=math.nan, l=0, u=0, status=Status.INVALID)

    results = [solve(element) for element in _elements(batch)]
    columns = _columns(results, ("value", "error_bound", "l", "u", "status"), batch)
    if keep_distribution:
        kept = [np.full(1, np.nan) if result.distribution is None else result.distribution for result in results]
        states = states_to_keep(np.array([len(p) - 1 for p in kept]))
        padded = [np.pad(p, (0, states - len(p))) for p in kept]
        columns["distribution"] = np.array(padded, batch.dtype).reshape(*batch.shape, states)
    return BirthDeath(**columns)


def limit(batch: Batch, name: str) -> np.ndarray:
    with np.errstate(all="ignore"):
        return _shaped(getattr(many_servers.LIMITS, name)(*np.broadcast_arrays(*batch.values.values())), batch)


def periods(batch: Batch) -> Periods[np.ndarray]:
    return _records(Periods, lambda element: many_servers.periods(Scenario(**element)), batch)


def mgc(batch: Batch, *, exact: bool = False) -> SteadyState[np.ndarray]:
    def solve(model: Element) -> SteadyState[float]:
        scv = model.pop("scv")
        return two_moment.solve_general(Scenario(**model), scv, exact=exact)

    return _records(SteadyState, solve, batch)


def wait_percentile(batch: Batch, *, exact: bool = False) -> np.ndarray:
    def solve(model: Element) -> float:
        p, scv = model.pop("p"), model.pop("scv")
        conditional, actual = bool(model.pop("conditional")), bool(model.pop("actual"))
        return two_moment.percentile(p, Scenario(**model), scv, conditional=conditional, actual=actual, exact=exact)

    return _shaped([solve(element) for element in _elements(batch)], batch)


def mdc(batch: Batch, states: int) -> DeterministicService[np.ndarray]:
    return _records(DeterministicService, lambda element: two_moment.solve_constant(Scenario(**element), states), batch)


def _each_day(solve: Callable[[int, Day, Floats], Columns], days: Days, advance: Advance) -> Columns:
    """The results of a padded day repeat its last."""
    found = []
    for row, start in enumerate(days.starts()):
        stop_if_cancelled()
        count = np.count_nonzero(days.values["interval"][row])
        fields = solve(
            row, {name: values[row, :count] for name, values in days.values.items()}, np.trim_zeros(start, "b")
        )
        padded = np.minimum(np.arange(days.solved), len(fields["status"]) - 1)
        found.append({name: x[padded] if len(x) == len(fields["status"]) else x for name, x in fields.items()})
        advance(min(int(count), days.solved))

    if "distribution" in found[0]:
        states = max(fields["distribution"].shape[1] for fields in found)
        for fields in found:
            fields["distribution"] = np.pad(
                fields["distribution"], [(0, 0), (0, states - fields["distribution"].shape[1])]
            )
    return {name: np.stack([fields[name] for fields in found]) for name in found[0]}


def queue_days(days: Days, tol: float, layout: Layout, advance: Advance) -> Columns:
    before = days.servers_before()
    return _each_day(lambda row, day, p: solve_queue_day(day, p, tol, layout, days.solved, before[row]), days, advance)


def search_days(days: Days, nodes: Nodes, layout: Layout, advance: Advance) -> Floats:
    return plain_search(Trials(days, nodes, layout, queue_days), advance)


def custom_days(birth: Rate, death: Rate, parameters: tuple[str, ...]) -> DaySolver:
    def solve(days: Days, tol: float, layout: Layout, advance: Advance) -> Columns:
        return _each_day(lambda _, day, p: solve_custom_day(birth, death, day, p, tol, layout).to_dict(), days, advance)

    return solve
