"""Checking a batch of days, judging how much work they are, and running them on the JAX kernel."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bdq.models.engine import Fields, compile_in_one_piece, compiles_once, current_device, on_device
from bdq.models.inputs import COUNT, FINITE, POSITIVE, SMALLEST, Batch, Floats, Rule, check, common_shape, to_floats
from bdq_kernels._sizes import power_of_two
from bdq_kernels._transient.layout import (
    BURAK,
    MAX_EVENTS,
    MAX_REACH,
    MAX_STATES,
    MAX_WORK,
    OUT_OF_STATES,
    OUT_OF_WORK,
    Layout,
    intervals_reached,
    quadrature_nodes,
)

MAX_STORED = 2**28  # numbers in kept distributions

DAY_RULES = {
    "service_time": POSITIVE,
    "servers": COUNT,
    "patience": Rule(SMALLEST, math.inf, "above 0 (inf is allowed; for no patience at all, use waiting_room=0)"),
    "answer_within": FINITE,
}


class Days(NamedTuple):
    """Checked days, one to a row."""

    values: dict[str, Floats]
    initial: Floats  # a column of counts, or a distribution in each row
    counted: bool
    shape: tuple[int, ...]  # of the batch

    def one(self, row: int) -> dict[str, Floats]:
        return {name: array[row] for name, array in self.values.items()}

    def start(self, row: int) -> Floats:
        if not self.counted:
            return np.trim_zeros(self.initial[row], "b") / self.initial[row].sum()
        return np.eye(1, int(self.initial[row, 0]) + 1, int(self.initial[row, 0]))[0]

    def highest_start(self) -> int:
        return int(self.initial.max(initial=0)) if self.counted else self.initial.shape[-1] - 1


def check_days(batch: Batch, initial: Any) -> Days:
    *shape, size = batch.shape or (1,)
    if size == 0:
        raise ValueError("a day needs at least one interval, on the last axis")
    start = to_floats("initial", initial)
    check({"initial": start}, rules={"initial": FINITE})
    if start.ndim and start.shape == tuple(shape) and np.all(start % 1 == 0):
        if np.all(start.sum(axis=-1) == 1):
            raise ValueError("initial could be counts or a distribution; add a last axis to counts, or pad with a zero")
        start = start[..., None]
    counted = start.ndim == 0 or (start.ndim > 1 and start.shape[-1] == 1)
    if counted:
        check(
            {"initial": start}, rules={"initial": COUNT._replace(high=MAX_STATES, wording=f"a count to {MAX_STATES:,}")}
        )
    elif np.any(bad := np.abs((total := np.atleast_1d(start.sum(axis=-1))) - 1) > 1e-6):
        raise ValueError(f"initial must be a count, or a distribution that sums to 1; it sums to {total[bad][0]:.9g}")
    start = np.atleast_1d(start)
    whole = common_shape({"the batch of days": tuple(shape), "initial": start.shape[:-1]})
    values = {name: np.broadcast_to(x, (*whole, size)).reshape(-1, size) for name, x in batch.values.items()}
    return Days(values, np.broadcast_to(start, (*whole, start.shape[-1])).reshape(-1, start.shape[-1]), counted, whole)


def refuse_past(limit: float, amount: float, what: str, remedy: str) -> None:
    if not amount <= limit:
        raise ValueError(f"this needs about {amount:.3g} {what}, and the limit is {limit:.3g}; {remedy}")


def _lindley(steps: Floats, start: float) -> Floats:
    level = start + np.cumsum(steps, axis=-1)
    return level - np.minimum(np.minimum.accumulate(level, axis=-1), 0)


@np.errstate(all="ignore")
def lay_out(days: Days, layout: Layout) -> Layout:
    """The layout with sizes from a fluid model of the days. Work that is plainly past a limit is refused here."""
    rate, time, servers, length, patience, room = (
        days.values[name]
        for name in ("arrival_rate", "service_time", "servers", "interval", "patience", "waiting_room")
    )
    capacity, start, top = servers / time, days.highest_start(), (servers + room).max(initial=0)
    busy = np.minimum(servers, np.maximum.accumulate(np.maximum(rate * time, start), axis=-1))
    events = (rate + busy / time) * length
    refuse_past(MAX_EVENTS, events.max(initial=0), "events in one interval", "use shorter intervals")
    excess = rate - capacity
    ceiling = np.where(patience < math.inf, np.maximum(excess, 0) * patience, math.inf)
    ceiling = np.minimum(np.maximum.accumulate(ceiling, axis=-1), top) + start
    queue = np.minimum(_lindley(excess * length, start), ceiling)
    variance = np.minimum(np.cumsum(np.where(queue > 0, events, 0), axis=-1), 4 * events + 40 * queue)
    variance = np.fmin(
        np.where(excess < 0, np.minimum(variance + events, (3 * rate / excess) ** 2), variance + events),
        rate * patience,
    )
    width = np.minimum(12 * np.sqrt(busy + variance) + 30, max(top, start) + 1)
    highest = max(np.minimum(busy + queue + width / 2, top).max(initial=0), start)

    # An interval costs nothing more once it has settled.
    relaxation = np.where(excess < 0, 1 / (np.sqrt(capacity) - np.sqrt(rate)) ** 2 + time, math.inf)
    filling = np.minimum(top / np.abs(excess), top**2 / (rate + capacity))
    settling = 20 * np.fmin(np.fmin(relaxation, filling), patience + time) + start / np.maximum(capacity, rate)
    x = events if layout.method == "plain" else events * np.fmin(settling / length, 1)
    moved = np.abs(excess) * length * (queue > 0) * np.fmin(settling / length, 1)
    products = np.minimum(x, 6 * np.sqrt(x) + x / 50 + moved) if layout.method == "auto" else x
    if layout.method in BURAK:
        if top == math.inf:
            raise ValueError(f"method={layout.method!r} works on the whole vector, so it needs a finite waiting_room")
        highest = width = max(top, start)
    refuse_past(MAX_STATES, highest + 2, "states", "use a smaller system or a finite waiting_room")
    states = int(highest) + 3 if layout.method in BURAK else power_of_two(max(highest + 2, 256))
    states = 1024 if layout.shares and states == 512 else states  # one size fewer of the kernel that compiles slowest
    work = products * (width + 256) + 64 * states
    if layout.shares:
        within = days.values["answer_within"]
        varies = any(np.ptp(x, axis=-1).any() for x in (servers, time, 1 / patience))
        fastest = rate + capacity + np.minimum(queue + width / 2, room) / patience
        reach = float((fastest * np.minimum(within, length)).max(initial=0)) if varies else 0
        remedy = "use a shorter answer_within"
        refuse_past(MAX_REACH, (fastest * within).max(initial=0) * varies, "events within answer_within", remedy)
        lookahead = intervals_reached(length, within)
        layout = layout._replace(lookahead=power_of_two(lookahead), nodes=quadrature_nodes(reach))
        work = work + varies * 3 * states * np.minimum(fastest * length, queue + width)
        refuse_past(MAX_STORED, 2 * states * rate.shape[-1], "stored probabilities", "split the day")
    refuse_past(MAX_WORK, work.sum(axis=-1).max(initial=0), "state updates for one day", "split the day")
    return layout._replace(states=states, abandons=layout.shares and bool(np.any(patience < math.inf)))


def padded_size(intervals: int) -> int:
    """Days of many lengths share one compiled kernel, which skips the padding."""
    return 64 if intervals <= 64 else 512 if intervals <= 512 else power_of_two(intervals)


@compiles_once
def _compile(solve: Callable[..., Any], layout: Layout, size: int, names: tuple[str, ...], device: Any) -> Any:
    import jax

    # One piece pays for the long run of small steps in a distribution alone, and not for the shares.
    one_piece = device.platform == "cpu" and not layout.shares
    if one_piece:
        layout = layout._replace(tile=min(max(layout.states // 32, 128), 512))
    elif device.platform != "cpu":
        layout = layout._replace(tile=8192)

    def run(values: jax.Array, p: jax.Array, tol: jax.Array, span: jax.Array) -> Any:
        result, fault = solve(dict(zip(names, values, strict=True)), p, tol, span, layout)
        return result.to_dict(), fault

    shapes = [on_device(device, shape) for shape in ((len(names), size), (layout.states,), ())]
    arguments = *shapes, on_device(device, (2,), np.int32)
    return compile_in_one_piece(run, *arguments) if one_piece else jax.jit(run).lower(*arguments).compile()


def solve_queue(day: Mapping[str, Any], p: Any, tol: Any, span: Any, layout: Layout) -> Any:
    from bdq_kernels._transient.day import Span, solve_day
    from bdq_kernels._transient.interval import Interval

    intervals = Interval(
        arrival_rate=day["arrival_rate"],
        service_rate=1 / day["service_time"],
        servers=day["servers"],
        length=day["interval"],
        impatience=1 / day["patience"],
        room=day["waiting_room"],
        within=day["answer_within"],
    )
    return solve_day(intervals, p, tol, Span(*span), layout)


def run_day(
    solve: Callable[..., Any],
    day: Mapping[str, Floats],
    start: Floats,
    tol: float,
    layout: Layout,
    *,
    solved: int | None = None,
    size: int | None = None,
) -> Fields:
    """The first `solved` intervals of a day. If the queue outgrows the states, it is run again with four times as many."""
    import jax

    known = len(day["interval"])
    solved, size = solved or known, size or padded_size(known)
    values = np.array(list(day.values()))[:, np.minimum(np.arange(size), known - 1)]
    while True:
        if len(start) + 2 <= layout.states:
            p = np.zeros(layout.states)
            p[: len(start)] = start
            compiled = _compile(solve, layout, size, tuple(day), current_device())
            with jax.enable_x64():
                fields, fault = compiled(values, p, np.float64(tol), np.array([solved, known], np.int32))
            if int(fault) == OUT_OF_WORK:
                raise ValueError(f"a day needs more than the limit of {MAX_WORK:.3g} state updates; split the day")
            if int(fault) != OUT_OF_STATES:
                return {name: np.asarray(field)[:solved] for name, field in fields.items()}
        refuse_past(MAX_STATES, 2 * layout.states, "states", "the process grows too far to follow")
        layout = layout._replace(states=min(4 * layout.states, MAX_STATES))
        if layout.keep or layout.shares:
            refuse_past(MAX_STORED, layout.states * size, "stored probabilities", "split the day")
