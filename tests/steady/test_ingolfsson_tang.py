"""The figures and tables of Ingolfsson and Tang, to the printed digits."""

import math

import numpy as np
import pytest
from scipy import stats

import bdq
from bdq import reference

SIZES = [10, 100, 1_000, 10_000, 100_000, 1_000_000]
LOADS = {
    "s": lambda s: s,
    "s-1": lambda s: s - 1,
    "s-root": lambda s: s - math.sqrt(s),
    "s+root": lambda s: s + math.sqrt(s),
    "0.99s": lambda s: 0.99 * s,
}
TABLE_2 = {
    "s": "10 0.2146 | 41 0.0757 | 146 0.0248 | 490 0.0079 | 1628 0.0025 | 5369 0.00080",
    "s-root": "10 0.0724 | 50 0.0270 | 178 0.0089 | 597 0.0029 | 1971 0.00091 | 6455 0.00029",
}
TABLES_3_TO_5 = {  # l, u and C by Figure 3; l and C by Figure 4
    "s-1": "10 92 0.6687 10 0.6687 | 43 979 0.8828 33 0.8828 | 139 9882 0.9612 96 0.9613 | 444 98978 0.9876 269 0.9876"
    "| 1406 990190 0.9960 725 0.9961 | 4449 9903067 0.9987 1840 0.9988",
    "s-root": "10 24 0.1978 10 0.1979 | 50 89 0.2169 43 0.2170 | 168 293 0.2215 145 0.2215 | 541 940 0.2228 468 0.2228"
    "| 1722 2984 0.2232 1487 0.2232 | 5457 9447 0.2233 4711 0.2233",
    "0.99s": "10 983 0.9637 8 0.9638 | 43 979 0.8828 33 0.8828 | 147 969 0.6591 121 0.6591 | 541 940 0.2228 468 0.2228"
    "| 2675 916 0.0008 2173 0.0008 | 20839 916 0.0000 13714 0.0000",
}
TABLES_6_TO_9 = {  # Table 6 prints 0.0149 for 0.01495
    ("s", 0.01): "10 20 0.6093 | 39 60 0.5637 | 129 189 0.4856 | 423 604 0.2820 | 1521 2160 0.01495"
    "| 8302 11768 9.412e-13",
    ("s", 0): "10 20 0.6196 | 39 60 0.5967 | 128 187 0.5893 | 411 587 0.5869 | 1306 1852 0.5861 | 4135 5854 0.5859",
    ("s+root", 0.01): "9 29 0.9221 | 29 82 0.9174 | 92 249 0.8910 | 294 781 0.7672 | 999 2552 0.2074"
    "| 6070 12118 7.942e-09",
    ("s+root", 0): "9 29 0.9261 | 29 82 0.9291 | 92 249 0.9305 | 292 777 0.9310 | 923 2446 0.9312 | 2920 7725 0.9312",
}


def rows(tables):
    return [
        (key, servers, row.split())
        for key, table in tables.items()
        for servers, row in zip(SIZES, table.split("|"), strict=True)
    ]


def printed_like(value, text):
    return f"{value:.3e}" if "e" in text else f"{value:.{len(text) - 2}f}"


def test_figure_2_stops_after_eight_steps(backend):
    found = bdq.birth_death(
        lambda n: 3,
        lambda n: n + (n - 4) * (1.0 * (n > 4)),
        lambda n: n == 4,
        f_bound=1,
        center=4,
        rtol=0.01,
        keep_distribution=True,
        backend=backend,
    )
    assert (f"{found.value:.4f}", found.l, found.u, found.status) == ("0.1783", 4, 4, bdq.Status.OK)
    assert found.distribution.shape == (9,)
    assert found.distribution[4] == pytest.approx(found.value)


@pytest.mark.parametrize(("load", "servers", "row"), rows(TABLE_2))
def test_table_2(load, servers, row):
    found = reference.erlang_b(servers, LOADS[load](servers), 1e-4)
    assert found.l <= int(row[0])
    assert printed_like(found.value, row[1]) == row[1]
    assert abs(found.value / bdq.erlang_b(servers, LOADS[load](servers)) - 1) <= found.error_bound + 1e-13


@pytest.mark.parametrize(("load", "servers", "row"), rows(TABLES_3_TO_5))
def test_tables_3_to_5(load, servers, row):
    general = reference.erlang_c_general(servers, LOADS[load](servers), 1e-4)
    geometric = reference.erlang_c_geometric(servers, LOADS[load](servers), 1e-4)
    assert f"{general.l} {general.u} {general.value:.4f} {geometric.l} {geometric.value:.4f}".split() == row
    for found in general, geometric:
        assert abs(found.value / bdq.erlang_c(servers, LOADS[load](servers)) - 1) <= found.error_bound + 1e-13


@pytest.mark.parametrize(("case", "servers", "row"), rows(TABLES_6_TO_9))
def test_tables_6_to_9(case, servers, row):
    load, t = LOADS[case[0]](servers), case[1]
    found = reference.erlang_a_tail(servers, load, 0.5, t, 1e-4)
    assert [str(found.l), str(found.u), printed_like(found.value, row[2])] == row
    exact = bdq.steady_state(arrival_rate=load, service_time=1, servers=servers, patience=2, answer_within=t)
    assert abs(found.value / exact.virtual_wait_tail - 1) <= found.error_bound


def test_the_earlier_algorithms_agree_where_they_work():
    birth, death, poisson = (lambda n: 30), (lambda n: n), stats.poisson.pmf(np.arange(151), 30)
    np.testing.assert_allclose(reference.from_empty_probability(birth, death, 150, math.exp(-30)), poisson, rtol=1e-12)
    np.testing.assert_allclose(reference.from_empty_weight(birth, death, 150), poisson, rtol=1e-12)
    np.testing.assert_allclose(reference.from_center(birth, death, 150, center=30), poisson, rtol=1e-12)


def test_the_earlier_algorithms_fail_where_the_paper_says_and_figure_1_does_not():
    with pytest.raises(FloatingPointError, match="underflow"):
        reference.from_empty_probability(lambda n: 800, lambda n: n, 2000, math.exp(-800))
    with pytest.raises(FloatingPointError, match="overflow"):
        reference.from_empty_weight(lambda n: 714, lambda n: min(n, 715), 715)
    with pytest.raises(FloatingPointError, match="overflow"):
        reference.from_center(lambda n: 5000, lambda n: n, 11_000, center=10_000)
    assert reference.birth_death(lambda n: 5000, lambda n: n, center=10_000).value == pytest.approx(5000, rel=1e-10)
