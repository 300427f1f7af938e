"""Wald tests, against statsmodels' and against the formula."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import cfst_mixed as cm

from ..trial import fit, trial

DATA = trial()
FORMULA = "y ~ arm * x + C(dose, Sum)"


@pytest.fixture(scope="module")
def res():
    return fit(DATA, "y ~ arm + x", re_formula="~x", family="skew-t")


@pytest.fixture(scope="module")
def pair():
    """Return our fit, and an OLS result that holds its estimates and covariance."""
    ours, peer = (
        fit(DATA, FORMULA, family="skew-t", cov_type="observed"),
        smf.ols(FORMULA, DATA).fit(use_t=False),
    )
    peer._results.params = ours.fe_params.to_numpy()
    peer._results.cov_params_default = ours.cov_params().to_numpy()[:9, :9]
    return ours, peer


HYPOTHESES = [
    "x = 1",
    "arm[T.b] = arm[T.c], 2 * x + arm[T.b]:x = 1",
    ["x = 0", "C(dose, Sum)[S.0]"],
    np.eye(9)[1],
    np.eye(9)[1:3],
    (np.eye(9)[1:3], [1, 2]),
]


@pytest.mark.parametrize("hypothesis", HYPOTHESES, ids=range(6))
def test_tests_are_those_of_statsmodels(pair, hypothesis):
    for use_t in (False, True):
        found, expected = (r.t_test(hypothesis, use_t=use_t) for r in pair)
        pd.testing.assert_frame_equal(found.summary_frame(), expected.summary_frame())
        assert np.shape(found.pvalue) == np.shape(expected.pvalue)
        assert str(found) == str(expected)
    for test in (
        lambda r: r.f_test(hypothesis),
        lambda r: r.wald_test(hypothesis, scalar=True),
    ):
        found, expected = map(test, pair)
        assert_allclose(found.statistic, expected.statistic)
        assert_allclose(found.pvalue, expected.pvalue)
        assert found.df_denom == expected.df_denom


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"skip_single": True, "combine_terms": ["arm"]},
        {"extra_constraints": [("first", np.eye(9)[:1])]},
    ],
    ids=range(3),
)
def test_terms(pair, keywords):
    found, expected = (r.wald_test_terms(scalar=True, **keywords).table for r in pair)
    assert list(found.index) == list(expected.index)
    assert_allclose(found, expected[found.columns].astype(float))


@pytest.mark.parametrize("term", ["arm", "C(dose, Sum)"])
def test_pairs(pair, term):
    found, expected = (r.t_test_pairwise(term, ["hs", "bonferroni"]) for r in pair)
    pd.testing.assert_frame_equal(found.result_frame, expected.result_frame)


def test_pairs_without_an_intercept():
    found, expected = (
        fit(DATA, formula).t_test_pairwise("arm", factor_labels="ABC").result_frame
        for formula in ("y ~ 0 + arm", "y ~ arm")
    )
    assert list(found.index) == ["B-A", "C-A", "C-B"]
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4)


def test_matrices_of_either_width_and_any_parameter(res):
    wide = np.eye(len(res.params))
    assert res.wald_test(wide[1:3]).statistic == res.wald_test(wide[1:3, :4]).statistic
    names = ["Delta[id,1]", "Delta[x,1]"]
    miss = res.params[names] - 1
    expected = miss @ np.linalg.solve(res.cov_params().loc[names, names], miss)
    found = res.wald_test("Delta[id,1] = 1, Delta[x,1] = 1")
    assert_allclose(
        [found.statistic, found.pvalue], [expected, stats.chi2.sf(expected, 2)]
    )


def test_a_parameter_with_no_error_spoils_only_its_own_test():
    found = fit(DATA.assign(y=np.tile([1, 2, 4, 3, 6, 5], 30)), family="skew-t")
    assert found.nu == np.inf
    assert_allclose(found.t_test("x").pvalue, found.pvalues["x"])
    assert_allclose(found.f_test("w").fvalue, found.tvalues["w"] ** 2)
    assert np.isnan(found.t_test("nu = 4").pvalue)
    with pytest.raises(ValueError, match="'nu' has no standard error"):
        found.wald_test("x = 0, nu = 4")


def test_units_do_not_change_a_joint_test():
    found, expected = (
        fit(DATA.assign(x=DATA.x * unit)).wald_test("x, w") for unit in (1e12, 1)
    )
    assert_allclose(found.statistic, expected.statistic, rtol=1e-6)


def test_a_repeated_constraint_counts_once(res):
    with pytest.warns(ValueWarning, match="rank 1"):
        found = res.wald_test("x = 0, 2 * x = 0")
    assert_allclose(found.pvalue, res.pvalues["x"])


def test_models_from_arrays():
    X = np.column_stack([np.ones(len(DATA)), DATA.x])
    found = cm.CFSTMixedLM(DATA.y.to_numpy(), X, DATA.id, family="t").fit()
    assert_allclose(found.t_test("x1").tvalue, found.tvalues[1])
    assert_allclose(found.wald_test_terms().table["pvalue"], found.pvalues[:2])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: r.t_test("age = 0"), "The names are"),
        (lambda r: r.t_test(np.eye(5)), r"4 columns \(the fixed effects\) or 13"),
        (lambda r: r.t_test((np.eye(4), [1, 2])), "4 rows but 2 values"),
        (lambda r: r.f_test(np.zeros(4)), "all zeros"),
        (lambda r: r.f_test([0, 1, np.nan, 0]), "finite"),
        (lambda r: r.t_test_pairwise("x"), r"Those are \['arm'\]"),
        (lambda r: r.t_test_pairwise("arm", factor_labels="AB"), "length 3"),
        (lambda r: r.wald_test_terms(combine_terms=["age"]), "No term contains"),
    ],
    ids=range(8),
)
def test_errors(res, call, words):
    with pytest.raises(ValueError, match=words):
        call(res)


def test_labelled_weights_are_matched_by_name():
    data = cm.datasets.study1(30, rng=0)
    res = cm.mixedlm("y ~ x", data, groups="id", family="normal").fit()
    weights, slope = pd.Series({"x": 1, "Intercept": 0}), res.t_test("x")
    for given in (weights, weights[:1], weights.to_frame().T):
        assert_allclose(res.t_test(given).effect, slope.effect)
        assert_allclose(res.f_test(given).fvalue, slope.tvalue.item() ** 2)
    assert_allclose(res.model.predict(res.fe_params[::-1]), res.predict())
    with pytest.raises(ValueError, match="label 'z'"):
        res.t_test(pd.Series({"x": 1, "z": -1}))
