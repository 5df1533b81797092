"""Staffing each interval in turn, with the queue that the last one left, and then checking each whole day."""

from __future__ import annotations

import math
import sys

import numpy as np

from bdq.backends.batch import Advance, Columns, Floats, no_progress
from bdq.backends.day_sizes import Group, lanes_for
from bdq.backends.days import tiles_of
from bdq.backends.demand import first_nodes
from bdq.backends.interface import Backend
from bdq.backends.staffing.floors import floors
from bdq.backends.staffing.judge import Judge, has_targets_on_waits
from bdq.backends.threads import in_threads
from bdq_kernels._common.demand import Nodes
from bdq_kernels._common.layout import Layout
from bdq_kernels._common.records import Status
from bdq_kernels._common.targets import TARGETS, meets_targets, whole_people
from bdq_kernels._common.trials import MOST_REPAIRS, for_trials, longest_wait


def trial_layout(judge: Judge, layout: Layout) -> Layout:
    """One of the judge's layouts, with only what a trial needs."""
    values = judge.days.values
    wait = longest_wait(values) if has_targets_on_waits(judge.days) else None
    return for_trials(layout, values["interval"], wait)._replace(narrow=judge.days.dtype == "float32")


def _searched(judge: Judge, floor: Floats, advance: Advance) -> Floats:
    days, nodes, backend = judge.days.with_values(servers=floor), first_nodes(judge.days), judge.backend

    def tiles(rows: np.ndarray, layout: Layout) -> list[Group]:
        lanes = lanes_for(layout.states, len(rows), layout._replace(lanes=backend.day_lanes()))
        return tiles_of(Group(rows, trial_layout(judge, layout)._replace(lanes=lanes)))

    def search(tile: Group) -> None:
        own_nodes = Nodes(*(field[tile.rows] for field in nodes))
        servers[tile.rows] = backend.search_days(days.take(tile.rows), own_nodes, tile.layout, advance)

    servers = np.empty_like(floor)
    in_threads(search, [tile for group in judge.groups for tile in tiles(*group)], backend.workers())
    return np.where(days.values["interval"] > 0, servers, floor)


def _checked(judge: Judge, servers: Floats, advance: Advance) -> Columns:
    """The whole day has the last word, as a trial looks only so far ahead. An interval that misses gains a server."""

    def missed(fields: Columns) -> np.ndarray:
        return ~meets_targets(fields, judge.days.values) & (judge.days.values["interval"] > 0)

    fields = judge.delivers(servers, advance)
    for _ in range(MOST_REPAIRS):
        rows = np.flatnonzero(missed(fields).any(axis=1))
        if not len(rows):
            break
        servers += missed(fields)
        for name, values in judge.of_days(rows).delivers(servers[rows]).items():
            fields[name][rows] = values
    fields["status"][missed(fields)] = Status.NOT_CONVERGED
    return fields | {"servers": servers}


def staff_days(
    judge: Judge, stationary: Floats, advance: Advance = no_progress, steady: Backend | None = None
) -> Columns:
    """`TransientStaffing`'s fields. `advance` hears of each interval twice: as it is staffed, and as it is checked.

    A day with no `stationary` answer has targets that can never be met. `steady` finds the floors, if not the judge's
    backend.
    """
    days, hopeless = judge.days, np.asarray(np.isnan(stationary).any(axis=1))
    if hopeless.any():  # such days are given no calls, and then blanked
        quiet = days.with_values(arrival_rate=days.values["arrival_rate"] * ~hopeless[:, None])
        free = {name: np.where(hopeless[:, None], limit, days.values[name]) for name, limit in TARGETS.items()}
        judge = judge._replace(days=quiet.with_values(**free))

    floor = floors(judge.days, np.where(hopeless[:, None], 0, stationary), steady or judge.backend)
    fields = _checked(judge, _searched(judge, floor, advance), advance)
    fields["scheduled"] = whole_people(fields["servers"], days.values["shrinkage"], np, sys.float_info.epsilon)
    fields = {name: x.astype(days.dtype) if x.dtype.kind == "f" else x for name, x in fields.items()}
    for values in fields.values():
        values[hopeless] = math.nan if values.dtype.kind == "f" else 0
    fields["status"][hopeless] = Status.UNREACHABLE
    return fields
