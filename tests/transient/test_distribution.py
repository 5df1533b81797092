from math import inf

import numpy as np
import pytest
from scipy import linalg, stats

import bdq
from bdq import Status

TOP = 160


def rough_day(seed, patience=inf):
    """Jumps in load and staffing, overload, closure, and intervals of any length, on the states 0 to TOP."""
    rng = np.random.default_rng(seed)
    servers = rng.integers(1, 90, 20).astype(float)
    service_time = rng.uniform(1, 6, 20)
    rate = servers / service_time * rng.choice([0.2, 0.8, 0.97, 1.4], 20)
    servers[7], rate[12], servers[13], rate[13] = 0, 0, 0, 0
    return {
        "arrival_rate": rate,
        "service_time": service_time,
        "servers": servers,
        "interval": rng.choice([0.05, 1, 5, 15], 20),
        "patience": np.full(20, patience),
        "waiting_room": TOP - servers,
    }


def by_dense_exponential(day, start=0):
    n, p, rows = np.arange(TOP + 1), np.eye(TOP + 1)[start], []
    for rate, time, servers, length, patience, _ in zip(*day.values(), strict=True):
        death = np.minimum(n, servers) / time + np.maximum(n - servers, 0) / patience
        generator = np.diag(np.full(TOP, rate), 1) + np.diag(death[1:], -1)
        p = p @ linalg.expm((generator - np.diag(generator.sum(axis=1))) * length)
        rows.append(p)
    return np.array(rows)


def within_its_bound(result, exact, tol):
    size = max(result.distribution.shape[-1], exact.shape[-1])
    found, exact = (np.pad(p, [(0, 0), (0, size - p.shape[-1])]) for p in (result.distribution, exact))
    assert np.all(found >= 0)
    assert np.all(abs(found - exact).sum(axis=-1) <= result.error_bound)
    assert np.all(result.error_bound <= tol)
    assert not result.status.any()


@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(name, marks=pytest.mark.slow) for name in ("uniformization", "plain"))]
)
@pytest.mark.parametrize(
    ("dtype", "tol"), [("float64", 1e-3), ("float64", 1e-9), pytest.param("float32", 1e-2, marks=pytest.mark.slow)]
)
def test_the_bound_holds_on_rough_days(backend, method, dtype, tol):
    for seed, patience in enumerate([inf, 3, 0.2]):
        day = rough_day(seed, patience)
        how = {"method": method, "dtype": dtype, "backend": backend, "keep_distribution": True}
        result = bdq.transient(**day, initial=40 * seed, tol=tol, **how)
        assert (result.distribution.shape, result.distribution.dtype) == ((20, TOP + 1), dtype)
        within_its_bound(result, by_dense_exponential(day, 40 * seed), tol)


@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-15), ("float32", 1e-7)])
def test_a_tolerance_out_of_reach_is_reported_with_a_true_bound(backend, dtype, tol):
    result = bdq.transient(**rough_day(0), tol=tol, dtype=dtype, backend=backend, keep_distribution=True)
    assert result.status[-1] == Status.IMPRECISE
    assert np.all(abs(result.distribution - by_dense_exponential(rough_day(0))).sum(-1) <= result.error_bound + 1e-13)


@pytest.mark.parametrize(
    ("scale", "dtype", "tol"),
    [(1, "float64", 1e-9), (60, "float64", 1e-9), pytest.param(60, "float32", 1e-2, marks=pytest.mark.slow)],
)
def test_patience_equal_to_service_time_gives_the_poisson_distribution(scale, dtype, tol):
    rate, servers = scale * np.array([10, 40, 0, 25, 60, 5] * 2), scale * np.array([30, 0, 10, 80, 50, 1] * 2)
    means = [0]
    for each in rate:
        means.append(2 * each + (means[-1] - 2 * each) * np.exp(-9 / 2))
    how = {"tol": tol, "dtype": dtype, "keep_distribution": True}
    result = bdq.transient(arrival_rate=rate, service_time=2, patience=2, servers=servers, interval=9, **how)
    within_its_bound(result, stats.poisson.pmf(np.arange(200 * scale + 50), np.array(means[1:])[:, None]), tol)


