"""Each group's likelihood, weight, distance and effects, against other routes."""

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from tests import dense
from tests.cases import ERRORS, Case, cases

COMPONENTS = ["slope[z]", *(f"sub[C(sub)[{level}]]" for level in "pqrs")]


def check_likelihood(case, res, atol=1e-7):
    groups, p = case.joint(case.data, case.unpack(res.params))
    expected = dense.loglikeobs(groups, p)
    assert_allclose(case.model.loglikeobs(res.params), expected, rtol=0, atol=atol)
    assert res.llf == pytest.approx(expected.sum(), abs=10 * atol)
    weights = [dense.mixing_weight(g, p) for g in groups]
    assert_allclose(res.mixing_weights, weights, rtol=10 * atol)
    distances = [dense.mahalanobis(g, p) for g in groups]
    assert_allclose(res.mahalanobis()["distance"], distances, rtol=atol)


def check_effects(case, res, labels=range(3), with_cov=True):
    groups, p = case.joint(case.data, case.unpack(res.params))
    for label in labels:
        mean, cov = dense.random_effects(groups[label], p)
        found = res.random_effects[label]
        at = [(case.random + COMPONENTS).index(name) for name in found.index]
        assert_allclose(found, mean[at], rtol=1e-6, atol=1e-7)
        fitted = groups[label].X @ p["beta"] + groups[label].Z @ mean
        own = res.fittedvalues[case.data["id"] == label]
        assert_allclose(own, fitted, rtol=1e-6, atol=1e-6)
        if with_cov:
            found = res.random_effects_cov[label]
            assert_allclose(found, cov[np.ix_(at, at)], rtol=1e-6, atol=1e-7)


@pytest.mark.slow
@settings(max_examples=20)
@given(cases())
def test_random_models(case):
    res = case.at()
    check_likelihood(case, res)
    check_effects(case, res)


@pytest.mark.parametrize("errors", ERRORS)
def test_every_error_structure(errors):
    case = Case(skew=1, **ERRORS[errors])
    res = case.at()
    check_likelihood(case, res)
    check_effects(case, res)


@pytest.mark.parametrize(
    "case",
    [
        Case(q=3, skew=3, sizes=(6, 1, 5)),
        Case("skew-normal", 3, "diag", corr="AR1", sizes=(6, 1, 5)),
        Case(q=1, skew=3, nu=1.5, sizes=(6, 1, 5)),
    ],
)
def test_three_columns_of_skewness(case):
    check_likelihood(case, case.at())


@pytest.mark.parametrize("D", [np.zeros((2, 2)), np.outer([1, -2], [1, -2])])
def test_singular_scale_matrices(D):
    case = Case(components=True)
    res = case.at(D=D, vcomp=[0.0, 0.5])
    check_likelihood(case, res)
    check_effects(case, res)


@pytest.mark.parametrize("skew", [1, 2])
@pytest.mark.parametrize("nu", [1.0001, 1.02, 1.4, 2.0])
def test_single_rows_when_nu_is_near_one(nu, skew):
    # Given one row, b has ν - 1 spare degrees of freedom. The dense sums reach its
    # covariance only if the tails are light enough.
    case = Case(skew=skew, sizes=(1, 1, 1, 2, 5, 6))
    shift = (dense.centring(nu) - dense.centring(5.0)) * case.truth["Delta"].sum(axis=1)
    res = case.at(nu=nu, beta=case.truth["beta"] - np.r_[shift, 0])
    check_likelihood(case, res)
    check_effects(case, res, range(4), with_cov=nu > 1.3)


@pytest.mark.parametrize("nu", [1.0001, 1.02])
def test_the_covariance_of_a_single_row_when_nu_is_near_one(nu):
    # With Δ = 0 the skewed code must give the t law's closed form.
    skewed, symmetric = (Case(f, sizes=(1, 1, 5, 6)) for f in ("skew-t", "t"))
    res = skewed.at(nu=nu, Delta=np.zeros((2, 2)))
    p = symmetric.truth | {"nu": nu, "Delta": np.zeros((2, 0))}
    for label, group in enumerate(skewed.groups(skewed.data, p)):
        cov = dense.random_effects(group, p)[1]
        assert_allclose(res.random_effects_cov[label], cov, rtol=1e-6)


