"""Joint tests, contrasts of ordered levels, and contrasts across subgroups."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cfst_mixed as cm

from ..reporting.studies import oats, reml, study, uneven

COV_TYPES = ["observed", "satterthwaite", "kenward-roger", "cr2", "sandwich"]
COV_TYPES += ["small-sample", "jackknife"]


@pytest.fixture(scope="module")
def res():
    return study("oats")[0]


def test_the_joint_test_agrees_with_emmeans(res):
    table = res.marginal_means("Variety", by="nitro").joint_test()
    assert list(table) == list(res.anova())
    assert list(table.index) == [0, 0.2, 0.4, 0.6]
    assert_allclose(table.F, [0.948, 2.432, 0.039, 0.111], atol=6e-4)
    assert_allclose(table.df_denom, [27.11, 27.11, 24.86, 27.11], atol=6e-3)
    assert_allclose(table.pvalue, stats.f.sf(table.F, 2, table.df_denom))


def test_ordered_contrasts_agree_with_emmeans(res):
    means = res.marginal_means("nitro")
    poly, steps = means.contrast("poly"), means.contrast("consecutive")
    assert list(poly.index) == ["linear", "quadratic", "cubic"]
    assert_allclose(poly.t, [10.753, -1.370, -0.569], atol=6e-4)
    assert list(steps.index) == ["0.2 - 0", "0.4 - 0.2", "0.6 - 0.4"]
    assert_allclose(steps.estimate, [17.4693, 17.1371, 9.0652], atol=2e-4)
    assert "Dunnett" in str(steps)


def test_differences_of_differences_agree_with_emmeans(res):
    table = res.marginal_means("Variety", "nitro").contrast("control", across="control")
    assert table.index.names == ["nitro", "contrast"]
    rows = [("0.2 - 0", "Marvellous - Golden Rain")]
    rows += [("0.4 - 0", "Victory - Golden Rain")]
    expected = [[4.6303, 10.5207], [12.3498, 10.8108]]
    assert_allclose(table.loc[rows, ["estimate", "se"]], expected, atol=3e-4)


@pytest.mark.parametrize("doses", [[0, 0.1, 0.6], [0.6, 0, 0.25, 0.1]])
def test_polynomials_take_numbers_at_their_values(doses):
    res = reml("y ~ np.sqrt(nitro) + (1 | Block)", oats())
    means = res.marginal_means("nitro", at={"nitro": doses})
    weights = patsy.Poly(doses).code_without_intercept(doses).matrix.T
    assert_allclose(means.contrast("poly"), means.contrast(weights), rtol=1e-7)


def test_polynomials_of_doses_that_span_powers_of_ten():
    res = reml("y ~ nitro + (1 | Block)", oats())
    means = res.marginal_means("nitro", at={"nitro": [0, *np.logspace(-5, 1, 7)]})
    table = means.contrast("poly")
    assert len(table) == 6
    assert_allclose(table.t["linear"], res.tvalues["nitro"], rtol=1e-3)
    assert_allclose(table.estimate[1:], 0, atol=1e-9)


def test_polynomials_say_in_what_order_they_take_words(res):
    means = res.marginal_means("Variety")
    table = means.contrast("poly")
    assert_allclose(table.t, means.contrast([[-1, 0, 1], [1, -2, 1]]).t)
    assert "equally spaced, in the order 'Golden Rain'" in table.attrs["notes"][1]


@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_joint_tests_are_those_of_anova(cov_type):
    family = "t" if cov_type == "small-sample" else "normal"
    model = cm.mixedlm("y ~ arm * side + x + (1 | id)", uneven(), family=family)
    res = model.fit(reml=cov_type == "kenward-roger", cov_type=cov_type)
    terms = res.anova()
    found = res.marginal_means("arm", by="side").joint_test(across=True)
    assert_allclose(found.iloc[0], terms.loc["arm:side"], rtol=1e-5)
    found = res.marginal_means("arm").joint_test()
    assert_allclose(found.iloc[0, :2], terms.loc["arm"][:2], rtol=1e-5)
    rates = res.marginal_probabilities(
        "arm", 1, by="side", at={"arm": ["a", "b"], "x": 0}, weights="subjects"
    )
    single = rates.contrast(across="control")
    assert_allclose(rates.joint_test(across=True).pvalue, single.pvalue, rtol=1e-6)


@pytest.fixture(scope="module")
def tables():
    data = uneven().query("arm != 'c'").assign(y=lambda d: np.exp(d.y / 4))
    res = cm.mixedlm("np.log(y) ~ arm * side * x + (1 | id)", data, nu=5).fit()
    return {
        "means": res.marginal_means("arm", "side", scale="response"),
        "slopes": res.marginal_means("arm", "side", trend="x"),
        "quantiles": res.marginal_quantiles("arm", [0.2, 0.9], "side"),
        "probabilities": res.marginal_probabilities("arm", above=2, by="side"),
    }


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("kind", "effect"),
    [
        *[(k, e) for k in ("means", "quantiles") for e in ("difference", "ratio")],
        *[("slopes", None), ("probabilities", None), ("probabilities", "ratio")],
    ],
)
def test_an_interaction_on_every_scale(tables, kind, effect):
    means = tables[kind]
    within = means.contrast("control", effect=effect).estimate.to_numpy()
    table = means.contrast("control", across="consecutive", effect=effect)
    compare = np.divide if effect == "ratio" else np.subtract
    assert_allclose(table.estimate, compare(within[1::2], within[::2]))
    joint = means.joint_test(across=True, effect=effect)
    assert_allclose(joint.F, table.t**2)
    assert_allclose(joint[["df_denom", "pvalue"]], table[["df", "pvalue"]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        {"adjust": "holm", "alternative": "larger", "null": -3},
        pytest.param({"adjust": "dunnett"}, marks=pytest.mark.slow),
        {"adjust": "bonferroni", "equivalence": (-30, 30)},
    ],
)
def test_contrasts_across_levels_are_one_family(res, keywords):
    found = res.marginal_means("nitro", "Variety").contrast(
        [[-3, -1, 1, 3]], across="pairwise", **keywords
    )
    weights = np.kron([[1, -1, 0], [1, 0, -1], [0, 1, -1]], [[-3, -1, 1, 3]])
    cells = res.marginal_means(["Variety", "nitro"])
    assert_allclose(found, cells.contrast(weights, **keywords))


def test_a_joint_test_counts_what_the_model_lets_differ():
    res = reml("y ~ Variety + nitro + (1 | Block)", oats())
    line = res.marginal_means("nitro", "Variety", {"nitro": [0, 0.1, 0.5]})
    table = line.joint_test()
    assert list(table.df_num) == [1, 1, 1]
    assert_allclose(table.F, res.anova().F["nitro"])
    none = line.joint_test(across=True)
    assert (none.df_num.item(), np.isnan(none.pvalue.item())) == (0, True)
    assert "df_num counts only" in none.attrs["notes"][-1]


def test_a_joint_test_leaves_out_an_empty_cell():
    res = study("empty")[0]  # which has no Golden Rain at 0.2
    for means in (
        res.marginal_means("Variety", "nitro"),
        res.marginal_quantiles("Variety", by="nitro"),
    ):
        pair = means.contrast(adjust="none").loc[0.2, "Marvellous - Victory"]
        found = means.joint_test().loc[0.2]
        assert_allclose(found, [pair.t**2, 1, pair.df, pair.pvalue], rtol=1e-6)
        found = means.joint_test(across=True).iloc[0]
        assert_allclose(found[:2], res.anova().iloc[-1, :2], rtol=1e-6)


@pytest.mark.parametrize(
    ("by", "keywords", "message"),
    [
        (None, {"across": "control"}, "across compares the levels of by"),
        ("nitro", {"across": "trend"}, "across must be one of .*'poly'"),
        ("nitro", {"across": {0.3: 1, 0: -1}}, "0.3, which is not among.*0.2, 0.4"),
        ("nitro", {"across": [1, -1]}, "across must be .* each of the 4"),
        ("nitro", {"across": "pairwise", "adjust": "tukey"}, "not hold with across"),
        ("nitro", {"method": "poly", "adjust": "tukey"}, "only for all pairs"),
    ],
)
def test_bad_contrasts_are_refused(res, by, keywords, message):
    with pytest.raises(ValueError, match=message):
        res.marginal_means("Variety", by).contrast(**keywords)


def test_polynomials_need_one_factor_and_take_dates(res):
    with pytest.raises(ValueError, match="levels of one column"):
        res.marginal_means(["Variety", "nitro"]).contrast("poly")
    data = oats().assign(days=lambda d: (25 * d.nitro**2).round())
    data["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.days, "D")
    days, dates = (
        reml(f"y ~ C({name}) + (1 | Block)", data).marginal_means(name).contrast("poly")
        for name in ("days", "date")
    )
    assert_allclose(dates, days, rtol=1e-6)
