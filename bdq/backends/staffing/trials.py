"""The fewest servers for one interval of many days at once. Each lane tries one number of servers for one day."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bdq.backends.batch import Columns, Days, Floats, no_progress, stacked, with_states
from bdq.backends.demand import at_factors, first_nodes
from bdq.backends.staffing.floors import to_finish_calls
from bdq.backends.staffing.judge import Judge, has_targets_on_waits
from bdq_kernels._common.demand import Nodes, mean_fields
from bdq_kernels._common.layout import MAX_STATES, Layout, intervals_reached
from bdq_kernels._common.targets import TARGETS, measure_of

MARGIN = 1e-4  # by which a trial must beat a limit, relative to it, so that the whole day will agree
SECANT_ROUNDS = 4  # after which a bracket is halved instead


def limits_of(targets: Mapping[str, Floats]) -> dict[str, Floats]:
    """The most that is allowed of each measure, or of the calls that are late. A share that may reach 1 has no limit."""
    limits = {measure_of(name): 1 - targets[name] if name.startswith("min") else targets[name] for name in TARGETS}
    return {name: x if name == "mean_wait" else np.where(x < 1, x, math.inf) for name, x in limits.items()}


@np.errstate(divide="ignore", invalid="ignore")
def _shortfall(measures: Mapping[str, Floats], limits: Mapping[str, Floats], margin: float) -> Floats:
    """Above 0 where a target is missed. As a logarithm, it falls about linearly with the servers."""
    worst = np.full(len(measures["service_level"]), -math.inf)
    for name, limit in limits.items():
        value = 1 - measures[name][:, 0] if name == "service_level" else measures[name][:, 0]
        worst = np.where((value > 0) & (limit < math.inf), np.maximum(worst, np.log(value / limit) + margin), worst)
    return worst


class Openings(NamedTuple):
    """Interval `k` of each of these `rows` of the days, as the intervals before it have left it."""

    rows: np.ndarray
    k: np.ndarray
    p: Floats  # with an uncertain demand, each state has a column for each node
    before: Floats  # the places on duty

    def take(self, which: np.ndarray) -> Openings:
        return Openings(*(field[which] for field in self))


class _Bracket:
    """For each day, the most servers that are known to fail and the fewest that are known to do."""

    def __init__(self, floor: Floats, slope: Floats) -> None:
        self.low, self.high, self.slope = floor - 1, np.full_like(floor, math.inf), slope
        self.at_low, self.at_high = np.full_like(floor, math.nan), np.full_like(floor, math.nan)
        self.rounds = 0

    @np.errstate(all="ignore")
    def _estimate(self) -> Floats:
        stride = np.clip(self.at_low / self.slope * np.sqrt(self.low + 1), 0.5, self.low + 2)
        onwards = self.low + np.nan_to_num(stride) * 2.0 ** max(self.rounds - 2, 0)
        part = self.at_low / (self.at_low - self.at_high)
        part = np.where((part > 0) & (part < 1) & (self.rounds < SECANT_ROUNDS), part, 0.5)
        return np.where(self.high < math.inf, self.low + part * (self.high - self.low), onwards)

    def candidates(self, lanes: int) -> tuple[np.ndarray, Floats]:
        """Days, and servers to try for them: enough to fill the last tile, around where each day's answer should be."""
        unsettled = np.flatnonzero(self.high - self.low > 1)
        each = -(-len(unsettled) // lanes) * lanes // max(len(unsettled), 1)
        first = np.round(self._estimate() - (each - 1) / 2)
        first = np.maximum(np.minimum(first, self.high - each), self.low + 1)
        days, servers = np.repeat(unsettled, each), (first[unsettled, None] + np.arange(each)).ravel()
        useful = servers < self.high[days]
        self.rounds += 1
        return days[useful], servers[useful]

    def narrow(self, days: np.ndarray, servers: Floats, shortfall: Floats) -> np.ndarray:
        """Returns the trials that are the best so far."""
        holds = shortfall <= 0
        np.minimum.at(self.high, days[holds], servers[holds])
        fails = ~holds & (servers < self.high[days])
        np.maximum.at(self.low, days[fails], servers[fails])

        best, worst = servers == self.high[days], servers == self.low[days]
        self.at_high[days[best]], self.at_low[days[worst]] = shortfall[best], shortfall[worst]
        return best

    @np.errstate(invalid="ignore")
    def final_slope(self) -> Floats:
        """Of the shortfall, for each √servers."""
        slope = (self.at_low - self.at_high) * np.sqrt(self.high)
        return np.where((slope > 0.1) & (slope < 100), slope, self.slope)


class Trials:
    """Later intervals are taken to have their floors, so no trial counts on help that the plan may not give.

    A floor of inf stands for unlimited servers.
    """

    def __init__(self, judge: Judge, floors: Floats, layout: Layout, margin: float = MARGIN) -> None:
        self.margin = margin
        values, waits = judge.days.values, has_targets_on_waits(judge.days)
        self.days, self.backend, self.floors = judge.days, judge.backend, floors
        self.counts, self.nodes = self.days.counts(), first_nodes(self.days)
        narrow = self.days.dtype == "float32"
        self.layout = layout._replace(keep_last=True, waits=waits, virtual=False, narrow=narrow, shares_tol=MARGIN / 5)

        if self.node_count > 1 and self.backend.day_lanes() != 1:
            self.layout = self.layout._replace(lanes=max(layout.lanes, 16))

        self.limits = {name: limit for name, limit in limits_of(values).items() if np.any(limit < math.inf)}
        least = min(
            (np.min(x, where=x > 0, initial=0.2) for name, x in self.limits.items() if name != "mean_wait"), default=0.2
        )
        self.tol = max(2 * MARGIN * least, 1e-4 if self.layout.narrow else 1e-12)

        # Waits can run on for any time, but under a target on them few outlast some service times.
        longest = 4 * np.maximum(values["service_time"], np.nan_to_num(values["max_mean_wait"], posinf=0))
        self.reach = max(layout.lookahead, intervals_reached(values["interval"], longest) if waits else 0)

    @property
    def node_count(self) -> int:
        return self.nodes.factors.shape[1]

    def _days(self, openings: Openings, servers: Floats) -> Days:
        """Each trial at each node."""
        rows, k = openings.rows[:, None], openings.k[:, None]
        ahead = k + np.arange(self.reach + 1)
        seen = np.minimum(ahead, self.counts[rows] - 1)
        values = {name: array[rows, seen] for name, array in self.days.model().values.items()}
        values["interval"] *= ahead == seen
        values["servers"] = np.where(seen == k, servers[:, None], np.maximum(self.floors[rows, seen], 1))

        # No call waits for unlimited servers, so their speed is free to be one that keeps the series short.
        unlimited = values["servers"] == math.inf
        values["servers"] = np.where(unlimited, np.ceil(MAX_STATES / values.get("concurrency", 1)), values["servers"])
        values["service_time"] = values["service_time"] * np.where(unlimited, MAX_STATES, 1)

        days = Days(values, openings.p, False, servers.shape, "float64", before=openings.before, unsolved=self.reach)
        if self.node_count == 1:
            return days
        p = (
            openings.p.reshape(len(servers), -1, self.node_count)
            .transpose(0, 2, 1)
            .reshape(len(servers) * self.node_count, -1)
        )
        return at_factors(days, self.nodes.factors[openings.rows])._replace(initial=p)

    def _states_needed(self, days: Days) -> Floats:
        """Roughly. The busiest nodes can need many times as many as the rest."""
        values = {name: array[:, 0] for name, array in days.in_places().values.items()}
        excess = values["arrival_rate"] - values["servers"] / values["service_time"]
        time = np.minimum(values["interval"], values["patience"])
        growth = np.maximum(excess * time + 9 * np.sqrt(values["arrival_rate"] * time), 0)
        return np.minimum(
            np.maximum(days.highest_start(), values["servers"]) + growth, values["servers"] + values["waiting_room"]
        )

    def _solve_tile(self, days: Days, needed: float) -> Columns:
        layout = self.layout
        while self.node_count > 1 and layout.states < min(needed, MAX_STATES // 64):
            layout = layout._replace(states=4 * layout.states)
        found = self.backend.queue_days(days, self.tol, layout, no_progress)
        closing = found["distribution"][:, 0]
        return found | {"distribution": closing[:, : np.flatnonzero(closing.any(axis=0))[-1] + 1]}

    def measures(self, openings: Openings, servers: Floats) -> tuple[Columns, Floats]:
        """Each trial's measures that have a target, and the distribution with which it closes."""
        days, lanes = self._days(openings, servers), self.layout.lanes
        sizes = servers if self.node_count == 1 else self._states_needed(days)
        order = np.argsort(sizes, kind="stable")  # so that the days in a tile span few states
        tiles = [
            self._solve_tile(days.take(rows), sizes[rows[-1]])
            for rows in np.split(order, range(lanes, len(order), lanes))
        ]

        back = np.argsort(order).reshape(len(servers), self.node_count)
        closing = (
            stacked([tile.pop("distribution") for tile in tiles])[back].transpose(0, 2, 1).reshape(len(servers), -1)
        )
        wanted = {"service_level", "blocking_probability", *self.limits}
        measures = {name: np.concatenate([tile[name] for tile in tiles])[back] for name in wanted}
        means = mean_fields(measures, Nodes(*(field[openings.rows] for field in self.nodes)), np)
        return means, closing

    def to_finish_calls(self, openings: Openings) -> Floats:
        """The servers that each interval must keep if it has no arrivals."""
        rows, k, p, before = openings
        mean = np.einsum("dsn,dn->ds", p.reshape(len(rows), -1, self.node_count), self.nodes.by_day[rows])
        return np.ceil(
            to_finish_calls(mean, before, exhaustive=self.layout.exhaustive) / self.days.per_server()[rows, k]
        )

    def fewest(self, openings: Openings, floor: Floats, slope: Floats) -> tuple[Floats, Floats, Floats]:
        """The fewest servers from `floor` up that meet the targets, how the interval then closes, and a better `slope`."""
        bracket, closing = _Bracket(floor, slope), np.zeros((len(floor), 1))
        while len((tried := bracket.candidates(max(self.layout.lanes // self.node_count, 1)))[0]):
            days, servers = tried
            measures, found = self.measures(openings.take(days), servers)
            limits = {name: limit[openings.rows[days], openings.k[days]] for name, limit in self.limits.items()}
            shortfall = _shortfall(measures, limits, self.margin)

            # Far beyond both the floor and the calls that are handed on, the judge is left to find that it misses.
            hopeless = servers > 16 * (floor[days] + openings.p.shape[1] // self.node_count) + 4096
            best = bracket.narrow(days, servers, np.where(hopeless, -1, shortfall))
            closing = with_states(closing, found.shape[1])
            closing[days[best]] = with_states(found[best], closing.shape[1])
        return bracket.high, closing, bracket.final_slope()
