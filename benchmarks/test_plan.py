"""Planning a bank's day of 169 five-minute intervals. Set BANK to the calls file; without it the day is made up."""

import os

import numpy as np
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
