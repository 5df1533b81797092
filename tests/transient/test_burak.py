import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import bdq
from bdq.reference import poisson_weights


def burak_day(servers, mean, swing):
    phase = np.linspace(0, 3 * np.pi, 289)
    rate = servers * 0.2 * (mean - swing * np.diff(np.cos(phase)) / np.diff(phase))
    return {"arrival_rate": rate, "service_time": 5, "servers": servers, "interval": 5, "keep_distribution": True}


def l1_error(result, exact):
    states = max(result.distribution.shape[1], exact.distribution.shape[1])
    ours, theirs = (np.pad(x.distribution, [(0, 0), (0, states - x.distribution.shape[1])]) for x in (result, exact))
    return abs(ours - theirs).sum(axis=1)


@pytest.mark.parametrize("mean", [1e-9, 0.5, 25, 4095, 1e6, 1e9])
@mp.workdps(30)
def test_poisson_weights_cut_as_late_as_they_may(mean):
    left, right, weights, below, above = poisson_weights(mean, 1e-7)
    assert below <= 0.5e-7 < below + weights[0]
    assert above <= 0.5e-7 < above + weights[-1]
    for k in left, (left + right) // 2, right:
        assert weights[k - left] == pytest.approx(
            float(mp.exp(k * mp.log(mean) - mean - mp.loggamma(k + 1))), rel=1e-10
        )


def test_tighter_bounds_cost_the_products_that_the_paper_says():
    extra = [poisson_weights(x, 1e-13).right / poisson_weights(x, 1e-7).right - 1 for x in (255, 4095)]
    assert extra == pytest.approx([0.11, 0.03], abs=0.01)  # he counts both tails: about 20% and 6%


def test_the_smallest_system_overflows_as_stated_and_counts_its_products(backend):
    day = burak_day(30, 0.85, 0.2)
    result = bdq.transient(**day, waiting_room=180, method="plain", tol=4 * 2.88e-3, backend=backend)
    assert result.distribution[:, -1].max() == pytest.approx(1.29e-3, abs=5e-6)
    np.testing.assert_array_equal(result.products, stats.poisson.isf(0.5e-5, (day["arrival_rate"] + 6) * 5))


@pytest.mark.parametrize("method", ["detection", "prediction"])
def test_the_estimate_remembers_the_error_of_earlier_jumps(method):
    """At the peak two intervals have one rate, so Burak's test sees no distance at all."""
    rate = 20 * (0.8 + 0.1 * np.sin(3 * np.pi * (np.arange(60) + 0.5) / 288))
    day = {"service_time": 5, "servers": 100, "interval": 5, "waiting_room": 400, "keep_distribution": True}
    day |= {"arrival_rate": rate, "backend": "reference"}
    found = bdq.transient(**day, method=method, tol=5e-3)
    error = l1_error(found, bdq.transient(**day, method="plain"))
    assert (found.products[48], error[48]) == (0, pytest.approx(2e-3, rel=0.1))
    assert np.all(error <= found.error_bound)
    assert found.error_bound[48] < 4 * error[48]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.slow
def test_detection_and_prediction_save_products_and_are_marked_as_estimates(dtype):
    day = burak_day(300, 0.8, 0.1) | {"waiting_room": 300, "dtype": dtype}
    exact, plain = bdq.transient(**day | {"dtype": "float64"}), bdq.transient(**day, method="plain", tol=5e-3)
    totals = [plain.products.sum()]
    for method in "detection", "prediction":
        fast, slow = (bdq.transient(**day, method=method, tol=3e-2, backend=b) for b in ("jax", "reference"))
        assert np.all(fast.status == bdq.Status.ESTIMATED)
        assert np.all(slow.status == bdq.Status.ESTIMATED)
        assert np.mean(fast.products == slow.products) > 0.98
        assert np.all(l1_error(fast, exact) <= fast.error_bound)
        assert fast.error_bound.max() < 8 * l1_error(fast, exact).max()
        assert np.median(fast.error_bound / slow.error_bound) == pytest.approx(1, abs=0.02)
        assert abs(fast.mean_in_system / exact.mean_in_system - 1).max() < 0.02
        totals.append(fast.products.sum())
    assert totals[0] > 2 * totals[1]
    assert totals[2] <= totals[1]
