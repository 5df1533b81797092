import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import bdq


@pytest.mark.parametrize("rtol", [1e-2, 1e-10])
def test_balking_gives_poisson_moments_within_the_bound(backend, rtol):
    """Joining with probability 1 / (n + 1) makes one server's queue Poisson."""
    rate = np.array([0.3, 4.0, 250.0])
    rates = (lambda n, rate: rate / (n + 1)), (lambda n, rate: 1)
    for f, f_bound, exact in [
        (None, None, rate),
        (lambda n, rate: n * n, (0, 0, 1), rate + rate**2),
        (lambda n, rate: n > 2, 1, stats.poisson.sf(2, rate)),
    ]:
        found = bdq.birth_death(*rates, f, f_bound=f_bound, parameters={"rate": rate}, rtol=rtol, backend=backend)
        assert np.all(abs(found.value / exact - 1) <= found.error_bound)
        assert np.all(found.error_bound < 1.05 * rtol)


def test_the_quadratic_bound_holds_on_a_geometric_tail(backend):
    found = bdq.birth_death(lambda n: 0.9, lambda n: 1, lambda n: n * n, f_bound=(0, 0, 1), rtol=0.05, backend=backend)
    assert 0.5 * found.error_bound < 1 - found.value / (0.9 * 1.9 / 0.01) <= found.error_bound


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_engset_distribution_is_a_truncated_binomial(backend, dtype):
    sources = np.array([[12], [40]])
    found = bdq.birth_death(
        lambda n, sources: 0.3 * (sources - n),
        lambda n, sources: n,
        parameters={"sources": sources},
        center=5,
        max_state=8,
        keep_distribution=True,
        backend=backend,
        dtype=dtype,
    )
    weights = special.comb(sources[..., None], np.arange(9)) * 0.3 ** np.arange(9)
    exact = weights / weights.sum(-1, keepdims=True)
    np.testing.assert_allclose(found.distribution, exact, rtol=1e-6)
    assert np.all(abs(found.value / (exact @ np.arange(9)) - 1) <= found.error_bound)


def test_a_users_bound_finds_a_second_peak(backend):
    def birth(n):
        return 0.01 + 99.99 * (1.0 * (n >= 10)) * (1.0 * (n < 25))

    weights = np.cumprod([1] + [birth(n) for n in range(80)])
    exact = weights @ np.arange(81) / weights.sum()
    told = bdq.birth_death(birth, lambda n: 1, up_ratio=lambda n: 0.01 + 100.0 * (n < 25), backend=backend)
    assert told.value == pytest.approx(exact, rel=1e-10)


def test_no_steady_state_is_not_converged(backend):
    found = bdq.birth_death(lambda n: 2, lambda n: 1, max_steps=1000, backend=backend)
    assert (found.status, found.error_bound) == (bdq.Status.NOT_CONVERGED, np.inf)


def test_bad_rates_and_bounds_are_refused(backend):
    rates = (lambda n, x: x), (lambda n, x: n)
    with pytest.raises(ValueError, match="index 1 is invalid"):
        bdq.birth_death(*rates, parameters={"x": [1, -1]}, backend=backend)
    marked = bdq.birth_death(*rates, parameters={"x": [1, -1]}, on_invalid="nan", backend=backend)
    assert list(marked.status) == [bdq.Status.OK, bdq.Status.INVALID]
    with pytest.raises(ValueError, match="f_bound"):
        bdq.birth_death(*rates, lambda n, x: n, f_bound=1, parameters={"x": 5}, backend=backend)


def test_python_conditionals_get_advice():
    with pytest.raises(TypeError, match=r"jnp\.minimum"):
        bdq.birth_death(lambda n: 1, lambda n: min(n, 2))
    assert bdq.birth_death(lambda n: 1, lambda n: jnp.minimum(n, 2)).value == pytest.approx(4 / 3)


@pytest.mark.slow
def test_a_changed_value_in_the_rates_is_seen_and_an_unchanged_one_compiles_nothing(compilations):
    rate, table = [1.0], np.ones(3000)

    def birth(n):
        return rate[0] * jnp.asarray(table)[1500 + 0 * n.astype(int)]

    def death(n):
        return n

    def means():
        return bdq.birth_death(birth, death).value, bdq.transient_birth_death(birth, death, interval=40).mean_in_system[
            0
        ]

    assert means() == pytest.approx((1, 1), rel=1e-5)
    rate[0] = 5.0
    assert means() == pytest.approx((5, 5), rel=1e-5)
    table[1500] = 2
    assert means() == pytest.approx((10, 10), rel=1e-5)
    compilations.clear()
    assert bdq.birth_death(lambda n: birth(n), lambda n: n).value == pytest.approx(10)
    assert not compilations


def test_a_kept_kernel_does_not_read_the_array_that_it_was_compiled_with():
    def mean(table):
        return bdq.birth_death(lambda n: jnp.asarray(table)[1500 + 0 * n.astype(int)], lambda n: n).value

    first, second = np.full(3000, 3.0), np.full(3000, 3.0)
    assert mean(first) == pytest.approx(3)
    first[:] = 7
    assert mean(second) == pytest.approx(3)
