"""The estimates and errors of dropout_sensitivity, against independent ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cfst_mixed as cm
from cfst_mixed.trials.imputation import ASSUMPTIONS
from tests import dense
from tests.trials import data as by_hand
from tests.trials.data import MMRM, WEEKS, fit, trial, whole_trial

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.EstimationWarning"
)
FORMULA = "y ~ base + t * arm"
Z = np.column_stack([np.ones(4), WEEKS / 6])


def table(res, assume="mar", covariates=("base",), **keywords):
    found = res.dropout_sensitivity(
        "arm", "week", "placebo", assume, covariates=covariates, **keywords
    )
    assert found.n_failed == 0
    return found.summary_frame()


def expected(res, whole, predict, assume, formula=FORMULA):
    y = by_hand.impute(whole, *by_hand.means(res, whole, formula), predict, assume)
    return by_hand.ancova(whole, y)


def of_lines(res):
    """Return the covariance of the visits under a random intercept and slope."""
    return Z @ np.asarray(res.D) @ Z.T + res.scale * np.eye(4)


def of_visits(params):
    """Return the unstructured covariance that these named parameters give."""
    sd = np.sqrt([1, *(params[f"var_ratio[{week}]"] for week in WEEKS[1:])])
    corr = np.eye(4)
    for i, j in zip(*np.tril_indices(4, -1), strict=True):
        corr[i, j] = corr[j, i] = params[f"corr[{WEEKS[i]},{WEEKS[j]}]"]
    return params["sigma2"] * corr * sd * sd[:, None]


def in_all_arms(cov):
    return by_hand.gaussian(dict.fromkeys(["placebo", "drug", "high"], cov))


def test_it_agrees_with_rbmi(shared):
    data = pd.read_csv(shared / "data" / "antidepressant.csv")
    res = fit(data, "change ~ C(week) * (base + arm)", reml=True, **MMRM)
    for assume, delta, *rbmi in [
        ("mar", [0, 3], -2.80177, 1.10673, -2.07769, 1.12496),
        ("jump-to-reference", 0, -2.12553, 0.85814),
        ("copy-reference", 0, -2.37072, 0.98109),
        ("copy-increments", 0, -2.44913, 1.00080),
    ]:
        found = table(res, assume, delta=delta).xs(6, level="week")
        assert_allclose(found[["estimate", "se"]].to_numpy().ravel(), rbmi, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("reml", [False, True])
def test_the_jackknife_repeats_the_fit_and_the_analysis(reml):
    def analysis(whole):
        res = fit(whole.dropna(), reml=reml, re_formula="~t")
        predict = in_all_arms(of_lines(res))
        return res, expected(res, whole, predict, "jump-to-reference")

    whole = whole_trial(20)
    res, estimate = analysis(whole)
    each = np.array([analysis(whole[whole.id != i])[1] for i in whole.id.unique()])
    se = np.sqrt(19 * each.var(axis=0))
    found = table(res, "jump-to-reference")
    assert_allclose(found.estimate, estimate, atol=1e-9)
    assert_allclose(found.se, se, rtol=2e-4)
    assert_allclose(found.upper, estimate + 1.959964 * se, atol=1e-3)
    assert_allclose(found.pvalue, 2 * stats.norm.sf(abs(found.estimate) / found.se))


def test_three_arms_in_the_mmrm():
    whole, formula = whole_trial(arms=("placebo", "drug", "high")), "y ~ C(week) * arm"
    res = fit(whole.dropna(), formula, **MMRM)
    for assume in ASSUMPTIONS:
        found, predict = table(res, assume), in_all_arms(of_visits(res.params))
        assert_allclose(found.estimate, expected(res, whole, predict, assume, formula))
    assert list(found.index) == [(a, w) for a in ("drug", "high") for w in WEEKS]


@pytest.mark.slow
@pytest.mark.parametrize("option", ["strata", "var_groups", "scale_formula"])
def test_who_left_takes_the_reference_arms_covariance(option):
    whole = whole_trial()
    keyword = {option: "~arm" if option == "scale_formula" else "arm"}
    res = fit(whole.dropna(), re_formula="~t", **keyword)
    if option == "strata":
        cov = {arm: of_lines(own) for arm, own in res.strata.items()}
    elif option == "var_groups":
        more = res.scale * (res.params.filter(like="placebo]").iloc[-1] - 1) * np.eye(4)
        cov = {"drug": of_lines(res), "placebo": of_lines(res) + more}
    else:
        ratio = np.exp(2 * res.params.filter(like="log_scale").iloc[0])
        cov = {"drug": of_lines(res), "placebo": of_lines(res) * ratio}
    for assume in ASSUMPTIONS:
        wanted = expected(res, whole, by_hand.gaussian(cov), assume)
        assert_allclose(table(res, assume).estimate, wanted, atol=1e-8)


@pytest.mark.parametrize("family", ["skew-t", "skew-normal", "t"])
def test_the_conditional_means_follow_the_family(family):
    whole = whole_trial()
    res = fit(
        whole.dropna(), family=family, **{"nu": 4.0} if "-n" not in family else {}
    )
    nu, skew = min(res.nu, 1e9), np.asarray(res.Delta).sum()
    D, sigma2 = np.asarray(res.D).item(), res.scale
    # Quadrature over the mixing variable u and the half-normal variable s.
    grid = (np.arange(300) + 0.5) / 300
    u = stats.gamma(nu / 2, scale=2 / nu).ppf(grid)[:, None]
    s = 8 * grid**2
    centre = skew * (s / np.sqrt(u) + dense.centring(res.nu))

    def predict(e, arm, last):
        e = e[np.isfinite(e)]
        n, miss = len(e), e.mean() - centre
        squares = e.var() * n / sigma2 + miss**2 / (D + sigma2 / n)
        weight = u ** (n / 2) * np.exp(-(u * squares + s**2) / 2) * grid
        mean = centre + miss * D / (D + sigma2 / n)
        return np.full(4, (weight * mean).sum() / weight.sum())

    for assume in ("mar", "copy-reference"):
        wanted = expected(res, whole, predict, assume)
        assert_allclose(table(res, assume).estimate, wanted, atol=2e-4)


@pytest.mark.parametrize("structure", [cm.AR(1), cm.Exchangeable()], ids=repr)
def test_correlated_errors(structure):
    whole = whole_trial(16)
    res = fit(whole.dropna(), re_formula="0", cov_struct=structure, time="week")
    lag = np.abs(WEEKS - WEEKS[:, None])
    cov = res.params.iloc[-1] ** (lag if structure.uses_time else lag > 0)
    wanted = expected(res, whole, in_all_arms(cov), "copy-increments")
    assert_allclose(table(res, "copy-increments").estimate, wanted)


@pytest.mark.slow
def test_centres_are_left_out_whole():
    whole = whole_trial()
    centre = (whole.id - 101) // 6
    whole = whole.assign(centre=centre, y=whole.y + 2 * np.sin(centre))

    def analysis(whole, assume):
        formula = f"{FORMULA} + (1 | centre/id)"
        res = cm.mixedlm(formula, whole.dropna(), family="normal").fit()
        effect = res.outer_effects["centre"].iloc[:, 0][whole.centre[::4]].to_numpy()
        means = [a + effect[:, None] for a in by_hand.means(res, whole, FORMULA)]
        predict = in_all_arms(np.asarray(res.D).item() + res.scale * np.eye(4))
        return res, by_hand.ancova(
            whole, by_hand.impute(whole, *means, predict, assume)
        )

    res, wanted = analysis(whole, "copy-increments")
    assert_allclose(table(res, "copy-increments").estimate, wanted, atol=1e-6)
    each = [analysis(whole[whole.centre != c], "copy-reference")[1] for c in range(6)]
    found = table(res, "copy-reference")
    assert_allclose(found.estimate, analysis(whole, "copy-reference")[1], atol=1e-6)
    assert_allclose(found.se, np.sqrt(5 * np.var(each, axis=0)), rtol=1e-3)
    assert_allclose(found.pvalue, 2 * stats.t(5).sf(abs(found.estimate) / found.se))


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        {"limits": (-3.0, None)},
        {"error_tails": "rows", "nu_error": 4},
        {"re_formula": "1", "vc_formula": {"half": "0 + C(week > 2)"}},
    ],
    ids=["limits", "error_tails", "vc_formula"],
)
def test_at_random_the_values_are_the_fits_predictions(keywords):
    whole = whole_trial(12)
    data = whole.dropna()
    res = fit(data, **keywords)
    y = res.predict(whole, random_effects=True)
    y[data.index] = res.fittedvalues + res.resid
    wanted = by_hand.ancova(whole, y.to_numpy().reshape(-1, 4))
    assert_allclose(table(res).estimate, wanted, atol=2e-3)


def test_data_gives_changing_covariates_and_subjects_who_were_never_seen():
    whole, formula = whole_trial(20), f"{FORMULA} + rain"
    whole["rain"] = np.random.default_rng(1).normal(size=len(whole))
    whole.loc[whole.id > 118, "y"] = np.nan
    res = fit(whole, formula, re_formula="~t")
    for assume in ASSUMPTIONS:
        wanted = expected(res, whole, in_all_arms(of_lines(res)), assume, formula)
        assert_allclose(table(res, assume, data=whole[::-1]).estimate, wanted)
    found = res.dropout_sensitivity("arm", "week", "placebo", data=whole)
    assert found.dropouts["never seen"].tolist() == [1, 1]


def test_columns_that_only_restate_the_arm_change_with_it():
    data = trial(16)
    wanted = table(fit(data, "y ~ t + t:C(arm == 'drug')"), "jump-to-reference")
    data["dose"] = 50.0 * (data.arm == "drug")
    data["exposure"] = data.dose * data.t
    for formula in ("y ~ t + t:dose", "y ~ t + exposure"):
        found = table(fit(data, formula), "jump-to-reference")
        assert_allclose(found, wanted, atol=1e-5)


def test_without_dropout_it_is_the_plain_ancova():
    whole = whole_trial(16)
    whole["y"] = whole.y.fillna(whole.base + whole.t)
    found = table(fit(whole), "copy-reference", ["base", "sex"])
    y = whole.y.to_numpy().reshape(-1, 4)
    assert_allclose(found.estimate, by_hand.ancova(whole, y, "base + sex"))
