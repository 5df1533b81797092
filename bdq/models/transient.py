"""Queues whose rates change from one interval to the next."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bdq.models.days import DAY_RULES, MAX_STORED, Days, check_days, lay_out, refuse_past, run_day, solve_queue
from bdq.models.engine import Fields, in_threads
from bdq.models.inputs import REAL, Backend, Dtype, check, choice, settings
from bdq_kernels._records import Status, Transient
from bdq_kernels._sizes import power_of_two
from bdq_kernels._tail_bounds import Rate
from bdq_kernels._transient.layout import BURAK, PROVED, SHIFT_ENDS, Layout

FLOAT32_PROMISE = 1e-2  # from this tol up, a day that float32 cannot certify is run again in float64


def check_tol(tol: Any) -> float:
    checked = check({"tol": tol}).values["tol"]
    if checked.ndim:
        raise ValueError("tol must be a single number")
    return float(checked)


def gather(rows: list[Fields], days: Days, dtype: str, states: float = math.inf) -> Fields:
    """Stack the days' fields. Distributions get `states` entries, or if that is infinite as many as any needs."""
    if "distribution" in rows[0]:
        used = max(int(np.flatnonzero(row["distribution"].any(axis=0)).max(initial=0)) + 1 for row in rows)
        count = len(rows) * len(rows[0]["status"])
        size = max(used, int(states)) if states * count <= MAX_STORED else used
        for row in rows:
            kept = row["distribution"][:, :size]
            row["distribution"] = np.pad(kept, [(0, 0), (0, size - kept.shape[1])])
    stacked = {name: np.stack([row[name] for row in rows]) for name in rows[0]}
    return {
        name: x.astype(dtype if x.dtype.kind == "f" else x.dtype, copy=False).reshape(*days.shape, *x.shape[1:])
        for name, x in stacked.items()
    }


def _each_day(
    run: Callable[..., Fields], days: Days, tol: float, layout: Layout, dtype: str, backend: str
) -> list[Fields]:
    if not len(days.initial):
        raise ValueError("the batch of days is empty")
    if layout.keep:
        stored = days.values["interval"].size * layout.states
        refuse_past(MAX_STORED, stored, "stored probabilities", "leave out keep_distribution or split the batch")

    def one(row: int) -> Fields:
        fields = run(days.one(row), days.start(row), tol, layout._replace(narrow=dtype == "float32"))
        if dtype == "float32" and tol >= FLOAT32_PROMISE and np.any(fields["status"] == Status.IMPRECISE):
            fields = run(days.one(row), days.start(row), tol * 0.999, layout)
            fields["error_bound"] = fields["error_bound"] + np.finfo(dtype).eps
        return fields

    return in_threads(one, range(len(days.initial)), backend)


