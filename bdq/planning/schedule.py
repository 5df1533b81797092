"""The shifts for every stretch of a file, and what they deliver."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from bdq.backends.batch import Columns
from bdq.backends.loading import load
from bdq.backends.shifts.program import Roster
from bdq.backends.shifts.solve import schedule_day, uncovered
from bdq.backends.threads import in_threads, side_by_side
from bdq.cautions import already_cautioned, caution
from bdq.models.idle_targets import IDLE_TARGET
from bdq.planning.plan import Plan, Prepared, solved
from bdq.planning.shifts import Hours, Kind, Shift, clock, cover, possible_shifts
from bdq.planning.solve import TOL, as_one_day
from bdq.planning.stretches import wall_clock
from bdq.progress import progress_bar
from bdq.tables.times import DAY, WEEKDAYS
from bdq_kernels._common.records import Status

Started = Sequence[tuple[str | None, Shift]]  # each with its queue, if there are several


class Rules(NamedTuple):
    kinds: Sequence[Kind]
    step: float  # between the starts that are tried, of shifts and of breaks
    headcount: float = math.inf  # for each queue and day
    over_days: bool = False
    time_limit: float = 60  # for each stretch


class Scheduled(NamedTuple):
    shifts: list[tuple[str | None, Shift]]  # that have people, each with its queue
    plan: Plan  # what they deliver, with the people `needed` if there were no shifts, and when each row `begins`
    missed: np.ndarray  # the rows that miss a target, or that make their day miss it
    lower_bound: float


def _queue(stretch: pl.DataFrame) -> str | None:
    return stretch["queue"][0] if "queue" in stretch.columns else None


def _spans(stretch: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """When each row begins and ends. In a re-plan, the first has partly gone."""
    ends = wall_clock(stretch) + stretch["interval"].to_numpy()
    return ends - stretch["remaining" if "remaining" in stretch.columns else "interval"].to_numpy(), ends


def _choices(stretch: pl.DataFrame, rules: Rules, started: Started, now: float) -> list[Shift]:
    begins, ends = _spans(stretch)
    hours = Hours(float(wall_clock(stretch)[0]), float(ends[-1]), now)
    if "opened" in stretch.columns:
        hours = hours._replace(opens=stretch["opened"][0])
    today = [shift for queue, shift in started if queue in (None, _queue(stretch)) and shift.start < min(now, ends[-1])]
    kept = [shift for shift in today if shift.end > min(hours.opens, begins[0])]
    return kept + possible_shifts(rules.kinds, hours, rules.step)


def _roster(shifts: list[Shift], stretch: pl.DataFrame, rules: Rules) -> Roster:
    days, names = np.array([shift.start // DAY for shift in shifts]), np.array([shift.kind.name for shift in shifts])
    fixed = np.array([math.nan if shift.people is None else shift.people for shift in shifts])
    limits = [(np.ones(len(shifts), bool), rules.headcount), *((names == kind.name, kind.most) for kind in rules.kinds)]
    capped = [(members & (days == day), cap) for members, cap in limits if cap < math.inf for day in np.unique(days)]

    groups = np.reshape([members for members, _ in capped], (len(capped), len(shifts))).astype(float)
    return Roster(
        cover=cover(shifts, *_spans(stretch)),
        cost=np.array([shift.cost for shift in shifts]),
        fewest=np.nan_to_num(fixed),
        most=np.nan_to_num(fixed, nan=math.inf),
        groups=groups,
        caps=np.maximum([cap for _, cap in capped], groups @ np.nan_to_num(fixed)),
    )


def interval_names(rows: pl.DataFrame, most: int = 12) -> str:
    def name(row: dict[str, object]) -> str:
        start = f"{row['start']:%H:%M}" if isinstance(row["start"], dt.time) else f"{row['start']:%Y-%m-%d %H:%M}"
        return " ".join([*(str(row[key]) for key in ("queue", "day") if key in row), start])

    first = ", ".join(map(name, rows.head(most).iter_rows(named=True)))
    return first if rows.height <= most else f"{first} and {rows.height - most:,} more"


def _refuse_uncovered(job: Prepared, rosters: list[Roster]) -> None:
    pairs = zip(job.stretches, rosters, strict=True)
    lacking = pl.concat(stretch[uncovered(roster, stretch["calls"].to_numpy())] for stretch, roster in pairs)
    if lacking.height:
        raise ValueError(f"no shift covers {interval_names(lacking)}; a shift must lie within the opening hours")


def _choose_shifts(
    job: Prepared, rules: Rules, started: Started, now: float
) -> tuple[list[list[Shift]], list[Columns]]:
    """For each stretch, the shifts that were open to it and `Schedule`'s fields. Those that start before `now` are fixed."""
    choices = [_choices(stretch, rules, started, now) for stretch in job.stretches]
    rosters = [_roster(shifts, stretch, rules) for shifts, stretch in zip(choices, job.stretches, strict=True)]
    _refuse_uncovered(job, rosters)
    offered = {shift.kind.name for shifts in choices for shift in shifts}
    if now == -math.inf and (idle := [kind.name for kind in rules.kinds if kind.name not in offered]):
        caution(f"these shifts never lie within the opening hours, and are not used: {', '.join(idle)}")

    backend = load("jax")
    with progress_bar(len(rosters), None, "Scheduling") as advance:

        def solve(place: int) -> Columns:
            stretch = job.stretches[place]
            with already_cautioned(about=IDLE_TARGET):
                day = as_one_day(stretch, job.present * (place == 0), job.settings, job.answer_within, job.targets)
            found = schedule_day(
                day,
                rosters[place],
                backend,
                day_of=wall_clock(stretch) // DAY if rules.over_days else None,
                exhaustive=job.settings.shift_end == "exhaustive",
                tol=TOL * max(stretch.height, 10),
                seconds=rules.time_limit,
            )
            advance(1)
            return found

        return choices, side_by_side(lambda: in_threads(solve, range(len(rosters)), backend.workers()))[0]


