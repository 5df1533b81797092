"""bdq reads back all that it writes."""

import datetime as dt

import numpy as np
import polars as pl
import pytest

import bdq
from bdq.io.shifts.kinds import Kind, Shift, Staffed
from bdq.io.shifts.rosters import read_roster, roster_table
from bdq.io.write import table_writer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NAMES = [
    "+44 Sales",
    "=1+1",
    "-",
    "@home",
    "NA",
    "None",
    "007",
    "Mon",
    "a,b;c",
    'the "best"',
    "O'Neil",
    "9:00",
    "Straße",
]
HOUR, MONDAY = 3600, 86_400 * 20_822


@pytest.fixture(params=["csv", "xlsx", "parquet"])
def stored(request, tmp_path):
    def store(table):
        with table_writer(tmp_path / f"table.{request.param}") as write:
            write(table)
        return tmp_path / f"table.{request.param}"

    return store


@pytest.mark.parametrize(
    "starts",
    [{"start": [dt.datetime(2027, 1, 4)]}, {"start": [dt.time(0)]}, {"start": [dt.time(0)], "day": ["Monday"]}],
)
def test_a_roster(stored, starts):
    origin = MONDAY * isinstance(starts["start"][0], dt.datetime)
    long, night = origin + 5 * HOUR, origin - 2 * HOUR
    shifts = [
        Shift(
            Kind("+1 long", 20 * HOUR),
            long,
            ((long + HOUR, long + 1.5 * HOUR), (long + 19 * HOUR, long + 19.25 * HOUR)),
        ),
        Shift(Kind("Total", 8 * HOUR), night, ((night + 2 * HOUR, night + 2.5 * HOUR),)),
        Shift(Kind("10:00-14:00", 24 * HOUR), origin + 11 * 24 * HOUR * ("day" not in starts), ()),
    ]
    staffed = [Staffed(name, shift, 1000 + at) for at, name in enumerate(NAMES) for shift in shifts]

    def facts(each):
        return each.queue, each.shift.kind.name, each.shift.start, each.shift.end, each.shift.breaks, each.people

    back = read_roster(stored(roster_table(staffed, pl.DataFrame(starts))), today=0)
    assert list(map(facts, back)) == list(map(facts, staffed))


@pytest.mark.parametrize("seconds", [0.012, 3, 240, 400_000])
def test_a_fitted_table_at_any_scale(stored, seconds):
    rng = np.random.default_rng(0)
    start = np.datetime64("2027-01-04T09", "us") + np.sort(rng.integers(0, 600_000_000, 900)).astype("m8[us]")
    log = pl.DataFrame(
        {"arrival": start, "queue": rng.choice([*NAMES, ""], 900), "talk (s)": rng.exponential(seconds, 900)}
    )
    table = bdq.fit(log, interval=60).table
    back = bdq.read_intervals(stored(table)).table

    both = table.join(back, on=["queue", "start"])
    assert both.height == table.height == back.height
    for name in "calls", "aht", "interval":
        np.testing.assert_allclose(both[f"{name}_right"], both[name], rtol=1e-4)


def test_a_plan_over_a_change_of_the_clocks_gives_its_people_scheduled(stored):
    times = "00:30+01:00", "01:00+01:00", "01:30+01:00", "01:00+00:00", "01:30+00:00"
    calls = pl.DataFrame({"start": [f"2027-10-31 {time}" for time in times], "calls": 20, "aht": 240})
    first = bdq.read_intervals(calls).table
    plan = first.drop("elapsed").with_columns(
        stationary_servers=5, stationary_scheduled=8, servers=6, scheduled=9, meets_target=True
    )
    back = bdq.read_intervals(stored(plan), columns=("calls", "aht", "agents")).table
    assert back.drop("agents").equals(first)
    assert back["agents"].to_list() == [9] * 5


def test_a_table_that_only_looks_like_bdqs_still_has_its_unit_doubted():
    typed = pl.DataFrame({"start": ["9:00", "9:30"], "calls": [5, 6], "aht": [3.5, 4], "interval": 1800})
    assert "Check the unit" in bdq.read_intervals(typed).warnings[0]
    assert bdq.read_intervals(typed, aht_unit="min").table["aht"].to_list() == [210, 240]
