"""One stretch of intervals, and what staffings of it deliver: whole in lanes, or interval by interval at the best.

More servers earlier leave fewer calls if the patience is at least the service time, and more calls if it is not. So the best
case for an interval has plenty of servers after it, and before it either plenty or as few as can be. If servers who leave
take their calls with them, the best case is to be handed none.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bdq.backends.batch import Columns, Days, Floats, no_progress
from bdq.backends.day_sizes import Group
from bdq.backends.staffing.floors import offered_load
from bdq.backends.staffing.judge import Judge, has_targets_on_waits
from bdq.backends.staffing.search import staff_days
from bdq.backends.staffing.trials import MARGIN, Openings, Trials
from bdq_kernels._common.targets import TARGETS, measure_of, meets_targets

POINTS = 32  # on each interval's curve


class Curves(NamedTuple):
    """For each interval, some counts of servers, and each measure at them with the sign that makes more better."""

    servers: list[Floats]
    gains: dict[str, list[Floats]]  # by target

    def starting_at(self, floor: Floats) -> Curves:
        """From the last point that is not above each interval's floor."""
        firsts = [int(np.sum(points[1:] <= least)) for points, least in zip(self.servers, floor, strict=True)]

        def rest(curves: list[Floats]) -> list[Floats]:
            return [curve[first:] for curve, first in zip(curves, firsts, strict=True)]

        return Curves(rest(self.servers), {target: rest(gains) for target, gains in self.gains.items()})


class Verdict(NamedTuple):
    """Of some staffings, one to a row."""

    fields: Columns
    missed: np.ndarray  # [staffings, intervals]
    surplus: dict[str, Floats]  # [staffings, days], by which each target over a day is met


def _sign(target: str) -> int:
    return 1 if target.startswith("min") else -1


def is_monotone(day: Days, *, exhaustive: bool) -> bool:
    """Whether the module's docstring is proved of it, and so the lower bound."""
    return not exhaustive and "concurrency" not in day.values and bool(np.all(day.values["waiting_room"] == math.inf))


