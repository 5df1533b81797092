"""The measures over the calls that arrive in each interval."""

from math import inf

import numpy as np
import pytest
from scipy import integrate, stats

import bdq
from tests.simulator import share, simulate

DAY = {
    "arrival_rate": np.array([1.5, 3, 4, 2, 3, 1, 2.5]),
    "service_time": 3,
    "servers": np.array([5, 10, 8, 13, 4, 9, 8]),
    "interval": 6,
}
SHARES = "service_level", "wait_probability", "abandon_probability", "blocking_probability", "virtual_wait_tail"


@pytest.mark.parametrize("patience", [inf, 4])
def test_ciw_agrees_on_a_day_whose_staffing_changes(patience):
    offered, *counts = simulate(*DAY.values(), patience, answer_within=2, runs=400)
    model = bdq.transient(**DAY, patience=patience, answer_within=2)
    for name, count in zip(SHARES, counts, strict=False):
        mean, error = share(count, offered)
        assert np.all(abs(getattr(model, name) - mean) <= 3.5 * error + 1e-3), name


@pytest.mark.parametrize(
    "change",
    [
        {"answer_within": 0},
        {"answer_within": 2, "patience": 4, "initial": 12},
        {"answer_within": 2, "patience": 0.3, "waiting_room": 3, "shift_end": "exhaustive"},
        {"answer_within": 7, "interval": [6, 1, 2, 9, 3, 3, 1], "service_time": [3, 1, 5, 3, 3, 2, 4], "patience": 9},
        {"answer_within": 8, "servers": [5, 0, 0, 13, 0, 9, 8], "shift_end": "exhaustive"},
        {"answer_within": 1, "servers": [5, 0, 9, 13, 4, 4, 0], "arrival_rate": [1, 2, 0, 1e-6, 2, 1, 1]},
        {"answer_within": 1, "servers": 20 * DAY["servers"], "arrival_rate": 14 * DAY["arrival_rate"], "patience": 5},
    ],
)
@pytest.mark.slow
def test_the_kernel_agrees_with_calls_followed_forwards(change):
    fast, plain = (bdq.transient(**DAY | change, tol=1e-9, backend=backend) for backend in ("jax", "reference"))
    for name in (*SHARES, "mean_wait", "occupancy", "mean_queue"):
        np.testing.assert_allclose(getattr(fast, name), getattr(plain, name), atol=1e-7, rtol=1e-6, err_msg=name)


def test_calls_that_arrive_before_opening_wait_for_it(backend):
    day = bdq.transient(arrival_rate=1, service_time=1, servers=[0, 99], interval=10, answer_within=3, backend=backend)
    assert (day.service_level[0], day.mean_wait[0], day.wait_probability[0]) == pytest.approx((0.3, 5, 1))


def test_an_interval_without_calls_meets_any_service_level(backend):
    day = bdq.transient(
        arrival_rate=[9, 0], service_time=1, servers=[3, 0], interval=5, answer_within=1, backend=backend
    )
    assert (day.service_level[1], day.wait_probability[1], day.mean_wait[1], day.mean_wait[0]) == (1, 0, 0, inf)


def test_servers_that_finish_their_calls_leave_the_queue_as_it_was(backend):
    pause = {"arrival_rate": 0, "service_time": 1e12, "servers": [10, 6], "interval": 1, "backend": backend}
    assert bdq.transient(**pause, initial=15).mean_queue == pytest.approx([5, 9])
    assert bdq.transient(**pause, initial=15, shift_end="exhaustive").mean_queue == pytest.approx([5, 5])
    assert bdq.transient(**pause, initial=5, shift_end="exhaustive").mean_in_system == pytest.approx([5, 3])


@pytest.mark.slow
@pytest.mark.parametrize("last", [0.1, 100])
def test_a_threshold_that_reaches_far_into_a_fast_last_interval(backend, last):
    day = {"arrival_rate": [0.01, 0], "service_time": 1, "servers": [0, 30], "interval": [100, last], "initial": 1500}
    earlier = np.arange(30)

    def in_time(t):
        return stats.poisson.pmf(earlier, 0.01 * t) @ stats.gamma.cdf(30 * t, 1471 + earlier)

    exact = integrate.quad(in_time, 0, 100, points=[40, 49, 60])[0] / 100
    assert bdq.transient(**day, answer_within=100, backend=backend).service_level[0] == pytest.approx(exact, abs=1e-6)
    assert exact == pytest.approx(0.5095, abs=1e-4)


def test_the_mean_wait_of_next_to_no_admitted_calls_is_flagged(backend):
    day = {"arrival_rate": 2, "service_time": 3, "servers": [8, 0, 0, 0, 8], "interval": 10, "answer_within": 1}
    found = bdq.transient(**day, waiting_room=5, backend=backend)
    assert list(found.status == bdq.Status.IMPRECISE) == [False, False, True, True, False]
    assert backend == "jax" or found.mean_wait[2:4] == pytest.approx([19.42, 9.46], abs=0.005)

    no_room = bdq.transient(**day | {"servers": [8, 1, 0, 9, 8]}, waiting_room=0, initial=60, backend=backend)
    assert not no_room.mean_wait.any()
    assert not no_room.status.any()
