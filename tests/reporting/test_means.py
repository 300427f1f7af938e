"""Marginal means and their contrasts, against emmeans and against predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import cfst_mixed as cm
from cfst_mixed.reporting.marginal import multiplicity

from ..trial import fit, with_gaps
from .studies import oats, reml, study, uneven

DATA = uneven()


def assert_agrees(found, expected):
    """Compare with R, to the precision of its optimiser and its derivatives."""
    assert_allclose(found, np.array(expected, float), rtol=3e-4, atol=2e-5)


def test_means_agree_with_emmeans():
    res, known = study("oats")
    table = res.marginal_means("Variety").summary_frame()
    assert list(table) == ["mean", "se", "df", "lower", "upper"]
    assert list(table.index) == ["Golden Rain", "Marvellous", "Victory"]
    assert_agrees(table, known["means"])
    table = res.marginal_means("Variety", by="nitro").summary_frame()
    assert table.index.names == ["nitro", "Variety"]
    assert_agrees(table, known["by"])
    res, known = study("spline")
    found = res.marginal_means("arm", by="x", at={"x": [0, 1.25]})
    assert_agrees(found.summary_frame(), known["means"])


@pytest.mark.parametrize("weights", ["equal", "proportional", "outer", "cells"])
def test_weights_agree_with_emmeans(weights):
    res, known = study("slopes")
    found = res.marginal_means("arm", weights=weights)
    assert_agrees(found.summary_frame(), known[weights])
    at = {"x": [-1, 1], "arm": ["c", "a"], "age": [30, 40]}
    found = res.marginal_means("arm", "x", at, weights)
    assert_agrees(found.summary_frame(), known[f"{weights}_at"])


def test_frequencies_ignore_the_rows_weights():
    res, known = study("weighted")
    found = res.marginal_means("arm", weights="proportional")
    assert_agrees(found.summary_frame(), known["proportional"])


def test_slopes_agree_with_emmeans():
    res, known = study("slopes")
    slopes = res.marginal_means("arm", trend="x")
    assert_agrees(slopes.summary_frame(), known["trend"])
    assert_agrees(slopes.contrast(), known["trend_pairs"])
    overall = res.marginal_means(None, trend="age").summary_frame()
    assert_agrees(overall, known["log_trend"])
    assert_allclose(overall["mean"], res.params["np.log(age)"] / DATA.age.mean(), 1e-8)
    res, known = study("spline")
    at_the_end = res.marginal_means("arm", at={"x": 1.25}, trend="x")
    assert_agrees(at_the_end.summary_frame(), known["trend"])


def test_contrasts_agree_with_emmeans():
    res, known = study("oats")
    table = res.marginal_means("Variety").contrast()
    assert list(table) == ["estimate", "se", "df", "t", "pvalue", "lower", "upper"]
    assert table.index[0] == "Golden Rain - Marvellous"
    assert_agrees(table, known["tukey"])
    found = res.marginal_means("Variety", "nitro", {"nitro": [0, 0.2]}).contrast()
    assert_agrees(found, known["tukey_by"][:6])
    nitro = res.marginal_means("nitro")
    for adjust in ("holm", "bonferroni", "none"):
        assert_agrees(nitro.contrast(adjust=adjust), known[adjust])
    assert_agrees(nitro.contrast([[-3, -1, 1, 3], [1, -1, -1, 1]]), known["matrix"])


def test_dunnett_agrees_with_emmeans():
    res, known = study("oats")
    found = res.marginal_means("nitro", at={"Variety": "Victory"}).contrast("control")
    found, expected = found.to_numpy(), np.array(known["dunnett"][6:])
    assert_agrees(found[:, :4], expected[:, :4])
    # R integrates by Monte Carlo, to 0.001, and rounds the degrees of freedom.
    assert_allclose(found[:, 4], expected[:, 4], atol=1e-3)
    assert_allclose(found[:, 6] - found[:, 0], expected[:, 6] - expected[:, 0], 5e-3)


@pytest.mark.parametrize("df", [3.5, np.inf])
def test_dunnetts_tail_for_equal_groups_is_a_double_integral(df):
    z, weights = np.polynomial.hermite_e.hermegauss(60)  # the control's mean
    s = np.ones(1)  # and the estimate of the spread
    if df < np.inf:
        s = np.sqrt(stats.chi2.ppf((np.arange(4000) + 0.5) / 4000, df) / df)

    def exact(t):
        end = np.sqrt(2) * abs(t) * s[:, None]
        inside = (special.ndtr(end - z) - special.ndtr(-end - z)) ** 4
        return 1 - (inside @ weights).mean() / weights.sum()

    tail = multiplicity.dunnett(np.eye(4) + 1)
    family, t = multiplicity.Family("dunnett", np.full(4, df), tail), [0, -2, 3, 40]
    assert_allclose(family.pvalues(np.array(t)), list(map(exact, t)), atol=1e-4)
    assert_allclose(exact(family.critical(0.05)[0]), 0.05, atol=1e-4)


def test_the_multivariate_t_of_all_pairs_is_the_studentized_range():
    first, second = np.triu_indices(4, 1)
    pairs = np.eye(4)[first] - np.eye(4)[second]
    found, exact = multiplicity.dunnett(pairs @ pairs.T), multiplicity.tukey(4)
    # The matrix is singular, and the manual then promises 0.001.
    assert_allclose([found(2, 20), found(3, 20)], [exact(2, 20), exact(3, 20)], 0, 1e-3)


def test_interpolated_critical_values_have_the_level():
    df = np.geomspace(2, 500, 10)
    family = multiplicity.Family("tukey", df, multiplicity.tukey(5))
    assert_allclose(family.pvalues(family.critical(0.05)), 0.05, atol=1e-4)


def test_contrasts_by_name():
    means = study("oats")[0].marginal_means("Variety")
    expected = means.contrast("control", "none", control="Victory")
    assert list(expected.index) == ["Golden Rain - Victory", "Marvellous - Victory"]
    frame = pd.DataFrame(
        {"Victory": [-1, -1], "Marvellous": [0, 1], "Golden Rain": [1, 0]}, ["g", "m"]
    )
    for method in (frame, {"g": [1, 0, -1], "m": {"Victory": -1, "Marvellous": 1}}):
        found = means.contrast(method)
        assert list(found.index) == ["g", "m"]
        assert_allclose(found, expected)


@pytest.mark.parametrize(
    "fixed",
    [
        "C(Variety, Sum) * C(nitro, Poly)",
        "C(nitro, Helmert) * C(Variety, Treatment('Victory'))",
        "0 + Variety:C(nitro)",
        "C(Variety.astype(str) + ':' + nitro.astype(str))",
    ],
)
def test_no_coding_or_order_of_rows_matters(fixed):
    data, known = oats().sample(frac=1, random_state=0), study("oats")[1]
    res = reml(f"y ~ {fixed} + (1 | Block/Variety)", data, groups="Block")
    assert_agrees(res.marginal_means("Variety").summary_frame(), known["means"])
    assert_agrees(res.marginal_means("Variety", "nitro").summary_frame(), known["by"])


def test_levels_keep_their_order():
    data = DATA.assign(side=pd.Categorical(DATA.side, ["right", "none", "left"]))
    res = fit(data, "y ~ C(arm, levels=['c', 'a', 'b']) * side")
    table = res.marginal_means(["arm", "side"]).summary_frame()
    assert list(table.index[:3]) == [("c", "right"), ("c", "left"), ("a", "right")]
    assert_allclose(table["mean"], res.predict(table.index.to_frame()))


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("arm * center(age)", "arm * age"),
        ("arm * standardize(age)", "arm * age"),
        ("arm * I(age - age.mean())", "arm * age"),
        ("arm + age + I((age - np.mean(age)) ** 2)", "arm + age + I(age ** 2)"),
    ],
)
def test_centring_changes_nothing(formula, plain):
    data = with_gaps(DATA, "y")
    pair = [fit(data, f"y ~ {own}") for own in (formula, plain)]
    for keywords in ({}, {"at": {"age": 45}}, {"trend": "age"}):
        found, expected = (r.marginal_means("arm", **keywords) for r in pair)
        assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-4)


def test_ranges_of_a_covariate_count_as_levels():
    res = fit(DATA, "y ~ arm * C(age > 30)")
    expected = fit(DATA.assign(old=DATA.age > 30), "y ~ arm * old").marginal_means(
        "arm"
    )
    assert_allclose(res.marginal_means("arm").summary_frame(), expected.summary_frame())
    with pytest.raises(ValueError, match="cuts age into ranges"):
        res.marginal_means("age")


def test_dates():
    start = pd.Timestamp("2020-01-01")
    data = DATA.assign(day=start + pd.to_timedelta(DATA.visit, "D"))
    expected = fit(data, "y ~ arm * visit").marginal_means("arm", at={"visit": 3})
    res = fit(data, "y ~ arm * I((day - start).dt.days)", eval_env={"start": start})
    found = res.marginal_means("arm", at={"day": "2020-01-04"})
    assert_allclose(found.summary_frame(), expected.summary_frame())


def test_an_offset_stays_in_the_response():
    table = fit(DATA, "I(y - 2 * w) ~ arm + w").marginal_means("arm").summary_frame()
    plain = fit(DATA, "y ~ arm + w").marginal_means("arm").summary_frame()
    assert_allclose(table["mean"], plain["mean"] - 2 * DATA.w.mean(), atol=1e-6)
    assert "Mean of I(y - 2 * w)" in repr(table)


OPTIONS = {
    "skew-t": {"family": "skew-t"},
    "scale": {"scale_formula": "~ arm"},
    "own tails": {"error_tails": "rows", "nu_error": 4},
    "limits": {"limits": (-1, None)},
    "serial": {"cov_struct": cm.AR(1), "time": "visit"},
    "mmrm": {
        "cov_struct": cm.Unstructured(),
        "time": "visit",
        "subset": DATA.visit < 3,
    },
}


@pytest.mark.parametrize("name", OPTIONS)
def test_every_kind_of_fit_and_its_loaded_copy(name):
    res = fit(DATA, "y ~ arm + w", **OPTIONS[name])
    means = pickle.loads(pickle.dumps(res)).marginal_means("arm")
    new = pd.DataFrame({"arm": list("abc"), "w": res.model.data.frame.w.mean()})
    assert_allclose(means.summary_frame()["mean"], res.predict(new))
    found = means.contrast("control", "none")
    if name in ("scale", "serial", "mmrm"):
        assert "Satterthwaite" in repr(found)
        res = res.model.fit(cov_type="satterthwaite")
    expected = [res.fe_params, res.bse_fe, res.df_fe, res.pvalues[:4]]
    assert_allclose(
        found[["estimate", "se", "df", "pvalue"]], np.transpose(expected)[1:3], 1e-4
    )


def test_an_empty_cell_is_marked():
    data = oats().query("not (Variety == 'Victory' and nitro == 0.6)")
    res = fit(data, "y ~ C(Variety + nitro.astype(str))", groups="Block")
    means = res.marginal_means("Variety")
    assert list(means.summary_frame().isna().sum(axis=1)) == [0, 0, 5]
    assert "cannot be estimated" in repr(means)
    table = means.contrast()
    assert list(table.isna().sum(axis=1)) == [0, 7, 7]
    assert_allclose(table.iloc[:1], means.contrast([1, -1, 0]))
    for keywords in ({"weights": "cells"}, {"at": {"nitro": [0, 0.2]}}):
        table = res.marginal_means("Variety", **keywords).summary_frame()
        assert table.notna().all(axis=None)


def test_a_value_outside_a_transforms_domain_is_marked():
    means = study("slopes")[0].marginal_means("age", at={"age": [-1, 0, 30]})
    assert list(means.summary_frame()["mean"].isna()) == [True, True, False]


def test_a_difference_that_the_model_excludes_has_no_test():
    res = fit(DATA, "y ~ arm + I(age / 7)")
    for factor in ("arm", "age"):
        means = res.marginal_means(factor, at={"age": [21.3, 44.9]}, trend="age")
        table = means.contrast()
        assert not table[["estimate", "se"]].any(axis=None)
        assert table.pvalue.isna().all()


def test_a_grid_too_large_to_build():
    rng = np.random.default_rng(0)
    more = {f"f{j}": rng.choice(list("uv"), len(DATA)) for j in range(40)}
    res = fit(DATA.assign(**more), "y ~ arm + " + " + ".join(more))
    beta = res.fe_params.to_numpy()
    table = res.marginal_means("arm").summary_frame()
    assert_allclose(table["mean"]["a"], beta[0] + beta[3:].sum() / 2)
    with pytest.raises(ValueError, match="the limit is 50,000,000"):
        res.marginal_means(list(more))
    with pytest.raises(ValueError, match="adjust='holm'"):
        res.marginal_means(list(more)[:7]).contrast()
    assert len(res.marginal_means(list(more)[:7]).contrast(adjust="holm")) == 8128


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"factors": "treatment"}, "no column of the data.*arm"),
        ({"factors": "C(arm)"}, "no column of the data"),
        ({"factors": "dose"}, "the fixed effects do not use"),
        ({"by": "arm"}, "twice"),
        ({"at": {"weight": 1}}, "at names 'weight'"),
        ({"at": {"side": "top"}}, "not among the levels: 'left', 'right'"),
        ({"at": {"x": []}}, "distinct values"),
        ({"at": {"x": [1, np.nan]}}, "distinct values"),
        ({"at": {"x": np.inf}}, "finite"),
        ({"at": {"x": "high"}}, "high"),
        ({"at": [1]}, "must be a dict"),
        ({"weights": "flat"}, "weights must be one of"),
        ({"trend": "side"}, "needs a covariate"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(ValueError, match=message):
        study("slopes")[0].marginal_means(**{"factors": "arm"} | keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "poly"}, "method must be one of"),
        ({"method": [1, -1]}, "each of the 3 means"),
        ({"method": [0, 0, 0]}, "not 0"),
        ({"method": {"c": {"d": 1}}}, "not among the levels"),
        ({"method": "control", "adjust": "tukey"}, "only for all pairs"),
        ({"method": "control", "control": "d"}, "not among the levels"),
        ({"control": "a"}, "only with method='control'"),
        ({"adjust": "fdr"}, "adjust must be one of"),
        ({"alpha": 95}, "alpha"),
    ],
)
def test_bad_contrasts(keywords, message):
    with pytest.raises(ValueError, match=message):
        study("slopes")[0].marginal_means("arm").contrast(**keywords)


@pytest.mark.parametrize(
    "term",
    ["I(w - w.groupby(id).transform('mean'))", "C(w > w.median())", "w.rank()", "own"],
)
def test_a_term_that_a_grid_cannot_hold_is_refused(term):
    res = fit(DATA, f"y ~ arm + {term}", eval_env={"own": DATA.w.to_numpy()})
    with pytest.raises(ValueError, match="Make it a column"):
        res.marginal_means("arm")


def test_what_has_no_formula_or_no_data_says_so():
    res = fit(DATA)
    arrays = res.model.endog, res.model.exog, res.model.groups
    with pytest.raises(ValueError, match="made from arrays"):
        cm.CFSTMixedLM(*arrays, family="normal").fit().marginal_means("x")
    with pytest.raises(ValueError, match="only one mean"):
        res.marginal_means("x").contrast()
    res.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        res.marginal_means("x")
