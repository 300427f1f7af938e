"""The numbers on the results, and other packages' use of them."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from stargazer.stargazer import Stargazer
from statsmodels.imputation import mice
from statsmodels.iolib.summary2 import summary_col

import cfst_mixed as cm

from .trial import fit, model, trial, with_gaps

DATA = cm.datasets.study1(80, rng=0)


@pytest.fixture(scope="module")
def res():
    return fit(
        DATA, "y ~ x", re_formula="~x", family="skew-t", skew=1, cov_type="observed"
    )


def test_the_blocks_are_entries_of_params(res):
    p = res.params
    assert (res.scale, res.nu) == (p["sigma2"], p["nu"])
    assert res.D.loc["id", "x"] == res.D.loc["x", "id"] == p["D[x,id]"]
    assert res.Delta.loc["x", 1] == p["Delta[x,1]"]
    assert_allclose(res.llf, res.model.loglike(p))
    assert_allclose(res.aic, -2 * res.llf + 2 * 9)
    assert_allclose(res.bic, -2 * res.llf + np.log(400) * 9)


def test_errors_tests_and_intervals(res):
    assert res.on_boundary == ()
    cov = np.linalg.inv(res.model.information(res.params))
    assert_allclose(res.bse, np.sqrt(np.diag(cov)), rtol=1e-3)
    assert_allclose(res.normalized_cov_params * res.scale, res.cov_params())
    ends = stats.norm.interval(0.9, res.params, res.bse)
    assert_allclose(res.conf_int(0.1), np.transpose(ends))
    untested = res.pvalues.isna()
    assert list(res.params.index[~untested]) == ["Intercept", "x", "D[x,id]"]
    assert_allclose(res.pvalues[~untested], stats.chi2.sf(res.tvalues**2, 1)[~untested])


def test_cov_params_takes_statsmodels_arguments(res):
    cov = res.cov_params()
    assert res.cov_params(column="x") == res.cov_params(column=1) == cov.loc["x", "x"]
    assert_array_equal(res.cov_params(column=[1, "nu"]), cov.iloc[[1, -1], [1, -1]])
    assert_allclose(res.cov_params([1, 1]), cov.iloc[:2, :2].sum().sum())
    assert_allclose(res.cov_params(scale=1), res.normalized_cov_params)


def variance_of_effects(p):
    """Return the paper's Var(b) for r = 1, from the entries of params."""
    nu, delta = p[8], p[6:8]
    b = np.sqrt(nu / np.pi) * special.gamma((nu - 1) / 2) / special.gamma(nu / 2)
    D, skew = np.array([p[3:5], p[4:6]]), np.outer(delta, delta)
    return nu / (nu - 2) * (D + skew) - b**2 * skew


def test_cov_re_is_the_variance_of_the_effects(res):
    assert_allclose(res.cov_re, variance_of_effects(res.params.to_numpy()))
    assert_allclose(res.re_distribution.cov(), res.cov_re)
    assert_allclose(res.re_distribution.mean(), 0, atol=1e-12)


def test_bse_re_is_the_delta_method(res):
    p, lower = res.params.to_numpy(), np.tril_indices(2)
    slopes = np.array(
        [
            (variance_of_effects(p + h) - variance_of_effects(p - h))[lower] / 2e-6
            for h in 1e-6 * np.eye(9)
        ]
    )
    expected = np.sqrt(np.diag(slopes.T @ res.cov_params().to_numpy() @ slopes))
    assert_allclose(res.bse_re, expected, rtol=1e-5)


def test_effects_have_no_variance_at_two_degrees_of_freedom():
    found = fit(DATA, "y ~ x", family="skew-t", nu=2)
    assert found.cov_re.isna().all().all()
    assert found.bse_re.isna().all()
    assert "nu" not in found.params


def test_outputs_by_group_and_by_row_agree(res):
    effects = res.random_effects_frame
    assert effects.index.name == "id"
    assert effects.index.equals(res.mixing_weights.index)
    assert_array_equal(effects, list(res.random_effects.values()))
    own = effects.loc[DATA.id].to_numpy() + res.fe_params.to_numpy()
    assert_allclose(res.fittedvalues, own[:, 0] + own[:, 1] * DATA.x)
    assert_allclose(res.resid + res.fittedvalues, DATA.y)
    # The score of a common scale is 0 at the maximum.
    assert_allclose(res.mixing_weights.mean(), 1, atol=0.01)


def test_changing_an_output_changes_no_other():
    found, expected = (fit(DATA, "y ~ x") for _ in range(2))
    for name in ("params", "fe_params", "random_effects_frame", "fittedvalues", "D"):
        output = getattr(found, name)
        output.iloc[:] = 0
    assert_array_equal(found.resid, expected.resid)
    assert_array_equal(found.tvalues, expected.tvalues)
    assert_array_equal(found.predict(DATA), expected.predict(DATA))


@pytest.fixture(scope="module")
def three(res):
    peer = smf.mixedlm("y ~ x", DATA, groups="id").fit()
    return [smf.ols("y ~ x", DATA).fit(), peer, res]


def test_summary_col(three):
    table = summary_col(three, stars=True, info_dict={"N": lambda r: f"{r.nobs:.0f}"})
    cells = table.tables[0]
    assert list(cells.loc["x"]) == [f"{r.params['x']:.4f}***" for r in three]
    assert list(cells.loc["nu"]) == ["", "", f"{three[2].nu:.4f}"]
    assert abs(three[2].tvalues["Delta[id,1]"]) > 3
    assert not cells.filter(like="Delta", axis=0).stack().str.contains(r"\*").any()
    assert list(cells.loc["N"]) == ["400"] * 3


def test_stargazer(three):
    table = Stargazer(three)
    text = table.render_latex()
    assert " & ".join(f"{r.params['x']:.3f}$^{{***}}$" for r in three) in text
    for name in ("nu", "sigma2"):
        assert "*" not in re.search(rf"\n {name} &.*", text)[0]
    assert f"({three[2].bse['x']:.3f})" in table.render_html()


def test_mice_pools_by_rubins_rules():
    data = with_gaps(trial()[["y", "x", "w", "id"]], "w", range(0, 180, 7))
    imputed = mice.MICEData(data)
    keywords = {"groups": "id", "nu": 5}
    analysis = mice.MICE("y ~ x + w", cm.CFSTMixedLM, imputed, 1, keywords)
    pooled, fits = analysis.fit(n_burnin=1, n_imputations=3), analysis.results_list
    draws, errors = (
        np.array([getattr(f, n) for f in fits]) for n in ("fe_params", "bse_fe")
    )
    assert_allclose(pooled.params[:3], draws.mean(axis=0))
    total = (errors**2).mean(axis=0) + 4 / 3 * draws.var(axis=0, ddof=1)
    assert_allclose(pooled.bse[:3], np.sqrt(total))
    assert fits[0].nobs == 180 > model(data).nobs
