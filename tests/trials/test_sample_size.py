"""The size of the next trial, by formula and by simulation of a stated effect."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.power import TTestIndPower

import cfst_mixed as cm
from cfst_mixed.trials.arms import Arms
from cfst_mixed.trials.new_trials import NewTrials, units_of

from .data import MMRM, fit, trial
from .test_randomization import SLOPE, cohort

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUIET = {"rng": 0, "progress": False}


def schools(count=12, formula="y ~ arm + (1 | id) + (1 | centre)"):
    data = cohort(4 * count).assign(arm=lambda d: d.centre % 2)
    return cm.mixedlm(formula, data, family="normal").fit(reml=True)


def agrees(found, power):
    error = np.sqrt(power * (1 - power) / 300)
    return abs(found["power"].item() - power) < 3 * error


@pytest.mark.parametrize("alternative", ["two-sided", "smaller"])
def test_it_is_the_size_of_the_t_test_of_the_subjects_means(alternative):
    data = cohort(30)
    res = cm.mixedlm("y ~ arm + (1 | id)", data, family="normal").fit(reml=True)
    means = data.groupby(["arm", "id"]).y.mean()
    sd = np.sqrt(means.groupby("arm").var().mean())
    own = {"power": 0.9, "alpha": 0.01, "alternative": alternative}
    found = res.sample_size("arm", -2.0, **own)
    expected = 2 * TTestIndPower().solve_power(-2.0 / sd, **own)
    assert found["n_groups"].item() == np.ceil(expected)


def test_the_antidepressant_trial_needs_about_251(shared):
    data = pd.read_csv(shared / "data" / "antidepressant.csv")
    own = {"time": "week", "cov_struct": cm.Unstructured(), "family": "normal"}
    model = cm.mixedlm("change ~ C(week) * (base + arm)", data, groups="id", **own)
    found = model.fit(reml=True).sample_size("arm", -3, {"week": 6}, power=0.9)
    assert found["n_groups"].item() in (251, 252)  # rounded, or rounded up


def test_a_cluster_trial_grows_by_whole_centres():
    res = schools()
    means = res.model.data.frame.groupby(["arm", "centre"]).y.mean()
    sd = np.sqrt(means.groupby("arm").var().mean())
    count = np.ceil(2 * TTestIndPower().solve_power(1 / sd, power=0.8, alpha=0.05))
    found = res.sample_size("arm", 1.0)
    assert found[["n_groups", "n_clusters"]].values.tolist() == [[4 * count, count]]
    assert res.sample_size("arm", 1.0, unit="centre")["n_groups"].item() == count


@pytest.mark.slow
def test_the_simulation_agrees_on_a_cluster_trial():
    res = schools()
    size = res.sample_size("arm", 1.6, unit="centre").iloc[0]
    own = {"n_groups": int(size["n_groups"]), "nsim": 300, "unit": "centre"}
    assert agrees(res.power(arm="arm", effect=1.6, **own, **QUIET), size["power"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parametric", "groups"])
def test_the_simulation_agrees_on_an_mmrm(kind):
    res = fit(data := trial(120), "y ~ C(t) * arm", reml=True, **MMRM)
    own = {"arm": "arm", "at": {"t": data.t.max()}, "effect": -2.0}
    size = res.sample_size(**own).iloc[0]
    found = res.power(
        **own, n_groups=int(size["n_groups"]), nsim=300, kind=kind, **QUIET
    )
    assert agrees(found, size["power"])


@pytest.mark.parametrize(
    ("formula", "aim", "gaps"),
    [
        ("y ~ t * arm", {"trend": "t"}, [0, 1, 2, 3]),
        ("y ~ 0 + C(arm, Sum) * I(t + 5)", {"at": {"t": 2}}, [0, 0.5, 1, 1.5]),
        ("y ~ C(t) * (base + arm)", {"at": {"t": 3}}, [0, 0, 0, 1]),
        ("y ~ t + arm", {"at": {"t": 3}}, [1, 1, 1, 1]),
    ],
)
@pytest.mark.parametrize("effect", [0.0, -3.0])
def test_the_stated_effect_is_the_one_that_is_simulated(formula, aim, gaps, effect):
    data = cohort(30, effect=1.0, arms=("control", "drug", "other"))
    res = cm.mixedlm(formula, data, groups="id", family="normal").fit()
    arms = Arms.of(res._fitted.design, "", "arm", aim.get("at"), aim.get("trend"), None)
    beta = arms.with_effect(res.fe_params.to_numpy(), 1, effect)
    control, drug, other = (arms.rows_in(k).X @ beta for k in range(3))
    assert_allclose(control, res.predict(data.assign(arm="control")), atol=1e-6)
    assert_allclose(drug - control, effect * np.tile(gaps, 30), atol=1e-4)
    assert_allclose(other, control, atol=1e-6)


def test_real_subjects_keep_their_own_values_and_get_new_arms():
    data = cohort(effect=2.0).assign(arm=lambda d: d.centre % 2)
    res = cm.mixedlm(SLOPE + " + (1 | centre)", data, family="normal").fit()
    fitted = res._fitted
    arms = Arms.of(fitted.design, "", "arm", None, "t", None)
    truth = fitted.fit.params.set(
        beta=arms.with_effect(res.fe_params, 1, 5.0).to_numpy()[None]
    )
    trials = NewTrials(
        fitted.packed, truth, units_of(fitted.design, "centre"), np.zeros(40)
    )
    new = trials.with_real_subjects(fitted, arms).draw(20, np.random.default_rng(0))
    rows, untreated = (
        new.packed.rows,
        data.y - res.predict() + res.predict(data.assign(arm=0)),
    )
    assert np.bincount(new.groups).tolist() == [2] * 40
    assert np.bincount(rows.outer[0].code).tolist() == [16] * 20
    assert (new.arm.reshape(20, 4).mean(axis=1) % 1 == 0).all()
    assert new.arm.mean() == 0.5
    assert (new.arm != arms.of_group[new.groups]).any()
    expected = untreated.to_numpy().reshape(40, 4)[new.groups] + 5 * np.outer(
        new.arm, range(4)
    )
    assert_allclose(rows.y, expected.ravel(), atol=1e-4)


def test_a_column_that_would_not_follow_the_new_arm_is_refused():
    data = cohort().assign(dose=lambda d: 1.0 * (d.arm == "drug"))
    res = cm.mixedlm("y ~ t + t:arm + dose + (1 | id)", data, family="normal").fit()
    with pytest.raises(ValueError, match="dose"):
        res.power(arm="arm", trend="t", kind="groups")


@pytest.mark.parametrize("kind", ["parametric", "groups"])
def test_the_randomization_test_finds_a_large_effect(kind):
    data = cohort(30, arms=("control", "drug", "other"))
    res = cm.mixedlm("y ~ t * arm + (1 | id)", data, family="normal").fit()
    own = {"arm": "arm", "trend": "t", "kind": kind, "test": "randomization", "nsim": 2}
    for side, power in (("larger", 1), ("smaller", 0)):
        found = res.power(effect=4.0, alternative=side, **own, **QUIET)
        assert found[["power", "gaussian_power", "n_failed"]].values.tolist() == [
            [power, power, 0]
        ]


@pytest.mark.slow
def test_with_no_effect_it_gives_the_type_one_error():
    res = cm.mixedlm(
        "y ~ t * arm + (1 | id)", cohort(24, effect=2.0), family="normal"
    ).fit()
    own = {"arm": "arm", "trend": "t", "kind": "groups", "test": "randomization"}
    found = res.power(effect=0, nsim=100, alpha=0.2, **own, **QUIET).iloc[0]
    assert stats.binomtest(round(100 * found["power"]), 100, 0.2).pvalue > 0.01
    # The model lacks the random slopes, so that its own test rejects far too often.
    assert found["gaussian_power"] > 0.3


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"effect": 0}, "No size"),
        ({"effect": 1, "alternative": "smaller"}, "No size"),
        ({"effect": 1e-9}, "too small"),
        ({"effect": np.nan}, "effect must be"),
        ({"effect": 1, "power": 80}, "power must lie"),
        ({"effect": 1, "control": 7}, "levels: 0, 1"),
        ({"effect": 1, "unit": "rater"}, "'id', 'centre'"),
    ],
)
def test_bad_keywords_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        schools().sample_size("arm", **keywords)
