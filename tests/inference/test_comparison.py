"""Tables of criteria and likelihood-ratio tests."""

import pickle
from functools import cache

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.regression.mixed_linear_model import MixedLMParams

import cfst_mixed as cm
from benchmarks.trials import Trial
from cfst_mixed.inference.nesting import warm_start
from tests.cases import Case

DATA = Case(skew=1, corr="AR2", sizes=(4, 5, 6, 7), repeats=12, seed=2).data
DATA = DATA.sort_values(["id", "t"]).assign(e=lambda d: np.sin(d["t"] / 3 + d["id"]))
SLOPE = {"re_formula": "~x1"}
AR1, AR2 = ({"cov_struct": cm.AR(p), "time": "t"} for p in (1, 2))
CAR1, DEC = ({"cov_struct": s, "time": "t"} for s in (cm.CAR1(), cm.DEC()))
SMOOTH = {"formula": "I(3 * e + 0.3 * x3) ~ 1"}  # has a positive serial correlation
SUB = {"re_formula": "~1", "vc_formula": {"sub": "0 + C(sub)"}}
_FITS = {}


def fit(formula="y ~ x1 + z", data=DATA, **keywords):
    key = repr((formula, id(data), keywords))
    if key not in _FITS or data is not DATA:
        keywords = {"groups": "id", "family": "normal", **keywords}
        _FITS[key] = cm.mixedlm(formula, data, **keywords).fit()
    return _FITS[key]


@cache
def mixedlm(reml=False):
    return smf.mixedlm("y ~ x1", DATA, groups="id").fit(reml=reml)


def test_the_table_agrees_with_each_fits_own_criteria():
    fits = [fit(), fit(family="skew-t"), fit(**AR1), mixedlm()]
    table = cm.compare(fits)
    assert list(table.index) == ["normal", "skew-t (r=1)", "normal, AR(1)", "MixedLM"]
    assert list(table["npar"]) == [5, 7, 6, 4]
    assert_allclose(table[["llf", "aic", "bic"]], [[f.llf, f.aic, f.bic] for f in fits])
    assert table["converged"].all()
    assert cm.compare(*fits).equals(table)


def test_rows_are_named_apart():
    assert list(cm.compare({"a": fit(), "b": mixedlm()}).index) == ["a", "b"]
    assert cm.compare(fit(), fit("y ~ x1"), fit("y ~ 1")).index.nunique() == 3


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_parameters_of_other_models_are_counted_as_ours_are():
    free = MixedLMParams.from_components(np.ones(2), np.eye(2))
    theirs = smf.mixedlm("y ~ x1", DATA, "~x1", groups="id").fit(reml=False, free=free)
    table = cm.compare(theirs, fit("y ~ x1", re_cov="diag", **SLOPE))
    assert_allclose(
        table.iloc[0, :4].astype(float), table.iloc[1, :4].astype(float), 1e-6
    )
    collinear = smf.ols("y ~ x1 + I(2 * x1)", DATA).fit()
    assert cm.compare(collinear)["npar"].item() == 3


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: mixedlm(reml=True), "REML"),
        (lambda: fit(data=DATA[1:]), "different rows"),
        (lambda: fit("I(2 * y) ~ x1"), "responses differ"),
        (lambda: fit().model, "not a fitted result"),
        (lambda: smf.glm("y ~ x1", DATA).fit(), "is a fit of GLM"),
    ],
)
def test_fits_that_cannot_be_compared(other, message):
    other = other()
    with pytest.raises(ValueError, match=message):
        cm.compare([fit(), other])
    with pytest.raises(ValueError, match=message):
        fit().compare_lr_test(other)


