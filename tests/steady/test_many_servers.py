import mpmath as mp
import numpy as np
import pytest

import bdq
from bdq import qed


@mp.workdps(60)
def test_the_limits_are_stable_in_both_tails(backend):
    def h(x):
        return mp.npdf(x) / mp.ncdf(-x)

    def exact(beta, impatience):
        beta, root = mp.mpf(beta), mp.sqrt(impatience)
        idle, busy = root * h(beta / root), h(-beta)
        waits = busy / (busy + idle)
        lost = waits * root * (h(beta / root) - beta / root)
        return [float(x) for x in (busy, waits, lost, lost / impatience, idle / (busy + idle) * (busy + beta))]

    beta = np.array([-1e4, -30, -5.1, -4.9, -1, 0, 1e-9, 2, 4.9, 5.1, 30])
    for impatience in 1e-4, 1, 50:
        limits = qed.garnett, qed.abandonment, qed.mean_wait, qed.idleness
        found = [qed.jagerman(beta, backend=backend)] + [f(beta, impatience, backend=backend) for f in limits]
        np.testing.assert_allclose(np.transpose(found), [exact(b, impatience) for b in beta], rtol=1e-11, atol=1e-300)
    assert list(qed.halfin_whitt([-3, 0, 1e6], backend=backend)) == [1, 1, 0]
    assert list(qed.hazard([-1e300, 1e300], backend=backend)) == [0, 1e300]


@pytest.mark.parametrize("name", ["jagerman", "halfin_whitt", "garnett", "abandonment", "mean_wait", "idleness"])
def test_each_inverse_undoes_its_limit(backend, name):
    beta = np.array([1e-3, 0.5, 3, 20]) if name == "halfin_whitt" else np.array([-3, -0.5, 0.1, 3, 20])
    more = () if name in ("jagerman", "halfin_whitt") else (0.7,)
    value = getattr(qed, name)(beta, *more, backend=backend)
    np.testing.assert_allclose(getattr(qed, f"inverse_{name}")(value, *more, backend=backend), beta, rtol=1e-9)


def test_the_ends_of_an_inverse():
    assert list(qed.inverse_halfin_whitt([0, 1])) == [np.inf, 0]
    assert list(qed.inverse_garnett([0, 1], 1)) == [np.inf, -np.inf]


@pytest.mark.parametrize(("beta", "patience"), [(0.8, np.inf), (0.8, 2), (-1.2, 0.3)])
def test_the_exact_model_approaches_each_limit(beta, patience):
    load = np.array([1e2, 1e4, 1e6])
    servers, root = qed.square_root_staffing(load, beta), np.sqrt(load)
    exact = bdq.steady_state(arrival_rate=load, service_time=1, servers=servers, patience=patience)
    for scaled, limit in [
        (root * bdq.erlang_b(servers, load), qed.jagerman(beta)),
        (exact.wait_probability, qed.garnett(beta, 1 / patience)),
        (root * exact.abandon_probability, qed.abandonment(beta, 1 / patience)),
        (root * exact.mean_wait, qed.mean_wait(beta, 1 / patience)),
        (root * (1 - exact.occupancy), qed.idleness(beta, 1 / patience)),
    ]:
        gap = abs(scaled - limit)
        assert np.all(gap[1:] <= gap[:-1] / 5)
        assert gap[-1] <= 3e-3 * limit


def test_daurias_theorem():
    rng = np.random.default_rng(0)
    beta, load = 10 ** rng.uniform(-2, 1, (200, 1)), np.sort(10 ** rng.uniform(-3, 6, (200, 20)))
    servers = load + beta * np.sqrt(load)
    delay = bdq.erlang_c(servers, load)
    assert np.all(np.diff(delay) < 0)
    assert np.all(delay > qed.wait_probability_lower_bound(servers, load))


@pytest.mark.parametrize(("servers", "load"), [(0.05, 0.01), (0.5, 0.45), (1.5, 0.2), (14.3, 10), (200.7, 190)])
@mp.workdps(25)
def test_daurias_integral(backend, servers, load):
    integral = mp.quad(lambda t: load * t * (1 + t) ** (servers - 1) * mp.exp(-load * t), [0, 0.1, 1, 10, 100, mp.inf])
    assert bdq.erlang_c(servers, load, backend=backend) == pytest.approx(float(1 / integral), rel=1e-9)


def test_idle_and_busy_periods(backend):
    queue = {
        "arrival_rate": np.array([0.2, 5, 7]),
        "service_time": 2,
        "servers": np.array([1, 12, 10]),
        "patience": [np.inf, 2, 9],
    }
    found = qed.periods(**queue, backend=backend)
    loss = bdq.erlang_b(queue["servers"] - 1, 2 * queue["arrival_rate"])
    np.testing.assert_allclose(found.mean_idle_period, 1 / (queue["arrival_rate"] * loss), rtol=1e-10)
    assert found.mean_busy_period[0] == pytest.approx(1 / (0.5 - 0.2))
    np.testing.assert_allclose(found.wait_probability, bdq.steady_state(**queue).wait_probability, rtol=1e-9)


def test_regimes():
    assert list(qed.regime([80, 105, 130], 100, 1)) == ["efficiency-driven", "QED", "quality-driven"]
    assert qed.regime(3, 0) == "quality-driven"
