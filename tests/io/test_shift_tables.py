"""Shifts as a planner types them, and the ways to work them."""

import datetime as dt
from math import inf

import numpy as np
import polars as pl
import pytest

import bdq
from bdq.io.shifts.kinds import Break, Kind, clock
from bdq.io.shifts.tables import read_kinds
from bdq.planning.shifts import Hours, cover, possible_shifts

HOUR = 3600
LUNCH = (Break(1800, 3 * HOUR, 3.5 * HOUR),)


def read(tmp_path, text):
    (tmp_path / "shifts.csv").write_text(text)
    return read_kinds(tmp_path / "shifts.csv")


@pytest.mark.parametrize(
    "text",
    [
        "name,start,end,break\nDay,09:00,17:30,12:00-12:30\n",
        "Shift name,Start time,End time,Lunch\nDay,9:00 AM,5:30 PM,12:00 PM - 12:30 PM\n",
        "Schicht;Beginn;Ende;Pause\nDay;9.00;17.30;12:00–12:30\n",
        "Shift\tFrom\tTo\tBreak start\tBreak end\nDay\t0900\t1730\t1200\t1230\n",
        "shift,start,hours,break start,break length\nDay,9am,8.5,12:00,30\n",
        "shift,start,length,break,break window\nDay,09:00,8h30m,0:30,12:00-12:30\n",
        "shift,hours,lunch\nDay,09:00-17:30,12:00 to 12:30\n",
        "Rota for January\n\nshift,start,end,break\nDay,09:00:00,17:30:00,12:00-12:30\n\n",
    ],
)
def test_one_shift_in_many_hands(tmp_path, text):
    assert read(tmp_path, text) == ([Kind("Day", 8.5 * HOUR, (9 * HOUR,), LUNCH)], [])


def test_a_workbook_with_times_as_times_and_a_first_row_that_looks_like_names(tmp_path):
    times = {
        "Start": [dt.time(9)],
        "End": [dt.time(17, 30)],
        "Lunch from": [dt.time(12)],
        "Lunch length": [dt.time(0, 30)],
    }
    pl.DataFrame({"Shift": ["Day"], **times}).write_excel(tmp_path / "shifts.xlsx")
    assert read_kinds(tmp_path / "shifts.xlsx") == ([Kind("Day", 8.5 * HOUR, (9 * HOUR,), LUNCH)], [])
    kinds, _ = read(tmp_path, "shift,start,end\nEarly start,7am,3pm\nLate,12:00,20:00\n")
    assert [kind.name for kind in kinds] == ["Early start", "Late"]


def test_costs_caps_days_and_nights(tmp_path):
    rows = 'Night,22:00,06:00,01:00-01:15; 03:00-03:30,"$1,200.50",4,Fri-Mon,x\nShort,16:00,24:00,none,80,,Wed,\n'
    (night, short), unused = read(tmp_path, "shift,start,end,breaks,cost,max,days,notes\n" + rows)
    breaks = (Break(900, 3 * HOUR, 3.25 * HOUR), Break(1800, 5 * HOUR, 5.5 * HOUR))
    assert night == Kind("Night", 8 * HOUR, (22 * HOUR,), breaks, 1200.5, 4, frozenset({4, 5, 6, 0}))
    assert short == Kind("Short", 8 * HOUR, (16 * HOUR,), (), 80, inf, frozenset({2}))
    assert unused == ["notes"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("A,9:00,5:00,,", "row 2: the shift lasts over 16 hours"),
        ("A,9:00,17:00,10:00-10:15, 12:00-12:30,5", "more cells than there are names"),
        ("A,9:00", "needs its start, and its end"),
        ("A,9:00,soon,,", "'soon' is not a time"),
        ("A,9:00,17:00,18:00-18:30,", "does not fit"),
        ("A,9:00,17:00,12:00-13:00; 12:30-13:30,", "overlap"),
        ("A,9:00,17:00,0.5,", "write it as 30m"),
        ("A,9:00,17:00,,-5", "'-5' is not a number"),
        ("A,9:00,17:00,,10\nB,9:00,13:00,,", "give all or none"),
    ],
)
def test_a_mistake_is_named(tmp_path, rows, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, f"shift,start,end,break,cost\n{rows}\n")


def test_judging_a_roster_warns_that_its_breaks_are_not_counted(tmp_path):
    (tmp_path / "roster.csv").write_text("start,end,breaks,people\n09:00,17:00,12:00-12:30,4\n10:00,18:00,,2\n")
    with pytest.warns(UserWarning, match="'breaks' is not taken off the agents"):
        bdq.read_intervals(tmp_path / "roster.csv", columns=("agents",))


def test_shifts_lie_within_the_opening_hours_and_breaks_on_the_steps():
    kind = Kind("A", 3 * HOUR, breaks=(Break(1800, 0.75 * HOUR, 2.25 * HOUR),))
    shifts = possible_shifts([kind], Hours(9 * HOUR, 12.5 * HOUR, False, 0, -inf), 1800, 7)
    times = [(clock(shift.start), clock(shift.breaks[0][0])) for shift in shifts]
    assert times == [("09:00", "10:00"), ("09:00", "10:30"), ("09:30", "10:30"), ("09:30", "11:00")]

    begins = HOUR * np.arange(9, 13)
    assert cover(shifts[2:3], begins, begins + HOUR).tolist() == [[0.5, 0.5, 1, 0.5]]


def test_round_the_clock_a_night_is_paid_for_its_part_in_the_file():
    night = Kind("Night", 8 * HOUR, (22 * HOUR,), LUNCH, cost=150)
    shifts = possible_shifts([night], Hours(0, 24 * HOUR, True, 0, -inf), HOUR, 24)
    assert [shift.paid_hours for shift in shifts] == pytest.approx([5.5, 2])
    assert sum(shift.cost for shift in shifts) == pytest.approx(150)
