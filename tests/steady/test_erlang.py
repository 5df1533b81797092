"""The numerical steps of the proofs in docs/accuracy.md."""

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from bdq_kernels._numerics import special
from bdq_kernels._steady import erlang_a, gamma

ROUNDOFF = (2.0**-24, 2.0**-53)


def test_temmes_variable_is_analytic_within_3_1():
    """Rouché's condition |e^v − 1 − v| > 3.1² / 2 on |v| = 6, less the most it can dip between grid points."""
    v = 6 * np.exp(2j * np.pi * np.arange(200_001) / 200_000)
    image = np.exp(v) - 1 - v
    assert abs(image).min() - (np.exp(6) + 1) * abs(v[1] - v[0]) > 3.1**2 / 2
    assert np.ptp(np.unwrap(np.angle(image))[[0, -1]]) == pytest.approx(4 * np.pi)  # only the double zero at 0


@pytest.mark.parametrize("double", [0, 1])
@pytest.mark.parametrize(
    ("n", "power", "roundings"), [(10, 0, 32), (10, 2, 256), (erlang_a.LARGE, 0, 1), (erlang_a.LARGE, 2, 2)]
)
def test_the_expansion_leaves_few_roundings_at_its_worst(double, n, power, roundings):
    degree = gamma.EXPANSION_DEGREE[double]
    exact = np.abs(np.array(gamma.temme_coefficients(130), float))
    k = np.arange(2000)
    # |f_k| 2.9^k, exactly and then by Cauchy's estimate
    sizes = np.append(exact * 2.9 ** k[:131], 6 * (k[131:] + 1) / 3.1 * (2.9 / 3.1) ** k[131:])
    step = 0.01
    x = np.arange(step, 400, step)  # upper ends: the integrand rises and the density falls
    zeta = np.sqrt(1 + 2 * x / n)
    near = np.polyval(np.where(k > degree, sizes, 0)[::-1], np.minimum(zeta / 2.9, 1))
    far = 1 + zeta + np.polyval(exact[degree::-1], zeta)
    remainder = np.sum(np.where(zeta <= 2.9, near, far) * zeta ** (power - 1) * np.exp(step - x) * step)
    assert remainder < roundings * ROUNDOFF[double]
    assert all(ratio - 1 - np.log(ratio) < 0.5 for ratio in gamma.CENTRAL)


@pytest.mark.parametrize("double", [0, 1])
def test_the_series_leaves_less_than_one_rounding_at_its_worst(double):
    terms, servers = gamma.SERIES_TERMS[double], special.ASYMPTOTIC
    left = np.cumprod((servers + 1) / (servers + np.arange(1, 200)))[terms:].sum()
    assert max(left, gamma.CENTRAL[0] ** terms) < ROUNDOFF[double]


@pytest.mark.parametrize(("dtype", "roundoff"), [(jnp.float32, ROUNDOFF[0]), (jnp.float64, ROUNDOFF[1])])
@mp.workdps(40)
def test_the_special_functions_err_by_a_few_roundings(x64, dtype, roundoff):
    x = jnp.asarray(np.geomspace(1e-6, 1e6, 400), dtype)
    for function, exact in (special.erfcx, lambda z: mp.exp(z * z) * mp.erfc(z)), (special.log, mp.log):
        truth = np.array([exact(mp.mpf(float(z))) for z in x], float)
        np.testing.assert_allclose(np.asarray(function(x), float), truth, rtol=16 * roundoff)
