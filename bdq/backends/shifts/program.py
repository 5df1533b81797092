"""The integer program: people on shifts, at the least cost, under rows that grow as the queue is judged. HiGHS solves it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import highspy
import numpy as np

from bdq.backends.batch import Floats

MAX_COVER = 50_000_000  # shifts × intervals
ROUNDING = 1e-9  # by which people less shrinkage may fall short of a whole server
NEAR = 5  # people on a shift, either side of its fraction; three times as many servers in an interval
FEW_SHIFTS = 150
LAST_CHANCE = 30  # seconds to find any schedule that keeps the caps
_COST_SCALE = 6000  # makes whole numbers of cents, and of hours to the minute
_UNDER = 1e-3  # of a server: a staffing that is under a whole number is under it by this much


class Roster(NamedTuple):
    """The shifts to choose among."""

    cover: Floats  # [shifts, intervals]: the share of each interval in which a shift takes calls
    cost: Floats
    fewest: Floats
    most: Floats
    groups: Floats  # [groups, shifts]: 1 for the shifts that share a cap
    caps: Floats

    def allows(self, counts: Floats) -> bool:
        within = np.all((counts >= self.fewest) & (counts <= self.most))
        return bool(within and np.all(self.groups @ counts <= self.caps))

    def most_people(self) -> Floats:
        """On each shift, by its own cap and its groups'."""
        by_groups = np.where(self.groups > 0, self.caps[:, None], math.inf)
        return np.minimum(self.most, by_groups.min(axis=0, initial=math.inf))

    def covered_by(self, shifts: np.ndarray) -> np.ndarray:
        return np.any(self.cover[shifts] > 0, axis=0)


class Solution(NamedTuple):
    counts: Floats | None  # None if there is none, or none was found in time
    objective: float
    bound: float  # on the objective; infinite if there is no solution


