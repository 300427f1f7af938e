"""Marginal means and their contrasts, against emmeans and against predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cfst_mixed as cm

from ..reporting.studies import assert_agrees, oats, reml, study, uneven
from ..trial import fit, with_gaps

DATA = uneven()


def test_means_agree_with_emmeans():
    res, known = study("oats")
    table = res.marginal_means("Variety").summary_frame()
    assert list(table) == ["mean", "se", "df", "lower", "upper", "n_groups", "n_rows"]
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_the_groups_and_rows_behind_each_mean():
    res = fit(DATA, "y ~ arm * visit + side + age")

    def counts(*args, **keywords):
        table = res.marginal_means(*args, **keywords).summary_frame()
        return table[["n_groups", "n_rows"]].to_numpy().tolist()

    def expected(data, keys):
        return data.groupby(keys).id.agg(["nunique", "size"]).to_numpy().tolist()

    assert counts("arm") == expected(DATA, "arm")
    assert counts(None) == [[DATA.id.nunique(), len(DATA)]]
    late = DATA[DATA.visit.isin([2, 4]) & (DATA.side == "left")]
    at = {"visit": [2, 4], "side": "left"}
    assert counts("arm", "visit", at) == expected(late, ["visit", "arm"])
    # These are values on a line that all of an arm's rows determine.
    assert counts("arm", at={"visit": 2.5, "age": 20}) == expected(DATA, "arm")


@pytest.mark.parametrize("name", ["log", "sqrt"])
def test_means_on_the_response_scale_agree_with_emmeans(name):
    res, known = study(name)
    means = res.marginal_means("Variety", scale="response")
    assert_agrees(means.summary_frame(), known["means"])
    assert ("Geometric mean of y" in repr(means)) == (name == "log")
    table = means.contrast()
    assert_agrees(table, known["ratios" if name == "log" else "pairs"])
    if name == "sqrt":
        assert "still on the model's transformed scale" in repr(table)
        # emmeans gives these the smaller of the two means' degrees of freedom.
        found = means.contrast(effect="difference")[["estimate", "se"]]
        assert_agrees(found, np.array(known["regridded"])[:, :2])
    else:
        assert table.index[0] == "Golden Rain / Marvellous"


@pytest.mark.slow
@pytest.mark.parametrize("response", ["np.log10(y)", "I(100 * np.log2(y))"])
def test_the_base_of_a_log_changes_nothing(response):
    res = reml(f"{response} ~ Variety + C(nitro) + (1 | Block/Variety)", oats())
    found, expected = (
        r.marginal_means("Variety", scale="response") for r in (res, study("log")[0])
    )
    assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-4)
    assert_allclose(found.contrast(null=0.9), expected.contrast(null=0.9), rtol=1e-4)


def test_a_number_added_inside_a_log_is_taken_off_again():
    res = reml("np.log1p(y) ~ Variety + nitro + (1 | Block)", oats())
    plain, means = (
        res.marginal_means("Variety", scale=s) for s in ("link", "response")
    )
    ends, table = ["mean", "lower", "upper"], means.summary_frame()
    assert_allclose(table[ends], np.expm1(plain.summary_frame()[ends]))
    ratio = means.contrast(effect="ratio").estimate.iloc[0]
    assert_allclose(ratio, table["mean"].iloc[0] / table["mean"].iloc[1])
    with pytest.raises(ValueError, match="trend cannot be combined with scale"):
        res.marginal_means("Variety", trend="nitro", scale="response")


def test_an_unknown_transformation_is_refused():
    res = reml("I(1 / y) ~ Variety + (1 | Block)", oats())
    with pytest.raises(ValueError, match=r"cannot undo .*I\(1 / y\).*scale='link'"):
        res.marginal_means("Variety", scale="response")


def test_nested_factors_agree_with_emmeans():
    res, known = study("within")
    assert_agrees(res.marginal_means("dose").summary_frame(), known["dose"])
    found = res.marginal_means("nitro").summary_frame()
    assert_agrees(found.loc[[0.2, 0.4, 0.6, 0.0]], known["nitro"])
    for weights in ("equal", "proportional"):
        found = res.marginal_means("Variety", weights=weights)
        assert_agrees(found.summary_frame(), known[weights])
    assert "nitro is nested in dose" in repr(found)


def test_a_common_baseline_agrees_with_emmeans():
    res, known = study("baseline")
    assert_agrees(res.marginal_means("visit").summary_frame(), known["visit"])
    table = res.marginal_means("on", by="visit").contrast("control")
    assert_allclose(table.estimate, [np.nan, *res.fe_params.filter(like=":on")])
    # Averages over different visits would confound the treatment with time.
    assert list(res.marginal_means("on").summary_frame()["mean"].isna()) == [
        False,
        True,
    ]


def test_an_aliased_interaction_agrees_with_emmeans():
    res, known = study("empty")
    assert_agrees(res.marginal_means("nitro").summary_frame(), known["means"])
    found = res.marginal_means("Variety", by="nitro").contrast(adjust="none")
    assert_agrees(found, known["pairs"])
    assert found.estimate.isna().sum() == 2


@pytest.mark.filterwarnings("ignore:The fixed effects are rank deficient")
def test_a_contrast_can_be_estimable_where_its_means_are_not():
    data = DATA.query("not (arm == 'b' and side == 'left')")
    res = fit(data.assign(y=np.exp(data.y)), "np.log(y) ~ arm * side + C(sex)")
    means = res.marginal_means("sex", scale="response")
    assert means.summary_frame()["mean"].isna().all()
    ratio = means.contrast("control").estimate
    assert_allclose(ratio, np.exp(res.fe_params["C(sex)[T.1]"]))
    assert means.contrast(effect="difference").estimate.isna().all()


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


@pytest.mark.slow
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
        ({"scale": "original"}, "scale must be one of"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(ValueError, match=message):
        study("slopes")[0].marginal_means(**{"factors": "arm"} | keywords)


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
