"""When each row's call joined the queue, how long it waited and how long it was handled.

A log may tell a length twice: in a column of durations, and by the times at its two ends. The two must then agree.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bdq.io.cells import Column, Floats, Ints, Mask, names
from bdq.io.durations import evident_unit, typical_position
from bdq.io.headers import Measure
from bdq.io.logs.cells import Cells, Lengths, Times
from bdq.io.logs.columns import Flags, LogColumns
from bdq.io.notes import Notes, listed_rows
from bdq.io.numbers import UNREADABLE
from bdq.io.times import DAY
from bdq.units import UNITS, duration_text

LONGEST_MENU = 30  # seconds that a caller spends in a voice menu before the queue
_ROUNDING = 2  # seconds, by which a duration and two times may differ if each is rounded
_MATERIAL = 0.1  # of a mean, by which two accounts of it must differ for a warning


class Timeline(NamedTuple):
    """In seconds. The moments `after` the start and the `lengths` are by role, as far as the log has them."""

    start: Times  # when the call joined the queue
    arrival: Floats  # the seconds after the start, which are 0 or fewer
    joined: Mask | None  # whether the row has a time of joining, if the log has such a column
    after: dict[str, Floats]
    lengths: dict[str, Floats]


class Fates(NamedTuple):
    """What became of the call in each row. A row that is neither, such as an outbound call, is no evidence of anything."""

    rows: Ints
    answered: Mask
    hung_up: Mask


def _known(times: Times) -> Times:
    """Some logs write midnight, or the start of 1970, for a time that is missing."""
    is_zero = (times.seconds == 0) | (times.dated & (abs(times.seconds) < DAY) & (not times.bare))
    if times.dated or is_zero.mean() > 0.002:
        return times._replace(seconds=np.where(is_zero, np.nan, times.seconds))
    return times


def _typical(values: Floats) -> float | None:
    position = typical_position(values)
    return None if position is None else float(values[position])


def _unit_by_times(bare: Floats, spans: list[Floats]) -> str | None:
    """The unit in which the numbers are the time between two of the log's moments."""
    for span in spans:
        both = (bare > 0) & (span > 0)
        if both.any():
            ratio = np.median(span[both] / bare[both])
            if unit := next((unit for unit, seconds in UNITS.items() if 0.5 < ratio / seconds < 2), None):
                return unit
    return None


def _usual_unit(cells: Cells, spans: list[Floats]) -> str:
    """The unit of the bare numbers in columns that name none. It is that of the talk time."""
    lead = next((each[0] for role in ("talk", "duration", "wait") if (each := cells.lengths.get(role))), None)
    if lead is None or lead.column.full_header.unit:
        return (lead and lead.column.full_header.unit) or "s"
    bare = np.where(lead.is_bare, lead.values, np.nan)
    typical = _typical(bare)
    if typical is None or not lead.column.is_numeric:
        return "s"

    unit = _unit_by_times(bare, spans) or evident_unit(typical)
    if unit == "days" and typical < 1 and np.mean(abs((bare[bare > 0] * DAY + 0.5) % 1 - 0.5) < 0.05) < 0.9:
        unit = _unit_by_times(bare, spans)  # a spreadsheet's fractions of a day are whole seconds
    if unit is None and (10 <= typical < 20 or not cells.lengths.keys() & {"talk", "duration"}):
        return "s"
    if unit is None:
        raise ValueError(
            f"{lead.column.name!r} is typically {typical:g}; say what it counts with --unit: ms, s, min, h or days"
        )
    return unit


def _seconds(columns: list[Lengths], unit: str, given: str | None) -> Floats:
    """The sum of the columns, which is blank only where all of them are."""
    parts = [
        np.where(each.is_bare, each.values * UNITS[given or each.column.full_header.unit or unit], each.values)
        for each in columns
    ]
    return np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0)) if len(parts) > 1 else parts[0]


def timeline(cells: Cells, columns: LogColumns, given_unit: str | None, notes: Notes) -> Timeline:
    times = cells.times
    if times["arrival"].bare:
        unit = given_unit or columns.arrival[0].full_header.unit or "s"
        times = {
            role: each._replace(seconds=each.seconds * UNITS[unit]) if each.bare else each
            for role, each in times.items()
        }
        notes.warn(
            f"The numbers in {names(columns.arrival)} are taken as the time in {unit} since midnight on 1 January 1970. "
            "If they are in another unit, give --unit."
        )

    start, later, joined = times["arrival"], np.zeros(len(cells.rows)), None
    if "queued" in times:
        later = _known(times["queued"]).since(start)
        joined, later = ~np.isnan(later), np.where(later > 0, later, 0)
        start = start._replace(seconds=start.seconds + later)
    after = {role: _known(each).since(start) for role, each in times.items() if role not in ("arrival", "queued")}

    # A time such as "queue terminated" is the end of the talk if it comes well after the answer.
    if {"dequeued", "answer"} <= after.keys() and _mostly(
        after["dequeued"] - after["answer"] > LONGEST_MENU, after["answer"] >= 0
    ):
        after["end"] = after.pop("dequeued")

    end = after.get("end", after.get("answer"))
    spans = [] if end is None else [end - after["answer"], end] if "answer" in after else [end]
    unit = given_unit or _usual_unit(cells, spans)
    lengths = {role: _seconds(each, unit, given_unit) for role, each in cells.lengths.items()}
    return Timeline(start, -later, joined, after, lengths)


