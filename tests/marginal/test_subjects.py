"""Standardisation over the subjects, against predictions and simulations for each."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cfst_mixed as cm
from cfst_mixed.marginal import means_and_quantiles as quantiles

from ..reporting.studies import reml, study, uneven

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DATA = uneven().assign(y=lambda d: d.y + (d.age - 35) / 5)
SUBJECTS = DATA.drop_duplicates("id")


@cache
def curved():
    formula = "y ~ arm * (np.log(age) + x) + bs(w, df=4) + C(age > 40):sex + (1 | id)"
    return reml(formula, DATA)


def each_once(values):
    """Average over each subject's rows, and then over the subjects."""
    return pd.DataFrame(np.asarray(values)).groupby(DATA.id.to_numpy()).mean().mean()


@pytest.mark.parametrize("at", [{}, {"x": 0.5}, {"x": 0.5, "sex": 1}])
def test_a_mean_is_the_average_prediction(at):
    res = curved()
    table = res.marginal_means("arm", at=at, weights="subjects").summary_frame()
    for arm, row in table.iterrows():
        assert_allclose(row["mean"], each_once(res.predict(DATA.assign(arm=arm, **at))))
    notes = " ".join(table.attrs["notes"])
    assert "all 26 groups (subjects)" in notes
    assert f"values of {'w' if at else 'x, w'} change within" in notes.replace(
        "w, x", "x, w"
    )


def test_by_is_set_too_and_the_values_of_at_count_equally():
    res = curved()
    table = res.marginal_means("arm", "sex", {"x": [0, 1]}, "subjects").summary_frame()
    for (sex, arm), row in table.iterrows():
        both = [res.predict(DATA.assign(arm=arm, sex=sex, x=x)) for x in (0, 1)]
        assert_allclose(row["mean"], each_once(np.mean(both, axis=0)))


def test_a_slope_is_the_average_of_the_subjects_own():
    res = reml("y ~ arm * np.log(age) + x + (1 | id)", DATA)
    table = res.marginal_means("arm", trend="age", weights="subjects").summary_frame()
    test = res.t_test("np.log(age) + arm[T.b]:np.log(age)")
    expected = np.ravel([test.effect[0], test.sd.item()]) * (1 / SUBJECTS.age).mean()
    assert_allclose(table.loc["b", "mean"], expected[0], rtol=1e-7)
    assert_allclose(table.loc["b", "se"], expected[1], rtol=0.02)  # another covariance


def test_with_straight_lines_it_is_the_mean_at_the_subjects_average():
    res = reml("np.log(y + 9) ~ arm * age + C(visit) + (1 | id)", DATA)
    found, expected = (
        res.marginal_means("arm", "visit", scale="response", **keywords)
        for keywords in ({"weights": "subjects"}, {"at": {"age": SUBJECTS.age.mean()}})
    )
    assert_allclose(found.summary_frame(), expected.summary_frame())
    assert_allclose(found.joint_test(), expected.joint_test())


def test_an_mmrm_agrees_with_emmeans(shared):
    """emmeans 2.0.4 on mmrm 0.3.18, at the subjects' geometric mean of base."""
    data = pd.read_csv(shared / "data" / "antidepressant.csv").dropna(subset="change")
    visits = {"groups": "id", "cov_struct": cm.Unstructured(), "time": "week"}
    res = reml("change ~ arm * (C(week) + np.log(base))", data, **visits)
    means = res.marginal_means("arm", "week", weights="subjects")
    expected = [[-7.652041, 0.7728289, 148.16], [-4.695858, 0.7609327, 150.07]]
    assert_allclose(means.summary_frame().iloc[-2:, :3], expected, rtol=3e-4)
    expected = [
        [2.1298618, 0.7154787, 143.11],
        [-0.7758526, 0.5018596, 144.55],
        [0.3427781, 0.4860827, 154.75],
    ]
    found = means.contrast("control", across="poly")  # at weeks 1, 2, 4 and 6
    assert_allclose(found.iloc[:, :3], expected, rtol=3e-4)


def test_a_mean_that_needs_an_empty_cell_is_nan():
    res = study("empty")[0]  # which has no Golden Rain at 0.2
    for table in (
        res.marginal_means("Variety", weights="subjects"),
        res.marginal_quantiles("Variety", weights="subjects"),
    ):
        assert list(table.summary_frame().se.isna()) == [True, False, False]


