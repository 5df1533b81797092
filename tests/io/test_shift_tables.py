"""Shifts as a planner types them, and the ways to work them."""

import datetime as dt
from math import inf
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import bdq
from bdq.cli.shift_flags import kinds_of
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
        "SHIFTNAME;STARTTIME;ENDTIME;BREAKSTART;BREAKEND\nDay;9:00 AM;5:30 PM;NOON;12:30 PM\n",
        "shift,start,end,lunch,lunch duration\nDay,9,17.30,noon,30\nTotal,,,,30\n",
        "shift,start,end,Lunch at,Break (h)\n,hh:mm,hh:mm,,\nDay,0.375,0.7291667,12:00,0.5\n",
        "Turno;Inicio;Duración (min);Descanso;Duración descanso\nDay;09:00;510;12:00;0:30\n",
        "shift;start;hours;break\nDay;9:00;8,5;Noon to 12:30 PM\n",
        "Shift,Start,End,Break time,Break minutes\nDay,9:00,17:30,12:00,30\n",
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
        ("A,9:00,17:00,,-5", "'-5' in the column 'cost' is negative"),
        ("A,9:00,17:00,,10\nB,9:00,13:00,,", "give all or none"),
    ],
)
def test_a_mistake_is_named(tmp_path, rows, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, f"shift,start,end,break,cost\n{rows}\n")


SAMPLES = Path(__file__).parents[1] / "data" / "misread"


def hours_of(kinds):
    return [(kind.starts[0] / HOUR, (kind.starts[0] + kind.length) / HOUR) for kind in kinds]


def test_the_samples():
    def kinds(name):
        found, unused = read_kinds(SAMPLES / f"{name}.csv")
        assert not unused
        return found

    assert kinds("hourly_pay") == kinds("hourly_pay_totals")
    assert [kind.breaks for kind in kinds("break_time_as_length")[:2]] == [
        (Break(1800, 5400, 7200),),
        (Break(1800, 7200, 9000),),
    ]
    assert [kind.breaks for kind in kinds("break_clock_time")] == [
        (Break(1800, x, x + 1800),) for x in range(10_800, 18_001, 1800)
    ]
    assert [kind.name for kind in kinds("weekday_columns") if 6 in kind.weekdays] == ["Sun"]
    assert hours_of(kinds("noon_in_range")) == [(8, 16), (9, 13), (12, 16), (8, 12), (10, 14)]
    assert hours_of(kinds("coverage_matrix")) == [(8, 16), (8, 12), (12, 16)]


@pytest.mark.parametrize(
    ("name", "long", "short", "warns"),
    [
        ("Cost per hour", "18", "19.5", False),
        ("Stundenlohn", "18,00 €", "19,50 €", False),
        ("Pay/hr", "$18", "$19.50", False),
        ("HOURLYRATE", "18", "19.5", False),
        ("Cost", "18/h", "19.5 per hour", False),
        ("Wage", "18", "19.5", True),
        ("Pay", "18", "19.5", True),
        ("Pay", "135", "78", False),
        ("Rate per shift", "135", "78", False),
    ],
)
def test_pay_by_the_hour_is_for_the_paid_hours(tmp_path, recwarn, name, long, short, warns):
    kinds, _ = read(tmp_path, f"shift;start;end;break;{name}\nA;8:00;16:00;30m;{long}\nB;8:00;12:00;;{short}\n")
    assert [kind.cost for kind in kinds] == [135, 78]
    assert len(recwarn) == warns


def test_each_break_has_its_own_columns(tmp_path):
    text = "start,end,break 1,break 1 length,lunch,lunch length,break 2,break 2 length\n20:00,4:00,22:00,15,0:00,45,,\n"
    assert read(tmp_path, text)[0][0].breaks == (Break(900, 2 * HOUR, 2.25 * HOUR), Break(2700, 4 * HOUR, 4.75 * HOUR))
    with pytest.raises(ValueError, match=r"'1:30' .* could be when the break starts or how long"):
        read(tmp_path, "start,end,break\n0:00,8:00,1:30\n")
    assert read(tmp_path, "start,end,break\n0:00,8:00,90m\n")[0][0].paid_hours == 6.5


@pytest.mark.parametrize(
    "text",
    [
        "Mo;Di;Mi;Do;Fr;Sa;So\nx;;X;;;;x",
        "S;M;T;W;T;F;S\nY;Y;N;Y;N;N;N",
        "SUNDAY;WEDNESDAY;MONDAY;FRIDAY\nTRUE;TRUE;TRUE;FALSE",
    ],
)
def test_a_column_for_each_weekday(tmp_path, text):
    names, marks = text.split("\n")
    assert read(tmp_path, f"shift;start;end;{names}\nA;8:00;16:00;{marks}") == (
        [Kind("A", 8 * HOUR, (8 * HOUR,), weekdays=frozenset({0, 2, 6}))],
        [],
    )


@pytest.mark.parametrize(
    "text",
    [
        "Period,A,B,Needed\n06:00-10:00,1,0,4\n10:00-14:00,0,0,8\n14:00-18:00,1,0,10\n18:00-22:00,0,0,7\n22:00-02:00,0,1,2\n02:00-06:00,0,1,2\nCost,170,160,\n",
        "Shifts of the week\n,2am,6am,10am,2pm,6pm,10pm,Cost\nA,,x,,x,,,$170\nB,x,,,,,x,$160\nNeeded,2,4,8,10,7,2,\n",
    ],
)
def test_a_grid_either_way_round_with_a_split_shift_and_a_night(tmp_path, text):
    split = Kind("A", 12 * HOUR, (6 * HOUR,), (Break(4 * HOUR, 4 * HOUR, 8 * HOUR),), cost=170)
    assert read(tmp_path, text) == ([split, Kind("B", 8 * HOUR, (22 * HOUR,), cost=160)], ["Needed"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_another_encoding_separator_and_number_format(tmp_path, encoding):
    (tmp_path / "shifts.csv").write_bytes(
        "SCHICHT;BEGINN;ENDE;KOSTEN\r\nFrüh;6:00;14:00;1.200,50\r\nSpät;14:00;22:00;1.250\r\n".encode(encoding)
    )
    assert [(kind.name, kind.cost) for kind in read_kinds(tmp_path / "shifts.csv")[0]] == [
        ("Früh", 1200.5),
        ("Spät", 1250),
    ]


def test_a_second_file_gets_the_flag_that_it_asks_for(tmp_path):
    (tmp_path / "shifts.csv").write_bytes("shift;start;end;cost\nУтро;6:00;14:00;1,250\n".encode("cp1251"))
    given = dict.fromkeys(["shift_length", "starts", "breaks", "break_window", "cost", "max_count"]) | {
        "shifts": tmp_path / "shifts.csv"
    }
    with pytest.raises(ValueError, match="--decimal"):
        kinds_of(given, 900)
    with pytest.warns(UserWarning, match="--encoding"):
        kinds_of(given | {"decimal": "."}, 900)
    (kind,) = kinds_of(given | {"decimal": ".", "encoding": "cp1251", "separator": "|"}, 900)
    assert (kind.name, kind.cost) == ("Утро", 1250)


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
