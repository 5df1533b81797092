"""Fit on the bank's first 100 days, plan the other 64 in half-hours, and replay their real counts. Set BANK to its file."""

import os
import time

import numpy as np
import pytest

import bdq
from tests.replay import arrivals_from, replay

pytestmark = pytest.mark.skipif("BANK" not in os.environ, reason="needs the bank's file")
FITTED = 100


@pytest.mark.parametrize("patience", [120, np.inf])
def test_plans_hold_on_days_that_the_fit_has_not_seen(note, patience):
    table = bdq.read_intervals(os.environ["BANK"]).table
    counts = table["calls"].to_numpy().reshape(-1, 169)[:, :168].astype(int)  # the day's last five minutes are left out
    weekday, calls = table["start"].dt.weekday().to_numpy()[::169], counts.reshape(-1, 28, 6).sum(axis=2)
    cv = bdq.fit(table.head(FITTED * 169).select("start", "calls")).demand_cv

    # The fitted days' profile for each weekday, at the level of the last five days.
    usual = np.array([calls[:FITTED][weekday[:FITTED] == day].mean(axis=0) for day in weekday])
    forecast = np.array([usual[d] * calls[d - 5 : d].sum() / usual[d - 5 : d].sum() for d in range(FITTED, len(calls))])

    def delivered(demand_cv):
        started = time.perf_counter()
        plan = bdq.staff_transient(
            arrival_rate=forecast / 1800,
            service_time=240,
            interval=1800,
            patience=patience,
            min_service_level=0.8,
            answer_within=20,
            demand_cv=demand_cv,
        )
        seconds, rng = time.perf_counter() - started, np.random.default_rng(0)
        days = enumerate(zip(counts[FITTED:], plan.servers.astype(int).tolist(), strict=True))
        waits = [
            replay(arrivals_from(day, 300, rng), servers, 1800, 240, patience, seed) for seed, (day, servers) in days
        ]
        return np.mean(np.concatenate(waits) <= 20), plan.servers.sum(), seconds

    (plain, hours, _), (level, more, seconds) = delivered(0), delivered(cv)
    note(f"patience {patience:g}: {plain:.1%} on the forecast; {level:.1%} with cv {cv:.3f}")
    note(f"  for {more / hours - 1:.1%} more hours, planned in {seconds:.0f} s")
    assert level >= 0.79
    assert more < 1.06 * hours
