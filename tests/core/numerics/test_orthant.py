"""t probabilities against stored values, closed forms and finite differences."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from cfst_mixed.core.numerics.families import NORMAL_DF
from cfst_mixed.core.numerics.orthant import orthant, scaled_orthant
from cfst_mixed.core.numerics.quadrature import COARSE
from tests import dense

# dim, df, x1, x2, x3, rho21, rho31, rho32, log P. Dimensions 1 and 2 are from mpmath
# at 40 digits, and dimension 3 from nested quadrature.
STORED = """
1,2.3,-60,,,,,,-9.90090927693127
1,4,-9.5,,,,,,-7.97889904784923
1,7.6,-0.3,,,,,,-0.951635681235146
1,12.62,2.5,,,,,,-0.0136254054437557
1,310.25,-60,,,,,,-396.830738541393
1,5000.5,-9.5,,,,,,-47.8947434385999
1,inf,-0.3,,,,,,-0.962102818168851
1,inf,-60,,,,,,-1805.01356068057
2,2.3,0,0,,0.3,,,-1.20900765122122
2,2.3,0.0001,-2,,0.7,,,-2.59261706565666
2,2.3,-0.563,-1.336,,0.466,,,-2.36488046229719
2,4,-30,4,,0.2,,,-12.8122679769231
2,4,-0.366,1.081,,-0.056,,,-1.22039401183864
2,7.6,-8,-6,,0.5,,,-11.5897992293163
2,7.6,-5.656,2.043,,-0.551,,,-9.61103206701336
2,12.62,1.2,-1.2001,,-0.4,,,-2.45165372935437
2,12.62,6,7,,-0.3,,,-3.06503305244214e-05
2,12.62,-2.011,-4.316,,0.563,,,-8.07439116633614
2,45.5,0.5,0.6,,-0.999999,,,-0.880643280790258
2,45.5,-3.436,3.364,,0.912,,,-7.36106710263482
2,310.25,-3,-2,,-0.95,,,-99.6721986462954
2,310.25,-0.642,0.449,,0.107,,,-1.67257819674823
2,5000.5,-0.7,-0.7001,,0.9999,,,-1.42627251157657
2,5000.5,-1.5,0.4,,0.99999999,,,-2.70547202590117
2,inf,0,0,,0.3,,,-1.20900765122122
2,inf,0.0001,-2,,0.7,,,-3.79596965794757
2,inf,-0.61,-0.905,,0.324,,,-2.51746101451549
3,4,-0.596,0.145,-1.018,-0.837,0.569,-0.106,-3.64133634511539
3,4,0.812,2.122,0.351,-0.22,0.388,-0.898,-0.709435732630511
3,7.6,-1.314,-1.025,-0.075,0.2,0.015,-0.862,-6.42020544898282
3,7.6,0.265,-1.995,-0.735,0.517,-0.513,-0.888,-11.4802434954099
3,45.5,-0.891,1.433,-1.008,-0.402,-0.291,-0.08,-4.62539080254895
3,45.5,-0.152,-0.674,-0.318,0.021,-0.571,0.758,-2.70627590994874
3,inf,-0.185,1.325,1.661,0.344,-0.061,0.126,-0.949660979184089
3,inf,-0.13,0.018,-2.966,-0.588,0.379,-0.145,-7.93434367292415
"""


def evaluate(x, corr, m, **options):
    arrays = np.array(x, float), np.array(corr, float), np.array(min(m, NORMAL_DF))
    result = orthant(*(a[..., None] for a in arrays), **options)
    return type(result)(*(a[..., 0] for a in result))


def draw_corr(r, rng, extra=3):
    root = rng.standard_normal((r, r + extra))
    root /= np.linalg.norm(root, axis=1)[:, None]
    return root @ root.T


def check_table(lines):
    table = np.genfromtxt(lines, delimiter=",")
    for r in (1, 2, 3):
        _, df, *x, a, b, c, expected = table[table[:, 0] == r].T
        one = np.ones(len(df))
        corr = np.array([[one, a, b], [a, one, c], [b, c, one]])[:r, :r]
        assert len(df) > 0
        result = orthant(np.array(x[:r]), corr, np.minimum(df, NORMAL_DF))
        assert_allclose(result.logp, expected, rtol=0, atol=1e-8)


def test_stored_values():
    check_table(STORED.split())


def test_whole_reference_file(shared):
    check_table((shared / "reference" / "t_logcdf.csv").read_text().split()[1:])


@pytest.mark.parametrize("r", [1, 2, 3])
@pytest.mark.parametrize("m", [2.1, 9.5, np.inf])
def test_random_cases_match_the_dense_reference(r, m):
    rng = np.random.default_rng(r)
    for size in (0.01, 1, 3, 10):
        x, corr = size * rng.standard_normal(r), draw_corr(r, rng, extra=1)
        expected = dense.t_logcdf(x, corr, m)
        assert evaluate(x, corr, m).logp == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("r", [1, 2, 3])
@pytest.mark.parametrize("m", [2.5, np.inf])
def test_at_the_origin_is_the_arcsine_formula(r, m):
    corr = draw_corr(r, np.random.default_rng(0))
    angles = np.arcsin(corr[np.tril_indices(r, -1)]).sum()
    expected = np.log((1 + 2 * angles / np.pi) / 2**r)
    assert evaluate(np.zeros(r), corr, m).logp == pytest.approx(expected, abs=1e-9)


def one_factor(x, loadings, m):
    """Given the common factor and the mixing variable, the parts are independent."""
    z = np.linspace(-12, 12, 481)
    stretch, weights = np.ones(1), np.ones(1)
    if np.isfinite(m):
        u = np.exp(np.arange(-22, 4, 0.1))
        stretch, weights = u**0.5, 0.1 * u * stats.gamma.pdf(u, m / 2, scale=2 / m)
    limits = x * stretch[:, None, None] - loadings * z[:, None]
    inner = special.ndtr(limits / np.sqrt(1 - loadings**2)).prod(axis=-1)
    return np.log(weights @ inner @ stats.norm.pdf(z) * 0.05)


@pytest.mark.parametrize("m", [3.0, 11.5, np.inf])
@pytest.mark.parametrize(
    "x",
    [[-0.4, 1.1, 0.3, -1.5], [0.5, 2, 1, 0.1], [-3, -2, -4, -2.5], [0, 0, 0, 0]],
    ids=["mixed", "positive", "tail", "origin"],
)
def test_four_dimensions_match_a_one_factor_integral(x, m):
    loadings = np.array([0.8, -0.5, 0.3, 0.7])
    corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    expected = one_factor(np.array(x), loadings, m)
    assert evaluate(x, corr, m).logp == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("r", [1, 2, 3, 4])
@pytest.mark.parametrize("m", [3.3, 25.0, np.inf])
@pytest.mark.parametrize("signs", [[1, 1, 1, 1], [-1, 1, -1, 1], [-3, -3, -3, -3]])
def test_derivatives_match_finite_differences(r, m, signs):
    rng = np.random.default_rng(r)
    x, corr = rng.uniform(0.2, 1.5, r) * signs[:r], draw_corr(r, rng, extra=6)
    result, h = evaluate(x, corr, m), 1e-5

    def slope(dx=0.0, dcorr=0.0, dm=0.0):
        up, down = (evaluate(x + s * dx, corr + s * dcorr, m + s * dm) for s in (h, -h))
        return pytest.approx((up.logp - down.logp) / (2 * h), rel=1e-6, abs=1e-7)

    for j in range(r):
        assert result.d_limits[j] == slope(dx=np.eye(r)[j])
        assert result.d_corr[j, j] == 0
    for i, j in combinations(range(r), 2):
        move = np.zeros((r, r))
        move[i, j] = move[j, i] = 1
        assert result.d_corr[i, j] == result.d_corr[j, i] == slope(dcorr=move)
    assert result.d_df == slope(dm=1.0)


@pytest.mark.parametrize("r", [1, 2, 3, 4])
def test_a_large_batch_equals_its_members(r):
    rng = np.random.default_rng(1)
    n = 1500 if r < 4 else 40  # more than one cache-sized piece
    x, m = 2 * rng.standard_normal((r, n)), rng.uniform(2, 30, n)
    corr = np.stack([draw_corr(r, rng) for _ in range(n)], axis=-1)
    batch = orthant(x, corr, m)
    for i in (0, n // 2, n - 1):
        single = evaluate(x[:, i], corr[..., i], m[i])
        for many, one in zip(batch, single, strict=True):
            assert_allclose(many[..., i], one, rtol=1e-10, atol=1e-13)


def test_no_dimensions_have_probability_one():
    result = orthant(np.zeros((0, 3)), np.zeros((0, 0, 3)), np.full(3, 5.0))
    assert result.logp.tolist() == result.d_df.tolist() == [0, 0, 0]


@pytest.mark.parametrize("r", [1, 2, 3])
def test_the_coarse_rule_is_good_enough_to_rank_starts(r):
    rng = np.random.default_rng(2)
    x, corr = rng.standard_normal(r), draw_corr(r, rng)
    expected = dense.t_logcdf(x, corr, 8)
    assert evaluate(x, corr, 8, rule=COARSE).logp == pytest.approx(expected, abs=1e-3)


def test_any_scale_matrix_and_trailing_axes():
    limits = np.random.default_rng(3).standard_normal((2, 3, 4))
    scale, m = np.array([[4, -1], [-1, 0.64]]), np.array([3.0, 4.0, 5.0, 6.0])
    result, sd = scaled_orthant(limits, scale[:, :, None, None], m)
    assert_allclose(sd.ravel(), [2, 0.8])
    assert result.d_corr.shape == (2, 2, 3, 4)
    for i, j in np.ndindex(3, 4):
        expected = dense.t_logcdf(limits[:, i, j], scale, m[j])
        assert result.logp[i, j] == pytest.approx(expected, abs=1e-9)
