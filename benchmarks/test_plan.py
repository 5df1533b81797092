"""Planning a bank's day of 169 five-minute intervals. Set BANK to the calls file; without it the day is made up."""

import datetime as dt
import os
import subprocess
import sys
import time

import numpy as np
import polars as pl
import pytest

import bdq
from tests.simulator import share, simulate

if "BANK" in os.environ:
    DAYS = bdq.read_intervals(os.environ["BANK"]).table["calls"].to_numpy().reshape(-1, 169)[:8]
else:
    DAYS = np.random.default_rng(0).poisson(70 + 290 * np.sin(np.linspace(0, 1, 169) ** 0.65 * np.pi) ** 2, (8, 169))


def plan(calls, **more):
    how = {"service_time": 240, "interval": 300, "min_service_level": 0.8, "answer_within": 20}
    return bdq.staff_transient(arrival_rate=calls / 300, **how, **more)


@pytest.mark.parametrize("patience", [np.inf, 120])
def test_one_day(measure, patience):
    assert not measure(
        f"plan a day, patience {patience:g}", lambda: plan(DAYS[0], patience=patience), rounds=2
    ).status.any()


def test_replan_from_midday(measure):
    assert not measure("re-plan from midday", lambda: plan(DAYS[0, 60:], initial=280), rounds=2).status.any()


@pytest.mark.parametrize("days", [2, 8])
def test_many_days(measure, days):
    assert not measure(f"plan {days} days, for each", lambda: plan(DAYS[:days]), days, rounds=1).status.any()


def whole_command(path, tmp_path):
    """Seconds and peak megabytes, in a new process with nothing compiled."""
    line = f"-m bdq plan {path} --aht 240 --service-level 80% --answer-within 20 -o {tmp_path / 'plan.parquet'}"
    started = time.perf_counter()
    with subprocess.Popen([sys.executable, *line.split()], env=os.environ | {"BDQ_CACHE": "off"}) as process:
        peak = os.wait4(process.pid, 0)[2].ru_maxrss / 1e3
    assert pl.read_parquet(tmp_path / "plan.parquet")["meets_target"].all()
    return f"{time.perf_counter() - started:.0f} s and {peak:.0f} MB"


@pytest.mark.skipif("BANK" not in os.environ, reason="needs the bank's file")
def test_the_whole_bank_file(note, tmp_path):
    note(f"bdq plan on the bank's file: {whole_command(os.environ['BANK'], tmp_path)}")


@pytest.mark.parametrize("queues", [1, 10])
def test_a_year_of_quarter_hours(note, tmp_path, queues):
    start = pl.datetime_range(dt.datetime(2027, 1, 1), dt.datetime(2028, 1, 1), "15m", closed="left", eager=True)
    day, quarter = np.divmod(np.arange(len(start)), 96)
    expected = 400 * (0.04 + np.exp(-((quarter / 16 - 3.25) ** 2))) * np.where(day % 7 > 4, 0.5, 1)
    calls = np.random.default_rng(0).poisson(expected, (queues, len(start)))
    table = pl.concat(pl.DataFrame({"queue": f"q{i}", "start": start, "calls": x}) for i, x in enumerate(calls))
    table.write_csv(tmp_path / "year.csv")
    note(f"bdq plan on a year of {queues} queues: {whole_command(tmp_path / 'year.csv', tmp_path)}")


@pytest.mark.parametrize("patience", [np.inf, 120])
def test_ciw_meets_the_target_in_every_interval(note, patience):
    day = plan(DAYS[0], patience=patience)
    offered, in_time, *_ = simulate(DAYS[0] / 300, 240, day.servers, 300, patience, 20, int(os.environ.get("RUNS", 30)))
    level, error = share(in_time, offered)
    note(
        f"Ciw, patience {patience:g}: {in_time.sum() / offered.sum():.3f} over the day (bdq "
        f"{np.average(day.service_level, weights=DAYS[0]):.3f}); worst z {np.max((0.8 - level) / (error + 1e-9)):.1f}"
    )
    assert np.all(level + 3.9 * error >= 0.8)  # a 95% band for all 169 intervals at once
