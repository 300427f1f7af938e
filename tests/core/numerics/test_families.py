"""The functions of ν against exact values, SciPy and the paper's formulas."""

from math import comb, fsum, log1p

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import digamma, gamma, gammaln

from cfst_mixed.core.numerics.families import (
    NORMAL_DF,
    centring,
    draw_mixing,
    log_t_constant,
    variance,
)


@pytest.mark.parametrize("df", [1.0001, 2.3, 10, 79.9, 80.1, 300])
@pytest.mark.parametrize("n", [-1, 1, 5, 200])
def test_t_constant_matches_its_definition(df, n):
    value, slope = log_t_constant(df, n)
    x, h = df / 2, n / 2
    expected = gammaln(x + h) - gammaln(x) - h * np.log(x)
    assert value == pytest.approx(expected, rel=1e-11, abs=1e-12)
    assert slope == pytest.approx((digamma(x + h) - digamma(x) - h / x) / 2, rel=1e-9)


@pytest.mark.parametrize("df", [50, 1e3, 1e6, 1e12, NORMAL_DF])
def test_t_constant_stays_accurate_as_it_vanishes(df):
    # For an even n the ratio of gamma functions is a finite product.
    value, slope = log_t_constant(df, 6)
    assert value == pytest.approx(fsum(log1p(k / df) for k in (2, 4)), abs=1e-13)
    if df <= 1e6:
        expected = -fsum(k / (df * (df + k)) for k in (2, 4))
        assert slope == pytest.approx(expected, rel=1e-8, abs=0)


def test_t_constant_broadcasts():
    df, n = np.array([[3.0], [90.0]]), np.array([1.0, 2.0, 7.0])
    expected = gammaln((df + n) / 2) - gammaln(df / 2) - n / 2 * np.log(df / 2)
    assert_allclose(log_t_constant(df, n)[0], expected, atol=1e-12)


def test_centring_has_the_published_and_limiting_values():
    assert centring(5)[0] == pytest.approx(-0.949, abs=5e-4)
    assert centring(10)[0] == pytest.approx(-0.865, abs=5e-4)
    assert centring(NORMAL_DF)[0] == pytest.approx(-np.sqrt(2 / np.pi), rel=1e-15)


@pytest.mark.parametrize("k", [1, 2, 20, 500])
def test_centring_is_exact_at_even_df(k):
    expected = -np.sqrt(2 * k) * (comb(2 * k - 2, k - 1) / 4 ** (k - 1))
    assert centring(2 * k)[0] == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("df", [1.2, 4.0, 150.0])
def test_centring_slope_matches_finite_differences(df):
    h = 1e-5 * df
    expected = (centring(df + h)[0] - centring(df - h)[0]) / (2 * h)
    assert centring(df)[1] == pytest.approx(expected, rel=1e-6)


SCALE = np.array([[0.5, -0.2], [-0.2, 0.5]])
SHAPE = np.array([[0.6, 1.5, 0.2], [-1.0, 3.0, 0.4]])


@pytest.mark.parametrize("df", [2.5, 5, 60])
def test_variance_is_the_papers(df):
    kappa = np.sqrt(df / 2) * gamma((df - 1) / 2) / gamma(df / 2)
    a = 2 / np.pi * (df / (df - 2) - kappa**2)
    sigma = SCALE + SHAPE @ SHAPE.T
    expected = df / (df - 2) * (sigma - 2 / np.pi * SHAPE @ SHAPE.T)
    expected += a * SHAPE @ np.ones((3, 3)) @ SHAPE.T
    assert_allclose(variance(SCALE, SHAPE, df), expected, rtol=1e-12)


def test_variance_at_the_ends():
    normal = SCALE + stats.halfnorm.var() * SHAPE @ SHAPE.T
    assert_allclose(variance(SCALE, SHAPE, np.inf), normal, rtol=1e-14)
    assert_allclose(variance(SCALE, SHAPE[:, :0], 6), 1.5 * SCALE)
    assert np.isnan(variance(SCALE, SHAPE, 2)).all()


def test_mixing_draws():
    rng = np.random.default_rng(0)
    u = draw_mixing(3.5, 20_000, rng) ** -2
    assert stats.kstest(3.5 * u, stats.chi2(3.5).cdf).pvalue > 0.01
    assert draw_mixing(np.inf, 3, rng).tolist() == [1, 1, 1]