@pytest.mark.parametrize("family", ["skew-t", "skew-normal"])
@pytest.mark.parametrize("ratio", [1e8, 1e14])
def test_a_huge_variance_ratio(family, ratio):
    # As σ² falls to 0 a group's least squares b is exact, and has the law of b with
    # a little more scale. That gives the likelihood with no ill-conditioned algebra.
    case, sigma2 = Case(family, sizes=(4, 5, 6, 7)), 1 / ratio
    rng, p = np.random.default_rng(0), case.truth | {"sigma2": sigma2}
    data = case.data.sort_values("id")
    effects = rng.normal(size=(4, 2))[data["id"]]
    data["y"] = data[list(case.fixed)] @ p["beta"] + effects[:, 0]
    data["y"] += effects[:, 1] * data["x1"] + rng.normal(size=len(data)) * sigma2**0.5
    expected = []
    for y, X, Z, _ in case.groups(data, p):
        basis, upper = np.linalg.qr(Z, "complete")
        # Rotated, the dense matrices are block diagonal, and so lose nothing.
        expected.append(dense.loglike(dense.Group(basis.T @ y, basis.T @ X, upper), p))
    found = case.build(data).loglikeobs(case.pack(sigma2=sigma2))
    assert_allclose(found, expected, rtol=0, atol=1e-7 if ratio == 1e8 else 1e-6)


def by_hierarchy(group, p):
    """Average the normal model over a Sobol sample of U and S."""
    nu, (n, r) = p["nu"], (len(group.y), p["Delta"].shape[1])
    points = stats.qmc.Sobol(r + 1, seed=0).random_base2(16)
    u = stats.gamma(nu / 2, scale=2 / nu).ppf(points[:, 0])
    s = stats.halfnorm.ppf(points[:, 1:]) / np.sqrt(u[:, None])
    centre = (dense.centring(nu) + s) @ p["Delta"].T
    e = group.y - group.X @ p["beta"] - centre @ group.Z.T
    Psi = group.Z @ p["D"] @ group.Z.T + p["sigma2"] * group.R
    log = stats.multivariate_normal(cov=Psi).logpdf(e * np.sqrt(u[:, None]))
    log += n / 2 * np.log(u)
    weight, gain = np.exp(log - logsumexp(log)), np.linalg.solve(Psi, group.Z @ p["D"])
    b = centre + e @ gain
    cov = np.cov(b.T, aweights=weight, ddof=0)
    cov += weight @ (1 / u) * (p["D"] - p["D"] @ group.Z.T @ gain)
    return logsumexp(log) - np.log(len(u)), weight @ u, weight @ b, cov


@pytest.mark.parametrize("r", [3, 4])
def test_three_and_four_columns_against_the_hierarchy(r):
    case = Case(q=2, skew=r, sizes=(1, 3, 4), nu=7.0)
    res = case.at()
    for label, group in enumerate(case.groups(case.data, case.truth)):
        loglike, weight, mean, cov = by_hierarchy(group, case.truth)
        found = case.model.loglikeobs(res.params)[label]
        assert found == pytest.approx(loglike, abs=3e-3)
        assert res.mixing_weights[label] == pytest.approx(weight, rel=3e-3)
        assert_allclose(res.random_effects[label], mean, atol=5e-3)
        assert_allclose(res.random_effects_cov[label], cov, atol=1e-2)


@pytest.mark.parametrize("errors", ["AR2", "DEC", "all"])
def test_standardised_residuals_are_whitened_in_time_order(errors):
    case = Case(**ERRORS[errors])
    res, data = case.at(), case.data.sort_values(["id", "t"])
    groups, p = case.joint(data, case.truth)
    for label, group in enumerate(groups):
        rows = data.index[data["id"] == label]
        root = np.linalg.cholesky(p["sigma2"] * group.R / res.mixing_weights[label])
        expected = np.linalg.solve(root, res.resid[rows])
        assert_allclose(res.residuals("standardised")[rows], expected, atol=1e-9)
