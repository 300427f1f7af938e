"""cfusn and cfust against SciPy, the dense reference and their definition."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from cfst_mixed.distributions import cfusn, cfust
from tests import dense

LOC = np.array([1.0, -2.0])
SCALE = np.array([[0.5, -0.2], [-0.2, 0.5]])
SHAPE = np.array([[0.6, 1.5, -0.7, 0.2], [-1.0, 3.0, 0.4, 0.9]])
LINE = np.array([0.8, -0.3])  # a root of a singular scale
DEGREES = [3.5, np.inf]


def spherical(z, df):
    """Return the log density of a standard t vector."""
    return stats.multivariate_t(np.zeros(np.shape(z)[-1]), df=df).logpdf(z)


def real_line():
    x, log_weights = dense._beyond(0.0, 1.0, 1 / 20)
    x, log_weights = x[x < 1e9], log_weights[x < 1e9]
    return np.r_[-x, x], np.exp(np.r_[log_weights, log_weights])


@given(
    st.integers(1, 4),
    st.integers(0, 3),
    st.sampled_from([1.2, 4.0, 33.3, np.inf]),
    st.integers(0, 10_000),
)
def test_density_matches_the_dense_reference(dim, r, df, seed):
    rng = np.random.default_rng(seed)
    root, shape = rng.normal(size=(dim, dim + 1)), rng.normal(size=(dim, r))
    loc, x = 2 * rng.normal(size=(2, dim))
    scale, eye = root @ root.T, np.eye(dim)
    beta = loc - dense.centring(df) * shape.sum(axis=1)
    params = {"beta": beta, "sigma2": 1, "D": 0 * eye, "Delta": shape, "nu": df}
    expected = dense.loglike(dense.Group(x, eye, eye, scale), params)
    assert cfust(loc, scale, shape, df).logpdf(x) == pytest.approx(expected, abs=1e-8)


def test_one_dimension_is_scipys_skew_normal():
    law, peer = cfusn(1, 9, -4), stats.skewnorm(-4 / 3, 1, 5)
    x = np.linspace(-30, 30, 13)
    assert_allclose(law.logpdf(x), peer.logpdf(x), rtol=1e-10)
    assert_allclose(law.pdf(x), peer.pdf(x), rtol=1e-9)
    assert_allclose([law.mean()[0], law.cov()[0, 0]], peer.stats())
    assert stats.kstest(law.rvs(5000, 0), peer.cdf).pvalue > 0.01


@pytest.mark.parametrize("df", [0.5, *DEGREES])
@pytest.mark.parametrize("r", [0, 1, 4])
def test_no_skewness_is_scipys_t(df, r):
    x = 3 * np.random.default_rng(0).normal(size=(5, 2))
    expected = stats.multivariate_t(LOC, SCALE, df).logpdf(x)
    assert_allclose(cfust(LOC, SCALE, np.zeros((2, r)), df).logpdf(x), expected, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("df", DEGREES)
@pytest.mark.parametrize(
    ("scale", "r"), [(0.5, 1), (0.5, 2), (0.5, 4), (0, 1), (0, 2), (0, 3), (0, 4)]
)
def test_the_density_integrates_to_the_moments(scale, r, df):
    law = cfust(0, scale, SHAPE[:1, :r], df)
    x, weights = real_line()
    mass = weights * law.pdf(x)
    mean = mass @ x
    found = [mass.sum(), mean, mass @ (x - mean) ** 2]
    assert_allclose(found, [1, law.mean()[0], law.cov()[0, 0]], rtol=1e-7)


@pytest.mark.parametrize("scale", [SCALE, np.outer(LINE, LINE)])
@pytest.mark.parametrize("df", [9.0, np.inf])
def test_draws_have_the_moments_and_the_projected_density(scale, df):
    law = cfust(LOC, scale, SHAPE[:, :2], df)
    draws = law.rvs(100_000, rng=0)
    centred = draws - law.mean()
    products = centred[:, :, None] * centred[:, None] - law.cov()
    for values in (centred, products):
        assert (abs(values.mean(axis=0)) < 4 * stats.sem(values)).all()
    grid = np.linspace(-40, 40, 4001)
    density = law.affine([2, -1], 0.5).pdf(grid)
    cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
    projected = draws @ [2, -1] + 0.5
    assert stats.kstest(projected, lambda x: np.interp(x, grid, cdf)).pvalue > 1e-3


def test_a_marginal_integrates_the_other_coordinate_out():
    law = cfust(LOC, SCALE, SHAPE[:, :2], 4)
    x, weights = real_line()
    expected = weights @ law.pdf(np.c_[x, np.full(len(x), 0.7)])
    assert law.marginal(-1).pdf(0.7) == pytest.approx(expected, rel=1e-9)
    assert law.marginal([1, 0]).pdf([3, 2]) == pytest.approx(law.pdf([2, 3]))


@pytest.mark.parametrize("scale", [SCALE, np.outer(LINE, LINE)])
@pytest.mark.parametrize("r", [1, 2, 3])
@pytest.mark.parametrize("A", [[[1e12, 0], [0, 1e-9]], [[2, 1], [-3, 0.5]]])
def test_a_change_of_units_or_axes_only_adds_its_jacobian(scale, r, A):
    law, A = cfust(LOC, scale, SHAPE[:, :r], 4), np.array(A)
    x = law.rvs(20, rng=0)
    expected = law.logpdf(x) - np.linalg.slogdet(A)[1]
    direct = cfust(A @ LOC, A @ scale @ A.T, A @ SHAPE[:, :r], 4)
    for moved in (direct, law.affine(A)):
        assert_allclose(moved.logpdf(x @ A.T), expected, rtol=0, atol=1e-8)
        spread = moved.rvs(2000, rng=1) @ np.linalg.inv(A).T
        assert stats.ks_2samp(spread[:, 1], law.rvs(2000, rng=2)[:, 1]).pvalue > 1e-3


@pytest.mark.parametrize("df", DEGREES)
@pytest.mark.parametrize("rounding", [0, -1e-17, -3e-16, 1e-17])
@pytest.mark.parametrize("line", [LINE, [1.0, 0.0]])
def test_a_singular_scale_confines_one_column_to_a_half_plane(df, rounding, line):
    law = cfust(LOC, np.outer(line, line) + rounding * np.eye(2), SHAPE[:, 0], df)
    basis, z = np.c_[line, SHAPE[:, 0]], np.random.default_rng(0).normal(size=(50, 2))
    inside = np.log(2) + spherical(z, df) - np.linalg.slogdet(basis)[1]
    expected = np.where(z[:, 1] > 0, inside, -np.inf)
    assert_allclose(law.logpdf(LOC + z @ basis.T), expected, rtol=0, atol=1e-10)
    assert law.marginal(1).cov()[0, 0] == pytest.approx(law.cov()[1, 1])


@pytest.mark.parametrize("df", DEGREES)
@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_a_zero_scale_confines_the_law_to_a_cone(df, dim):
    rng = np.random.default_rng(dim)
    shape, z = rng.normal(size=(dim, dim)), 1 + rng.normal(size=(40, dim))
    z[0] = 0  # the apex belongs to the cone
    inside = dim * np.log(2) + spherical(z, df) - np.linalg.slogdet(shape)[1]
    expected = np.where((z >= 0).all(axis=1), inside, -np.inf)
    law = cfust(np.zeros(dim), 0, shape, df)
    assert_allclose(law.logpdf(z @ shape.T), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("df", DEGREES)
@pytest.mark.parametrize("second", [[1.5, 3.0], [1.0, -2.0], 2 * LINE, [0.0, 0.0]])
def test_a_singular_scale_with_two_columns_matches_its_definition(df, second):
    basis = np.c_[LINE, SHAPE[:, 0]]
    law = cfust([0, 0], np.outer(LINE, LINE), np.c_[SHAPE[:, 0], second], df)
    slope = np.linalg.solve(basis, second).round(14)
    joint = stats.multivariate_t(np.zeros(3), df=df)
    for z in ([0.3, 1.2], [-1.0, 0.01], [0.5, -0.8], [2.0, 4.0]):
        # The second skewing variable s ranges over where the first stays positive.
        low, high = 0.0, np.inf if z[1] > 0 or slope[1] < 0 else 0.0
        if slope[1]:
            crossing = max(z[1] / slope[1], 0)
            low, high = (0, crossing) if slope[1] > 0 else (crossing, np.inf)
        rule = dense._beyond(low, 1.0) if np.isinf(high) else dense._between(low, high)
        s, log_weights = rule
        mass = np.exp(log_weights) @ joint.pdf(np.c_[z - s[:, None] * slope, s])
        expected = 4 * mass / abs(np.linalg.det(basis))
        assert law.pdf(basis @ z) == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize("r", [3, 4])
def test_a_singular_scale_with_more_columns_is_a_convolution(r):
    scale, shape = np.outer(LINE, LINE), SHAPE[:, [0, 1, 3, 2][:r]]
    law, fewer = cfusn(LOC, scale, shape), cfusn(LOC, scale, shape[:, :-1])
    x = law.mean()
    # The integrand has a kink on the line that loc and the scale's root span.
    normal = np.array([LINE[1], -LINE[0]])
    kink = np.clip(normal @ (x - LOC) / (normal @ shape[:, -1]), 0, 9)
    s, log_weights = dense._pieces([0.0, kink], 1.0)
    weights = np.exp(log_weights) * stats.halfnorm.pdf(s)
    expected = weights @ fewer.pdf(x - s[:, None] * shape[:, -1])
    assert law.pdf(x) == pytest.approx(expected, rel=1e-6)


def test_a_law_in_a_subspace_has_everything_but_a_density():
    law = cfusn([0, 0], np.outer(LINE, LINE), 2 * LINE)
    draws = law.rvs(10, rng=0)
    assert_allclose(draws[:, 0] / LINE[0], draws[:, 1] / LINE[1])
    along = stats.skewnorm(2, scale=np.sqrt(5))
    assert_allclose(law.mean(), along.mean() * LINE)
    assert_allclose(law.cov(), along.var() * np.outer(LINE, LINE))
    assert law.marginal(0).pdf(0.8) == pytest.approx(along.pdf(1) / 0.8)
    tall = cfusn(0, 1, 1).affine([[1], [2]])
    for flat in (law, tall, cfusn(LOC, 0, [0, 0]), cfusn(LOC, [1, -1e-17], [1, 0])):
        with pytest.raises(ValueError, match="has no density"):
            flat.logpdf([0, 0])


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("size", [1, 3, (1, 3), (2, 3), (2, 1, 3)])
def test_array_shapes_follow_scipy(dim, size):
    law = cfusn(np.zeros(dim), 1, np.ones(dim))
    peer = stats.multivariate_normal(np.zeros(dim))
    assert np.shape(law.rvs(size)) == np.shape(peer.rvs(size))
    x = np.zeros((*np.atleast_1d(size), dim))
    for points in (x, x.squeeze()) if x.squeeze().ndim < 2 else (x,):
        assert np.shape(law.logpdf(points)) == np.shape(peer.logpdf(points))
        assert type(law.pdf(points)) is type(peer.pdf(points))


def test_empty_infinite_and_missing_points():
    law = cfust(LOC, SCALE, SHAPE[:, :3], 4)
    assert law.pdf(law.rvs(0)).shape == (0,)
    values = law.logpdf([[np.inf, 0], [-np.inf, np.inf], [np.nan, 0], LOC])
    assert_allclose(values, [-np.inf, -np.inf, np.nan, law.logpdf(LOC)])


def test_moments_that_do_not_exist_are_nan():
    assert np.isnan(cfust(LOC, SCALE, SHAPE, 1).mean()).all()
    assert np.isfinite(cfust(LOC, SCALE, SHAPE, 2).mean()).all()
    assert np.isnan(cfust(LOC, SCALE, SHAPE, 2).cov()).all()


def test_sources_of_randomness():
    law = cfust(LOC, SCALE, SHAPE, 4)
    assert_array_equal(law.rvs(3, 5), law.rvs(3, rng=np.random.default_rng(5)))
    assert_array_equal(*(law.rvs(3, np.random.RandomState(5)) for _ in range(2)))
    assert (law.rvs(3, 5) != law.rvs(3, 6)).all()


def test_a_law_is_frozen_and_keeps_its_kind():
    arrays = LOC.copy(), SCALE.copy(), SHAPE[:, 0].copy()
    law = cfusn(*arrays)
    for array in arrays:
        array[...] = 0
    assert law.pdf(LOC) == cfust(LOC, SCALE, SHAPE[:, :1], np.inf).pdf(LOC)
    assert (law.dim, law.df, law.shape.shape) == (2, np.inf, (2, 1))
    with pytest.raises(ValueError, match="read-only"):
        law.scale[0, 0] = 2
    assert pickle.loads(pickle.dumps(law)).pdf(LOC) == law.pdf(LOC)
    assert repr(law.marginal(0)) == "cfusn(loc=[1.0], scale=[[0.5]], shape=[[0.6]])"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loc": [0, np.nan]}, "loc must be finite"),
        ({"loc": np.eye(2)}, "loc must be a vector"),
        ({"loc": ["a", "b"]}, "loc must hold real numbers"),
        ({"scale": np.eye(3)}, "scale must be 2 x 2"),
        ({"scale": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"scale": [[1, 2], [2, 1]]}, "positive semidefinite"),
        ({"scale": [[0, 1], [1, 1]]}, "positive semidefinite"),
        ({"scale": [[1e12, 2], [2, 1e-12]], "shape": [0, 0]}, "positive semidefinite"),
        ({"scale": -1e-20, "shape": [0, 0]}, "positive semidefinite"),
        ({"shape": [1, 2, 3]}, "shape must be 2 x r"),
        ({"shape": [1j, 2]}, "shape must hold real numbers"),
        ({"shape": np.ones((2, 5))}, "at most 4"),
        ({"df": 0}, "df must be"),
        ({"df": np.nan}, "df must be"),
        ({"df": [3, 4]}, "df must be"),
    ],
)
def test_bad_parameters_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        cfust(**{"loc": LOC, "scale": SCALE, "shape": SHAPE, "df": 4, **change})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda law: law.pdf([1, 2, 3]), "last axis of x"),
        (lambda law: law.rvs(-1), "size must be"),
        (lambda law: law.rvs(2.5), "size must be"),
        (lambda law: law.rvs(1, 0, rng=0), "not both"),
        (lambda law: law.marginal([]), "one or more integers"),
        (lambda law: law.marginal(2), "out of range"),
        (lambda law: law.marginal([1, -1]), "repeat"),
        (lambda law: law.affine(np.eye(3)), "A must be k x 2"),
        (lambda law: law.affine(np.eye(2), [1, 2, 3]), "c must have length 2"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(cfusn(LOC, SCALE, SHAPE))