def _mostly(holds: Mask, among: Mask) -> bool:
    return bool(2 * np.sum(holds & among) > np.sum(among))


def _is_same(first: Floats, second: Floats, among: Mask) -> bool:
    """Whether two accounts of a length agree in most of the rows that have both."""
    with np.errstate(invalid="ignore"):
        slack = np.minimum(_ROUNDING, 0.25 * second) + 0.01 * second
        return _mostly(abs(first - second) <= slack, among & np.isfinite(first + second))


def _means(first: Floats, second: Floats, among: Mask) -> tuple[float, float]:
    both = among & (first >= 0) & (second >= 0)
    return (float(first[both].mean()), float(second[both].mean())) if both.any() else (0.0, 0.0)


def _waits_by_times(line: Timeline, answered: Mask) -> Floats | None:
    after = line.after
    if "dequeued" in after and not ("answer" in after and np.isnan(after["dequeued"][answered]).all()):
        left = np.fmin(after["dequeued"], after.get("hung_up", np.nan))
        return np.where(np.isnan(left), after.get("answer", 0) if line.joined is None else 0, left)
    if "answer" not in after:
        return None

    left = np.full(len(answered), np.nan)
    for lasted in after.get("hung_up"), after.get("end"), line.lengths.get("duration"):
        left = left if lasted is None else np.where(np.isnan(left), lasted, left)
    return np.where(answered, after["answer"], left)


def _checked_waits(line: Timeline, columns: LogColumns, flags: Flags, fates: Fates, notes: Notes) -> Floats | None:
    stated, by_times = line.lengths.get("wait"), _waits_by_times(line, fates.answered)
    if stated is None:
        return by_times
    if by_times is not None:
        mean, timed = _means(stated, by_times, fates.answered)
        menu = LONGEST_MENU if line.joined is None and mean < timed else _ROUNDING
        if abs(mean - timed) > _MATERIAL * timed + menu and not flags.wait_column:
            notes.warn(
                f"The waits in {names(columns.wait)} average {duration_text(mean)}, but the times beside them give "
                f"{duration_text(timed)}. To use the times, give --wait-column none."
            )
        stated = np.where(np.isnan(stated), by_times, stated)

    for lasted in line.after.get("hung_up"), line.after.get("end"), line.lengths.get("duration"):
        if lasted is not None and not np.any(fates.hung_up & (stated > 0)):  # as with a speed of answer
            stated = np.where(fates.answered, stated, lasted)
    return stated


def _talk_against_times(
    talk: Floats, line: Timeline, columns: LogColumns, flags: Flags, fates: Fates, notes: Notes
) -> Floats:
    """The stated talk times, unless they are longer than the time from the answer to the end can hold."""
    connected, name = line.after["end"] - line.after["answer"], names(columns.talk)
    hold, wrap = (np.nan_to_num(line.lengths.get(role, 0), neginf=0) for role in ("hold", "wrap"))
    mean, timed = _means(talk, connected, fates.answered)
    if any(_is_same(talk + part, connected, fates.answered) for part in (0, hold, hold + wrap)):
        return talk

    has_wait = any(_is_same(talk, line.after["end"] - since, fates.answered) for since in (0, line.arrival))
    is_handle_time = any(column.full_header.measure is Measure.HANDLE_TIME for column in columns.talk)
    both = f"{name} averages {duration_text(mean)}, and the time from the answer to the end {duration_text(timed)}"
    if has_wait and not flags.talk_column:
        notes.note(f"{name} includes the wait, so the handle time is from the answer to the end.")
        return connected - hold
    if abs(mean - timed) <= _MATERIAL * timed and not has_wait:
        return talk
    if flags.talk_column or mean < timed or is_handle_time:
        if has_wait or mean < timed or mean > 2 * timed:
            notes.warn(f"{both}. To use the times, give --talk-column none.")
        return talk
    notes.warn(f"{both}. The times are used; to use the column, give --talk-column {_flag_value(columns.talk)}.")
    return connected - hold


def _flag_value(*sides: list[Column]) -> str:
    return repr("-".join("+".join(column.name for column in side) for side in sides))


