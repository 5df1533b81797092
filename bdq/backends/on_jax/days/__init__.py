"""A tile of days on the time-varying kernels."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from bdq.backends.batch import Advance, Columns, Days, DaySolver, Floats
from bdq.backends.on_jax.days.runs import (
    DOUBLE_UNIT,
    MOST_AT_ONCE,
    Run,
    at_once,
    between,
    into_lanes,
    joined,
    run_forwards,
)
from bdq.backends.on_jax.days.shares import Backlog, answers_of
from bdq.backends.on_jax.user_functions import Keyed, fingerprint
from bdq.backends.threads import side_by_side
from bdq_kernels._common.generic import Numbers
from bdq_kernels._common.layout import CHAT, DAY_MODEL, Layout
from bdq_kernels._common.tail_bounds import Rate
from bdq_kernels._transient.day import Averages, Vectors, solve_custom_intervals, solve_intervals
from bdq_kernels._transient.interval import Interval, intervals_of
from bdq_kernels._transient.ledger import Tolerances
from bdq_kernels._transient.results import Parts, measures


def _model_in_lanes(days: Days, lanes: int) -> dict[str, Floats]:
    """The spare lanes are given no time."""
    model = {name: into_lanes(values, lanes) for name, values in days.values.items()}
    model["interval"][..., days.size :] = 0
    return model


def _tolerances(length: Numbers, events: Numbers, days: Days, tol: float, layout: Layout) -> Tolerances:
    solved = (np.arange(len(length)) < days.solved)[:, None, None]
    return Tolerances.over(solved * length, solved * events, tol, layout.unit(DOUBLE_UNIT), layout.method, np)


def _as_columns(fields: Mapping[str, np.ndarray], runs: list[Run], days: Days) -> Columns:
    columns = {name: values[:, 0, : days.size].T for name, values in fields.items()}
    kept = [(run.start, run.distribution[..., : days.size]) for run in runs if run.distribution is not None]
    if kept:
        columns["distribution"] = np.zeros((days.size, days.solved, kept[-1][1].shape[1]))
        for start, part in kept:
            columns["distribution"][:, start : start + len(part), : part.shape[1]] = part.transpose(2, 0, 1)
    return columns


def _intervals(days: Days, layout: Layout) -> Interval:
    before = into_lanes(days.servers_before()[:, None], layout.lanes)[0]
    size = days.solved + days.unsolved + at_once(layout) + layout.lookahead
    return intervals_of(_model_in_lanes(days, layout.lanes), before, size, layout, np)


@functools.lru_cache(maxsize=256)
def prepare_days(layout: Layout) -> None:
    """Each stage needs the results of the last, so here they are all run on a day with no calls."""
    if not layout.brief:  # its sizes are chosen as it goes, or it has one stage
        return
    values = {name: np.ones((1, 1)) for name in (DAY_MODEL + CHAT if layout.chat else DAY_MODEL)}
    days = Days(values | {"arrival_rate": np.zeros((1, 1))}, np.zeros((1, 1)), True, (1,), "float64")
    day, tol = _intervals(days, layout), 1e-3
    averages = Averages._make(np.zeros((len(Averages._fields), at_once(layout), 1, layout.lanes)))
    vectors = Vectors._make(np.zeros((len(Vectors._fields), at_once(layout), layout.states, layout.lanes)))

    def forwards() -> object:
        inputs = day, _tolerances(day.length, day.events, days, tol, layout)
        return next(run_forwards(solve_intervals, inputs, days, layout))

    def backwards() -> object:
        backlog = Backlog(day, 1, 1, tol, layout)
        backlog.add(0, 1, averages, vectors)
        return backlog.finish()

    side_by_side(forwards, backwards, lambda: answers_of(0, 1, averages, vectors, day, tol, layout))


def queue_days(days: Days, tol: float, layout: Layout, advance: Advance) -> Columns:
    day, known = _intervals(days, layout), days.solved + days.unsolved
    tolerances = _tolerances(day.length, day.events, days, tol, layout)

    runs, answers = [], []
    backlog = Backlog(day, days.solved, known, tol, layout) if layout.shares and layout.waits else None
    for run, vectors in run_forwards(solve_intervals, (day, tolerances), days, layout):
        runs.append(run)
        if run.averages is not None and vectors is not None:
            answers.append(answers_of(run.start, run.stop, run.averages, vectors, day, tol, layout))
            if backlog:
                backlog.add(run.start, run.stop, run.averages, vectors)
        advance(int(np.count_nonzero(day.length[run.start : run.stop])))

    closing, averages = joined([between((run.closing, run.averages), 0, run.stop - run.start) for run in runs])
    parts = Parts(closing, averages, joined(answers) if answers else None, backlog.finish() if backlog else None)
    fields = measures(parts, between(day, 0, days.solved), tol, layout, DOUBLE_UNIT, np)
    if averages is not None:
        fields["displaced"] = averages.displaced
    columns = _as_columns(fields, runs, days)
    if layout.keep_last and vectors is not None:
        columns["distribution"] = np.asarray(vectors.closing)[run.stop - run.start - 1].T[: days.size, None]
    return columns


def custom_days(birth: Rate, death: Rate, parameters: tuple[str, ...]) -> DaySolver:
    program = fingerprint((birth, death), parameters, (1024,), "float64")
    kernel = Keyed(functools.partial(solve_custom_intervals, rates=(birth, death)), key=program)

    def solve(days: Days, tol: float, layout: Layout, advance: Advance) -> Columns:
        padded = np.minimum(np.arange(days.solved + MOST_AT_ONCE), days.solved - 1)
        day = {name: values[padded] for name, values in _model_in_lanes(days, layout.lanes).items()}
        # Nothing is known of the events, so half of `tol` is kept for their rounding.
        tolerances = _tolerances(day["interval"], np.zeros_like(day["interval"]), days, tol * 2 / 3, layout)

        runs = [run for run, _ in run_forwards(kernel, (day, tolerances), days, layout)]
        closing = joined([between(run.closing, 0, run.stop - run.start) for run in runs])
        advance(days.size * days.solved)
        return _as_columns(measures(Parts(closing), None, tol, layout, DOUBLE_UNIT, np), runs, days)

    return solve
