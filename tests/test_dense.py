"""The dense reference against stored values and against other routes."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from patsy import dmatrices, dmatrix
from scipy import stats
from scipy.special import logsumexp
from statsmodels.tsa.arima_process import arma_acf

from tests import dense


@pytest.mark.parametrize(("name", "every"), [("framingham", 40), ("mice_quadratic", 9)])
def test_pointwise_reference(shared, name, every):
    cases = json.loads((shared / "reference" / "pointwise.json").read_text())
    (case,) = (case for case in cases if case["name"] == name)
    data = pd.read_csv(shared / "data" / case["data"])
    y, X = dmatrices(case["formula"], data)
    Z = dmatrix(case["re_formula"], data)
    groups = dense.split(np.ravel(y), X, Z, data[case["groups"]])[::every]
    routes = {
        "loglikeobs": dense.loglike,
        "mixing_weights": dense.mixing_weight,
        "random_effects": lambda *args: dense.random_effects(*args)[0],
    }
    for point in case["points"]:
        for key in point.keys() - {"model", "params"}:
            values = [routes[key](group, point["params"]) for group in groups]
            assert_allclose(values, point[key][::every], rtol=0, atol=1e-9)


def test_probabilities_match_the_reference_file(shared):
    table = pd.read_csv(shared / "reference" / "t_logcdf.csv").to_numpy()
    for r, df, *x, a, b, c, expected in table:
        r = int(r)
        corr = np.array([[1, a, b], [a, 1, c], [b, c, 1]])[:r, :r]
        assert dense.t_logcdf(x[:r], corr, df) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("loc", [[-8.0, 0.3], [0.0, 2.0], [900.0, -1.0]])
def test_independent_truncated_normals(loc):
    sd = np.array([1.5, 0.2])
    law = stats.truncnorm(-np.divide(loc, sd), np.inf, loc, sd)
    mean, cov = dense.truncated_t_moments(loc, np.diag(sd**2), np.inf)
    assert_allclose(mean, law.mean(), rtol=1e-10)
    assert_allclose(cov, np.diag(law.var()), atol=1e-9)


@pytest.mark.parametrize("m", [2.5, 7.0])
@pytest.mark.parametrize("rho", [-0.95, 0.0, 0.999])
def test_truncated_t_moments_at_the_origin(m, rho):
    mean, cov = dense.truncated_t_moments([0, 0], [[1, rho], [rho, 1]], m)
    angle, sine = np.arccos(-rho), np.sqrt(1 - rho**2)
    assert_allclose(mean, -dense.centring(m) * np.pi * (1 + rho) / (2 * angle), 1e-9)
    square, cross = 1 + rho * sine / angle, rho + sine / angle
    expected = m / (m - 2) * np.array([[square, cross], [cross, square]])
    assert_allclose(cov + np.outer(mean, mean), expected, rtol=1e-9)


def make_params(r, nu):
    return {
        "beta": np.array([0.3, -0.5]),
        "sigma2": 0.8,
        "D": np.array([[0.6, -0.2], [-0.2, 0.4]]),
        "Delta": np.array([[1.0, -0.4], [0.5, 0.9]])[:, :r],
        "nu": nu,
    }


def make_groups():
    rng, groups = np.random.default_rng(0), []
    for n in (1, 3, 4, 6):
        t = np.sort(rng.uniform(-1, 1, n))
        X = np.c_[np.ones(n), t]
        groups.append(dense.Group(rng.normal(size=n), X, X, dense.car1(t, 0.1)))
    return groups


@pytest.mark.parametrize(("r", "nu"), [(2, 6.0), (1, np.inf), (0, 6.0)])
def test_posterior_matches_weighted_draws_from_the_hierarchy(r, nu):
    params, group, n = make_params(r, nu), make_groups()[1], 400_000
    rng = np.random.default_rng(1)
    u = np.ones(n) if np.isinf(nu) else rng.chisquare(nu, n) / nu
    s = abs(rng.standard_normal((n, r))) / u[:, None] ** 0.5
    b = rng.multivariate_normal([0, 0], params["D"], n) / u[:, None] ** 0.5
    b += (dense.centring(nu) + s) @ params["Delta"].T
    e = (group.y - group.X @ params["beta"] - b @ group.Z.T) * u[:, None] ** 0.5
    errors = stats.multivariate_normal(cov=params["sigma2"] * group.R)
    log = errors.logpdf(e) + 1.5 * np.log(u)
    w = np.exp(log - logsumexp(log))

    def check(value, *factors):
        draws = np.einsum("ni,nj->nij", *(np.c_[f] for f in factors)).reshape(n, -1)
        mean = w @ draws
        error = np.sqrt(w**2 @ (draws - mean) ** 2)
        assert (abs(np.ravel(value) - mean) <= 4 * error + 1e-9).all()

    assert dense.loglike(group, params) == pytest.approx(
        logsumexp(log) - np.log(n), abs=4 * np.sqrt(w @ w)
    )
    m, (mean, cov) = dense.e_step(group, params), dense.random_effects(group, params)
    check(m.u, u, np.ones(n))
    check(m.ub, u, b)
    check(m.ubb, u[:, None] * b, b)
    check(mean, np.ones(n), b)
    check(cov, b - mean, b - mean)
    if r:
        check(m.us, u, s)
        check(m.uss, u[:, None] * s, s)
        check(m.ubs, u[:, None] * b, s)


def gradient(groups, params, key):
    """Differentiate the log-likelihood, moving one entry at a time."""
    value, h = np.array(params[key], float), 1e-5
    out = np.zeros(value.shape)
    for index in np.ndindex(value.shape):
        step = np.zeros(value.shape)
        step[index] = h
        step = (step + step.T) / 2 if key == "D" else step
        up, down = ({**params, key: value + s} for s in (step, -step))
        change = dense.loglikeobs(groups, up) - dense.loglikeobs(groups, down)
        out[index] = change.sum() / (2 * h)
    return out


@pytest.mark.parametrize(("r", "nu"), [(2, 4.5), (2, np.inf), (1, 1.5), (0, 3.0)])
def test_cm_steps_follow_the_score(r, nu):
    # Q is quadratic in each block and has the likelihood's gradient, which fixes
    # every step.
    groups, old = make_groups(), make_params(r, nu)
    new, D = dense.cm_steps(groups, old), old["D"]
    moments = [dense.e_step(g, old) for g in groups]
    curvature = sum(
        m.u * g.X.T @ np.linalg.solve(g.R, g.X)
        for g, m in zip(groups, moments, strict=True)
    )
    step, sigma2 = new["beta"] - old["beta"], old["sigma2"]
    assert_allclose(curvature @ step / sigma2, gradient(groups, old, "beta"), atol=1e-7)
    rows = sum(len(g.y) for g in groups)
    squares = rows * sigma2 + 2 * sigma2**2 * gradient(groups, old, "sigma2")
    assert rows * new["sigma2"] == pytest.approx(squares - step @ curvature @ step)
    expected = D + 2 / len(groups) * D @ gradient(groups, old, "D") @ D
    assert_allclose(new["D"], expected, atol=1e-7)
    b = np.full(r, dense.centring(nu))
    B = sum(m.uss + np.outer(b, m.us) + np.outer(m.us + m.u * b, b) for m in moments)
    expected = D @ gradient(groups, old, "Delta")
    assert_allclose((new["Delta"] - old["Delta"]) @ B, expected, atol=1e-7)


def test_the_masked_update_zeroes_the_free_slopes_of_q():
    groups, old = make_groups(), make_params(2, 5.0)
    old["Delta"] = np.diag([1.0, 0.9])
    new = dense.cm_steps(groups, old, mask=np.eye(2), delta_first=True)
    b, moments = dense.centring(5.0), [dense.e_step(g, old) for g in groups]
    B = sum(m.uss + b * np.add.outer(m.us, m.us) + m.u * b * b for m in moments)
    step = np.linalg.solve(
        np.linalg.inv(old["D"]) * B, np.diag(gradient(groups, old, "Delta"))
    )
    assert_allclose(new["Delta"], old["Delta"] + np.diag(step), atol=1e-7)


@pytest.mark.parametrize("delta_first", [False, True])
@pytest.mark.parametrize("mask", [None, [[True, False], [True, True]]])
def test_cm_steps_raise_the_likelihood(mask, delta_first):
    groups, params = make_groups(), make_params(2, 5.0)
    params["Delta"][0, 1] = 0
    new = dense.cm_steps(groups, params, mask, delta_first)
    assert dense.loglikeobs(groups, new).sum() > dense.loglikeobs(groups, params).sum()
    assert (new["Delta"][0, 1] == 0) == (mask is not None)


@pytest.mark.parametrize("nu", [3.0, np.inf])
def test_symmetric_models_match_scipy(nu):
    y, X, Z, R = group = make_groups()[3]
    params = {**make_params(0, nu), "D": np.ones((2, 2))}
    centre, scale = X @ params["beta"], Z @ params["D"] @ Z.T + params["sigma2"] * R
    expected = stats.multivariate_t(centre, scale, nu).logpdf(y)
    assert dense.loglike(group, params) == pytest.approx(expected, abs=1e-11)
    normal = stats.multivariate_normal(centre, scale)
    distance = 2 * (normal.logpdf(centre) - normal.logpdf(y))
    assert dense.mahalanobis(group, params) == pytest.approx(distance)


@pytest.mark.parametrize("phi", [[-0.6], [0.5, 0.3], [0.4, -0.3, 0.2]])
def test_ar_matches_statsmodels_across_gaps(phi):
    times = np.array([3, 0, 1, 9])
    acf = arma_acf(np.r_[1, -np.array(phi)], [1], 10)
    assert_allclose(dense.ar(times, phi), acf[abs(times[:, None] - times)])


def test_the_other_error_structures():
    t = [0, 1, 4]
    assert_allclose(dense.car1(t, 0.6), dense.ar(t, [0.6]))
    assert_allclose(dense.dec(t, 0.6, 0.5)[0], [1, 0.6, 0.36])
    assert_allclose(dense.dec(t, 0.6, 0), dense.exchangeable(3, 0.6))
    corr = dense.exchangeable(2, 0.5)
    assert_allclose(dense.weighted([4, 1], corr), [[0.25, 0.25], [0.25, 1]])
    assert_allclose(dense.by_level("aba", {"a": 1, "b": 9}), np.diag([1, 9, 1]))
    added = dense.with_components([[1, 0], [1, 1]], [2, 6], 2, corr)
    assert_allclose(added, [[2, 1.5], [1.5, 5]])
