"""The three covariances of the estimates, against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.cases import ERRORS, Case, differences

CASES = {
    "r=1": Case(skew=1, repeats=25),
    "diag": Case("skew-normal", skew="diag", re_cov="diag", repeats=25, seed=3),
    "AR2": Case("t", repeats=12, corr="AR2"),
    "all": Case(q=1, repeats=25, seed=2, **ERRORS["all"]),
}


def assert_same_covariance(found, expected):
    sd = np.sqrt(np.diag(expected))
    assert_allclose((found - expected) / np.outer(sd, sd), 0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_at_an_interior_maximum(name):
    model = CASES[name].model
    res = model.fit(cov_type="observed")
    assert res.on_boundary == ()
    x = res.params.to_numpy()
    bread, scores = np.linalg.inv(-differences(model.score, x)), model.score_obs(x)
    assert model.score(x) @ bread @ model.score(x) < 1e-7
    assert_same_covariance(res.cov_params(), bread)
    assert_allclose(res.bse, np.sqrt(np.diag(bread)), rtol=1e-4)

    sandwich = model.fit(x, maxiter=0, cov_type="sandwich").cov_params()
    assert_same_covariance(sandwich, bread @ scores.T @ scores @ bread)

    empirical = model.fit(x, maxiter=0, cov_type="empirical").cov_params()
    kept = empirical.index != "nu"
    expected = np.linalg.inv(scores[:, kept].T @ scores[:, kept])
    assert_same_covariance(empirical.loc[kept, kept], expected)
    assert not empirical.loc[~kept].any(axis=None)


def test_away_from_the_maximum():
    case = Case("t", repeats=25, corr="AR1")
    expected = np.linalg.inv(-differences(case.model.score, case.pack()))
    assert_same_covariance(case.at().cov_params(), expected)


def test_a_whole_nu_counts_as_known():
    case = Case("t", repeats=12)
    whole = case.build(nu="integer").fit()
    held = case.build(nu=whole.nu).fit()
    assert np.isnan(whole.bse["nu"])
    assert_allclose(whole.bse[:-1], held.bse, rtol=1e-4)


@pytest.mark.parametrize("cov_type", ["observed", "empirical", "sandwich"])
def test_entries_of_d_that_the_data_cannot_determine(cov_type):
    # A random slope on a group-level indicator shows only two of D's three entries.
    case = Case("normal", q=1, repeats=12)
    data = case.data.assign(arm=case.data["id"] % 2)
    res = case.build(data, re_formula="~arm").fit(cov_type=cov_type)
    same = case.build(data, re_formula="0 + C(arm)", re_cov="diag")
    assert res.converged
    assert res.bse.isna().tolist() == [False] * 5 + [True] * 2
    assert_allclose(res.bse[:5], same.fit(cov_type=cov_type).bse[:5], rtol=1e-3)
