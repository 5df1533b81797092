"""The search for a day's staffing, on either backend."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable

import numpy as np

from bdq.backends.batch import Batch, Day, Days, Floats
from bdq.backends.day_sizes import lay_out
from bdq.backends.days import each_day, stack
from bdq.backends.interface import Backend
from bdq.backends.threads import in_threads
from bdq_kernels._common.layout import Layout, intervals_reached
from bdq_kernels._common.records import Status, Transient, TransientStaffing
from bdq_kernels._common.targets import TARGETS, meets_targets, whole_people

MODEL = ("arrival_rate", "service_time", "interval", "patience", "waiting_room", "answer_within")
MAX_REPAIRS = 50
MAX_EXTRA = 2**16  # servers above the guess, past which an interval is given up on


class _Search:
    """One day. Each trial solves a single interval from its stored opening distribution."""

    def __init__(self, day: dict[str, Floats], start: Floats, layout: Layout, tol: float, backend: Backend):
        self.model, self.targets = {name: day[name] for name in MODEL}, {name: day[name] for name in TARGETS}
        self.servers, self.fewest = np.maximum(day["servers"], 1), (day["arrival_rate"] > 0).astype(int)
        self.size, self.tol, self.backend = len(self.servers), tol, backend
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
        before = self.servers[max(k - 1, 0)] if self.layout.exhaustive else 0
        key = np.append(self.servers[ahead], before).tobytes() + hash(p.tobytes()).to_bytes(8, signed=True)
        known = self.known.setdefault(k, {})
        if key not in known:
            part = {name: x[ahead] for name, x in self.model.items()} | {"servers": self.servers[ahead]}
            result = self.backend.first_interval(Day(part, p), self.tol / self.size, self.layout, self.reach, before)
            fields = {name: x[0] for name, x in result.to_dict().items()}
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


def _deliver(search: _Search, days: Days, start: Floats) -> Transient[np.ndarray]:
    """The whole day under the search's staffing."""
    values = {name: x[None] for name, x in (search.model | {"servers": search.servers}).items()}
    day = Days(values=values, initial=start[None], counted=False, shape=(), dtype=days.dtype)
    layout = lay_out(day, Layout(0, shares=True, exhaustive=search.layout.exhaustive))
    return each_day(search.backend.queue_day, day, search.tol, layout, workers=1)[0]


def _staff_day(days: Days, row: int, layout: Layout, tol: float, backend: Backend) -> TransientStaffing[np.ndarray]:
    day, start = days.day(row)
    hopeless = np.isnan(day["servers"]).any()
    day["servers"] = np.nan_to_num(day["servers"])
    search = _Search(day, start, layout, tol, backend)
    if not hopeless:
        search.sweep()
        # One pass is enough where a server never does harm, which a finite room or overtime can upset.
        while search.trim() and (layout.exhaustive or np.isfinite(day["waiting_room"]).any()):
            pass

    for _ in range(MAX_REPAIRS):  # the whole day has the last word, as a trial looks only so far ahead
        fields = _deliver(search, days, start).to_dict()
        missed = ~meets_targets(fields, search.targets)
        if hopeless or not missed.any():
            break
        search.servers += missed
        search.servers[-1] += search.servers[-1] == 0 and np.isinf(fields["mean_wait"]).any()

    fields["status"] = np.where(missed, Status.NOT_CONVERGED, fields["status"]).astype(np.int8)
    fields["servers"] = search.servers
    fields["scheduled"] = whole_people(search.servers, day["shrinkage"], np, sys.float_info.epsilon)
    if hopeless:
        fields = {name: x * np.nan if x.dtype.kind == "f" else x for name, x in fields.items()}
        fields["status"] = np.full_like(fields["status"], Status.UNREACHABLE)
    return TransientStaffing(**fields)


def _stationary_servers(days: Days, backend: Backend) -> Floats:
    batch = Batch(days.values, days.values["interval"].shape).without("interval")
    return backend.staff(batch.with_values(scv=1, rtol=1e-10, definition=0, fractional=False)).servers


def staff_days(days: Days, tol: float, backend: Backend, *, exhaustive: bool) -> TransientStaffing[np.ndarray]:
    guess = _stationary_servers(days, backend)
    changing = np.nan_to_num(guess) + np.arange(guess.shape[-1]) % 2  # the sizes must allow for any change of staffing
    wanted = Layout(0, shares=True, exhaustive=exhaustive, narrow=days.dtype == "float32")
    layout = lay_out(days._replace(values=days.values | {"servers": changing}), wanted)

    days = days._replace(values=days.values | {"servers": guess})
    plans = in_threads(lambda row: _staff_day(days, row, layout, tol, backend), range(days.size), backend.workers())
    return TransientStaffing(**stack(plans, days))