class Program:
    """Its variables are the people on each shift, then the servers in each interval, then any that are added."""

    def __init__(self, roster: Roster, present: Floats) -> None:
        """`present` is the share of people that is left after shrinkage, in each interval."""
        self.roster, self.present = roster, present
        self.shifts, intervals = roster.cover.shape
        self.objective = [*roster.cost, *np.zeros(intervals)]
        self.low = [*roster.fewest, *np.zeros(intervals)]
        self.high = [*roster.most, *np.full(intervals, math.inf)]
        self.whole = [1] * self.shifts + [0] * intervals
        self.rows: list[tuple[Sequence[int], Sequence[float], float, float]] = []
        self.switches: dict[tuple[int, float, bool], int] = {}

        for k, column in enumerate(roster.cover.T):
            on = np.flatnonzero(column)
            self.add_row([*on, self.servers(k)], [*(present[k] * column[on]), -1], 0, 0)
        for group, cap in zip(roster.groups, roster.caps, strict=True):
            self.add_row(np.flatnonzero(group).tolist(), group[group > 0].tolist(), high=cap)

    def servers(self, k: int) -> int:
        return self.shifts + k

    def add_variable(self, low: float = -math.inf, high: float = math.inf, *, whole: bool = False) -> int:
        self.objective.append(0)
        self.low.append(low)
        self.high.append(high)
        self.whole.append(int(whole))
        return len(self.low) - 1

    def add_row(
        self, variables: Sequence[int], weights: Sequence[float], low: float = -math.inf, high: float = math.inf
    ) -> int:
        self.rows.append((variables, weights, low, high))
        return len(self.rows) - 1

    def limit_row(self, row: int, low: float) -> None:
        self.rows[row] = (*self.rows[row][:2], low, math.inf)

    def require(self, servers: Floats) -> None:
        self.low[self.shifts : self.shifts + len(servers)] = servers.tolist()

    def add_under_hull(self, k: int, servers: Floats, values: Floats, switch: int | None = None) -> int:
        """A variable that lies under the concave hull of a rising curve in interval k's servers.

        With a `switch` of 1, the interval has at least the curve's first servers. With one of 0, the variable is at most 0.
        """
        variable, corner = self.add_variable(high=float(values.max())), 0
        if switch is None:
            switch = self.add_variable(1, 1)
        else:
            self.add_row([self.servers(k), switch], [1, -servers[0]], low=0)
            self.add_row([variable, switch], [1, -values.max()], high=0)

        while corner < len(servers) - 1:
            slopes = (values[corner + 1 :] - values[corner]) / (servers[corner + 1 :] - servers[corner])
            step = len(slopes) - int(np.argmax(slopes[::-1]))
            slope = float(slopes[step - 1])
            if slope < 1e-7:
                break
            intercept = values[corner] - slope * servers[corner]
            self.add_row([variable, self.servers(k), switch], [1, -slope, -intercept], high=0)
            corner += step
        return variable

    def _switch(self, k: int, level: float, *, above: bool, most: float) -> int:
        """A 0 or 1, which can be 1 only if interval k has at least so many servers, or else fewer than so many."""
        if (k, level, above) not in self.switches:
            switch = self.switches[k, level, above] = self.add_variable(0, 1, whole=True)
            if above:
                self.add_row([self.servers(k), switch], [1, -level], low=0)
            else:
                self.add_row([self.servers(k), switch], [1, most], high=level - _UNDER + most)
        return self.switches[k, level, above]

    def exclude(self, servers: Floats, more: np.ndarray, fewer: np.ndarray, most: float) -> None:
        """Ask for more than `servers` in one of the intervals `more`, or for fewer in one of `fewer`."""
        switches = [self._switch(k, float(servers[k]) + 1, above=True, most=most) for k in more]
        can_fall = [k for k in fewer if servers[k] > self.low[self.servers(k)]]
        switches += [self._switch(k, float(servers[k]), above=False, most=most) for k in can_fall]
        self.add_row(switches, [1] * len(switches), low=1)

    def _as_model(self, low: Floats, high: Floats, *, whole: bool) -> highspy.HighsLp:
        variables, weights, row_low, row_high = zip(*self.rows, strict=True)
        model = highspy.HighsLp()
        model.num_col_, model.num_row_ = len(low), len(self.rows)
        model.col_cost_, model.col_lower_, model.col_upper_ = np.array(self.objective, float), low, high
        model.row_lower_, model.row_upper_ = np.array(row_low, float), np.array(row_high, float)
        model.integrality_ = [highspy.HighsVarType(kind) for kind in self.whole] if whole else []

        matrix = model.a_matrix_
        matrix.format_, matrix.start_ = highspy.MatrixFormat.kRowwise, np.cumsum([0, *map(len, variables)]).tolist()
        matrix.index_, matrix.value_ = np.concatenate(variables).astype(int).tolist(), np.concatenate(weights).tolist()
        return model

    def _run(self, seconds: float, gap: float, *, whole: bool = True, near: Floats | None = None) -> Solution:
        """Unless `whole`, people may be fractions."""
        low, high = np.array(self.low, float), np.array(self.high, float)
        if near is not None:
            centre = np.append(near, near @ self.roster.cover * self.present)
            reach = np.where(np.arange(len(centre)) < self.shifts, NEAR, 3 * NEAR)
            low[: len(centre)] = np.maximum(low[: len(centre)], np.floor(centre) - reach)
            high[: len(centre)] = np.minimum(high[: len(centre)], np.ceil(centre) + reach)

        solver = highspy.Highs()
        for name, value in {"output_flag": False, "time_limit": max(seconds, 0.05), "mip_rel_gap": float(gap)}.items():
            solver.setOptionValue(name, value)
        solver.passModel(self._as_model(low, high, whole=whole))
        solver.run()

        status, info = solver.getModelStatus(), solver.getInfo()
        if info.primal_solution_status != int(highspy.SolutionStatus.kSolutionStatusFeasible):
            return Solution(None, math.inf, -math.inf if status == highspy.HighsModelStatus.kTimeLimit else math.inf)
        counts, objective = np.array(solver.getSolution().col_value[: self.shifts]), info.objective_function_value
        if not whole:
            return Solution(counts, objective, objective)
        return Solution(np.abs(np.round(counts)), objective, info.mip_dual_bound)

    def _rounded_up(self, bound: float) -> float:
        """To the next sum of whole people's costs, if those are all that count and have a common measure."""
        scaled = np.array(self.objective) * _COST_SCALE
        if np.any(scaled[self.shifts :]) or np.any(abs(scaled - np.round(scaled)) > 1e-9) or not scaled.any():
            return bound
        unit = math.gcd(*map(round, scaled)) / _COST_SCALE
        return max(bound, unit * math.ceil(bound / unit * (1 - 1e-9) - 1e-6))

    def solve(self, seconds: float, gap: float) -> Solution:
        """First with fractions of people, and then with whole numbers near those.

        All whole numbers are tried only if there are few shifts: with many wide ranges, HiGHS can spend minutes at its
        root, whatever its time limit. If the time runs out with no answer, the fractions are rounded up.
        """
        fractions = self._run(math.inf, 0, whole=False)
        if fractions.counts is None:
            return fractions
        found = self._run(seconds, gap, near=fractions.counts)._replace(bound=self._rounded_up(fractions.bound))

        if self.shifts <= FEW_SHIFTS and found.objective > found.bound + gap * abs(found.bound) + 1e-6:
            anywhere = self._run(seconds, gap)
            best = anywhere if anywhere.objective < found.objective else found
            found = best._replace(bound=max(found.bound, anywhere.bound))
        if found.counts is not None or found.bound == math.inf:
            return found

        counts = np.abs(np.ceil(fractions.counts - 1e-7))
        if self.roster.allows(counts):
            return found._replace(counts=counts)
        return self._run(LAST_CHANCE, gap=1, near=fractions.counts)._replace(bound=found.bound)
