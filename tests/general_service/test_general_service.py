from math import inf

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import bdq
from bdq import Status
from bdq.reference import DeterministicQueue

SERVERS = np.array([2, 5, 10, 25, 50])[:, None]
TABLE_1 = {  # for each c: the exact percentiles, the delay probability, the approximate percentiles
    0.5: """1.341 4.286 5.554 8.498 0.7087 1.332 4.282 5.551 8.497
            0.554 1.735 2.242 3.420 0.5484 0.556 1.732 2.239 3.417
            0.285 0.881 1.135 1.724 0.4021 0.286 0.877 1.131 1.721
            0.118 0.364 0.467 0.703 0.2033 0.119 0.365 0.466 0.701
            0.061 0.189 0.241 0.361 0.0840 0.061 0.191 0.243 0.362""",
    2: """2.361 8.818 11.62 18.11 0.7146 2.534 8.705 11.37 17.55
          0.890 3.409 4.526 7.123 0.5617 0.967 3.445 4.510 6.981
          0.426 1.634 2.186 3.479 0.4182 0.468 1.699 2.231 3.466
          0.161 0.603 0.811 1.314 0.2159 0.179 0.651 0.865 1.362
          0.077 0.280 0.376 0.612 0.0902 0.085 0.309 0.412 0.658""",
}
# Three "exa" figures, which the paper calls nearly exact, are one too high in the last digit.
MISPRINTS = {2: {"2.186": "2.185", "1.314": "1.313", "0.612": "0.611"}}


@pytest.mark.parametrize("scv", TABLE_1)
def test_table_1_to_the_printed_digits(backend, scv):
    queue = {"arrival_rate": 0.8 * SERVERS, "service_time": 1, "servers": SERVERS, "scv": scv, "backend": backend}
    exact, approximate = (
        bdq.wait_percentile([0.5, 0.9, 0.95, 0.99], **queue, conditional=True, method=method)
        for method in ("exact", "two_moment")
    )
    found = np.hstack([exact, bdq.mgc(**queue, method="exact").wait_probability, approximate]).ravel()
    pairs = [
        (text, f"{value:.{len(text.split('.')[1])}f}") for text, value in zip(TABLE_1[scv].split(), found, strict=True)
    ]
    assert {printed: ours for printed, ours in pairs if printed != ours} == MISPRINTS.get(scv, {})


@pytest.mark.parametrize(("scv", "method"), [(0, "auto"), (0.3, "auto"), (0.5, "exact"), (0.8, "exact"), (7, "exact")])
def test_one_server_matches_pollaczek_khinchine(backend, scv, method):
    load = np.array([0.01, 0.5, 0.9, 0.999])
    found = bdq.mgc(arrival_rate=load / 3, service_time=3, servers=1, scv=scv, method=method, backend=backend)
    np.testing.assert_allclose(found.mean_wait, 3 * load * (1 + scv) / (2 * (1 - load)), rtol=1e-9)
    np.testing.assert_allclose(found.wait_probability, load, rtol=1e-9)


@mp.workdps(120)
def test_one_server_matches_erlangs_waiting_time_distribution(backend):
    def late(load, x):
        load, x = mp.mpf(load), mp.mpf(x)
        terms = ((load * (k - x)) ** k / mp.factorial(k) * mp.exp(load * (x - k)) for k in range(int(x) + 1))
        return float(1 - (1 - load) * mp.fsum(terms))

    load, x = np.array([0.01, 0.4, 0.9, 0.999])[:, None], np.array([0.3, 1, 1.999, 4.5, 30])
    found = bdq.mgc(arrival_rate=load, service_time=1, servers=1, scv=0, answer_within=x, backend=backend)
    np.testing.assert_allclose(found.virtual_wait_tail, np.vectorize(late)(load, x), rtol=1e-9, atol=1e-13)


@mp.workdps(40)
def by_roots(servers, load):
    """The delay probability and the mean wait from the roots of z^c = exp(a(z − 1)) inside the unit circle."""
    c, a = servers, mp.mpf(load)
    roots = [-mp.lambertw(-a / c * mp.exp(-a / c) * mp.expjpi(mp.mpf(2 * k) / c)) * c / a for k in range(1, c)]
    queue = (a * a - c * (c - 1)) / (2 * (c - a)) + mp.fsum(1 / (1 - z) for z in roots)
    return float(mp.re(1 - (c - a) / mp.fprod(1 - z for z in roots))), float(mp.re(queue) / a)


