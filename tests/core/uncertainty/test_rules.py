"""The small-sample rule and the jackknife, and all that must follow them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cfst_mixed as cm
from benchmarks.trials import FORMULA, Trial
from cfst_mixed.core.uncertainty import cluster_robust, small_sample


def model(trial, seed=0, data=None, **keywords):
    data = trial.draw(np.random.default_rng(seed)) if data is None else data
    return cm.mixedlm(FORMULA, data, groups="id", **{"re_formula": "~t"} | keywords)


@pytest.fixture(scope="module")
def small():
    return model(Trial(16, "skewed")).fit()


@pytest.mark.slow
def test_what_auto_chooses():
    assert model(Trial(200, "skewed")).fit().cov_type == "observed"
    assert model(Trial(200, "skewed", treated=4)).fit().cov_type == "small-sample"
    assert model(Trial(200, "skewed"), strata="arm").fit().cov_type == "small-sample"
    assert model(Trial(100, "skewed")).fit().cov_type == "small-sample"
    normal = model(Trial(12), family="normal").fit()
    assert normal.cov_type == "observed"
    assert np.isinf(normal.df_fe).all()


def test_only_beta_changes_and_never_downward(small):
    observed = small.model.fit(cov_type="observed")
    assert small.cov_type == "small-sample"
    assert_allclose(small.params, observed.params)
    assert_allclose(small.bse[5:], observed.bse[5:])
    extra = (small.cov_params() - observed.cov_params()).to_numpy()[:5, :5]
    assert np.linalg.eigvalsh(extra)[0] > -1e-12
    assert small.bse["arm"] > 1.05 * observed.bse["arm"]
    assert small.df_fe["arm"] == pytest.approx(14, abs=0.5)
    assert small.df_fe["w"] > 45


def test_every_test_and_interval_follows_the_degrees_of_freedom(small):
    df, t = small.df_fe["arm"], small.tvalues["arm"]
    p, half = 2 * stats.t.sf(abs(t), df), stats.t.ppf(0.975, df) * small.bse["arm"]
    tests = [small.t_test("arm"), small.f_test("arm"), small.wald_test("arm")]
    found = [small.pvalues["arm"], *(float(test.pvalue) for test in tests)]
    found.append(small.wald_test_terms().table.loc["arm", "pvalue"])
    found.append(small.t_test("arm, w").pvalue[0])
    assert_allclose(found, p)
    assert_allclose(np.ptp(small.conf_int().loc["arm"]), 2 * half)
    assert_allclose(np.ptp(tests[0].conf_int()), 2 * half)
    assert small.summary().tables[1].loc["arm", "df"] == f"{df:.1f}"
    origin = small.get_prediction({"arm": [0], "t": [0], "w": [0]})
    assert_allclose(origin.conf_int()[0], small.conf_int().loc["Intercept"])
    with pytest.warns(UserWarning, match="overstates"):
        small.conf_int(cols="arm", method="profile")


def test_the_coding_and_the_units_do_not_matter(small):
    data = small.model.data.frame
    other = model(None, data=data.assign(arm=1 - data.arm, y=1e3 * data.y)).fit()
    assert_allclose(other.pvalues[["arm", "w"]], small.pvalues[["arm", "w"]], rtol=2e-3)


def test_a_gross_outlier_does_not_reach_the_errors():
    data = Trial(30, "skewed").draw(np.random.default_rng(1))
    clean = model(None, data=data[data.id > 0], family="t", nu=4).fit()
    fitted = clean._fitted  # none of its rows counts as a gross outlier
    assert small_sample._winsorised(fitted.packed, fitted.inner) is fitted.packed
    data.loc[2, "y"] = 1e7
    found = model(None, data=data, family="t", nu=4).fit()
    assert_allclose(found.bse_fe, clean.bse_fe, rtol=0.25)
    assert found.df_fe["arm"] < 40


@pytest.mark.slow
def test_gaussian_trials_of_twelve_are_no_longer_rejected_so_often():
    found = []
    for seed in range(40):
        own = model(Trial(12), seed, re_formula="1")
        auto = own.fit()
        observed = own.fit(auto.params, maxiter=0, cov_type="observed")
        found.append([observed.tvalues["arm"], auto.tvalues["arm"]])
    observed, auto = np.sqrt(np.mean(np.square(found), axis=0))
    # A t variable with 10 degrees of freedom has a root mean square of 1.12.
    assert auto < 1.35 < observed


@pytest.mark.slow
def test_the_jackknife_is_that_of_separate_refits():
    own = model(Trial(20, "heavy"), family="t", re_formula="1", nu=4)
    res, data = own.fit(cov_type="jackknife"), own.data.frame
    keywords = {"family": "t", "re_formula": "1", "nu": 4}
    left = [
        model(None, data=data[data.id != g], **keywords)
        .fit(cov_type="observed")
        .fe_params
        for g in range(20)
    ]
    observed = own.fit(cov_type="observed").cov_params().to_numpy()[:5, :5]
    root = np.linalg.cholesky(observed)
    white = np.linalg.solve(root, np.transpose(left))
    values, axes = np.linalg.eigh(np.cov(white, bias=True) * 19)
    expected = root @ axes * np.maximum(values, 1) @ (root @ axes).T
    assert values[-1] > 1.2
    assert_allclose(res.bse_fe, np.sqrt(np.diag(expected)), rtol=2e-3)
    assert_allclose(res.df_fe, 18)


def test_one_newton_step_stands_in_for_the_refits_of_slight_units(monkeypatch):
    own = model(Trial(150, "heavy"), family="t", re_formula="1")
    exact = own.fit(cov_type="jackknife")
    monkeypatch.setattr(cluster_robust, "MOST_REFITS", 149)
    assert_allclose(own.fit(cov_type="jackknife").bse_fe, exact.bse_fe, rtol=2e-3)


@pytest.mark.parametrize("bias", [0.5, 1, 1.5, 2])
def test_a_shift_from_the_true_family_leaves_the_coverage(bias):
    """The estimate is the true family's, of variance 1, plus a known shift."""
    true = small_sample._Candidate(0.0, np.eye(1), np.zeros((1, 1)))
    unlikely = small_sample._Candidate(-30.0, np.eye(1) / 4, np.full((1, 1), bias))
    se = np.sqrt(small_sample._averaged([unlikely, true], unlikely.beta)).item()
    half = stats.t.ppf(0.975, 15) * se
    coverage = stats.t.cdf(half - bias, 15) - stats.t.cdf(-half - bias, 15)
    assert 0.94 < coverage < 0.98