class DayModel:
    def __init__(self, judge: Judge, usual: Floats, least: Floats, day_of: np.ndarray | None) -> None:
        """Each interval needs `least` servers, whatever it delivers. If `day_of` numbers the intervals by day, the targets
        other than occupancy hold over each day, and an interval numbered NaN counts in none."""
        self.judge, self.usual, self.least, self.day_of = judge, usual, least, day_of
        self.exhaustive = judge.groups[0].layout.exhaustive
        self.is_monotone = is_monotone(judge.days, exhaustive=self.exhaustive)
        self.values = {name: array[0] for name, array in judge.days.values.items()}
        self.calls = self.values["arrival_rate"] * self.values["interval"]
        self.more_helps = self.values["patience"] >= self.values["service_time"]

        given = [name for name, free in TARGETS.items() if np.any(self.values[name] != free)]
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
        )

    def goal(self, target: str) -> Floats:
        """For each day."""
        return _sign(target) * self.weights @ np.nan_to_num(self.values[target], posinf=1e9)

    def verdict(self, servers: Floats, *, in_full: bool = False) -> Verdict:
        days, count = self.judge.days, len(servers)
        many = self.judge._replace(
            days=days.take(np.zeros(count, int)), groups=[Group(np.arange(count), self.judge.groups[0].layout)]
        )
        fields = many.delivers(servers, waits=in_full or has_targets_on_waits(days))
        missed = ~(meets_targets(fields, self.by_interval) & (servers >= self.least))

        surplus = {}
        for target in self.daily:
            gains = _sign(target) * np.nan_to_num(fields[measure_of(target)], posinf=1e30)
            surplus[target] = gains @ self.weights.T - self.goal(target)
            short = (surplus[target] < 0) @ (self.weights > 0)
            missed = missed | (short & (gains < _sign(target) * self.values[target]))
        return Verdict(fields, missed, surplus)

    def slopes(self, curves: Curves, target: str, servers: Floats) -> tuple[Floats, Floats]:
        """What a server more in each interval gains for all the calls, and what one fewer loses."""
        points = zip(servers, curves.servers, curves.gains[target], strict=True)
        below, here, above = np.transpose([np.interp([s - 1, s, s + 1], x, y) for s, x, y in points])
        share = self.calls / self.calls.sum()
        return share * (above - here), share * (here - below)

    def service_level(self, verdict: Verdict) -> Floats:
        return verdict.fields["service_level"] @ self.calls / max(self.calls.sum(), 1e-300)

    def without_shifts(self) -> Floats:
        """`staff_transient`'s servers."""
        return staff_days(self.judge, self.usual[None], no_progress)["servers"][0]

    def plenty(self) -> Floats:
        """So many that next to no call waits, here or from the interval before."""
        offered = offered_load(self.judge.days.in_places())
        busy = np.maximum(offered.closing[0], np.append(self.judge.days.highest_start(), offered.closing[0, :-1]))
        busy = busy * (1 + 4 * self.values.get("demand_cv", 0))
        return np.maximum(np.ceil((busy + 6 * np.sqrt(busy) + 6) / self.judge.days.per_server()[0]), self.usual + 1)

    def _trials(self, later: Floats, *, only_intervals: bool = False) -> Trials:
        days = self.judge.days
        if only_intervals:
            days = days.with_values(**{name: np.full_like(days.values[name], TARGETS[name]) for name in self.daily})
        return Trials(self.judge._replace(days=days), later[None], self.judge.groups[0].layout, margin=-MARGIN)

    def _through(self, trials: Trials, staffing: Floats, *, at_best: bool) -> Iterator[Openings]:
        """Each interval in turn, as `staffing` has left it. The caller may set an interval's staffing as it is yielded."""
        p, before = np.repeat(self.judge.days.starts(), trials.node_count, axis=1), np.zeros(1)
        for k in range(len(staffing)):
            openings = Openings(np.zeros(1, int), np.array([k]), p, before)
            yield openings
            if at_best and self.exhaustive:
                p = np.ones((1, trials.node_count))
                continue
            p = trials.measures(openings, staffing[k : k + 1])[1]
            before = staffing[k : k + 1] * self.judge.days.per_server()[0, k]

    def fewest(self, possible: Floats) -> Floats:
        """The servers that each interval needs at the best, when no more are `possible`."""
        plenty, fewest = np.minimum(self.plenty(), possible), self.least.copy()
        if not self.by_interval:
            return fewest
        trials, earlier, slope = self._trials(plenty, only_intervals=True), plenty.copy(), np.full(1, 2.0)
        for k, openings in enumerate(self._through(trials, earlier, at_best=True)):
            floor = np.full(1, max(self.usual[k] - 9, 0.0))
            while (needed := trials.fewest(openings, floor, slope)[0]) == floor > 0:
                floor = np.maximum(floor - 15 - floor // 8, 0)
            fewest[k] = max(needed[0], self.least[k])
            earlier[k] = plenty[k] if self.more_helps[k] else min(fewest[k], possible[k])
        return fewest

    def usual_curves(self, targets: list[str], reach: float = 0) -> Curves:
        """Of each interval, if the others have their usual servers."""
        trials = self._trials(self.usual)
        return self._curves(trials, self._through(trials, self.usual, at_best=False), targets, reach)

    def best_curves(self, fewest: Floats) -> Curves:
        """Of each interval at the best, for the targets over a day."""
        trials, earlier = self._trials(self.plenty()), np.where(self.more_helps, self.plenty(), fewest)
        reach = 0 if self.more_helps.all() else 0.5
        return self._curves(trials, self._through(trials, earlier, at_best=True), self.daily, reach)

    def _curves(self, trials: Trials, intervals: Iterator[Openings], targets: list[str], reach: float) -> Curves:
        """They are fine near the usual servers, and for the share `reach` of them below."""
        curves, plenty = Curves([], {target: [] for target in targets}), self.plenty()
        for k, openings in enumerate(intervals):
            servers = np.arange(plenty[k] + 1)
            if len(servers) > POINTS:
                spread = 2 * math.sqrt(self.usual[k])
                near = self.usual[k] + np.linspace(-max(spread, reach * self.usual[k]), spread, POINTS - 6)
                below = np.linspace(0, near[0], 5, endpoint=False)
                servers = np.unique(np.clip(np.round([*below, *near, plenty[k]]), 0, plenty[k]))
            found = trials.measures(openings.take(np.zeros(len(servers), int)), servers)[0]
            curves.servers.append(servers)
            for target in targets:
                gains = _sign(target) * np.nan_to_num(found[measure_of(target)][:, 0], posinf=1e7)
                curves.gains[target].append(np.maximum.accumulate(gains))
        return curves
