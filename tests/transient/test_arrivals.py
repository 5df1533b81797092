"""The measures over the calls that arrive in each interval."""

from math import inf

import numpy as np
import pytest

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
