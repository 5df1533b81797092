"""One day on the time-varying kernel."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax import Array
from jax.stages import Compiled

from bdq.backends.batch import Day, Floats
from bdq.backends.day_sizes import MAX_STORED, refuse_past
from bdq.backends.on_jax.devices import compiles_once, current_device, on_device
from bdq.backends.on_jax.user_functions import Keyed, fingerprint
from bdq_kernels._common.layout import MAX_STATES, MAX_WORK, OUT_OF_STATES, OUT_OF_WORK, Layout
from bdq_kernels._common.records import Transient
from bdq_kernels._common.sizes import power_of_two
from bdq_kernels._common.tail_bounds import Rate
from bdq_kernels._numerics.xla import compile_in_one_piece
from bdq_kernels._transient.day import Span, solve_custom_day, solve_day
from bdq_kernels._transient.interval import Interval

Solver = Callable[[Mapping[str, Array], Array, Array, Span, Layout], tuple[Transient[Array], Array]]


def _solve_queue(
    day: Mapping[str, Array], p: Array, tol: Array, span: Span, layout: Layout
) -> tuple[Transient[Array], Array]:
    intervals = Interval(
        arrival_rate=day["arrival_rate"],
        service_rate=1 / day["service_time"],
        servers=day["servers"],
        length=day["interval"],
        impatience=1 / day["patience"],
        room=day["waiting_room"],
        within=day["answer_within"],
    )
    return solve_day(intervals, p, tol, span, layout)


_QUEUE: Keyed[Solver] = Keyed(_solve_queue, key="queue")


def _custom_solver(birth: Rate, death: Rate) -> Solver:
    def solve(
        day: Mapping[str, Array], p: Array, tol: Array, span: Span, layout: Layout
    ) -> tuple[Transient[Array], Array]:
        parameters = {name: values for name, values in day.items() if name != "interval"}
        return solve_custom_day((birth, death), parameters, day["interval"], p, tol, span.solved, layout)

    return solve


@compiles_once
def _compile(solve: Keyed[Solver], layout: Layout, size: int, names: tuple[str, ...], device: jax.Device) -> Compiled:
    # One piece pays for the long run of small steps in a distribution alone, and not for the shares.
    one_piece = device.platform == "cpu" and not layout.shares
    if one_piece:
        layout = layout._replace(tile=min(max(layout.states // 32, 128), 512))
    elif device.platform != "cpu":
        layout = layout._replace(tile=8192)

    def run(values: Array, p: Array, tol: Array, span: Array) -> tuple[Transient[Array], Array]:
        return solve.value(dict(zip(names, values, strict=True)), p, tol, Span(*span), layout)

    shapes = [on_device(device, shape) for shape in ((len(names), size), (layout.states,), ())]
    arguments = *shapes, on_device(device, (len(Span._fields),), np.int32)
    return compile_in_one_piece(run, *arguments) if one_piece else jax.jit(run).lower(*arguments).compile()


def _padded_size(intervals: int) -> int:
    """Days of many lengths share one compiled kernel, which skips the padding."""
    return 64 if intervals <= 64 else 512 if intervals <= 512 else power_of_two(intervals)


def _run(
    solve: Keyed[Solver], day: Day, tol: float, layout: Layout, *, solved: int, size: int, servers_before: float = 0
) -> Transient[np.ndarray]:
    """The first `solved` intervals of a day. If the queue outgrows the states, it is run again with four times as many."""
    known = len(day.values["interval"])
    values = np.array(list(day.values.values()))[:, np.minimum(np.arange(size), known - 1)]
    span = np.array([solved, known, servers_before], np.int32)
    while True:
        if len(day.start) + 2 <= layout.states:
            p = np.zeros(layout.states)
            p[: len(day.start)] = day.start
            compiled = _compile(solve, layout, size, tuple(day.values), current_device())
            with jax.enable_x64():
                result, fault = compiled(values, p, np.float64(tol), span)
            if int(fault) == OUT_OF_WORK:
                raise ValueError(f"a day needs more than the limit of {MAX_WORK:.3g} state updates; split the day")
            if int(fault) != OUT_OF_STATES:
                return jax.tree.map(lambda field: np.asarray(field)[:solved], result)

        refuse_past(MAX_STATES, 2 * layout.states, "states", "the process grows too far to follow")
        layout = layout._replace(states=min(4 * layout.states, MAX_STATES))
        if layout.keep or layout.shares:
            refuse_past(MAX_STORED, layout.states * size, "stored probabilities", "split the day")


def queue_day(day: Day, tol: float, layout: Layout) -> Transient[np.ndarray]:
    count = len(day.values["interval"])
    return _run(_QUEUE, day, tol, layout, solved=count, size=_padded_size(count))


def first_interval(day: Day, tol: float, layout: Layout, reach: int, servers_before: float) -> Transient[Floats]:
    return _run(_QUEUE, day, tol, layout, solved=1, size=power_of_two(reach + 1), servers_before=servers_before)


def custom_day(birth: Rate, death: Rate, day: Day, tol: float, layout: Layout) -> Transient[np.ndarray]:
    count = len(day.values["interval"])
    program = fingerprint((birth, death), day.values.keys() - {"interval"}, (layout.states,), "float64")
    return _run(
        Keyed(_custom_solver(birth, death), key=program), day, tol, layout, solved=count, size=_padded_size(count)
    )