def test_no_family_with_any_weight_is_left_out(small, monkeypatch):
    monkeypatch.setattr(small_sample, "_HOPELESS", 1e3)
    assert_allclose(small.model.fit().bse_fe, small.bse_fe, rtol=1e-4)


def test_an_f_test_does_not_depend_on_how_its_hypothesis_is_written(small):
    rows = np.eye(5)[[1, 2, 4]]
    mixed = np.array([[1, 1, 0], [0, 2, -1], [1, 0, 30]]) @ rows
    assert_allclose(small.f_test(mixed).df_denom, small.f_test(rows).df_denom)
    assert small.df_fe.min() < small.f_test(rows).df_denom < small.df_fe.max()


@pytest.mark.parametrize("kind", ["small-sample", "jackknife"])
def test_a_stratum_with_its_own_effects_has_the_errors_of_its_own_fit(kind):
    data = Trial(80, "heavy").draw(np.random.default_rng(2))
    keywords = {"groups": "id", "family": "t", "nu": 4}
    both = cm.mixedlm("y ~ t * arm", data, strata="arm", **keywords).fit(cov_type=kind)
    alone = cm.mixedlm("y ~ t", data[data.arm == 0], **keywords).fit(cov_type=kind)
    assert_allclose(both.bse[["Intercept", "t"]], alone.bse_fe, rtol=0.01)
    found, expected = (
        fit.conf_int(method="profile", cols=name).to_numpy()
        for fit, name in [(both, both.params.index[4]), (alone, "sigma2")]
    )
    assert_allclose(found, expected, rtol=1e-3)
    with pytest.raises(ValueError, match=r"strata.*profile_re"):
        both.profile_re(0, "re")


def test_a_method_of_another_family_is_refused():
    with pytest.raises(ValueError, match=r"satterthwaite.*family='normal'"):
        model(Trial(12)).fit(cov_type="satterthwaite")
    with pytest.raises(ValueError, match=r"small-sample.*satterthwaite"):
        model(Trial(12), family="normal").fit(cov_type="small-sample")


@pytest.mark.slow
def test_only_families_of_no_weight_are_left_out_of_the_average(monkeypatch):
    def errors(seed):
        data = Trial(24, "skewed").draw(np.random.default_rng(seed))
        return cm.mixedlm(FORMULA, data, "~t", groups="id").fit().bse_fe

    usual = [errors(seed) for seed in range(3)]
    monkeypatch.setattr("cfst_mixed.core.uncertainty.small_sample._HOPELESS", np.inf)
    assert_allclose(usual, [errors(seed) for seed in range(3)], rtol=1e-3)
