"""A tile of days on the time-varying kernels.

They take a few intervals in each call. Between calls the sizes can grow, a progress bar move and Ctrl-C be heard.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from bdq.backends.batch import Advance, Columns, Days, DaySolver, Floats
from bdq.backends.day_sizes import MAX_STORED, more_states, refuse_past, rounded_up
from bdq.backends.on_jax.devices import call_compiled
from bdq.backends.on_jax.user_functions import Keyed, fingerprint
from bdq.backends.threads import stop_if_cancelled
from bdq_kernels._common.layout import MAX_STATES, MAX_WORK, OUT_OF_STATES, OUT_OF_WORK, Layout
from bdq_kernels._common.sizes import power_of_two
from bdq_kernels._common.tail_bounds import Rate
from bdq_kernels._transient import answers, waits
from bdq_kernels._transient.day import (
    Averages,
    Progress,
    Solved,
    Vectors,
    solve_custom_intervals,
    solve_intervals,
)
from bdq_kernels._transient.interval import Interval, intervals_of
from bdq_kernels._transient.lanes import row
from bdq_kernels._transient.results import Parts, measures, reach_of, shares_tail
from bdq_kernels._transient.ledger import Ledger, Tolerances

T = TypeVar("T")

MOST_AT_ONCE = 64  # intervals in a call
DOUBLE_UNIT, SINGLE_UNIT = 2.0**-53, 2.0**-24


def _at_once(layout: Layout) -> int:
    """Few enough that the vectors which a call returns stay in cache."""
    if not (layout.shares or layout.keep):
        return MOST_AT_ONCE
    return min(max(2**16 // power_of_two(layout.states * layout.lanes), 1), MOST_AT_ONCE)


def _into_lanes(values: Floats, lanes: int) -> Floats:
    """[days, intervals] as [intervals, 1, lanes]. The last day fills the spare lanes."""
    return values[np.minimum(np.arange(lanes), len(values) - 1)].T[:, None].copy()


def _model_in_lanes(days: Days, lanes: int) -> dict[str, Floats]:
    model = {name: _into_lanes(values, lanes) for name, values in days.values.items()}
    model["interval"][..., days.size :] = 0
    return model


def _padded(values: Floats, size: int) -> Floats:
    return values[np.minimum(np.arange(size), len(values) - 1)]


def _between(record: T, start: int, stop: int) -> T:
    return jax.tree.map(lambda field: field[start:stop], record)


def _joined(records: list[T]) -> T:
    return jax.tree.map(lambda *fields: np.concatenate(fields), *records)


class _Run(NamedTuple):
    """The intervals of one call. Its results have rows to spare after the first `count`."""

    start: int
    count: int
    solved: Solved  # in NumPy, but for the vectors
    distribution: Floats | None  # [intervals, states, lanes]


def _forwards(
    kernel: Callable[..., tuple[Progress, Solved]], inputs: tuple[object, Tolerances], days: Days, layout: Layout
) -> Iterator[_Run]:
    """If a queue outgrows the states, the call is made again with more."""
    p = _into_lanes(days.starts(), layout.lanes)[:, 0]
    progress = Progress(p, Ledger.blank(np.zeros((1, layout.lanes))))
    settings = Layout(0, layout.method, layout.narrow, layout.keep and not layout.shares or layout.keep and layout.method not in ("auto", "uniformization"), layout.shares)
    states, start = layout.states if len(p) < layout.states else more_states(max(layout.states, len(p) * 2 // 3 + 2)), 0

    while start < days.solved:
        stop_if_cancelled()
        sized = settings._replace(states=states, lanes=layout.lanes, slices=layout.slices)
        if len(progress.p) < states:
            progress = progress._replace(p=np.pad(progress.p, [(0, states - len(progress.p)), (0, 0)]))
        size = _at_once(sized)
        count = min(size, days.solved - start)
        ended, solved = call_compiled(kernel, (progress, *_between(inputs, start, start + size), np.int32(count)), sized)

        faults = np.asarray(ended.ledger.fault)
        if np.any(faults == OUT_OF_WORK):
            raise ValueError(f"a day needs more than the limit of {MAX_WORK:.3g} state updates; split the day")
        if np.any(faults == OUT_OF_STATES):
            refuse_past(MAX_STATES, states + 1, "states", "the process grows too far to follow")
            states = more_states(states)
            if layout.keep:
                refuse_past(MAX_STORED, states * days.solved * days.size, "stored probabilities", "split the day")
            continue

        kept = solved.closing.distribution
        if layout.keep and kept is None and solved.vectors is not None:
            kept = solved.vectors.closing
        closing, averages = jax.tree.map(np.asarray, (solved.closing._replace(distribution=None), solved.averages))
        yield _Run(start, count, Solved(closing, averages, solved.vectors), None if kept is None else np.asarray(kept)[:count])
        progress, start = ended, start + count


def _arrange(day: Interval, averages: Averages, vectors: Vectors, places: Array, width: int) -> answers.Arrivals:
    count, _, lanes = places.shape
    return answers.arrange(day, averages, vectors, places, width, min(max(lanes, 16), count * lanes))


def _answers(arrivals: answers.Arrivals, tail: Array, count: Array, kinds: Array) -> answers.Answers:
    return answers.answers(arrivals, tail, count, kinds, smooth=False)


def _queue_width(places: float, layout: Layout) -> int:
    if layout.closely:
        return power_of_two(max(places, 32))
    return int(rounded_up(places, 128, closely=False))


def _shares(run: _Run, day: Interval, tol: float, layout: Layout, drops: Floats) -> tuple[answers.Answers, waits.Queues | None]:
    averages = run.solved.averages
    assert averages is not None
    size, _, lanes = averages.first.shape
    day = _between(day, run.start, run.start + size + layout.lookahead)
    tail = shares_tail(tol, layout, DOUBLE_UNIT, np)

    solved = (np.arange(size) < run.count)[:, None, None] & (day.length[:size] > 0)
    reach = reach_of(day, np.where(solved, averages.first, np.inf), averages.last, tail, np)
    needed = np.max(reach.width, where=solved, initial=0)
    width = max(layout.places, int(rounded_up(needed, 32, closely=True)) if layout.closely else power_of_two(needed))

    queues = None
    if layout.waits:
        queue = _queue_width(np.max(averages.last - day.servers[:size] + 1 + drops), layout)
        queues = call_compiled(waits.Queues.of, (day, run.solved.vectors), queue)
    arrivals = call_compiled(_arrange, (day, averages, run.solved.vectors, reach.places * solved), width)
    tiles = np.int32(-(-run.count * lanes // arrivals.places.shape[-1]))
    found = call_compiled(_answers, (arrivals, np.float64(tail), tiles, np.int32(1 + layout.virtual)))
    return jax.tree.map(lambda field: np.asarray(field).reshape(-1, 1, lanes)[: run.count], found), queues


def _backwards(runs: list[tuple[_Run, waits.Queues]], day: Interval, known: int, tol: float) -> waits.Waits:
    """The intervals after the last run have no calls of their own, but those that still wait see their staffing."""
    last, queues = runs[-1]
    size, width, _ = queues.opening.shape
    unknown = Solved(last.solved.closing, Averages(*[np.zeros((size, *day.length.shape[1:]))] * len(Averages._fields)))
    unknown = unknown._replace(averages=unknown.averages._replace(last=unknown.averages.last + np.inf))
    unsolved = [
        (_Run(start, min(size, known - start), unknown, None), queues) for start in range(last.start + last.count, known, size)
    ]

    later, found = waits.after_the_day(Interval(*(field[known] for field in day)), width, np), []
    followed = np.int32(waits.outcomes_to_follow(day))
    for run, queues in reversed(runs + unsolved):
        stop_if_cancelled()
        size, width, _ = queues.opening.shape
        if later.shape[1] != width:
            later = np.pad(later, [(0, 0), (0, width), (0, 0)])[:, :width]
        inputs = _between(day, run.start, run.start + size + 1), run.solved.averages, queues
        later, outcomes = call_compiled(waits.waits, (later, *inputs, np.float64(tol), np.int32(run.count), followed))
        found.append((outcomes, run.count))
    return _joined([jax.tree.map(lambda field, n=count: np.asarray(field)[:n], each) for each, count in found[::-1][: len(runs)]])


def _as_columns(fields: Mapping[str, np.ndarray], runs: list[_Run], days: Days) -> Columns:
    columns = {name: values[:, 0, : days.size].T for name, values in fields.items()}
    kept = [run.distribution for run in runs if run.distribution is not None]
    if kept:
        columns["distribution"] = np.zeros((days.size, days.solved, kept[-1].shape[1]))
        for run, part in zip(runs, kept, strict=True):
            columns["distribution"][:, run.start : run.start + run.count, : part.shape[1]] = part.transpose(2, 0, 1)[: days.size]
    return columns


def _tolerances(length: Floats, events: Floats, days: Days, tol: float, layout: Layout) -> Tolerances:
    solved = (np.arange(len(length)) < days.solved)[:, None, None]
    unit = SINGLE_UNIT if layout.narrow else DOUBLE_UNIT
    return Tolerances.over(solved * length, solved * events, tol, unit, layout.method, np)


def queue_days(days: Days, tol: float, layout: Layout, advance: Advance) -> Columns:
    known = days.values["interval"].shape[1]
    before = _into_lanes(days.servers_before()[:, None], layout.lanes)[0]
    size = known + _at_once(layout._replace(keep=False)) + layout.lookahead
    day = intervals_of(_model_in_lanes(days, layout.lanes), before, size, layout, np)
    tolerances = _tolerances(day.length, day.events, days, tol, layout)
    drops = np.maximum(-day.rise[days.solved : known], 0).sum(axis=0)

    runs, answered, queued = [], [], []
    for run in _forwards(solve_intervals, (day, tolerances), days, layout):
        runs.append(run._replace(solved=run.solved._replace(vectors=None)))
        if layout.shares:
            found, queues = _shares(run, day, tol, layout, drops)
            answered.append(found)
            if queues is not None:
                queued.append((runs[-1], queues))
        advance(int(np.count_nonzero(day.length[run.start : run.start + run.count])))

    closing, averages, _ = _joined([_between(run.solved, 0, run.count) for run in runs])
    parts = Parts(closing, averages, _joined(answered) if answered else None, _backwards(queued, day, known, tol) if queued else None)
    fields = measures(parts, _between(day, 0, days.solved), tol, layout, DOUBLE_UNIT, np)
    if averages is not None:
        fields["displaced"] = averages.displaced
    return _as_columns(fields, runs, days)


def custom_days(birth: Rate, death: Rate, parameters: tuple[str, ...]) -> DaySolver:
    kernel = Keyed(
        functools.partial(solve_custom_intervals, rates=(birth, death)),
        key=fingerprint((birth, death), parameters, (1024,), "float64"),
    )

    def solve(days: Days, tol: float, layout: Layout, advance: Advance) -> Columns:
        size = days.solved + MOST_AT_ONCE
        day = {name: _padded(values, size) for name, values in _model_in_lanes(days, layout.lanes).items()}
        tolerances = _tolerances(day["interval"], np.zeros_like(day["interval"]), days, tol / 1.5, layout)
        runs = list(_forwards(kernel, (day, tolerances), days, layout))
        closing = _joined([_between(run.solved.closing, 0, run.count) for run in runs])
        advance(days.size * days.solved)
        return _as_columns(measures(Parts(closing), None, tol, layout, DOUBLE_UNIT, np), runs, days)

    return solve