@pytest.mark.parametrize("servers", [2, 7, 40, 210, 300, 1000])
@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-9), pytest.param("float32", 1e-3, marks=pytest.mark.slow)])
def test_constant_service_matches_crommelins_roots(servers, dtype, rtol):
    load = servers * np.array([0.9, 0.95, 0.97, 0.99, 0.999])
    found = bdq.mgc(arrival_rate=load, service_time=1, servers=servers, scv=0, dtype=dtype)
    np.testing.assert_allclose(
        np.transpose([found.wait_probability, found.mean_wait]), [by_roots(servers, a) for a in load], rtol=rtol
    )
    assert not found.status.any()


def test_light_traffic_keeps_its_relative_accuracy():
    """A call then waits only if c others came in the last service time."""
    servers, load = np.array([20, 100, 1000, 1000]), np.array([0.2, 1, 500, 10])
    queue = {"arrival_rate": load, "service_time": 1, "servers": servers, "scv": 0}
    np.testing.assert_allclose(bdq.mgc(**queue).wait_probability, stats.poisson.sf(servers - 1, load), rtol=1e-9)
    median = bdq.wait_percentile(0.5, **queue, conditional=True)
    with mp.workdps(30):
        for c, a, x in zip(servers.tolist(), load, median, strict=True):
            assert mp.gammainc(c, 0, a * (1 - x)) / mp.gammainc(c, 0, a) == pytest.approx(0.5, rel=1e-8)


@pytest.mark.parametrize(
    ("servers", "share"), [(3, 0.01), (3, 0.7), (30, 0.3), (30, 0.999), (120, 0.88), (300, 0.9), (1000, 0.99)]
)
def test_the_kernel_agrees_with_over_relaxation(servers, share):
    queue = {"arrival_rate": share * servers / 2, "service_time": 2, "servers": servers}
    x = 2 * np.array([0, 0.3, 2, 9, 100, 300, 2000]) / servers
    fast, plain = (bdq.mgc(**queue, scv=0, answer_within=x, backend=b) for b in ("jax", "reference"))
    np.testing.assert_allclose(fast.mean_wait, plain.mean_wait, rtol=1e-8)
    np.testing.assert_allclose(fast.virtual_wait_tail, plain.virtual_wait_tail, atol=1e-9 * plain.wait_probability[0])
    fast, plain = (bdq.mdc(**queue, states=servers + 600, backend=b).to_dict() for b in ("jax", "reference"))
    for name in fast:
        np.testing.assert_allclose(fast[name], plain[name], rtol=1e-8, atol=1e-13, err_msg=name)


def test_the_papers_recursion_and_asymptote_agree_with_the_positive_form():
    queue = DeterministicQueue(servers=5, load=4)
    for x in 0, 0.4, 1, 2.7:
        assert queue.wait_tail_by_recursion(x) == pytest.approx(queue.wait_tail(x), rel=1e-8)
    assert queue.amplitude * np.exp(-6 * queue.decay_rate) == pytest.approx(queue.wait_tail(6), rel=1e-9)


def test_two_phases_near_the_exponential_give_erlang_c_at_100_servers():
    found = bdq.mgc(
        arrival_rate=95, service_time=1, servers=100, scv=[1 - 1e-7, 1 + 1e-7], answer_within=0.1, method="exact"
    )
    exact = bdq.steady_state(arrival_rate=95, service_time=1, servers=100, answer_within=0.1)
    np.testing.assert_allclose(found.service_level, exact.service_level, rtol=1e-6)