def test_a_gaussian_rate_and_its_error_have_closed_forms():
    res = cm.mixedlm("y ~ arm * age + x + (1 | id)", DATA, family="normal").fit()
    new = SUBJECTS.assign(arm="b", x=1)

    def rate(params):
        centre = params["Intercept"] + params["arm[T.b]"] + params["x"]
        centre += (params["age"] + params["arm[T.b]:age"]) * new.age
        return stats.norm.sf(4, centre, np.sqrt(params.iloc[-2:].sum())).mean()

    steps = 1e-5 * np.eye(len(res.params))
    slopes = [(rate(res.params + h) - rate(res.params - h)) / 2e-5 for h in steps]
    keywords = {"at": {"x": 1}, "weights": "subjects"}
    shares = res.marginal_probabilities("arm", above=4, **keywords).summary_frame()
    assert_allclose(shares.probability["b"], rate(res.params))
    assert_allclose(shares.se["b"] ** 2, slopes @ res.cov_params() @ slopes, rtol=0.01)
    found = res.marginal_quantiles("arm", 1 - rate(res.params), **keywords)
    assert_allclose(found.summary_frame()["quantile"]["b"], 4)


def test_the_default_says_whom_it_describes():
    usual, own = (
        " ".join(table.summary_frame().attrs["notes"])
        for weights in ("equal", "subjects")
        for table in [curved().marginal_probabilities("arm", 0, weights=weights)]
    )
    assert "with average covariates" in usual
    assert "weights='subjects'" in usual
    assert "average covariates" not in own


SPREADS = {
    "skew-t": {"re_formula": "~ x", "nu": 5},
    "strata": {"strata": "sex", "family": "skew-normal"},
    "strata of the arms": {"strata": "arm", "family": "normal"},
    "variance groups": {"var_groups": "side", "family": "t", "nu": 4},
    "scale": {"scale_formula": "~ arm + age", "nu": 5},
    "variance": {"var_formula": "~ age + w", "family": "normal"},
}


@cache
def fitted(name):
    model = cm.mixedlm("y ~ arm + age + x + w", DATA, groups="id", **SPREADS[name])
    return model.fit(cov_type="observed")


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", [*slow(*list(SPREADS)[:-1]), "variance"])
def test_a_rate_agrees_with_simulations_of_the_subjects_on_one_arm(name):
    res = fitted(name)
    table = res.marginal_quantiles("arm", [0.1, 0.7], weights="subjects")
    draws = res.simulate(2000, data=DATA.assign(arm="c"), rng=0)
    for q, value in table.summary_frame()["quantile"].xs("c", level="arm").items():
        shares = each_once(draws < value)
        assert abs(shares.mean() - q) < 3.5 * stats.sem(shares)


@pytest.mark.parametrize(
    "name", [*slow("skew-t", "strata", "scale"), "variance groups"]
)
def test_merging_similar_rows_changes_little(name, monkeypatch):
    res, sizes, merged = fitted(name), [], quantiles.Population.merged

    def counted(population, bins):
        sizes.extend(len(own.share) for own in (population, merged(population, bins)))
        return merged(population, bins)

    keywords = {"above": 3, "at": {"x": 0.75, "arm": ["a", "c"]}, "weights": "subjects"}
    exact = res.marginal_probabilities("arm", **keywords).summary_frame()
    monkeypatch.setattr(quantiles, "_MANY_ROWS", 0)
    monkeypatch.setattr(quantiles.Population, "merged", counted)
    found = res.marginal_probabilities("arm", **keywords).summary_frame()
    assert sizes[1] < 0.95 * sizes[0]
    assert_allclose(found.probability, exact.probability, rtol=0, atol=1e-5)
    assert_allclose(found.se, exact.se, rtol=1e-3)


@pytest.mark.slow
def test_a_shift_has_no_interaction_in_its_quantiles():
    table = fitted("skew-t").marginal_quantiles(
        "arm", 0.8, "w", {"w": [0, 1], "x": 1}, "subjects"
    )
    assert table.joint_test(across=True).df_num.item() == 0
    assert table.contrast(across="control").pvalue.isna().all()
    assert_allclose(*table.joint_test().F, rtol=1e-5)