@pytest.mark.parametrize(
    ("larger", "smaller", "df"),
    [
        ({"family": "skew-t"}, {"family": "skew-t", "formula": "y ~ 1"}, 2),
        ({}, {"formula": "y ~ I(x1 + z)"}, 1),
        (SLOPE, {**SLOPE, "re_cov": "diag"}, 1),
        (SLOPE, {"re_formula": "~I(x1 - 1)", "re_cov": "diag"}, 1),
        ({"family": "t"}, {"family": "t", "nu": 4}, 1),
        (
            {**SLOPE, "family": "skew-normal", "skew": 1},
            {**SLOPE, "family": "skew-normal", "skew": [[0], [1]]},
            1,
        ),
        (AR1, {}, 1),
        (AR2, AR1, 1),
        (DEC | SMOOTH, CAR1 | SMOOTH, 1),
        (DEC | SMOOTH, AR1 | SMOOTH, 1),
        ({"var_groups": "level"}, {}, 2),
        ({"var_groups": "level"}, {"var_groups": DATA["level"] == "a"}, 1),
    ],
)
def test_regular_tests_are_chi_squared(larger, smaller, df):
    full, null = fit(**larger), fit(**smaller)
    found = full.compare_lr_test(null)
    statistic = 2 * (full.llf - null.llf)
    assert found.method == "chi2"
    assert_allclose(found, (statistic, stats.chi2(df).sf(statistic), df))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("larger", "smaller", "reason"),
    [
        ({"family": "skew-t"}, {"family": "t"}, "Delta is singular"),
        (
            {**SLOPE, "family": "skew-normal"},
            {**SLOPE, "family": "skew-normal", "skew": 1},
            "Delta is singular",
        ),
        ({"family": "t"}, {}, "nu = inf"),
        ({"family": "t", "nu": "integer"}, {"family": "t", "nu": 3}, "whole number"),
        (SLOPE, {}, "variance of 0"),
        (SUB, {}, "variance of 0"),
        (CAR1, {}, "correlation is on the boundary"),
        (AR1 | {"time": 2 * DATA["t"]}, {}, "correlation is on the boundary"),
        (
            DEC | {"re_formula": "0 + x1"},
            {"cov_struct": cm.Exchangeable(), "re_formula": "0 + x1"},
            "correlation is on the boundary",
        ),
    ],
)
def test_irregular_tests_use_the_bootstrap_and_say_so(larger, smaller, reason):
    found = fit(**larger).compare_lr_test(fit(**smaller), nrep=2, rng=0)
    assert found.method == "bootstrap"
    assert reason in found.reason
    assert "bootstrap (2 draws, 0 failed)" in repr(found)
    assert found.p_value == (1 + np.sum(found.draws >= found.lr_stat - 1e-6)) / 3


@pytest.mark.slow
def test_the_bootstrap_finds_the_known_null_laws():
    # A regular test is chi-squared; that of one variance is 0 half of the time.
    regular = fit().compare_lr_test(fit("y ~ x1"), method="bootstrap", nrep=40, rng=0)
    assert stats.kstest(regular.draws, stats.chi2(1).cdf).pvalue > 0.01
    ols = smf.ols("y ~ x1 + z", DATA).fit()
    edge = fit().compare_lr_test(ols, nrep=40, rng=0)
    assert edge.lr_stat == pytest.approx(2 * (fit().llf - ols.llf))
    assert (edge.p_value, edge.df_diff) == (1 / 41, 1)
    assert 0.3 < np.mean(edge.draws < 1e-6) < 0.75
    again = pickle.loads(pickle.dumps(edge))
    assert (again, again.method) == (edge, "bootstrap")


def test_mixedlm_as_the_restricted_fit():
    found = fit().compare_lr_test(mixedlm())
    assert_allclose(found, fit().compare_lr_test(fit("y ~ x1")), rtol=1e-6)


@pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)
def test_mixedlm_with_components_as_the_restricted_fit():
    theirs = smf.mixedlm("y ~ x1", DATA, groups="id", **SUB).fit(reml=False)
    expected = fit(**SUB).compare_lr_test(fit("y ~ x1", **SUB))
    assert_allclose(fit(**SUB).compare_lr_test(theirs), expected, rtol=1e-6)


def test_weighted_least_squares_as_the_restricted_fit():
    full, wls = fit(weights="w"), smf.wls("y ~ x1 + z", DATA, weights=DATA["w"]).fit()
    found = full.compare_lr_test(wls, nrep=1, rng=0)
    assert found.lr_stat == pytest.approx(2 * (full.llf - wls.llf))