def _less_any_wait(lasted: Floats, wait: Floats, fates: Fates, what: str, notes: Notes) -> Floats | None:
    """The length less the wait, if it includes that. It does if it is just the wait for callers who hung up."""
    if not _is_same(lasted, wait, fates.hung_up & (wait > _ROUNDING)):
        return None
    notes.note(f"{what} includes the wait, which is taken off it.")
    return lasted - wait


def _talks(
    line: Timeline, wait: Floats | None, columns: LogColumns, flags: Flags, fates: Fates, notes: Notes
) -> Floats | None:
    after, lengths = line.after, line.lengths
    hold = np.nan_to_num(lengths.get("hold", 0), neginf=0)
    if "less" in lengths:
        return lengths["talk"] - np.nan_to_num(lengths["less"], neginf=np.inf)
    if "talk" in lengths and {"answer", "end"} <= after.keys():
        return _talk_against_times(lengths["talk"], line, columns, flags, fates, notes)
    if "talk" in lengths:
        less = (
            None
            if flags.talk_column or "wait" not in lengths or wait is None
            else _less_any_wait(lengths["talk"], wait, fates, names(columns.talk), notes)
        )
        return lengths["talk"] if less is None else less

    if "end" in after:
        began = after.get("answer", wait)
        if began is None:
            notes.note("No column tells the wait, so the handle time is from the arrival to the end.")
        return after["end"] - hold - (0 if began is None else began)
    if "duration" not in lengths:
        return None

    name = names(columns.duration)
    if wait is None:
        notes.note(f"No column tells the wait, so {name} is the handle time.")
    elif "wait" in lengths and (less := _less_any_wait(lengths["duration"], wait, fates, name, notes)) is not None:
        return less - hold
    elif "wait" not in lengths and _mostly(lengths["duration"] > 0, fates.hung_up):
        notes.note(f"{name} includes the wait, which is taken off it.")
        return lengths["duration"] - wait - hold
    else:
        remedy = (
            f" If it includes the wait, give --talk-column {_flag_value(columns.duration, columns.wait)}."
            if columns.wait
            else ""
        )
        notes.warn(f"{name} is taken as the handle time.{remedy}")
    return lengths["duration"]


def waits_and_handle_times(
    line: Timeline, columns: LogColumns, flags: Flags, fates: Fates, notes: Notes
) -> tuple[Floats | None, Floats | None]:
    """Either is None if the log cannot tell it."""
    lengths = line.lengths
    if (
        "wait" not in lengths
        and flags.wait_column is None
        and _mostly(lengths.get("hold", np.zeros(1)) > 0, fates.hung_up)
    ):
        notes.note(f"{names(columns.hold)} is the wait, as callers who were never answered have it too.")
        lengths = {"wait" if role == "hold" else role: seconds for role, seconds in lengths.items()}
        line, columns = line._replace(lengths=lengths), columns._replace(wait=columns.hold, hold=[])

    wait = _checked_waits(line, columns, flags, fates, notes)
    if "wait" in lengths and wait is not None and len(blank := fates.rows[np.isnan(wait) & fates.answered]):
        notes.warn(f"An answered call with no wait is taken to have had none: {listed_rows(blank)}.")
        wait = np.where(np.isnan(wait) & fates.answered, 0, wait)

    talk = _talks(line, wait, columns, flags, fates, notes)
    if talk is None:
        return wait, None
    for role in lengths.keys() & {"hold", "wrap"}:
        talk = talk + np.nan_to_num(lengths[role], neginf=UNREADABLE)

    whole = lengths.get("duration", line.after.get("end"))
    if wait is None and whole is not None and "talk" in lengths:
        wait = _rest_of(whole, np.where(fates.answered, lengths["talk"] + np.nan_to_num(lengths.get("hold", 0)), 0))
    return wait, np.where(fates.answered, talk, np.nan)


def _rest_of(whole: Floats, part: Floats) -> Floats:
    """The whole less its part, where rounding alone does not make that negative."""
    with np.errstate(invalid="ignore"):
        rest = whole - part
    return np.where((rest < 0) & (rest >= -_ROUNDING), 0, rest)


def never_queued(line: Timeline, wait: Floats, hung_up: Mask) -> Mask:
    """The hang-ups that have no time of joining the queue, in a log that gives one to other calls.

    A caller who hangs up in the menu's last second may still be stamped as joining, with a wait of 0. So those count too,
    if they are no more than one second's share of the menu's hang-ups.
    """
    if line.joined is None or not line.joined.any():
        return np.zeros_like(hung_up)
    in_menu = hung_up & ~line.joined & ~(line.lengths.get("wait", np.zeros(1)) > 0)
    at_once = hung_up & line.joined & (wait == 0)
    return in_menu | at_once if in_menu.sum() >= LONGEST_MENU * at_once.sum() else in_menu
