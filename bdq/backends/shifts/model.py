"""One stretch of intervals with its targets, and what whole staffings of it deliver, one in each lane."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bdq.backends.batch import Columns, Days, Floats, no_progress
from bdq.backends.day_sizes import Group
from bdq.backends.shifts import cycles
from bdq.backends.staffing.floors import offered_load
from bdq.backends.staffing.judge import Judge, has_targets_on_waits
from bdq.backends.staffing.search import staff_days
from bdq_kernels._common.targets import TARGETS, measure_of, meets_targets
from bdq_kernels._common.trials import limits_of


class Verdict(NamedTuple):
    """Of some staffings, one to a row, or of a single one."""

    fields: Columns
    missed: np.ndarray  # [staffings, intervals]
    surplus: dict[str, Floats]  # [staffings, days], by which each target over a day is met
    margin: int = 0  # the intervals that were solved on either side of a cycle


def sign_of(target: str) -> int:
    """The factor that makes more of a target's measure better."""
    return 1 if target.startswith("min") else -1


def is_monotone(day: Days, *, exhaustive: bool) -> bool:
    """Whether the servers change only the death rates, and each interval's all in one direction."""
    return not exhaustive and "concurrency" not in day.values and bool(np.all(day.values["waiting_room"] == math.inf))


def bound_is_proved(day: Days, *, exhaustive: bool) -> bool:
    """Whether the lower bound is more than an estimate. The mean over an uncertain demand has no proved error."""
    return is_monotone(day, exhaustive=exhaustive) and "demand_cv" not in day.values


class DayModel:
    def __init__(self, judge: Judge, usual: Floats, least: Floats, day_of: np.ndarray | None, margin: int) -> None:
        """Each interval needs `least` servers, whatever it delivers. If `day_of` numbers the intervals by day, the targets
        other than occupancy hold over each day, and an interval numbered NaN counts in none. With a `margin` above 0 the
        stretch is a cycle, and at least so many intervals are solved on either side of it."""
        self.judge, self.usual, self.least, self.day_of, self.margin = judge, usual, least, day_of, margin
        self.exhaustive = judge.groups[0].layout.exhaustive
        self.is_monotone = is_monotone(judge.days, exhaustive=self.exhaustive)
        self.values = {name: array[0] for name, array in judge.days.values.items()}
        self.calls = self.values["arrival_rate"] * self.values["interval"]
        self.more_helps = (
            self.values["patience"] >= self.values["service_time"]
        )  # whether more servers leave fewer calls

        limits = limits_of(self.values, np)
        given = [name for name in TARGETS if np.any(limits[measure_of(name)] < math.inf)]
        self.daily = [] if day_of is None else [name for name in given if name != "max_occupancy"]
        self.by_interval = {name: self.values[name] for name in given if name not in self.daily}

        members = np.zeros((0, len(usual)))
        if day_of is not None:
            members = day_of == np.unique(day_of[(self.calls > 0) & ~np.isnan(day_of)])[:, None]
        self.weights = members * self.calls / (members @ self.calls)[:, None]  # [days, intervals]

    def giving_up(self, intervals: np.ndarray, servers: Floats) -> DayModel:
        """These intervals keep these servers, and have no targets."""
        days = self.judge.days
        targets = {name: np.where(intervals, free, days.values[name]) for name, free in TARGETS.items()}
        return DayModel(
            self.judge._replace(days=days.with_values(**targets)),
            usual=np.where(intervals, servers, self.usual),
            least=np.where(intervals, servers, self.least),
            day_of=None if self.day_of is None else np.where(intervals, math.nan, self.day_of),
            margin=self.margin,
        )

    def goal(self, target: str) -> Floats:
        """For each day."""
        return sign_of(target) * self.weights @ np.nan_to_num(self.values[target], posinf=1e9)

    def _against_targets(self, fields: Columns, servers: Floats) -> Verdict:
        missed = ~(meets_targets(fields, self.by_interval) & (servers >= self.least))
        surplus = {}
        for target in self.daily:
            gains = sign_of(target) * np.nan_to_num(fields[measure_of(target)], posinf=1e30)
            surplus[target] = gains @ self.weights.T - self.goal(target)
            short = (surplus[target] < 0) @ (self.weights > 0)
            missed = missed | (short & (gains < sign_of(target) * self.values[target]))
        return Verdict(fields, missed, surplus)

    def _cyclic_verdict(self, judge: Judge, servers: Floats, *, waits: bool, in_full: bool) -> Verdict:
        """The margin doubles until the cycle has settled. One that misses sooner would only miss by more."""
        keeps_up, margin = cycles.keeps_up(judge.days, servers, exhaustive=self.exhaustive), self.margin
        while True:
            lap = cycles.lap(judge, servers, margin, waits=waits)
            verdict = self._against_targets(lap.fields, servers)
            is_open = in_full | ~verdict.missed.any(axis=1)
            undecided = ~lap.sees_enough | (is_open & ~lap.has_settled)
            if not np.any(undecided & keeps_up) or margin >= cycles.MOST_LAPS * len(self.calls):
                break
            margin *= 2

        never_settles = is_open & ~(keeps_up & lap.has_settled)
        return verdict._replace(missed=verdict.missed | (never_settles[:, None] & (self.calls > 0)), margin=margin)

    def verdict(self, servers: Floats, *, in_full: bool = False) -> Verdict:
        days, count = self.judge.days, len(servers)
        many = self.judge._replace(
            days=days.take(np.zeros(count, int)), groups=[Group(np.arange(count), self.judge.groups[0].layout)]
        )
        waits = in_full or has_targets_on_waits(days)
        if self.margin:
            return self._cyclic_verdict(many, servers, waits=waits, in_full=in_full)
        return self._against_targets(many.delivers(servers, waits=waits), servers)

    def service_level(self, verdict: Verdict) -> Floats:
        return verdict.fields["service_level"] @ self.calls / max(self.calls.sum(), 1e-300)

    def without_shifts(self) -> Floats:
        """`staff_transient`'s servers."""
        order = cycles.order(len(self.usual), self.margin)
        judge = self.judge._replace(days=cycles.in_order(self.judge.days, order))
        servers = staff_days(judge, self.usual[None, order], no_progress)["servers"][0]
        return servers[self.margin :][: len(self.usual)]

    def plenty(self) -> Floats:
        """So many that next to no call waits, unless a backlog is handed on. No proof may rest on it."""
        offered = offered_load(self.judge.days.in_places())
        busy = np.maximum(offered.closing[0], np.append(self.judge.days.highest_start(), offered.closing[0, :-1]))
        busy = busy * (1 + 4 * self.values.get("demand_cv", 0))
        return np.maximum(np.ceil((busy + 6 * np.sqrt(busy) + 6) / self.judge.days.per_server()[0]), self.usual + 1)