@pytest.mark.parametrize(
    ("larger", "smaller", "message"),
    [
        ({}, {}, "fewer parameters"),
        ({}, {"family": "t"}, "nu is not"),
        ({}, {"formula": "y ~ x2"}, "other fixed effects"),
        (SLOPE, {"re_formula": "0 + z"}, "other random effects"),
        ({"re_formula": "~x1 + z", "re_cov": "diag"}, SLOPE, "another D"),
        ({**SLOPE, "re_cov": "diag"}, {"re_formula": "0 + I(x1 + 1)"}, "another D"),
        (
            {**SLOPE, "family": "skew-normal", "skew": "diag"},
            {**SLOPE, "family": "skew-normal", "skew": 1},
            "other skewness",
        ),
        (
            {**SLOPE, "family": "skew-normal", "skew": [[0], [1]]},
            {"family": "skew-normal"},
            "other skewness",
        ),
        ({"family": "t", "nu": "integer"}, {"family": "t", "nu": 3.5}, "not a whole"),
        (SLOPE, {"groups": DATA["id"] // 2}, "groups differ"),
        (SLOPE, {"weights": "w"}, "weights differ"),
        (SLOPE, {"data": DATA[::-1]}, "another order"),
        ({"var_groups": "level"}, {"var_groups": DATA["z"] > 0}, "other var_groups"),
        (SUB | SLOPE, SUB | {"vc_formula": {"sub": "0 + z"}}, "variance component"),
        (SLOPE, AR1, "has a correlation"),
        (AR2, AR1 | {"time": None}, "times differ"),
        (AR2 | SLOPE, DEC, "no special case"),
        (
            DEC | {"formula": "I(x3 * (-1) ** t + 2 * (-1) ** (t + id)) ~ 1"},
            AR1 | {"formula": "I(x3 * (-1) ** t + 2 * (-1) ** (t + id)) ~ 1"},
            "no special case",
        ),
    ],
)
def test_models_that_are_not_nested_are_refused(larger, smaller, message):
    with pytest.raises(ValueError, match=message):
        fit(**larger).compare_lr_test(fit(**smaller))


def test_a_fit_short_of_its_maximum_is_flagged():
    short = fit().model.fit(fit().params * 1.1, maxiter=0)
    with pytest.warns(UserWarning, match="not at its maximum"):
        short.compare_lr_test(fit("y ~ x1"))


ARMS = DATA.assign(arm=DATA["id"].rank(method="dense") % 2)


@cache
def by_arm(formula="y ~ x1 + C(arm)", **keywords):
    return cm.mixedlm(
        formula, ARMS, groups="id", **{"family": "normal"} | keywords
    ).fit()


@pytest.mark.parametrize(
    "smaller", [{}, {"var_groups": "arm"}, {"scale_formula": "~ arm"}]
)
def test_strata_contain_one_shape_and_a_spread_for_each_arm(smaller):
    large, small = by_arm(strata="arm"), by_arm(**smaller)
    test = large.compare_lr_test(small)
    assert (test.method, test.df_diff) == ("chi2", 2 - len(smaller))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.lr_stat, test.df_diff))
    with pytest.raises(ValueError, match="other strata"):
        by_arm("y ~ x1 + x3 + z + t + C(arm)").compare_lr_test(large)


def test_the_bootstrap_starts_each_stratum_from_the_restricted_fit():
    large = by_arm(strata="arm", family="t")
    for small in (by_arm(), by_arm(strata="arm")):
        (start,) = warm_start(
            large._fitted.packed, small._fitted.packed, small._fitted.fit.params
        )
        vector = large._fitted.layout.pack(start)[0]
        assert large.model.loglike(vector) == pytest.approx(small.llf)
    test = large.compare_lr_test(by_arm(), nrep=3, rng=0)
    assert (test.method, test.n_failed) == ("bootstrap", 0)


def test_a_covariance_over_visits_for_each_arm():
    data = Trial(40).draw(np.random.default_rng(0))
    visits = {"cov_struct": cm.Unstructured(), "time": "t"}
    pooled, apart, slopes = (
        fit("y ~ arm * t", data, **keywords)
        for keywords in (visits, visits | {"strata": "arm"}, {"strata": "arm"})
    )
    assert apart.compare_lr_test(pooled).df_diff == 15
    assert apart.compare_lr_test(slopes).df_diff == 26
    assert apart.compare_lr_test(pooled).method == "chi2"
    with pytest.raises(ValueError, match="other strata"):
        pooled.compare_lr_test(slopes)


def test_skewed_errors_contain_symmetric_ones():
    rows = {"error_tails": "rows", "nu_error": 4}
    skewed, symmetric = by_arm(error_skew=True, **rows), by_arm(**rows)
    test = skewed.compare_lr_test(symmetric)
    assert (test.method, test.df_diff) == ("chi2", 1)
    with pytest.raises(ValueError, match="skewed errors"):
        by_arm("y ~ x1 + x3 + z + C(arm)", **rows).compare_lr_test(skewed)


def test_an_aliased_column_is_no_degree_of_freedom():
    with pytest.warns(UserWarning, match="arm"):
        large = by_arm("y ~ x1 + C(arm) + C(arm):I(z * arm)")
    assert large.compare_lr_test(by_arm()).df_diff == 1
