"""From a file's stretches and the rules for shifts to one problem for each spell of opening hours."""

from __future__ import annotations

import datetime as dt
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from bdq.backends.batch import Days, Floats
from bdq.backends.shifts.program import Roster
from bdq.backends.shifts.solve import uncovered
from bdq.cautions import already_cautioned
from bdq.io.shifts.kinds import EVERY_DAY, Kind, Shift, Staffed, clock
from bdq.io.times import DAY
from bdq.models.idle_targets import IDLE_TARGET
from bdq.planning.plan import Prepared
from bdq.planning.shifts import Hours, cover, possible_shifts
from bdq.planning.solve import as_one_day
from bdq.planning.stretches import wall_clock

MOST_NAMED = 20  # runs of intervals, in a message
LONGEST_PAUSE = 3 * 3600  # a closing within a day, such as for lunch, that shifts may span


class Rules(NamedTuple):
    kinds: Sequence[Kind]
    step: float  # between the starts that are tried, of shifts and of breaks
    headcount: float = math.inf  # for each queue and day
    over_days: bool = False
    time_limit: float = 60  # for each problem


class Problem(NamedTuple):
    """`day` and `roster` have an interval with no calls for each pause, in which the last agents clear the queue."""

    rows: pl.DataFrame
    day: Days
    shifts: list[Shift]
    roster: Roster
    row_of: np.ndarray  # for each interval of `day`; a pause has the row before it

    @property
    def is_row(self) -> np.ndarray:
        return np.diff(self.row_of, prepend=-1) > 0


def queue_of(stretch: pl.DataFrame) -> str | None:
    return stretch["queue"][0] if "queue" in stretch.columns else None


def spans(rows: pl.DataFrame) -> tuple[Floats, Floats]:
    """When each row begins and ends. In a re-plan, the first has partly gone."""
    ends = wall_clock(rows) + rows["interval"].to_numpy()
    return ends - rows["remaining" if "remaining" in rows.columns else "interval"].to_numpy(), ends


def interval_names(rows: pl.DataFrame, chosen: np.ndarray) -> str:
    """The chosen intervals by name. Those that follow each other are one range."""
    (begins, ends), places = spans(rows), np.flatnonzero(chosen)
    breaks = (np.diff(places) > 1) | (begins[places[1:]] != ends[places[:-1]])
    runs, names, last_day = np.split(places, np.flatnonzero(breaks) + 1), [], ""
    for run in runs[:MOST_NAMED]:
        row = rows.row(int(run[0]), named=True)
        date = [] if isinstance(row["start"], dt.time) else [f"{row['start']:%Y-%m-%d}"]
        day = " ".join([*(row[key] for key in ("queue", "day") if key in row), *date])
        span = f"{clock(begins[run[0]])}-{clock(ends[run[-1]])}"
        if ends[run[-1]] - begins[run[0]] > DAY:
            span += f" ({len(run):,} intervals)"
        names.append(span if day == last_day else f"{day} {span}")
        last_day = day
    more = sum(map(len, runs[MOST_NAMED:]))
    return ", ".join(names) + (f" and {more:,} more intervals" if more else "")


def spells(job: Prepared) -> list[pl.DataFrame]:
    """The stretches, with those that only a pause parts joined. `pause` is the seconds of it after each row."""
    found: list[pl.DataFrame] = []
    for stretch in job.stretches:
        rows = stretch.with_columns(pause=pl.lit(0.0))
        if found and queue_of(found[-1]) == queue_of(rows):
            closes, opens = spans(found[-1])[1][-1], spans(rows)[0][0]
            if opens - closes <= LONGEST_PAUSE and (closes - 1) // DAY == opens // DAY:
                before = found.pop()
                rows = pl.concat(
                    [before.head(-1), before.tail(1).with_columns(pause=pl.lit(float(opens - closes))), rows]
                )
        found.append(rows)
    return found


def opening_hours(parts: Sequence[pl.DataFrame]) -> list[Hours]:
    """A queue is open round the clock if it has a day or more of rows, and never closes."""
    queues = Counter(map(queue_of, parts))

    def hours(rows: pl.DataFrame) -> Hours:
        begins, ends = spans(rows)
        return Hours(
            opens=float(begins[0]),
            closes=float(ends[-1]),
            round_the_clock=ends[-1] - begins[0] >= DAY and queues[queue_of(rows)] == 1,
            first_weekday=0 if rows["start"].dtype == pl.Time else dt.date(1970, 1, 1).weekday(),
            not_before=-math.inf,
        )

    return list(map(hours, parts))


def _roster(started: Sequence[Staffed], free: list[Shift], rows: pl.DataFrame, rules: Rules) -> Roster:
    """The shifts that have started come first. They count against the caps, but never break one."""
    shifts, people = [each.shift for each in started] + free, [each.people for each in started]
    fewest = np.append(people, np.zeros(len(free)))

    def is_of(kind: Kind) -> list[bool]:
        return [each.shift.kind.name == kind.name for each in started] + [shift.kind is kind for shift in free]

    days = np.array([shift.start // DAY for shift in shifts])
    limits = [([True] * len(shifts), rules.headcount), *((is_of(kind), kind.most) for kind in rules.kinds)]
    capped = [(members & (days == day), cap) for members, cap in limits if cap < math.inf for day in np.unique(days)]
    groups = np.reshape([members for members, _ in capped], (len(capped), len(shifts))).astype(float)
    return Roster(
        cover=cover(shifts, *spans(rows)),
        cost=np.array([shift.cost for shift in shifts]),
        fewest=fewest,
        most=np.append(people, np.full(len(free), math.inf)),
        groups=groups,
        caps=np.maximum([cap for _, cap in capped], groups @ fewest),
    )


def pose(
    job: Prepared, rows: pl.DataFrame, hours: Hours, rules: Rules, started: Sequence[Staffed] | None = None
) -> Problem:
    """If shifts have `started`, even none, it opens with the calls that are present."""
    has_days = rows["start"].dtype != pl.Time or "day" in rows.columns
    if not has_days and any(kind.weekdays != EVERY_DAY for kind in rules.kinds):
        raise ValueError("some shifts are for certain days, and the calls have no dates or weekdays")
    fixed, free = started or [], possible_shifts(rules.kinds, hours, rules.step, rows.height)

    row_of = np.repeat(np.arange(rows.height), 1 + (rows["pause"] > 0).to_numpy())
    is_pause, length = (
        pl.Series(np.diff(row_of, prepend=-1) == 0),
        "remaining" if "remaining" in rows.columns else "interval",
    )
    with_pauses = rows[row_of].with_columns(
        pl.when(is_pause).then(0).otherwise("calls").alias("calls"),
        pl.when(is_pause).then("pause").otherwise(length).alias(length),
    )
    with already_cautioned(about=IDLE_TARGET):
        day = as_one_day(
            with_pauses, 0 if started is None else job.present, job.settings, job.answer_within, job.targets
        )

    roster = _roster(fixed, free, rows[row_of], rules)
    return Problem(rows, day, [each.shift for each in fixed] + free, roster, row_of)


def refuse_uncovered(problems: Sequence[Problem]) -> None:
    lacking = [uncovered(each.roster, each.day.values["arrival_rate"][0])[each.is_row] for each in problems]
    if any(map(np.any, lacking)):
        where = interval_names(pl.concat(each.rows for each in problems), np.concatenate(lacking))
        raise ValueError(f"no shift covers {where}; a shift must lie within the opening hours")