def _with_people(job: Prepared, choices: list[list[Shift]], found: list[Columns]) -> list[tuple[str | None, Shift]]:
    return [
        (_queue(stretch), shift._replace(people=int(people)))
        for stretch, shifts, fields in zip(job.stretches, choices, found, strict=True)
        for shift, people in sorted(
            zip(shifts, fields["counts"], strict=True), key=lambda pair: (pair[0].start, pair[0].end)
        )
        if people
    ]


def schedule_file(job: Prepared, rules: Rules, started: Started = (), now: float = -math.inf) -> Scheduled:
    choices, found = _choose_shifts(job, rules, started, now)
    staffed = [part.with_columns(agents=fields["scheduled"]) for part, fields in zip(job.stretches, found, strict=True)]
    plan, needed = solved(job._replace(stretches=staffed), None), solved(job, None).table["scheduled"]

    table = plan.table.with_columns(needed=needed, begins=np.concatenate([_spans(part)[0] for part in job.stretches]))
    missed = np.flatnonzero(np.concatenate([fields["status"] == Status.UNREACHABLE for fields in found]))
    if len(missed):
        caution(
            f"there are too few people, so this is the best service level; it misses at {interval_names(table[missed])}"
        )
    bound = sum(float(fields["lower_bound"]) for fields in found)
    return Scheduled(_with_people(job, choices, found), plan._replace(table=table), missed, bound)


def rest_of_the_day(job: Prepared, whole: Prepared, rules: Rules, started: Started | None) -> Scheduled:
    """`job` is what is left of the `whole` file. With no shifts given, those that have started are its own schedule's."""
    now = float(_spans(job.stretches[0])[0][0])
    current = [part for part in whole.stretches if wall_clock(part)[0] <= now][-1]
    if started is None:
        earlier = whole._replace(stretches=[current])
        started = _with_people(earlier, *_choose_shifts(earlier, rules, (), -math.inf))

    first = job.stretches[0].with_columns(opened=pl.lit(wall_clock(current)[0]))
    stretches = [first, *(part.with_columns(opened=pl.lit(wall_clock(part)[0])) for part in job.stretches[1:])]
    return schedule_file(job._replace(stretches=stretches), rules, started, now)


def roster_table(result: Scheduled) -> pl.DataFrame:
    """One row for each shift that has people."""
    table = result.plan.table
    dated, rows = table["start"].dtype != pl.Time, []
    for queue, shift in result.shifts:
        day = int(shift.start // DAY)
        rows.append(
            {
                "queue": queue,
                "date": dt.date(1970, 1, 1) + dt.timedelta(days=day) if dated else None,
                "day": WEEKDAYS[day % 7].title() if "day" in table.columns else None,
                "shift": shift.kind.name,
                "start": clock(shift.start),
                "end": clock(shift.end),
                "breaks": "; ".join(f"{clock(start)}-{clock(end)}" for start, end in shift.breaks),
                "people": shift.people,
                "paid_hours": shift.paid_hours * (shift.people or 0),
                "cost": shift.cost,
            }
        )
    roster = pl.DataFrame(rows or {"shift": [], "start": [], "end": [], "people": [], "paid_hours": [], "cost": []})
    return roster.drop(
        name for name in ("queue", "date", "day") if name in roster.columns and roster[name].is_null().all()
    )
