"""Staffing a day so that every interval meets its targets, with the queue that the last one left."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bdq.models.days import DAY_RULES, Days, check_days, lay_out, run_day, solve_queue
from bdq.models.engine import Fields, in_threads
from bdq.models.inputs import Backend, Dtype, Floats, choice, settings
from bdq.models.staffing import check_with_targets, pick_targets, staff
from bdq.models.transient import check_tol, gather, transient
from bdq_kernels._records import Status, TransientStaffing
from bdq_kernels._sizes import power_of_two
from bdq_kernels._targets import TARGETS, meets_targets, whole_people
from bdq_kernels._transient.layout import SHIFT_ENDS, Layout, intervals_reached

MODEL = ("arrival_rate", "service_time", "interval", "patience", "waiting_room", "answer_within")
MAX_REPAIRS = 50
MAX_EXTRA = 2**16  # servers above the guess, past which an interval is given up on


class _Search:
    """One day. Each trial solves a single interval from its stored opening distribution."""

    def __init__(self, day: dict[str, Floats], start: Floats, layout: Layout, tol: float, run: Callable[..., Fields]):
        self.model, self.targets = {name: day[name] for name in MODEL}, {name: day[name] for name in TARGETS}
        self.servers, self.fewest = np.maximum(day["servers"], 1), (day["arrival_rate"] > 0).astype(int)
        self.size, self.tol, self.run = len(self.servers), tol, run
        self.openings = [start] * (self.size + 1)
        waits = bool(np.isfinite([day["max_abandon_probability"], day["max_mean_wait"]]).any())
        self.layout = layout._replace(keep=True, waits=waits, virtual=False)
        # Waits can run on for any time, but under a target on them few outlast some service times.
        self.reach = layout.lookahead
        if waits:
            longest = 4 * np.maximum(day["service_time"], np.nan_to_num(day["max_mean_wait"], posinf=0))
            self.reach = max(self.reach, intervals_reached(day["interval"], longest))
        self.known: dict[int, dict[bytes, tuple[bool, Floats]]] = {}

    def _trial(self, k: int, p: Floats) -> tuple[bool, Floats]:
        """Whether interval k meets its targets if it opens with p, and how it closes."""
        ahead = slice(k, k + self.reach + 1)
        if self.layout.exhaustive and k:
            p = p.copy()
            for servers in range(int(self.servers[k - 1]), int(self.servers[k]), -1):
                leaving = p * np.minimum(np.arange(len(p)) / servers, 1)
                p += np.roll(leaving, -1) - leaving
        key, known = (
            self.servers[ahead].tobytes() + hash(p.tobytes()).to_bytes(8, signed=True),
            self.known.setdefault(k, {}),
        )
        if key not in known:
            part = {name: x[ahead] for name, x in self.model.items()} | {"servers": self.servers[ahead]}
            fields = {
                name: x[0] for name, x in self.run(part, p, self.tol / self.size, self.layout, self.reach).items()
            }
            closing = fields["distribution"]
            self.layout = self.layout._replace(states=max(self.layout.states, len(closing)))
            met = meets_targets(fields, {name: x[k] for name, x in self.targets.items()})
            known[key] = bool(met), closing[: np.flatnonzero(closing)[-1] + 1].copy()
        return known[key]

    def _holds(self, k: int, servers: float, *, earlier: bool) -> bool:
        self.servers[k] = servers
        affected = range(k - 1, max(k - self.reach, 0) - 1, -1) if earlier else [k]
        return all(self._trial(j, self.openings[j])[0] for j in affected)

    def _fewest(self, holds: Callable[[float], bool], guess: float, floor: float) -> float:
        """Gallop from `guess` to a bracket, and halve it."""
        step = 1.0
        if holds(guess):
            high = guess
            while (low := max(high - step, floor - 1)) >= floor and holds(low):
                high, step = low, 2 * step
        else:
            low = guess
            while not holds(high := low + step) and step < MAX_EXTRA:
                low, step = high, 2 * step
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if holds(middle) else (middle, high)
        return high

    def sweep(self) -> None:
        """Give each interval in turn the fewest servers with which it, and the calls still waiting from before, do."""
        offset = 0.0
        for k in range(self.size):
            assumed = self.servers[k]
            guess = max(assumed + offset, 1) if self.fewest[k] else 0
            servers = self._fewest(functools.partial(self._holds, k, earlier=False), guess, self.fewest[k])
            if servers < assumed:
                servers = self._fewest(functools.partial(self._holds, k, earlier=True), servers, servers)
            self.servers[k], offset = servers, math.trunc((servers - assumed) / 2)
            self.openings[k + 1] = self._trial(k, self.openings[k])[1]

    def _give_up_one(self, k: int) -> bool:
        before, openings = self.servers[k], []
        if self._holds(k, before - 1, earlier=False) and self._holds(k, before - 1, earlier=True):
            p = self.openings[k]
            for j in range(k, self.size):
                met, p = self._trial(j, p)
                if not met:
                    break
                openings.append(p)
                old = self.openings[j + 1]
                size = max(len(p), len(old))
                moved = np.abs(np.pad(p, (0, size - len(p))) - np.pad(old, (0, size - len(old)))).sum()
                if j == self.size - 1 or (j > k and moved < self.tol / 10):  # the rest of the day is as it was
                    self.openings[k + 1 : j + 2] = openings
                    return True
        self.servers[k] = before
        return False

    def trim(self) -> bool:
        """Take away every server that can be spared. Returns whether there was one."""
        total = self.servers.sum()
        for k in range(self.size):
            while self.servers[k] > self.fewest[k] and self._give_up_one(k):
                pass
            self.known.pop(k - self.reach, None)
        return bool(self.servers.sum() < total)


def _run_one(backend: str, part: Mapping[str, Floats], p: Floats, tol: float, layout: Layout, reach: int) -> Fields:
    if backend == "jax":
        return run_day(solve_queue, part, p, tol, layout, solved=1, size=power_of_two(reach + 1))
    from bdq.reference._transient import solve_queue_day

    return solve_queue_day(part, p, tol, layout, solved=1)


def _staff_day(days: Days, row: int, layout: Layout, tol: float, how: dict[str, Any]) -> Fields:
    day, start = days.one(row), days.start(row)
    hopeless = np.isnan(day["servers"])
    day["servers"] = np.nan_to_num(day["servers"])
    search = _Search(day, start, layout, tol, functools.partial(_run_one, how["backend"]))
    if not hopeless.any():
        search.sweep()
        # One pass is enough where a server never does harm, which a finite room or overtime can upset.
        while search.trim() and (layout.exhaustive or np.isfinite(day["waiting_room"]).any()):
            pass
    for _ in range(MAX_REPAIRS):  # the whole day has the last word, as a trial looks only so far ahead
        model: Any = search.model
        fields = transient(**model, servers=search.servers, initial=start, tol=tol, **how).to_dict()
        missed = ~meets_targets(fields, search.targets)
        if hopeless.any() or not missed.any():
            break
        search.servers += missed
        search.servers[-1] += search.servers[-1] == 0 and np.isinf(fields["mean_wait"]).any()
    fields["status"] = np.where(missed, Status.NOT_CONVERGED, fields["status"]).astype(np.int8)
    scheduled = whole_people(search.servers, day["shrinkage"], np, sys.float_info.epsilon)
    fields |= {"servers": search.servers, "scheduled": scheduled}
    if hopeless.any():
        fields = {name: x * np.nan if x.dtype.kind == "f" else x for name, x in fields.items()}
        fields["status"] = np.full_like(fields["status"], Status.UNREACHABLE)
    return fields


def staff_transient(
    *,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    interval: ArrayLike,
    patience: ArrayLike = math.inf,
    waiting_room: ArrayLike = math.inf,
    answer_within: ArrayLike = 0,
    min_service_level: ArrayLike | None = None,
    max_wait_probability: ArrayLike | None = None,
    max_blocking_probability: ArrayLike | None = None,
    max_abandon_probability: ArrayLike | None = None,
    max_mean_wait: ArrayLike | None = None,
    max_occupancy: ArrayLike | None = None,
    shrinkage: ArrayLike = 0,
    initial: ArrayLike = 0,
    tol: float = 1e-6,
    shift_end: str = "preemptive",
    dtype: Dtype = "float64",
    backend: Backend = "jax",
) -> TransientStaffing[NDArray[Any]]:
    """Servers for each interval that meet `staff`'s targets in every interval of `transient`'s model.

    No single interval can give up a server. That is a local optimum: another plan could have a smaller total. An
    interval with calls has at least one server. If a target can never be met, the day is NaN and `UNREACHABLE`.

    >>> import bdq
    >>> day = bdq.staff_transient(arrival_rate=[2, 6, 2], service_time=4, interval=5, min_service_level=0.8,
    ...                           answer_within=1 / 3)
    >>> day.servers, bool(day.service_level.min() >= 0.8)
    (array([ 6., 18., 19.]), True)
    """
    arguments = dict(locals())
    targets = pick_targets(arguments)
    dtype, backend = settings(dtype, backend)
    batch = check_with_targets({name: arguments[name] for name in (*MODEL, "shrinkage")}, targets, "raise", DAY_RULES)
    days, tol = check_days(batch, initial), check_tol(tol)
    stationary: Any = {name: days.values[name] for name in (*MODEL, *TARGETS) if name != "interval"}
    stationary |= {name: None for name, target in targets.items() if target is None}
    days.values["servers"] = staff(**stationary, backend=backend).servers

    exhaustive = choice("shift_end", shift_end, SHIFT_ENDS) == "exhaustive"
    changing = np.nan_to_num(days.values["servers"]) + np.arange(days.values["servers"].shape[-1]) % 2
    layout = Layout(0, shares=True, exhaustive=exhaustive, narrow=dtype == "float32")
    layout = lay_out(days._replace(values=days.values | {"servers": changing}), layout)
    how = {"shift_end": shift_end, "dtype": dtype, "backend": backend}
    rows = in_threads(lambda row: _staff_day(days, row, layout, tol, how), range(len(days.initial)), backend)
    return TransientStaffing(**gather(rows, days, dtype))
