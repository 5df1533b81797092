"""What to do when no schedule meets every target."""

from __future__ import annotations

import math

import numpy as np

from bdq.backends.batch import Floats
from bdq.backends.shifts.model import Curves
from bdq.backends.shifts.moves import best_moves
from bdq.backends.shifts.program import Program
from bdq.backends.shifts.search import Search

LEVEL = "min_service_level"


def _starts(search: Search, curves: Curves, least: Floats) -> list[Floats]:
    """Schedules with the same share of the usual staffing everywhere, and with the best service level by the curves."""
    model, roster = search.model, search.roster
    above_any_cost = 1000 * max(roster.cost.max(), 1) * model.plenty().sum()

    even = Program(roster, search.present)
    share = even.add_variable(0, 2)
    even.objective[share] = -above_any_cost
    for k, usual in enumerate(model.usual):
        even.add_row([even.servers(k), share], [1, -usual], low=0)

    best = Program(roster, search.present)
    for k, calls in enumerate(model.calls):
        level = best.add_under_hull(k, curves.servers[k], curves.gains[LEVEL][k])
        best.objective[level] = -above_any_cost * calls / model.calls.sum()

    even.require(least)
    best.require(least)
    found = [program.solve(max(search.time.each_program, 2), search.gap).counts for program in (even, best)]
    return [counts for counts in found if counts is not None]


def _best_service_level(search: Search) -> Floats:
    """It keeps the least servers that the model asks for, unless there are too few people even for that."""
    model, roster = search.model, search.roster
    curves, least = model.curves(model.usual, model.usual, [LEVEL]), model.least
    starts = _starts(search, curves, least)
    if not starts:
        least = np.zeros_like(least)
        starts = _starts(search, curves, least) or [roster.fewest]

    moves, counts, level = np.array(starts), starts[0], -1.0
    while len(moves):
        levels = model.service_level(search.judge(moves))
        if levels.max() <= level + 1e-6:
            break
        counts, level = moves[np.argmax(levels)], levels.max()
        if search.best is not None or search.time.left() <= 0:
            break
        gain, loss = model.slopes(curves, LEVEL, search.servers(counts))
        moves = best_moves(roster, counts, gain, loss, search.at_once, cheaper=False)
        moves = moves[np.all(search.servers(moves) >= least, axis=1)]
    return counts


def _giving_up(search: Search, intervals: np.ndarray, counts: Floats) -> Search:
    """For the cheapest schedule that holds elsewhere, and gives these intervals what `counts` does."""
    rest = Search(search.model.giving_up(intervals, search.servers(counts)), search.roster, search.time)
    rest.run()
    return rest


def next_best(search: Search) -> Floats:
    """The best service level. But more people elsewhere cannot help an interval whose shifts are fixed, or are full while
    others have no limit: it gets what it can, and the rest is as cheap as can be."""
    roster, most = search.roster, search.roster.most_people()
    fixed = ~roster.covered_by(most > roster.fewest) & (search.model.calls > 0)
    if fixed.any():
        search = _giving_up(search, fixed, roster.fewest)
        if search.best is not None:
            return search.best

    counts = _best_service_level(search)
    if search.best is not None:
        search.thin_out()
        return search.best

    if np.any(most == math.inf):
        full = search.judge(counts[None]).missed[0] & ~roster.covered_by(most == math.inf)
        if (cheaper := _giving_up(search, full, counts).best) is not None:
            return cheaper
    return counts
