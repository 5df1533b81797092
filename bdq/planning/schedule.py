"""The shifts for every stretch of a file, and what they deliver."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from bdq.backends.batch import Columns, Floats
from bdq.backends.loading import load
from bdq.backends.shifts.model import is_monotone
from bdq.backends.shifts.solve import schedule_day
from bdq.backends.threads import in_threads, side_by_side
from bdq.cautions import caution
from bdq.io.shifts.kinds import Staffed
from bdq.io.shifts.rosters import read_roster
from bdq.io.times import DAY
from bdq.planning.inputs import ASSUMED
from bdq.planning.plan import Plan, Prepared, solved
from bdq.planning.shift_problems import (
    Problem,
    Rules,
    interval_names,
    opening_hours,
    pose,
    queue_of,
    refuse_uncovered,
    spans,
    spells,
)
from bdq.planning.shifts import Hours
from bdq.planning.solve import TOL
from bdq.planning.stretches import wall_clock
from bdq.progress import progress_bar
from bdq_kernels._common.records import Status


class Scheduled(NamedTuple):
    staffed: list[Staffed]
    plan: Plan  # what they deliver, with the people `needed` if there were no shifts, and when each row `begins`
    missed: np.ndarray  # whether each row misses a target, or makes its day miss it
    lower_bound: float
    is_proved: bool
    over_days: bool


def _solve(problems: Sequence[Problem], rules: Rules, *, exhaustive: bool) -> list[Columns]:
    """`Schedule`'s fields."""
    refuse_uncovered(problems)
    backend = load("jax")
    with progress_bar(len(problems), None, "Scheduling") as advance:

        def solve(problem: Problem) -> Columns:
            found = schedule_day(
                problem.day,
                problem.roster,
                backend,
                day_of=wall_clock(problem.rows)[problem.row_of] // DAY if rules.over_days else None,
                always_open=True,
                exhaustive=exhaustive,
                tol=TOL * max(problem.rows.height, 10),
                seconds=rules.time_limit,
            )
            advance(1)
            return found

        return side_by_side(lambda: in_threads(solve, problems, backend.workers()))[0]


def _staffed(problem: Problem, counts: Floats) -> list[Staffed]:
    worked = [Staffed(queue_of(problem.rows), problem.shifts[at], int(counts[at])) for at in np.flatnonzero(counts)]
    return sorted(worked, key=lambda each: (each.shift.start, each.shift.end))


def _scheduled(job: Prepared, rules: Rules, problems: Sequence[Problem]) -> Scheduled:
    exhaustive = job.settings.shift_end == "exhaustive"
    found = list(zip(problems, _solve(problems, rules, exhaustive=exhaustive), strict=True))

    def by_row(name: str) -> np.ndarray:
        return np.concatenate([fields[name][problem.is_row] for problem, fields in found])

    rows, missed = pl.concat(job.stretches), by_row("status") == Status.UNREACHABLE
    if missed.any():
        caution(f"there are too few people, and the best schedule found misses at {interval_names(rows, missed)}")

    agents = np.split(by_row("scheduled"), np.cumsum([stretch.height for stretch in job.stretches[:-1]]))
    with_agents = [stretch.with_columns(agents=part) for stretch, part in zip(job.stretches, agents, strict=True)]
    plan = solved(job._replace(stretches=with_agents), None)
    if any(np.any(problem.roster.cover[fields["counts"] > 0] % 1) for problem, fields in found):
        plan.notes.append(
            f"{ASSUMED}a person who works part of an interval counts as that part of one, all through it."
        )
    table = plan.table.with_columns(needed=solved(job, None).table["scheduled"], begins=spans(rows)[0])
    return Scheduled(
        staffed=[each for problem, fields in found for each in _staffed(problem, fields["counts"])],
        plan=plan._replace(table=table),
        missed=missed,
        lower_bound=sum(float(fields["lower_bound"]) for _, fields in found),
        is_proved=is_monotone(problems[0].day, exhaustive=exhaustive) and "demand_cv" not in problems[0].day.values,
        over_days=rules.over_days,
    )


def schedule_file(job: Prepared, rules: Rules) -> Scheduled:
    parts = spells(job)
    problems = [pose(job, rows, hours, rules) for rows, hours in zip(parts, opening_hours(parts), strict=True)]
    offered = {shift.kind for problem in problems for shift in problem.shifts}
    if idle := [kind.name for kind in rules.kinds if kind not in offered]:
        caution(f"these shifts never lie within the opening hours, and are not used: {', '.join(idle)}")
    return _scheduled(job, rules, problems)


def _listed(path: os.PathLike[str], queue: str | None, today: Hours) -> list[Staffed]:
    ours = [each for each in read_roster(path, int(today.opens // DAY)) if each.queue in (None, queue)]
    worked = [each for each in ours if each.shift.start < today.closes and each.shift.end > today.opens]
    if not worked:
        raise ValueError(f"{path}: none of its shifts is for the queue and the day of --from")
    return worked


def rest_of_the_day(job: Prepared, whole: Prepared, rules: Rules, roster: os.PathLike[str] | None) -> Scheduled:
    """`job` is what is left of the `whole` file. With no `roster`, the shifts that have started are its own schedule's."""
    parts, all_parts = spells(job), spells(whole)
    now, all_hours = float(spans(parts[0])[0][0]), opening_hours(all_parts)
    current = max(place for place, hours in enumerate(all_hours) if hours.opens <= now)
    today = all_hours[current]

    if roster is None:
        as_forecast = pose(whole, all_parts[current], today, rules)
        (found,) = _solve([as_forecast], rules, exhaustive=job.settings.shift_end == "exhaustive")
        worked = _staffed(as_forecast, found["counts"])
    else:
        worked = _listed(roster, queue_of(parts[0]), today)

    # Today's shifts count against the caps, even if they have ended.
    started = [each for each in worked if each.shift.start < now and each.shift.end > now // DAY * DAY]
    first = pose(job, parts[0], today._replace(not_before=now), rules, started)
    later = [pose(job, rows, hours, rules) for rows, hours in zip(parts[1:], opening_hours(parts)[1:], strict=True)]
    return _scheduled(job, rules, [first, *later])
