"""Trials of one interval's servers, steered from Python: the reference path's search, and a schedule's lower bound.

The JAX backend searches inside its own program, by other steps, so comparing the two tests both.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bdq.backends.batch import Advance, Columns, Days, DaySolver, Floats, no_progress, stacked
from bdq.backends.demand import at_factors
from bdq_kernels._common.demand import Nodes, mean_fields
from bdq_kernels._common.floors import MAY_CUT_OFF, NOBODY_WAITING
from bdq_kernels._common.layout import MAX_STATES, Layout
from bdq_kernels._common.trials import MARGIN, limits_of, trial_tol


class Opening(NamedTuple):
    """Interval `k`, as the intervals before it have left it."""

    k: int
    p: Floats  # a row for each node of the demand
    before: float  # the places on duty


class Trials:
    """Of a single day. Waiting calls see its own servers in the later intervals, where inf stands for unlimited ones."""

    def __init__(self, day: Days, nodes: Nodes, layout: Layout, solve: DaySolver, margin: float = MARGIN) -> None:
        self.day, self.nodes, self.solve, self.margin = day, nodes, solve, margin
        self.layout, self.count = layout._replace(keep_last=True), int(day.counts()[0])
        limits = limits_of(day.values, np)
        self.limits = {name: limit[0] for name, limit in limits.items() if np.any(limit < math.inf)}
        self.tol = float(trial_tol(limits, np, single=layout.narrow).min())

    def first_opening(self) -> Opening:
        return Opening(0, np.repeat(self.day.starts(), self.nodes.factors.shape[1], axis=0), 0)

    def after(self, opening: Opening, servers: float, closing: Floats) -> Opening:
        return Opening(opening.k + 1, closing, servers * self.day.per_server()[0, opening.k])

    def _days(self, opening: Opening, servers: Floats) -> Days:
        """Each trial at each node."""
        ahead = opening.k + np.arange(self.layout.reach + 1)
        seen = np.minimum(ahead, self.count - 1)
        values = {name: np.tile(x[:, seen], (len(servers), 1)) for name, x in self.day.model().values.items()}
        values["interval"] *= ahead == seen
        values["servers"] = np.where(seen == opening.k, servers[:, None], np.maximum(values["servers"], 1))

        # No call waits for unlimited servers, so their speed is free to be one that keeps the series short.
        unlimited = values["servers"] == math.inf
        values["servers"] = np.where(unlimited, np.ceil(MAX_STATES / values.get("concurrency", 1)), values["servers"])
        values["service_time"] = values["service_time"] * np.where(unlimited, MAX_STATES, 1)

        before, reach = np.full(len(servers), float(opening.before)), self.layout.reach
        days = Days(values, np.ones((len(servers), 1)), False, servers.shape, "float64", before=before, unsolved=reach)
        days = at_factors(days, np.repeat(self.nodes.factors, len(servers), axis=0))
        return days._replace(initial=np.tile(opening.p, (len(servers), 1)))

    def measures(self, opening: Opening, servers: Floats) -> tuple[Columns, Floats]:
        """For each number of servers: the measures that have a target, and the distribution at each node as it closes."""
        days, lanes, shape = self._days(opening, servers), self.layout.lanes, (len(servers), len(opening.p), -1)
        order = np.arange(days.size).reshape(shape[:2]).T.ravel()  # node by node, so that a tile's queues are alike
        tiles = [
            self.solve(days.take(rows), self.tol, self.layout, no_progress)
            for rows in np.split(order, range(lanes, len(order), lanes))
        ]

        back = np.argsort(order)
        closing = stacked([tile["distribution"][:, 0] for tile in tiles])[back]
        closing = closing[:, : np.flatnonzero(closing.any(axis=0))[-1] + 1].reshape(shape)
        wanted = {"service_level", "blocking_probability", *self.limits}
        fields = {name: np.concatenate([tile[name] for tile in tiles])[back].reshape(shape) for name in wanted}
        return {name: x[:, 0] for name, x in mean_fields(fields, self.nodes, np).items()}, closing

    def _holds(self, measures: Columns, k: int) -> np.ndarray:
        values = measures | {"service_level": 1 - measures["service_level"]}
        within = [~(values[name] > limit[k] * math.exp(-self.margin)) for name, limit in self.limits.items()]
        return np.all([np.ones(len(values["service_level"]), bool), *within], axis=0)

    def fewest(self, opening: Opening, floor: float, guess: float) -> tuple[float, Floats]:
        """The fewest servers from `floor` up that meet the targets, and how the interval then closes.

        Each round tries a tile of neighbouring numbers: in ever longer strides from the `guess`, and then by bisection.
        """
        width = max(self.layout.lanes // len(opening.p), 1)
        fails, holds, stride, closing = floor - 1, math.inf, width, opening.p
        hopeless = (
            16 * (floor + guess + opening.p.shape[1]) + 4096
        )  # from there, the whole day is left to find the miss
        while holds - fails > 1:
            first = max(min(guess - width // 2, holds - width), fails + 1)
            servers = np.arange(first, min(first + width, holds))
            measures, closings = self.measures(opening, servers)
            enough = np.flatnonzero(self._holds(measures, opening.k) | (servers > hopeless))
            if len(enough):
                holds, closing = servers[enough[0]], closings[enough[0]]
            fails = np.max(servers[servers < holds], initial=fails)
            guess = fails + stride if holds == math.inf else max((fails + holds + 1) // 2, holds - stride)
            stride *= 2
        return float(holds), closing

    def to_finish_calls(self, opening: Opening) -> float:
        """The servers that the interval must keep if it has no arrivals."""
        p = self.nodes.by_day[0] @ opening.p
        n = np.arange(len(p))
        places = float(opening.before > 0 and p @ np.maximum(n - opening.before, 0) > NOBODY_WAITING)
        if not self.layout.exhaustive:
            in_service = np.minimum(n, opening.before)
            while p @ np.maximum(in_service - places, 0) > MAY_CUT_OFF * max(p @ in_service, 1):
                places += 1
        return math.ceil(places / self.day.per_server()[0, opening.k])


def plain_search(trials: Trials, advance: Advance) -> Floats:
    """The servers of the trials' day, whose own are its floors."""
    values, opening = trials.day.values, trials.first_opening()
    servers = values["servers"].copy()
    for k in range(trials.count):
        floor = max(servers[0, k], trials.to_finish_calls(opening) if values["arrival_rate"][0, k] == 0 else 0)
        servers[0, k], closing = trials.fewest(opening, floor, guess=floor)
        opening = trials.after(opening, servers[0, k], closing)
        advance(1)
    return servers