def transient(
    *,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    servers: ArrayLike,
    interval: ArrayLike,
    patience: ArrayLike = math.inf,
    waiting_room: ArrayLike = math.inf,
    answer_within: ArrayLike | None = None,
    initial: ArrayLike = 0,
    tol: float = 1e-6,
    keep_distribution: bool = False,
    method: str = "auto",
    shift_end: str = "preemptive",
    dtype: Dtype = "float64",
    backend: Backend = "jax",
) -> Transient[NDArray[Any]]:
    """M(t)/M(t)/s(t)/K+M through a day of intervals, each of which hands its queue to the next.

    Solves p'(t) = p(t) Q(t), after Burak, "Multi-step uniformization with steady-state detection in nonstationary M/M/s
    queuing systems". The model arguments broadcast: the last axis is the intervals, and any before it are a batch.

    Args:
        interval: the length of each interval.
        servers: whole numbers. Calls still waiting after the last interval see its staffing continue.
        answer_within: if given, the result also has the service level and the other shares, each averaged over the
            calls that arrive in the interval, with waits that run into later intervals seeing their staffing.
        initial: the calls present at the start: a count, one for each day, or a distribution on the last axis.
        tol: the L1 error allowed in the distribution. If rounding keeps the bound above it, the status is IMPRECISE.
        keep_distribution: also return P(N = n) at each interval's end, on a new last axis.
        method: "auto" or "uniformization", with a proved bound. Burak's algorithms as published need a finite room:
            "plain" (proved), and "detection" and "prediction", whose status is ESTIMATED.
        shift_end: when servers go off duty, their calls return to the head of the queue ("preemptive"), or they finish
            them in overtime ("exhaustive"); those calls no longer count as in the system.

    >>> import bdq
    >>> day = bdq.transient(arrival_rate=[3, 5, 3], service_time=3, servers=12, interval=30, answer_within=1 / 3)
    >>> day.service_level.round(2), day.mean_queue.round()
    (array([0.87, 0.15, 0.2 ]), array([ 1., 31.,  9.]))
    """
    dtype, backend = settings(dtype, backend)
    model = {
        "arrival_rate": arrival_rate,
        "service_time": service_time,
        "servers": servers,
        "interval": interval,
        "patience": patience,
        "waiting_room": waiting_room,
        "answer_within": 0 if answer_within is None else answer_within,
    }
    days, tol = check_days(check(model, rules=DAY_RULES), initial), check_tol(tol)
    wanted = Layout(
        states=0,
        method=choice("method", method, PROVED + BURAK),
        keep=bool(keep_distribution),
        shares=answer_within is not None,
        exhaustive=choice("shift_end", shift_end, SHIFT_ENDS) == "exhaustive",
    )
    run: Callable[..., Fields] = functools.partial(run_day, solve_queue)
    if backend == "reference":
        from bdq.reference._transient import solve_queue_day

        run = solve_queue_day
    rows = _each_day(run, days, tol, lay_out(days, wanted), dtype, backend)
    top = (days.values["servers"] + days.values["waiting_room"]).max()
    return Transient(**gather(rows, days, dtype, top + 1))


@functools.lru_cache(maxsize=32)
def _custom_solver(birth: Rate, death: Rate) -> Callable[..., Any]:
    def solve(day: dict[str, Any], p: Any, tol: Any, span: Any, layout: Layout) -> Any:
        from bdq_kernels._transient.day import solve_custom_day

        lengths = day.pop("interval")
        return solve_custom_day((birth, death), day, lengths, p, tol, span[0], layout)

    return solve


def transient_birth_death(
    birth: Rate,
    death: Rate,
    *,
    interval: ArrayLike,
    parameters: Mapping[str, ArrayLike] | None = None,
    initial: ArrayLike = 0,
    tol: float = 1e-6,
    keep_distribution: bool = False,
    method: str = "auto",
    dtype: Dtype = "float64",
    backend: Backend = "jax",
) -> Transient[NDArray[Any]]:
    """`transient` for any birth-death process: `mean_in_system`, and the distribution if it is kept.

    `birth(n, **parameters)` and `death(n, **parameters)` give the rates out of an array of states n, and are written
    with `jax.numpy`. The parameters broadcast with `interval`. The bound assumes nothing about the rates.

    Each of 50 machines fails at a rate that doubles in the second hour, and is repaired at the rate 1:

    >>> import bdq
    >>> down = bdq.transient_birth_death(lambda n, wear: wear * (50 - n), lambda n, wear: n,
    ...                                  parameters={"wear": [0.1, 0.2]}, interval=1)
    >>> down.mean_in_system.round(3)
    array([3.032, 6.737])
    """
    dtype, backend = settings(dtype, backend)
    parameters = dict(parameters or {})
    if "interval" in parameters:
        raise ValueError("a parameter cannot be called 'interval'")
    days = check_days(check({"interval": interval, **parameters}, rules=dict.fromkeys(parameters, REAL)), initial)
    states = power_of_two(max(days.highest_start() + 2, 1024))
    layout = Layout(states, choice("method", method, PROVED), keep=bool(keep_distribution))
    run: Callable[..., Fields] = functools.partial(run_day, _custom_solver(birth, death))
    if backend == "reference":
        from bdq.reference._transient import solve_custom_day

        run = functools.partial(solve_custom_day, birth, death)
    fields = gather(_each_day(run, days, check_tol(tol), layout, dtype, backend), days, dtype)
    for index in np.argwhere(fields["status"] == Status.INVALID)[:1]:
        raise ValueError(f"a rate is negative or not finite in a state that is reached, at index {index.tolist()}")
    return Transient(**fields)