@pytest.mark.slow
def test_the_room_is_truly_unbounded(backend):
    closed = bdq.transient(arrival_rate=[50, 70], service_time=1, servers=0, interval=20, backend=backend)
    np.testing.assert_allclose(closed.mean_queue, [1000, 2400], rtol=1e-6)
    yule = bdq.transient_birth_death(lambda n: n, lambda n: 0, interval=[2, 3], initial=1, backend=backend)
    np.testing.assert_allclose(yule.mean_in_system, np.exp([2, 5]), rtol=1e-4)


@pytest.mark.parametrize("more", [{}, {"patience": 4, "waiting_room": 6}])
def test_a_long_constant_day_settles_and_then_costs_nothing(backend, more):
    queue = {"arrival_rate": 3, "service_time": 3, "servers": 12, "answer_within": 0.4} | more
    day, steady = bdq.transient(**queue, interval=[300] * 4, tol=1e-8, backend=backend), bdq.steady_state(**queue)
    for name in day.to_dict().keys() - {"products", "error_bound"}:
        assert getattr(day, name)[-1] == pytest.approx(getattr(steady, name), rel=1e-6, abs=1e-8), name
    assert day.products[-1] == 0 < day.products[0]


def test_a_billion_events_in_one_interval(backend):
    day = bdq.transient(arrival_rate=40, service_time=1, servers=50, interval=1e7, backend=backend)
    steady = bdq.steady_state(arrival_rate=40, service_time=1, servers=50)
    assert (day.mean_in_system[0], day.status[0]) == (pytest.approx(steady.mean_in_system), Status.OK)


def test_a_day_can_be_resumed_from_its_distribution_and_days_batch(backend):
    day = rough_day(5, patience=4)
    how = {"tol": 1e-9, "backend": backend}
    whole = bdq.transient(**day, initial=[[0], [30], [99]], keep_distribution=True, **how)
    rest = bdq.transient(**{name: x[2:] for name, x in day.items()}, initial=whole.distribution[:, 1], **how)
    assert rest.mean_queue.shape == (3, 18)
    np.testing.assert_allclose(rest.mean_in_system, whole.mean_in_system[:, 2:], atol=1e-6)
    alone = bdq.transient(**day, initial=30, **how)
    np.testing.assert_allclose(alone.mean_in_system, whole.mean_in_system[1], atol=1e-6)


def test_users_own_rates_give_the_binomial_distribution(backend):
    wear, up = [0.1, 3, 0, 0.5], [0.0]
    for each in wear:
        up.append(each / (1 + each) + (up[-1] - each / (1 + each)) * np.exp(-(1 + each) * 0.7))
    rates = (lambda n, wear: wear * (400 - n)), (lambda n, wear: n)
    how = {"interval": 0.7, "tol": 1e-9, "keep_distribution": True, "backend": backend}
    result = bdq.transient_birth_death(*rates, parameters={"wear": wear}, **how)
    within_its_bound(result, stats.binom.pmf(np.arange(401), 400, np.array(up[1:])[:, None]), 1e-9)
    with pytest.raises(ValueError, match="negative"):
        bdq.transient_birth_death(*rates, parameters={"wear": [1, -1]}, **how)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"servers": [1, 2]}, r"arrival_rate \(3,\), servers \(2,\)"),
        ({"arrival_rate": [1, -1, 1]}, "arrival_rate .* index 1"),
        ({"servers": 2.5}, "servers must be a whole"),
        ({"interval": 0}, "interval must be"),
        ({"arrival_rate": []}, "at least one interval"),
        ({"initial": [0.5, 0.4]}, "sums to 0.9"),
        ({"initial": [1.5, -0.5]}, "initial must be"),
        ({"initial": 2.5}, "initial must be a count"),
        ({"tol": 0}, "tol must be"),
        ({"method": "euler"}, "method must be"),
        ({"method": "plain"}, "finite waiting_room"),
        ({"interval": 1e12}, "events in one interval, and the limit"),
        ({"arrival_rate": 1e7}, "states, and the limit"),
        ({"arrival_rate": 1e6, "servers": 10**6, "interval": [100] * 3}, "state updates"),
    ],
)
def test_bad_input_and_too_much_work_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        bdq.transient(**{"arrival_rate": [1, 2, 3], "service_time": 1, "servers": 4, "interval": 5} | change)
