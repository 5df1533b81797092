"""Burak's day through `bdq.transient` at tol=1e-4, against full-vector uniformization in C at its default."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import bdq
import bdq_kernels
from benchmarks import baselines

FLOORS = {(100, 500): None, (300, 1200): 1.5, (1000, 3000): 4, (3000, 6000): 8}
BATCH_FLOORS = {(10, 50): (2, 0.3), (30, 100): (2, 0.5), (100, 500): (4, 1.2)}  # the distribution, and all the shares


def day(servers, room, rates=None, **how):
    rates = baselines.burak_day(servers) if rates is None else rates
    return bdq.transient(arrival_rate=rates, service_time=5, servers=servers, interval=5, waiting_room=room, **how)


def by_scipy(servers, room):
    n = np.arange(servers + room + 1)
    p, death = 1.0 * (n == 0), np.minimum(n, servers) * baselines.SERVICE_RATE
    for rate in baselines.burak_day(servers):
        birth = np.where(n < n[-1], rate, 0)
        p = expm_multiply(sparse.diags([birth[:-1], -birth - death, death[1:]], [-1, 0, 1], format="csr") * 5, p)
    return p @ n


@pytest.mark.parametrize(("servers", "room"), BATCH_FLOORS | FLOORS)
def test_c(measure, servers, room):
    rates, rounds = baselines.burak_day(servers), 2 if servers > 300 else 10
    p = measure(
        f"c_uniformize {servers}+{room}", lambda: baselines.c_uniformize(rates, servers, servers + room), 1, rounds
    )
    assert p[-1].sum() == pytest.approx(1, abs=3e-3)


@pytest.mark.parametrize(("servers", "room"), FLOORS)
def test_auto(measure, servers, room):
    against = [(f"c_uniformize {servers}+{room}", FLOORS[servers, room]), (f"expm_multiply {servers}+{room}", None)]
    result = measure(f"transient {servers}+{room}", lambda: day(servers, room, tol=1e-4), against=against)
    assert result.error_bound[-1] <= 1e-4


def test_uniformization(measure):
    def call():
        return day(3000, 6000, tol=1e-4, method="uniformization")

    result = measure("transient 3000+6000, uniformization", call, rounds=2, against=[("c_uniformize 3000+6000", 1)])
    assert result.error_bound[-1] <= 1e-4


def many_days(servers, room, shares):
    rates = baselines.burak_day(servers) * np.linspace(0.98, 1.02, 256)[:, None]
    model = {
        "arrival_rate": rates,
        "service_time": 5,
        "servers": servers,
        "interval": 5,
        "waiting_room": room,
        "tol": 1e-4,
    }
    if shares:
        model |= {"servers": np.ceil(5 * rates + 0.7 * np.sqrt(5 * rates)), "patience": 2, "answer_within": 1 / 3}
    return model


@pytest.mark.parametrize("shares", [False, True])
@pytest.mark.parametrize(("servers", "room"), BATCH_FLOORS)
def test_256_days(measure, servers, room, shares):
    model, name = many_days(servers, room, shares), f"256 days of {servers}+{room}{', all shares' * shares}"
    against = [(f"c_uniformize {servers}+{room}", BATCH_FLOORS[servers, room][shares])]
    result = measure(name, lambda: bdq.transient(**model), 256, 3 if servers == 100 else 10, against)
    assert not result.status.any()
    if not shares:
        exact = baselines.c_uniformize(model["arrival_rate"][-1], servers, servers + room, eps=1e-10)
        assert result.mean_in_system[-1] == pytest.approx(exact @ np.arange(servers + room + 1), rel=1e-4)


@pytest.mark.parametrize(("servers", "room"), BATCH_FLOORS)
def test_256_days_under_jit(measure, servers, room):
    model = many_days(servers, room, shares=False)
    rates, against = model.pop("arrival_rate"), [(f"c_uniformize {servers}+{room}", None)]
    with jax.enable_x64():
        solve = jax.jit(lambda rates: bdq_kernels.transient(arrival_rate=rates, **model))
        result = measure(
            f"256 days of {servers}+{room}, jitted", lambda: jax.block_until_ready(solve(rates)), 256, 3, against
        )
    assert not result.status.any()


@pytest.mark.parametrize(("servers", "room"), FLOORS)
def test_float32(measure, note, servers, room):
    def call():
        return day(servers, room, tol=1e-4, dtype="float32", keep_distribution=True)

    against = [(f"c_uniformize {servers}+{room}", None)]
    result = measure(f"transient {servers}+{room}, float32", call, rounds=3, against=against)
    error = abs(result.distribution - day(servers, room, tol=1e-8, keep_distribution=True).distribution).sum(-1).max()
    note(f"float32 {servers}+{room}: L1 error {error:.1e}, bound {result.error_bound[-1]:.1e}")
    assert error <= result.error_bound[-1]


@pytest.mark.parametrize(("servers", "room"), list(FLOORS)[:2])
def test_expm_multiply(measure, servers, room):
    mean = measure(f"expm_multiply {servers}+{room}", lambda: by_scipy(servers, room), rounds=1)
    assert mean == pytest.approx(day(servers, room).mean_in_system[-1], rel=1e-5)


def test_memory_of_30_000_servers(measure, note):
    script = """
import re, bdq
from benchmarks.baselines import burak_day
day = bdq.transient(arrival_rate=burak_day(30_000), service_time=5, servers=30_000, interval=5, tol=1e-4)
assert not day.status.any()
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    peak = measure(
        "30,000 servers, in a new process", lambda: subprocess.check_output([sys.executable, "-c", script]), 1, 1
    )
    note(f"a 30,000-server day peaks at {int(peak) / 1e3:.0f} MB")
    assert int(peak) < 1e6