def test_approximations_are_marked_and_the_service_level_inverts_the_percentile(backend):
    queue = {"arrival_rate": 4, "service_time": 2, "servers": 10, "scv": [0, 0.4, 1, 2, 2.5], "backend": backend}
    for p in 0.595, 0.9, 0.9999:  # the first waits under exponential service, and not under constant
        with pytest.warns(UserWarning, match="beyond scv=2"):
            wait = bdq.wait_percentile(p, **queue)
        found = bdq.mgc(**queue, answer_within=wait)
        np.testing.assert_allclose(found.service_level[wait > 0], p, rtol=1e-9)
    assert list(found.status) == [0, Status.APPROXIMATE, 0, Status.APPROXIMATE, Status.EXTRAPOLATED]
    assert list(np.isinf(found.error_bound)) == [False, True, False, True, True]


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("wait", ["virtual", "actual"])
@pytest.mark.slow
def test_erlang_percentiles_invert_the_tail(backend, conditional, wait):
    queue = {"arrival_rate": np.array([3, 3, 9, 400]), "service_time": 3, "servers": [10, 9.5, 4, 1000]}
    queue["patience"] = np.array([inf, 5, 0.5, 40])
    p = np.array([[0.7], [0.999]])
    t = bdq.wait_percentile(p, **queue, conditional=conditional, wait=wait, backend=backend)
    at = bdq.steady_state(**queue, answer_within=t)
    left = at.virtual_wait_tail * np.exp(-t / queue["patience"] * (wait == "actual"))
    np.testing.assert_allclose(left / at.wait_probability**conditional, np.broadcast_to(1 - p, t.shape), rtol=1e-7)


def test_edges(backend):
    queue = {"arrival_rate": [0, 1, 5], "service_time": 1, "servers": 5, "scv": 0.5, "backend": backend}
    assert list(bdq.wait_percentile(0.9, **queue)) == [0, 0, inf]
    found = bdq.mgc(**queue, answer_within=inf)
    assert list(found.status) == [Status.OK, Status.APPROXIMATE, Status.UNSTABLE]
    assert list(found.service_level) == [1, 1, 0]


@pytest.mark.slow
def test_staff_and_sweep_take_scv(backend):
    queue = {"service_time": 3, "answer_within": 0.2, "backend": backend}
    grid = bdq.sweep(arrival_rate=[0, 0.1, 7, 90], scv=[0, 1, 1.8], min_service_level=0.85, **queue)
    model = {"arrival_rate": grid.arrival_rate.values[1:, None], "scv": grid.scv.values, **queue}
    assert np.all(bdq.mgc(**model, servers=grid.servers[1:]).service_level >= 0.85)
    assert np.all(bdq.mgc(**model, servers=grid.servers[1:] - 1).service_level < 0.85)
    assert list(grid.status[2]) == [0, 0, Status.APPROXIMATE]
    assert not grid.servers[0].any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda q: bdq.staff(**q, scv=[1, 2], patience=3, max_mean_wait=1), "general service .* abandonment.* index 1"),
        (lambda q: bdq.staff(**q, scv=2, waiting_room=3, max_mean_wait=1), "finite waiting_room"),
        (lambda q: bdq.staff(**q, scv=2, fractional=True, max_mean_wait=1), "whole servers"),
        (lambda q: bdq.wait_percentile(0.9, **q, servers=3, scv=0, patience=3), "abandonment"),
        (lambda q: bdq.wait_percentile(90, **q, servers=3), "p must be"),
        (lambda q: bdq.mgc(**q, servers=2.5, scv=0), "whole servers"),
        (lambda q: bdq.mgc(**q, servers=3, scv=0.3, method="exact"), "scv >= 0.5"),
        (lambda q: bdq.mgc(**q, servers=5000, scv=2, method="exact"), "limited to 500"),
    ],
)
def test_what_no_model_covers_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call({"arrival_rate": 1, "service_time": 1})


@pytest.mark.parametrize("scv", [1e3, 1e6, 1e8, 1e12])
def test_the_exact_bound_holds_at_a_huge_scv(scv):
    load = np.array([0.05, 0.6, 0.99, 0.99999])
    found = bdq.mgc(arrival_rate=load, service_time=1, servers=1, scv=scv, method="exact")
    assert np.all(abs(found.mean_wait / (load * (1 + scv) / (2 * (1 - load))) - 1) <= found.error_bound)
    assert np.all(found.status[found.error_bound > 2e-8] == bdq.Status.IMPRECISE)


def test_the_exact_bound_holds_when_one_phase_is_very_short():
    queue = {"arrival_rate": 0.99, "service_time": 1, "servers": 1}
    found = bdq.mgc(**queue, scv=1 - 1e-12, answer_within=100, method="exact")
    assert abs(found.virtual_wait_tail - 0.99 * np.exp(-1)) <= found.error_bound
    with pytest.warns(UserWarning, match="rounding may move"):
        bdq.wait_percentile(0.9, **queue, scv=1 - 1e-12, method="exact")
