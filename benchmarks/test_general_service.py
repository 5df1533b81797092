"""M/D/c percentiles against a dense solve, and the exact two-phase method against phph."""

import numpy as np
import pytest
from scipy import linalg, optimize, special, stats

import bdq

RNG = np.random.default_rng(0)
SERVERS = RNG.integers(1, 201, 10_000)
LOAD = SERVERS * RNG.uniform(0.5, 0.98, len(SERVERS))
SAMPLE = 100


def dense_percentile(c, load, p):
    """The balance equations closed by the geometric tail, then Franx's sum and `brentq`."""
    tau = np.exp(optimize.brentq(lambda g: special.exprel(g) - c / load, 1e-12, 50))
    last = c + int(12 * np.sqrt(c)) + 40
    n = np.arange(last + c + 1)
    flows = linalg.toeplitz(stats.poisson.pmf(n[: last + 1], load), np.zeros(last + 1))[:, np.maximum(n - c, 0)]
    system = np.column_stack([flows[:, :last], flows[:, last:] @ tau ** -np.arange(c + 1.0)]) - np.eye(last + 1)
    system[0] = np.append(np.ones(last), tau / (tau - 1))
    states = linalg.solve(system, np.eye(last + 1)[0])
    at_least = np.cumsum(states[::-1])[::-1] + states[-1] / (tau - 1)

    def tail(x):
        needed = (int(x) + 2) * c - n
        enough = at_least[np.clip(needed, 0, last)] * tau ** -np.maximum(needed - last, 0.0)
        return stats.poisson.pmf(n, load * (1 - x % 1)) @ np.where(needed > c, enough, 1)

    left = (1 - p) * tail(0)
    return optimize.brentq(lambda x: tail(x) - left, 0, 1 + 5 / (c - load))


def percentiles(**how):
    return bdq.wait_percentile(0.9, arrival_rate=LOAD, service_time=1, servers=SERVERS, scv=0, conditional=True, **how)


def test_dense(measure):
    def call():
        return [dense_percentile(c, load, 0.9) for c, load in zip(SERVERS[:SAMPLE], LOAD, strict=False)]

    likely = bdq.erlang_c(SERVERS, LOAD)[:SAMPLE] > 1e-4  # a dense solve has absolute accuracy only
    found = np.array(measure("dense solve and brentq", call, SAMPLE, rounds=3))
    np.testing.assert_allclose(found[likely], percentiles()[:SAMPLE][likely], rtol=1e-7)


@pytest.mark.parametrize(("dtype", "floor"), [("float64", 50), ("float32", None)])
def test_percentiles(measure, dtype, floor):
    against = [("dense solve and brentq", floor)]
    assert np.all(
        measure(f"M/D/c percentile, {dtype}", lambda: percentiles(dtype=dtype), len(LOAD), against=against) > 0
    )


def exact(servers):
    load = 0.8 * servers * (1 + RNG.uniform(0, 1e-12))  # so that no answer is remembered
    return bdq.mgc(arrival_rate=load, service_time=1, servers=servers, scv=0.5, method="exact").mean_wait


@pytest.mark.parametrize("servers", [10, 25])
def test_phph(measure, monkeypatch, servers):
    import phph

    class Column(list):
        def __getitem__(self, index):
            return super().__getitem__(index[0] if isinstance(index, tuple) else index)

    def start(queue, *arguments, original=phph.Queue.Queue.__init__):
        """phph 0.1 uses 1×1 matrices as numbers, which NumPy 2.4 refuses."""
        original(queue, *arguments)
        for name in "arrivalExitRates", "serviceExitRates":
            setattr(queue, name, Column(np.ravel(getattr(queue, name))))

    monkeypatch.setattr(phph.Queue.Queue, "__init__", start)
    monkeypatch.setattr(phph.model, "_model__storeAllProbPhasei", lambda _: None)  # likewise; the mean does not need it

    def call():
        arrivals = np.matrix([[1.0]]), np.matrix([[-0.8 * servers]])
        return phph.model(*arrivals, np.matrix([[1.0, 0]]), np.matrix([[-2.0, 2], [0, -2]]), servers).meanWaitingTime()

    assert measure(f"phph, {servers} servers", call, rounds=1) == pytest.approx(exact(servers), rel=1e-5)


@pytest.mark.parametrize("servers", [10, 25, 100])
def test_exact(measure, servers):
    assert (
        measure(f"mgc exact, {servers} servers", lambda: exact(servers), against=[(f"phph, {servers} servers", None)])
        > 0
    )
