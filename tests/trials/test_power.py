"""Power by simulation, against the exact power of a t test."""

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import cfst_mixed as cm
from cfst_mixed.trials import power as module
from cfst_mixed.trials.new_trials import NewTrials, kinds_of
from tests.trials.data import MMRM, fit, trial

EFFECT = "t:arm[T.placebo]"


@pytest.fixture(scope="module")
def res():
    return fit(trial(), reml=True)


@pytest.mark.slow
def test_a_balanced_trial_has_the_power_of_the_t_test():
    # With complete rows and a random intercept, the test is that of subjects' means.
    subject, rng = np.arange(90) // 3, np.random.default_rng(0)
    data = pd.DataFrame({"id": subject, "arm": subject % 2})
    data["y"] = 2 * rng.normal(size=30)[subject] + rng.normal(size=90)
    model = cm.mixedlm("y ~ arm", data, groups="id", family="normal")
    res = model.fit(reml=True, cov_type="satterthwaite")
    found = res.power("arm = 0", [10, 40], 150, 0.1, 0, fe_params={"arm": 1.5})
    n = found.index.to_numpy()
    shift = 1.5 / np.sqrt(4 / n * (res.cov_re.iloc[0, 0] + res.scale / 3))
    exact = stats.ncf.sf(stats.f.isf(0.1, 1, n - 2), 1, n - 2, shift**2)
    assert (abs(found.power - exact) < 3 * found.power_se).all()
    assert_allclose(found.power_se, np.sqrt(found.power * (1 - found.power) / 150))
    assert (found.gaussian_power == found.power).all()
    assert (found.n_failed == 0).all()


def test_the_robust_test_gains_under_heavy_tails():
    subject, rng = np.arange(240) // 3, np.random.default_rng(0)
    data = pd.DataFrame({"id": subject, "arm": subject % 2})
    noise = rng.normal(size=80)[subject] + rng.normal(size=240)
    data["y"] = noise / np.sqrt(rng.gamma(0.75, 1 / 0.75, 80))[subject]
    model = cm.mixedlm("y ~ arm", data, groups="id", family="t", nu=1.5)
    found = model.fit(cov_type="observed").power(
        "arm", 60, 25, rng=0, fe_params={"arm": 1.2}
    )
    assert found.power[60] > found.gaussian_power[60] + 0.25


@pytest.mark.parametrize("cov_type", ["observed", "kenward-roger"])
def test_each_trial_gets_the_fits_own_test(cov_type):
    model = cm.mixedlm("y ~ t * arm", trial(), groups="id", family="normal", **MMRM)
    res = model.fit(reml=True, cov_type=cov_type)

    def pvalue(hypothesis, alternative="two-sided"):
        test = module._Hypothesis.of(res, hypothesis, alternative)
        return test.pvalue(res._fitted.fit)

    one, two = f"{EFFECT} = 4", f"{EFFECT} = 4, arm[T.placebo] = 0"
    assert_allclose(pvalue(two), res.wald_test(two).pvalue)
    assert_allclose(pvalue(one), res.t_test(one).pvalue)
    assert res.params[EFFECT] < 4
    assert_allclose(pvalue(one, "smaller"), pvalue(one) / 2)
    assert_allclose(pvalue(one, "larger"), 1 - pvalue(one) / 2)


def test_new_trials_keep_the_arms_and_the_missed_visits(res):
    fitted, rng = res._fitted, np.random.default_rng(0)
    packed, tested = fitted.packed, np.array(fitted.design.x_names) == EFFECT
    kinds = kinds_of(fitted.design, 1.0 * tested[None])
    trials = NewTrials(packed, fitted.fit.params, np.arange(len(kinds)), kinds)
    for size in (10, 50, 72):
        rows = trials.draw(size, rng).packed.rows
        assert (rows.X[rows.first_rows, tested] > 0).sum() == size / 2
    assert_allclose(np.bincount(rows.sizes), 2 * np.bincount(packed.rows.sizes))


@settings(max_examples=6)
@given(st.lists(st.integers(-3, 9), min_size=2, max_size=2, unique=True), st.booleans())
def test_recoding_the_arm_does_not_change_the_power(codes, by_sum):
    def power(data, term):
        res = fit(data, f"y ~ t + {term}", reml=True)
        name = res.fe_params.index.difference(["Intercept", "t"])[0]
        return res.power(name, 8, 8, 0.4, rng=0)

    data = trial().assign(arm=lambda d: 1 * (d.arm == "drug"))
    recoded = data.assign(arm=np.array(codes)[data.arm])
    assert power(recoded, "C(arm, Sum)" if by_sum else "arm").equals(power(data, "arm"))


def test_the_seed_alone_decides_the_table(res, capsys):
    found = res.power(f"{EFFECT} = 2", [8, 20], 12, 0.3, rng=1)
    assert capsys.readouterr() == ("", "")
    with joblib.parallel_config(backend="threading"):
        again = res.power(f"{EFFECT} = 2", 20, 12, 0.3, 1, n_jobs=2, progress=True)
    assert "12/12" in capsys.readouterr().err
    assert 0 < found.power[20] < 1
    assert_allclose(again, found.loc[[20]])


def test_trials_that_cannot_be_fitted_are_counted():
    data = trial()
    res = fit(data.assign(site=data.id % 9), "y ~ t * arm + C(site)")
    with pytest.warns(ConvergenceWarning, match="failed in 3 of the 6 .* 4 groups"):
        found = res.power(EFFECT, [4, 36], 3, rng=0)
    assert found.n_failed.tolist() == [3, 0]
    assert found.power[4] == 0


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"hypothesis": "dose = 0"}, "Cannot read the hypothesis"),
        ({"hypothesis": "sigma2 = 1"}, "involves 'sigma2'"),
        ({"hypothesis": "t = 0, 2 * t = 0"}, "follow from the others"),
        ({"hypothesis": "t, base", "alternative": "larger"}, "one constraint"),
        ({"alternative": "less"}, "alternative"),
        ({"n_groups": [20, 2]}, "n_groups"),
        ({"n_groups": []}, "n_groups"),
        ({"n_groups": 10**9}, "n_groups .* limit"),
        ({"nsim": 10**9}, "nsim .* limit"),
        ({"alpha": 5}, "alpha"),
        ({"hypothesis": None}, "either a comparison"),
        ({"arm": "arm"}, "not both"),
        ({"effect": 1}, "effect needs arm="),
        ({"kind": "groups"}, "kind='groups' needs arm="),
        ({"unit": "site"}, "unit names 'site'.*'id'"),
        ({"hypothesis": None, "arm": "arm", "effect": "big"}, "effect must be"),
        ({"hypothesis": None, "arm": "arm", "control": "none"}, "'drug', 'placebo'"),
        ({"fe_params": {"dose": 1}}, "fe_params names 'dose'"),
        ({"fe_params": [1, 2]}, "fe_params must be a dict"),
        ({"fe_params": {"t": np.nan}}, "fe_params must be finite"),
    ],
)
def test_bad_keywords_are_named(res, keywords, message):
    with pytest.raises(ValueError, match=message):
        res.power(**{"hypothesis": EFFECT} | keywords)


def test_an_automatic_choice_is_not_repeated():
    res = cm.auto_mixedlm("y ~ t * arm", trial(12), groups="id")
    assert "choice is not repeated" in res.power(EFFECT, 12, 1, rng=0).attrs["notes"][0]
