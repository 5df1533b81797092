"""xarray and pandas arguments go together by their labels, and timedeltas are seconds."""

import datetime as dt
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import bdq

RATE = xr.DataArray([1.0, 2.0], coords={"site": ["north", "south"]})
CREW = xr.DataArray([3, 4], coords={"crew": ["small", "large"]})
PLAIN = {"backend": "reference"}


def test_dimensions_broadcast_by_name_and_the_fields_stay_numpy():
    result = bdq.steady_state(arrival_rate=RATE, service_time=1, servers=CREW)
    assert type(result.mean_wait) is np.ndarray
    assert list(result.to_dict()) == bdq.SteadyState.names()
    labelled = pickle.loads(pickle.dumps(result)).to_xarray()
    assert labelled.mean_wait.dims == ("site", "crew")
    assert labelled.wait_probability.sel(site="south", crew="small") == pytest.approx(4 / 9)


def test_transposed_and_reordered_arguments_are_lined_up():
    load = RATE * xr.ones_like(CREW)
    servers = (CREW * xr.ones_like(RATE) + RATE).isel(site=[1, 0])
    np.testing.assert_allclose(bdq.erlang_b(servers, load), bdq.erlang_b([[5, 4], [6, 5]], [2, 1]))


def test_a_dimension_may_be_named_like_a_field():
    servers = xr.DataArray([1, 2], coords={"load": [10, 20]})
    most = bdq.max_traffic(servers=servers, service_time=1, max_occupancy=0.5, **PLAIN).to_xarray()
    assert most.load_result.sel(load=20) == pytest.approx(1)


def test_series_are_aligned_or_refused():
    rate, time = pd.Series({"a": 1.0, "b": 2.0}), pd.Series({"b": 3.0, "a": 5.0})
    result = bdq.steady_state(arrival_rate=rate, service_time=time, servers=10)
    assert result.to_xarray().occupancy.to_series().to_dict() == pytest.approx({"a": 0.5, "b": 0.6})
    for other in pd.Series({"a": 1.0, "c": 2.0}), pd.Series([1.0, 2.0]), RATE:
        with pytest.raises(ValueError, match="arrival_rate and service_time have different labels"):
            bdq.steady_state(arrival_rate=rate, service_time=other, servers=10)
    grid = bdq.sweep(rows={"arrival_rate": rate, "service_time": time}, servers=10)
    np.testing.assert_allclose(grid.occupancy, [0.5, 0.6])


def test_a_days_intervals_stay_on_the_last_axis():
    times = pd.date_range("2027-01-04", periods=2, freq="h", tz="Europe/Paris")
    rate = xr.DataArray([1.0, 3.0], coords={"time": times})
    closed = {"service_time": 1, "servers": 0, "keep_distribution": True, **PLAIN}
    day = bdq.transient(arrival_rate=rate, interval=RATE, initial=CREW, **closed).to_xarray()
    assert day.distribution.dims == ("crew", "site", "time", "state")
    assert day.indexes["time"].equals(times)
    np.testing.assert_allclose(day.mean_queue.sel(site="south", crew="large"), [6, 12], rtol=1e-5)

    later = bdq.transient(arrival_rate=rate, interval=RATE, initial=day.distribution[:, ::-1, -1], **closed)
    np.testing.assert_allclose(later.to_xarray().mean_queue.sel(site="south", crew="large"), [14, 20], rtol=1e-5)


def test_a_frame_of_days_takes_its_initial_counts_by_day():
    rates = pd.DataFrame([[1.0, 1.0], [2.0, 2.0]], index=["Mon", "Tue"])
    day = bdq.transient(
        arrival_rate=rates, service_time=1, servers=0, interval=1, initial=pd.Series({"Tue": 7, "Mon": 0}), **PLAIN
    )
    np.testing.assert_allclose(day.mean_queue, [[1, 2], [9, 11]], rtol=1e-5)


def test_a_result_without_labels_has_numbered_dimensions():
    assert bdq.steady_state(arrival_rate=[1, 2], service_time=1, servers=3).to_xarray().status.dims == ("dim_0",)


@pytest.mark.parametrize(
    "three_minutes",
    [
        dt.timedelta(minutes=3),
        [dt.timedelta(minutes=3)],
        np.timedelta64(3, "m"),
        pd.Timedelta("3min"),
        pd.Series(pd.to_timedelta(["3min"])),
        pl.Series([dt.timedelta(minutes=3)]),
    ],
)
def test_timedeltas_are_seconds(three_minutes):
    queue = {"arrival_rate": 100 / 1800, "answer_within": dt.timedelta(seconds=20), "min_service_level": 0.8}
    assert bdq.staff(**queue, service_time=three_minutes).servers == 14
    assert bdq.sweep(**queue, aht=three_minutes).servers == 14
    with pytest.raises(ValueError, match="arrival_rate must be a number"):
        bdq.staff(**queue | {"arrival_rate": three_minutes}, service_time=1)
