import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bdq
from bdq.io.frames import is_frame, to_polars

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# The clocks go back in the middle of these.
TIMES = pd.date_range("2027-10-31 00:30", periods=4, freq="30min", tz="Europe/London")


def forecast():
    columns = {
        "queue": ["A", None, np.nan, "A"],
        "calls": [1.125, np.nan, 300, 400],
        "aht": pd.to_timedelta([180, 200, None, 3600], unit="s"),
        "remark": [None, "busy", 3, pd.NA],
    }
    return pd.DataFrame(columns, index=TIMES)


@pytest.mark.parametrize("convert", [lambda frame: frame, to_polars, lambda frame: to_polars(frame).lazy()])
def test_a_frame_keeps_its_zone_and_its_types(convert):
    table = bdq.read_intervals(convert(forecast())).table
    assert table["start"].dtype == pl.Datetime("us", "Europe/London")
    assert table["start"].dt.epoch("s").to_list() == [time.timestamp() for time in TIMES]
    assert table["utc_offset"].to_list() == [1, 1, 1, 0]
    assert set(table["elapsed"].diff()[1:]) == {1800}
    assert table["calls"].to_list() == [1.125, 0, 300, 400]
    assert table["aht"].gather([0, 1, 3]).to_list() == [180, 200, 3600]


def test_a_frame_is_moved_to_the_zone_that_is_asked_for():
    table = bdq.read_intervals(forecast(), timezone="Asia/Tokyo").table
    assert (table["start"].dtype.time_zone, table["start"][0].hour) == ("Asia/Tokyo", 8)


@pytest.mark.parametrize("times", [[dt.time(9), dt.time(10)], pd.to_timedelta([9, 10], unit="h"), [9.0, 10.0]])
def test_times_of_day_of_any_type(times):
    frame = pd.DataFrame({"date": [dt.date(2027, 3, 1)] * 2, "time": times, "calls": pd.array([1, 2], dtype="Int64")})
    assert bdq.read_intervals(frame).table["start"].to_list() == [dt.datetime(2027, 3, 1, hour) for hour in (9, 10)]


def test_an_error_names_the_frames_row():
    with pytest.raises(ValueError, match=r"^the frame: row 2: '-2' .* negative"):
        bdq.read_intervals(pl.DataFrame({"time": ["9:00", "9:30"], "calls": [1, -2]}))


def test_only_a_named_index_or_one_of_times_is_a_column():
    frame = pd.DataFrame({"a": ["x", None]}, index=[5, 6])
    assert to_polars(frame).to_dict(as_series=False) == {"a": ["x", None]}
    assert to_polars(frame.rename_axis("id")).columns == ["id", "a"]
    assert to_polars({"a": frame["a"], "b": [1, 2.5]}).rows() == [("x", 1), (None, 2.5)]
    assert is_frame(frame)
    assert not is_frame("calls.csv")
