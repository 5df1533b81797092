"""Uncertain demand and chats through a day."""

from math import inf

import numpy as np
import polars as pl
import pytest
from scipy import linalg, stats

import bdq
from bdq import Status
from tests import replay

pytestmark = pytest.mark.slow

SHARES = "service_level", "wait_probability", "abandon_probability", "virtual_wait_tail"
CHATS = {
    "arrival_rate": [2, 6, 3, 0],
    "servers": [3, 6, 2, 2],
    "concurrency": [3, 3, 2, 3],
    "slowdown": [0.2, 0.2, 1.6, 0.2],
}


def test_chats_follow_the_matrix_exponential_and_the_backends_agree():
    day = {"service_time": 3, "interval": 8, "patience": 4, "answer_within": 0.5, "keep_distribution": True}
    found, plain = (bdq.transient(**CHATS, **day, backend=backend) for backend in ("jax", "reference"))
    for name in (*SHARES, "mean_wait", "occupancy", "mean_queue"):
        np.testing.assert_allclose(getattr(found, name), getattr(plain, name), atol=1e-5, err_msg=name)

    p = np.eye(1, 90)[0]
    for k, (rate, servers, most, slowdown) in enumerate(zip(*CHATS.values(), strict=True)):
        loads = [np.bincount(np.arange(min(n, servers * most)) % servers) for n in range(1, 90)]
        deaths = [
            np.sum(each / (3 + 3 * slowdown * (each - 1))) + (n - each.sum()) / 4 for n, each in enumerate(loads, 1)
        ]
        moves = np.diag(np.full(89, float(rate)), 1) + np.diag(deaths, -1)
        p = p @ linalg.expm(8 * (moves - np.diag(moves.sum(axis=1))))
        assert np.abs(np.pad(found.distribution[k], (0, 90))[:90] - p).sum() <= found.error_bound[k]


def test_a_chat_plan_settles_to_the_stationary_answer_and_finishes_its_chats():
    queue = {
        "service_time": 300,
        "patience": 240,
        "concurrency": 3,
        "slowdown": 0.25,
        "min_service_level": 0.8,
        "answer_within": 30,
    }
    plan = bdq.staff_transient(arrival_rate=[0.2] * 8 + [0] * 3, interval=900, **queue)
    assert plan.servers[7] == bdq.staff(arrival_rate=0.2, **queue).servers
    assert plan.service_level.min() >= 0.8
    assert plan.cut_off[8:].sum() < 1.5
    with pytest.raises(ValueError, match=r"chats .* exhaustive|chats .*\"exhaustive\""):
        bdq.staff_transient(arrival_rate=0.2, interval=900, shift_end="exhaustive", **queue)


@pytest.mark.parametrize(("load", "cv", "patience"), [(10, 0.1, inf), (40, 0.6, 0.5), (150, 0.3, 1)])
def test_an_uncertain_day_is_within_its_estimate(load, cv, patience):
    day = {
        "service_time": 1,
        "servers": np.round(load * np.array([0.7, 1.2, 0.9])),
        "interval": 4,
        "patience": patience,
    }
    rates, calls = load * np.array([0.6, 1.1, 0.8]), stats.gamma(cv**-2 + 1, scale=cv**2)
    found = bdq.transient(arrival_rate=rates, **day, answer_within=0.1, demand_cv=[[cv], [0]])
    assert found.status.tolist() == [[Status.ESTIMATED] * 3, [Status.OK] * 3]
    assert found.error_bound.max() <= 1.1e-3

    factors = np.linspace(calls.ppf(1e-6), calls.isf(1e-6), 300)
    weights = calls.pdf(factors) / calls.pdf(factors).sum()
    days = bdq.transient(arrival_rate=rates * np.append(factors, 1)[:, None], **day, answer_within=0.1, tol=1e-5)
    for name in SHARES:
        exact = [weights @ getattr(days, name)[:-1], getattr(days, name)[-1]]
        assert np.all(abs(getattr(found, name) - exact) <= found.error_bound + 1e-5), name
    np.testing.assert_allclose(found.mean_in_system[0], weights / factors @ days.mean_in_system[:-1], rtol=2e-3)


def test_a_plan_for_an_uncertain_demand_holds_in_a_simulator():
    rng, rates = np.random.default_rng(0), np.array([10, 25, 15]) / 240
    queue = {"service_time": 240, "interval": 1800, "patience": 200, "answer_within": 20}
    plan = bdq.staff_transient(arrival_rate=rates, **queue, min_service_level=0.8, demand_cv=0.2)
    assert plan.service_level.min() >= 0.8
    fewer = bdq.transient(arrival_rate=rates, servers=plan.servers - 2 * np.eye(3), **queue, demand_cv=0.2)
    assert np.all(fewer.service_level.diagonal() < 0.8)

    factors = stats.gamma.ppf((np.arange(600) + 0.5) / 600, 25, scale=0.04)
    days = [replay.arrivals_from(rng.poisson(1800 * rates * factor), 1800, rng) for factor in factors]
    waits = np.concatenate([replay.replay(day, plan.servers, 1800, 240, 200, seed) for seed, day in enumerate(days)])
    assert np.mean(waits <= 20) == pytest.approx(np.average(plan.service_level, weights=rates), abs=0.01)

    with pytest.raises(ValueError, match="same all day"):
        bdq.staff_transient(arrival_rate=rates, **queue, min_service_level=0.8, demand_cv=[0.1, 0.2, 0.1])


@pytest.mark.parametrize("more", ["--patience 200", "--patience 200 --confidence 90%", ""])
def test_a_plan_reports_a_quiet_a_usual_and_a_busy_day(command, tmp_path, more):
    start = np.datetime64("2027-01-04T00:00", "us") + np.arange(48).astype("m8[h]")
    pl.DataFrame({"start": start, "calls": 120 - 100 * np.cos(np.arange(48) / 24 * 2 * np.pi - 0.8)}).write_csv(
        tmp_path / "calls.csv"
    )
    line = "plan calls.csv --aht 240 --service-level 80% --answer-within 20 --demand-cv 5%"
    assert "on a busy one" in command(f"{line} {more} -o plan.csv --report plan.html")
    assert "On a busy day" in (tmp_path / "plan.html").read_text()

    table = pl.read_csv(tmp_path / "plan.csv")
    assert table["meets_target"].all()
    day = {
        "service_time": 240,
        "servers": table["servers"],
        "interval": 3600,
        "patience": 200 if more else inf,
        "answer_within": 20,
    }
    for name, chance in ("quiet", 0.1), ("usual", 0.5), ("busy", 0.9):
        rates = table["calls"] / 3600 * stats.gamma.ppf(chance, 0.05**-2, scale=0.05**2)
        np.testing.assert_allclose(
            table[f"{name}_day_service_level"],
            bdq.transient(arrival_rate=rates, **day).service_level,
            atol=1e-4 if more else 0.03,
        )
