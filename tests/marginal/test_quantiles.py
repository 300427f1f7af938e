"""Marginal quantiles and probabilities, against simulations and exact formulas."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import cfst_mixed as cm
from benchmarks.trials import Trial
from cfst_mixed.core.conditional.new_response import NewResponse

from ..levels import centres
from ..reporting.studies import oats, reml, study

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DATA = centres(subjects=4, seed=1).assign(half=lambda d: d.visit // 2)
ONE = "y ~ t + C(arm) + (1 | id)"
MMRM = {"cov_struct": cm.Unstructured(), "time": "visit", "groups": "id"}
MODELS = {
    "skew-t": ("y ~ t + C(arm) + (t | id)", {}),
    "strata": (ONE, {"strata": "arm", "family": "skew-normal"}),
    "scale": (ONE, {"scale_formula": "~ arm + t", "nu": 4}),
    "variance groups": (ONE, {"var_groups": "arm", "family": "t", "nu": 3}),
    "outer and nested": (ONE + " + (1 | centre) + (1 | id:half)", {"nu": 4}),
    "components": (ONE, {"vc_formula": {"h": "0 + C(half)"}, "family": "t", "nu": 4}),
    "skewed errors": (ONE, {"error_tails": "rows", "error_skew": True, "nu": 5}),
    "visits": ("y ~ t + C(arm)", {"family": "t", "nu": 4, **MMRM}),
}


@cache
def fitted(name):
    formula, keywords = MODELS[name]
    return cm.mixedlm(formula, DATA, **keywords).fit(cov_type="observed")


@cache
def exponential():
    """A fit to many subjects, whose effects are not skew-t."""
    data = Trial(400, "skewed", dropout=0.1).draw(np.random.default_rng(3))
    return cm.mixedlm("y ~ arm * t + (t | id)", data, nu=8).fit(cov_type="sandwich")


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_they_agree_with_simulations_from_the_fit(name):
    res, last = fitted(name), DATA.t.max()
    draws = np.asarray(res.simulate(400, rng=0))
    draws = draws if len(draws) == len(DATA) else draws.T
    table = res.marginal_quantiles("arm", [0.1, 0.5, 0.8], at={"t": last})
    for (q, arm), row in table.summary_frame().iterrows():
        below = draws[(DATA.t == last) & (DATA.arm == arm)] < row["quantile"]
        shares = below.mean(axis=0)  # the simulated trials are independent
        assert abs(shares.mean() - q) < 3.5 * stats.sem(shares)
        assert row.lower < row["quantile"] < row.upper
    at = {"t": last, "arm": arm}
    above = res.marginal_probabilities(None, above=row["quantile"], at=at)
    assert_allclose(above.summary_frame().probability, 0.2)


def test_the_distribution_function_is_that_of_the_skew_t():
    one, y = np.ones(3), np.array([-4.0, 0.3, 9])
    loading = np.array([[2.0], [-0.7]]) * one
    found = NewResponse(
        0 * one, loading, 0.02 * one, 0.03 * one, 0 * one, 2.5, None, False
    )
    density = cm.cfust([0], [[0.05]], loading[:, :1].T, 2.5).pdf
    expected = [integrate.quad(lambda x: density([x]), -np.inf, end)[0] for end in y]
    assert_allclose(found.tail(y, one)[0], expected, atol=1e-5)
    assert_allclose(
        found.tail(y, -one), [1 - np.array(expected), density(y[:, None])], atol=1e-5
    )


def test_gaussian_quantiles_have_the_textbook_errors():
    data = DATA  # as independent rows
    res = cm.mixedlm("y ~ 1", data, groups="id", re_formula="0", family="normal").fit()
    mean, sd, n, z = data.y.mean(), data.y.std(ddof=0), len(data), stats.norm.ppf(0.9)
    table = res.marginal_quantiles(None, 0.9).summary_frame()
    expected = [mean + z * sd, sd * np.sqrt((1 + z**2 / 2) / n)]
    assert_allclose(table[["quantile", "se"]], [expected], rtol=1e-5)
    table = res.marginal_probabilities(None, below=expected[0]).summary_frame()
    assert_allclose(table.se, stats.norm.pdf(z) * expected[1] / sd, rtol=1e-5)


@pytest.mark.slow
def test_a_gaussian_median_is_the_mean_and_a_shift_moves_every_quantile():
    res, at = study("log")[0], {"nitro": 0.2}
    means = res.marginal_means("Variety", at=at, scale="response")
    found = res.marginal_quantiles("Variety", at=at)
    assert_allclose(found.summary_frame(), means.summary_frame(), rtol=1e-6)
    assert_allclose(
        found.contrast("control", "holm"), means.contrast("control", "holm"), 1e-6
    )
    res = fitted("skew-t")
    found = res.marginal_quantiles("arm", 0.9).contrast()
    expected = res.marginal_means("arm").contrast()
    assert_allclose(found.estimate, expected.estimate, rtol=1e-6)
    # The fit is at a limit, and leaving it would move the arms' difference a little.
    assert 1 <= found.se.iloc[0] / expected.se.iloc[0] < 1.05


def test_errors_inside_the_limits_are_those_of_the_delta_method():
    data = Trial(150, "heavy").draw(np.random.default_rng(0))
    res = cm.mixedlm("y ~ t + (1 | id)", data, family="t").fit(cov_type="sandwich")
    table = res.marginal_quantiles(None, 0.9, at={"t": 2}).summary_frame()

    def quantile(v):
        return v[0] + 2 * v[1] + np.sqrt(v[2] + v[3]) * stats.t.ppf(0.9, v[4])

    v, steps = res.params.to_numpy(), 1e-5 * np.eye(5)
    slopes = np.array([(quantile(v + s) - quantile(v - s)) / 2e-5 for s in steps])
    assert_allclose(table["quantile"], quantile(v), rtol=1e-7)
    # Ours takes the larger of two covariances, and adds the misfit.
    assert 1 < table.se.iloc[0] / np.sqrt(slopes @ res.cov_params() @ slopes) < 1.5


def test_a_limit_of_the_shape_still_adds_uncertainty():
    y = np.random.default_rng(0).normal(size=(60, 2))
    data = pd.DataFrame({"id": np.repeat(range(60), 2), "y": y.ravel()})
    fits = [
        cm.mixedlm("y ~ 1", data, groups="id", re_formula="0", family=f).fit(
            cov_type="sandwich"
        )
        for f in ("t", "normal")
    ]
    assert "nu" in fits[0].on_boundary
    heavy, normal = (
        r.marginal_quantiles(None, 0.999).summary_frame().iloc[0] for r in fits
    )
    assert_allclose(heavy["quantile"], normal["quantile"], rtol=1e-5)
    # The end of the profile interval of nu, from the density of a bivariate t.
    nu, scale = np.geomspace(3, 60, 150)[:, None], np.linspace(0.6, 1.1, 200)
    squares = ((y - y.mean()) ** 2).sum(axis=1)[:, None, None] / scale**2
    density = (1 + squares / nu) ** (-nu / 2 - 1) / (2 * np.pi * scale**2)
    profile = np.log(density).sum(axis=0)
    j = np.argmin(np.abs(fits[0].llf - profile.max(axis=1) - 1.92))
    end = stats.t.ppf(0.999, nu[j, 0], y.mean(), scale[profile[j].argmax()])
    reach = end - heavy["quantile"]
    # Ours measures the move on the probit scale, which shortens it in a heavy tail.
    assert 0.3 < np.sqrt(heavy.se**2 - normal.se**2) / (reach / 1.96) < 1.1


def test_intervals_allow_for_effects_of_another_shape():
    res, at = exponential(), {"t": 0}
    assert "D" in res.on_boundary
    y = Trial(100_000, "skewed").draw(np.random.default_rng(0)).query("t == 0").y
    medians, means = (
        res.marginal_quantiles(None, at=at),
        res.marginal_means(None, at=at),
    )
    found, mean = medians.summary_frame().iloc[0], means.summary_frame()["mean"].iloc[0]
    assert found.lower < y.median() < found.upper
    # The fitted distribution is less skewed than the true one. The last part of the
    # error is the estimate of the bias that this causes.
    bias = (found["quantile"] - mean) - (y.median() - y.mean())
    assert 0.7 < medians._rows[0, -1] / bias < 1.8
    # The error of a high quantile grows with it, so its interval leans upward.
    found = res.marginal_quantiles(None, 0.9, at=at).summary_frame().iloc[0]
    assert (
        1.02
        < (found.upper - found["quantile"]) / (found["quantile"] - found.lower)
        < 1.3
    )


def test_probabilities_and_their_intervals_stay_in_range():
    found = fitted("strata").marginal_probabilities("arm", below=[-1e3, -6, 0, 9, 1e3])
    table, contrasts = found.summary_frame(), found.contrast(alternative="larger")
    assert table.index.names == ["below", "arm"]
    assert (np.diff(table[["lower", "probability", "upper"]]) >= 0).all()
    assert table.lower.min() >= 0
    assert table.upper.max() <= 1
    assert_allclose(contrasts.estimate, -table.probability.diff()[1::2], atol=1e-15)
    assert contrasts.upper.max() == 1
    ratio = found.contrast(effect="ratio").estimate[0].iloc[0]
    assert_allclose(ratio, table.probability[0].iloc[0] / table.probability[0].iloc[1])


@pytest.mark.parametrize("weights", ["equal", "cells"])
def test_other_factors_give_a_mixture(weights):
    res = study("oats")[0]
    each = res.marginal_probabilities(["Variety", "nitro"], 100).summary_frame()
    share = each.n_rows if weights == "cells" else 1 + 0 * each.n_rows
    expected = (each.probability * share).groupby("Variety").sum()
    found = res.marginal_probabilities("Variety", 100, weights=weights).summary_frame()
    assert_allclose(found.probability, expected / share.groupby("Variety").sum())


def test_a_transformed_response_is_undone():
    res = study("sqrt")[0]
    found, root = (
        res.marginal_quantiles("Variety", 0.2, scale=s) for s in ("response", "link")
    )
    ends = ["quantile", "lower", "upper"]
    table = found.summary_frame()
    assert_allclose(table[ends], root.summary_frame()[ends] ** 2)
    difference = found.contrast("control", "none").estimate
    assert_allclose(difference, table["quantile"].iloc[1:] - table["quantile"].iloc[0])
    assert_allclose(
        res.marginal_probabilities("Variety", above=100).summary_frame(),
        res.marginal_probabilities("Variety", above=10, scale="link").summary_frame(),
    )
    with pytest.raises(ValueError, match=r"read as a value of y.*scale='link'"):
        res.marginal_probabilities("Variety", below=-1)
    with pytest.raises(ValueError, match="cannot undo"):
        reml("I(1 / y) ~ Variety + (1 | Block)", oats()).marginal_quantiles("Variety")


def test_columns_that_go_with_the_fixed_effects_follow_them():
    data = DATA.assign(
        week=2 * DATA.visit, label=DATA.arm.map(str), on=DATA.visit * (DATA.arm == 1)
    )

    def table(random, **keywords):
        res = reml(f"y ~ C(week) * C(arm) + ({random} | id)", data, **keywords)
        return res, res.marginal_quantiles("arm", 0.9, "week")

    res, found = table("t", var_groups=data.label.to_numpy())
    expected = table("week", var_groups="arm")[1]
    assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-3)
    assert "t goes with week" in repr(found)
    with pytest.raises(ValueError, match="Name week instead"):
        res.marginal_quantiles("t")
    found = table("1", scale_formula="~ on")[1]
    expected = table("1", scale_formula="~ I(week * (arm == 1))")[1]
    assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-3)
    with pytest.raises(ValueError, match="Give values of t that occur"):
        fitted("visits").marginal_quantiles("arm", at={"t": 0.123})


def test_levels_within_a_fixed_factor_are_mixed_only_where_they_occur():
    res = reml("y ~ dose + (1 | Block)", oats(), var_groups="nitro")
    each = res.marginal_probabilities("nitro", below=90).summary_frame().probability
    found = res.marginal_probabilities("dose", below=90).summary_frame().probability
    assert_allclose(found, [each.iloc[1:].mean(), each.iloc[0]])


def test_weights_limits_and_aliased_columns():
    res = study("weighted")[0]
    at = {"side": "left", "sex": 0, "arm": "a"}
    mean = res.marginal_means(None, at=at).summary_frame()["mean"].iloc[0]
    for given, weight in [({}, 1), ({"wt": 4}, 4)]:
        found = res.marginal_quantiles(None, 0.9, at=at | given).summary_frame()
        sd = np.sqrt(res.cov_re.iloc[0, 0] + res.scale / weight)
        assert_allclose(found["quantile"], stats.norm.ppf(0.9, mean, sd))
    table = study("empty")[0].marginal_quantiles("Variety").summary_frame()
    assert list(table["quantile"].isna()) == [True, False, False]
    res = cm.mixedlm(ONE, DATA, family="normal", limits=(-0.5, None)).fit()
    found = pickle.loads(pickle.dumps(res)).marginal_quantiles("arm", 0.01)
    assert (found.summary_frame().upper < -0.5).all()
    assert "without its limits" in repr(found)


@pytest.mark.parametrize(
    ("use", "keywords", "message"),
    [
        ("quantiles", {"q": 50}, "between 0 and 1"),
        ("quantiles", {"q": "median"}, "q must be a finite number"),
        ("quantiles", {"q": [0.5, 0.5]}, "distinct"),
        ("quantiles", {"q": []}, "q must be"),
        ("quantiles", {"by": "dose"}, "do not use"),
        ("probabilities", {}, "one of below and above"),
        ("probabilities", {"below": 1, "above": 2}, "one of below and above"),
        ("probabilities", {"above": np.nan}, "above must be a finite number"),
        ("probabilities", {"below": True}, "below must be a finite number"),
    ],
)
def test_bad_arguments(use, keywords, message):
    with pytest.raises(ValueError, match=message):
        getattr(study("oats")[0], f"marginal_{use}")("Variety", **keywords)
