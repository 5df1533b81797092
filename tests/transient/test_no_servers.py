"""What docs/measures.md says of `occupancy` with no servers."""

import numpy as np
import pytest

import bdq


@pytest.mark.parametrize("backend", ["reference", pytest.param("jax", marks=pytest.mark.slow)])
def test_occupancy_with_no_servers_is_1_while_calls_arrive_and_else_0(backend):
    model = {"arrival_rate": [0, 2, 0], "service_time": 1, "servers": 0, "backend": backend}
    np.testing.assert_array_equal(bdq.steady_state(**model).occupancy, [0, 1, 0])
    day = bdq.transient(**model, interval=1, patience=5, answer_within=0.1)
    np.testing.assert_array_equal(day.occupancy, [0, 1, 0])
    assert day.mean_queue[-1] > 1
