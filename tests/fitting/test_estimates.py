import heapq

import numpy as np
import polars as pl
import pytest

import bdq
from tests.fitting.centre import Centre, simulate

MONDAY = np.datetime64("2027-01-04T00:00:00", "us")


def simulated_log(rng, hours, agents, present=None, scv=1.0):
    """Two calls a minute, of 180 s and a patience of 120 s. All the `agents` take calls, but only `present` at once."""
    free, rows = [0.0] * (present or agents), []
    for start in np.sort(rng.uniform(0, 3600 * hours, rng.poisson(120 * hours))):
        wait, patience = max(free[0] - start, 0), rng.exponential(120)
        if wait > patience:
            rows.append((start, patience, None, "abandoned", None))
        else:
            talk = rng.gamma(1 / scv, 180 * scv)
            heapq.heapreplace(free, start + wait + talk)
            rows.append((start, wait, talk, "answered", f"a{len(rows) % agents}"))
    log = pl.DataFrame(rows, ["start", "wait", "talk", "outcome", "agent"], orient="row", infer_schema_length=None)
    return log.with_columns(start=MONDAY + (1e6 * log["start"].to_numpy()).astype("m8[us]"))


def test_the_true_values_lie_within_the_standard_errors_as_often_as_they_should():
    rng, truth = np.random.default_rng(0), {"service_time": 180, "scv": 0.6, "patience": 120}
    fits = [bdq.fit(simulated_log(rng, 12, 6, scv=0.6), agent_column="none") for _ in range(25)]
    for name, value in truth.items():
        scores = np.array([(getattr(found, name) - value) / found.standard_errors[name] for found in fits])
        assert abs(scores.mean()) < 0.6, name
        assert 0.65 < scores.std() < 1.4, name


def test_availability_is_the_share_of_the_agents_seen_that_were_there_and_patience_is_exponential():
    found = bdq.fit(simulated_log(np.random.default_rng(1), 200, agents=8, present=6), interval=7200)
    assert abs(found.availability - 0.75) < 2.5 * found.standard_errors["availability"] < 0.04
    assert f"--shrinkage {1 - found.availability:.3f}" in found.flags
    curve = found.survival.filter(pl.col("waiting") > 500)
    np.testing.assert_allclose(curve["survival"], np.exp(-curve["seconds"] / 120), atol=0.025)
    assert len(bdq.plots.fit(found).axes) == 4


def history(cv, weeks, seed, size=200):
    rng, days = np.random.default_rng(seed), np.arange(7 * weeks)
    forecast = size * np.outer(1 - 0.08 * (days % 7), 1 + np.sin(np.linspace(0, 3, 20)))
    calls = rng.poisson(forecast * (rng.gamma(cv**-2, cv**2, (len(days), 1)) if cv else 1))
    start = MONDAY + (86400 * days[:, None] + 1800 * np.arange(16, 36)).astype("m8[s]")
    return pl.DataFrame({"start": start.ravel(), "forecast": forecast.ravel(), "actual calls": calls.ravel()})


@pytest.mark.parametrize("size", [8, 200])
@pytest.mark.parametrize("cv", [0, 0.1])
def test_demand_cv_leaves_out_poisson_noise(cv, size):
    table = history(cv, 30, 2, size)
    against_forecast, against_profile = bdq.fit(table), bdq.fit(table.drop("forecast"))
    assert "the file's forecast" in " ".join(against_forecast.notes)
    assert abs(against_forecast.demand_cv - cv) < 2.5 * against_forecast.standard_errors["demand_cv"] < 0.15
    assert abs(against_profile.demand_cv - 1.07 * cv) < 2.5 * against_profile.standard_errors["demand_cv"] < 0.15
    assert against_profile.table["calls"].equals(table["actual calls"].cast(float))
    assert (against_profile.service_time, against_profile.patience) == (None, None)


@pytest.mark.parametrize(("size", "weeks"), [(3, 3), (40, 3), (40, 8)])
def test_poisson_calls_get_no_demand_cv_flag(size, weeks):
    fits = [bdq.fit(history(0, weeks, seed, size).drop("forecast")) for seed in range(8)]
    assert any(found.demand_cv for found in fits)
    assert not any(found.flags for found in fits)


def test_a_real_forecast_error_gets_its_flag():
    found = bdq.fit(history(0.15, 8, 0, 40).drop("forecast"))
    assert found.flags == f"--demand-cv {found.demand_cv:.3f}"


def test_a_log_that_ends_in_the_middle_of_a_day_has_no_forecast_error_from_that():
    log, _ = simulate(Centre(4, days=28), 0)
    found = bdq.fit(log.head(-300), agent_column="none")
    assert found.demand_cv < 0.1
    assert found.days["calls"][-1] == pytest.approx(found.days["forecast"][-1], rel=0.15)


def test_a_stored_fit_has_no_flag_from_an_estimate_within_its_noise():
    stored = bdq.fit(history(0, 3, 0))._replace(notes=[], demand_cv=0.137, availability=0.97)
    assert stored._replace(standard_errors={"demand_cv": 0.072, "availability": 0.02}).flags == ""
    precise = stored._replace(standard_errors={"demand_cv": 0.02, "availability": 0.002})
    assert precise.flags == "--demand-cv 0.137 --shrinkage 0.030"


def test_a_forecast_sees_no_later_day_and_a_closure_does_not_count():
    table = history(0.05, 6, 3).drop("forecast")
    last = pl.col("start").dt.date() == table["start"].dt.date().max()
    doubled = table.with_columns(pl.col("actual calls") * (1 + last))
    assert bdq.fit(doubled).days["forecast"][-1] == pytest.approx(bdq.fit(table).days["forecast"][-1])
    closed = bdq.fit(table.with_columns(pl.col("actual calls") * ~last))
    assert closed.demand_cv < 0.08
    assert "2027-02-14" in " ".join(closed.notes)
    assert bdq.fit(table.head(14 * 20)).demand_cv is None


def test_a_history_is_added_up_to_the_interval():
    table = pl.DataFrame(
        {"time": ["9:00", "9:15", "9:30", "9:45"], "calls": [10, 30, 0, 0], "aht": [100, 200, 150, 150]}
    )
    found = bdq.fit(table)
    assert found.table.select("calls", "aht", "interval").rows() == [(40, 175, 1800), (0, 150, 1800)]
    assert found.service_time == 175
