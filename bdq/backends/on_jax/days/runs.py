"""The distribution through a day, a run of intervals in each call.

Between calls the states can grow, a progress bar move and Ctrl-C be heard.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from bdq.backends.batch import Days, Floats
from bdq.backends.day_forecast import MAX_STORED, refuse_past
from bdq.backends.day_sizes import more_states, slices_of
from bdq.backends.on_jax.compiling import call_compiled
from bdq.backends.threads import stop_if_cancelled
from bdq_kernels._common.generic import Numbers
from bdq_kernels._common.layout import MAX_STATES, MAX_WORK, OUT_OF_STATES, OUT_OF_WORK, Layout
from bdq_kernels._common.sizes import power_of_two
from bdq_kernels._transient.day import Averages, Closing, Progress, Solved, Vectors
from bdq_kernels._transient.ledger import Ledger, Tolerances

T = TypeVar("T")

MOST_AT_ONCE = 64  # intervals
DOUBLE_UNIT = 2.0**-53


def at_once(layout: Layout) -> int:
    """Few enough intervals that the vectors which a call returns stay in cache."""
    if not (layout.shares or layout.keep):
        return MOST_AT_ONCE
    return min(max(2 ** (18 if layout.closely else 16) // power_of_two(layout.states * layout.lanes), 1), MOST_AT_ONCE)


def into_lanes(values: Floats, lanes: int) -> Floats:
    """[days, intervals] as [intervals, 1, lanes]. The last day fills the spare lanes."""
    return values[np.minimum(np.arange(lanes), len(values) - 1)].T[:, None].copy()


def between(record: T, start: int, stop: int) -> T:
    return jax.tree.map(lambda field: np.asarray(field)[start:stop], record)


def joined(records: list[T]) -> T:
    return jax.tree.map(lambda *fields: np.concatenate(fields), *records)


def widened(array: Numbers, size: int) -> Numbers:
    """With `size` entries on its last axis but one."""
    result = np.zeros((*array.shape[:-2], size, array.shape[-1]))
    result[..., : array.shape[-2], :] = np.asarray(array)[..., :size, :]
    return result


class Run(NamedTuple):
    """The intervals of one call. `closing` and `averages` have rows to spare after them."""

    start: int
    stop: int
    closing: Closing
    averages: Averages | None
    distribution: Floats | None  # [intervals, states, lanes]


def _compiled_for(layout: Layout, states: int) -> Layout:
    """Only what this kernel depends on."""
    return Layout(
        states=states,
        method=layout.method,
        narrow=layout.narrow,
        keep=layout.keeps_own_copy,
        shares=layout.shares,
        lanes=layout.lanes,
        slices=slices_of(states, closely=layout.closely),
        few_events=layout.few_events and not layout.narrow,
    )


def _as_run(solved: Solved, start: int, stop: int, layout: Layout) -> Run:
    closing, averages, vectors = solved
    kept = vectors.closing if layout.keep and vectors and closing.distribution is None else closing.distribution
    closing, averages = jax.tree.map(np.asarray, (closing._replace(distribution=None), averages))
    return Run(start, stop, closing, averages, None if kept is None else np.asarray(kept)[: stop - start])


def _grown(states: int, days: Days, layout: Layout) -> int:
    refuse_past(MAX_STATES, states + 1, "states", "the process grows too far to follow")
    if layout.keep:
        stored = more_states(states) * days.solved * days.size
        refuse_past(MAX_STORED, stored, "stored probabilities", "split the day")
    return more_states(states)


def run_forwards(
    kernel: Callable[..., tuple[Progress, Solved]], inputs: tuple[object, Tolerances], days: Days, layout: Layout
) -> Iterator[tuple[Run, Vectors | None]]:
    """If a queue outgrows the states, the call is made again with more."""
    p, states, start = into_lanes(days.starts(), layout.lanes)[:, 0], layout.states, 0
    while len(p) >= states:
        states = _grown(states, days, layout)
    progress = Progress(widened(p, states), Ledger.blank(np.zeros((1, layout.lanes))))

    while start < days.solved:
        stop_if_cancelled()
        size = at_once(layout._replace(states=states))
        stop = min(start + size, days.solved)
        arguments = progress, *between(inputs, start, start + size), np.int32(stop - start)
        ended, solved = call_compiled(kernel, arguments, _compiled_for(layout, states), brief=layout.brief)

        faults = np.asarray(ended.ledger.fault)
        if np.any(faults == OUT_OF_WORK):
            raise ValueError(f"a day needs more than the limit of {MAX_WORK:.3g} state updates; split the day")
        if np.any(faults == OUT_OF_STATES):
            states = _grown(states, days, layout)
            progress = progress._replace(p=widened(progress.p, states))
        else:
            yield _as_run(solved, start, stop, layout), solved.vectors
            progress, start = ended, stop
