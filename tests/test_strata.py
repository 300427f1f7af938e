"""A variance, a skewness and tails for each stratum."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cfst_mixed as cm

from .cases import ERRORS, Case, differences
from .levels import centres
from .trial import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def two_arms(count=60, seed=0):
    """Simulate a trial in which the arms differ in spread and in skewness."""
    rng = np.random.default_rng(seed)
    subject, visit = np.divmod(np.arange(5 * count), 5)
    arm, b = subject % 2, rng.exponential(size=(count, 2))[subject] - 1
    y = (2 * arm - 1) * 1.5 * b[:, 0] + (1 + arm) * b[:, 1] * visit / 4
    y += (0.4 + 0.4 * arm) * rng.standard_t(6, len(y))
    data = {"id": subject, "t": visit / 4, "visit": visit, "y": y}
    data = pd.DataFrame(data | {"arm": np.where(arm, "drug", "placebo")})
    return data[rng.random(len(y)) > 0.1].sample(frac=1, random_state=0)


DATA = two_arms()
SLOPE = {"groups": "id", "re_formula": "~t"}
SEPARATE = [
    *({"family": family, **SLOPE} for family in FAMILIES),
    {"groups": "id", "cov_struct": cm.AR(1), "time": "visit"},
    {"groups": "id", "family": "t", "cov_struct": cm.Unstructured(), "time": "visit"},
]


@pytest.mark.slow
@pytest.mark.parametrize("keywords", SEPARATE, ids=str)
def test_with_every_interaction_it_is_the_separate_fits(keywords):
    how = {"cov_type": "observed"}
    res = cm.mixedlm("y ~ t * arm", DATA, strata="arm", **keywords).fit(**how)
    assert res.converged
    total = 0.0
    for label, rows in DATA.groupby("arm"):
        alone, own = cm.mixedlm("y ~ t", rows, **keywords).fit(**how), res.strata[label]
        total += alone.llf
        assert_allclose(own.params, alone.params[2:], rtol=5e-3, atol=1e-3)
        assert_allclose(own.bse["sigma2"], alone.bse["sigma2"], rtol=1e-2)
        assert_allclose(own.cov_re, alone.cov_re, rtol=5e-3, atol=1e-3)
        assert own["sigma2"] == own.scale == res.params[f"sigma2[arm={label}]"]
        assert_allclose(res.resid[rows.index], alone.resid, atol=1e-3)
        weights = alone.mixing_weights
        assert_allclose(res.mixing_weights[weights.index], weights, atol=1e-3)
        ours, theirs = (
            f.get_prediction(rows, random_effects=True) for f in (res, alone)
        )
        assert_allclose(ours.conf_int(obs=True), theirs.conf_int(obs=True), atol=5e-3)
    assert_allclose(res.llf, total, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["plain", "AR2", "all"])
def test_the_likelihood_and_its_derivatives_with_shared_parts(errors):
    case = Case(**ERRORS[errors], repeats=4)
    data, more = case.data.assign(half=case.data.id // 16), {"scale_formula": "~ x2"}
    model, plain = case.build(data, strata="half", **more), case.build(data, **more)
    first = np.insert(case.pack(), -1, 0.2)
    second = np.insert(
        case.pack(sigma2=1.1, Delta=[[1, 0.3], [-1, 0.5]], nu=3), -1, 0.2
    )
    x = np.r_[first, second[3:-2], second[-1]]
    expected = np.r_[plain.loglikeobs(first)[:16], plain.loglikeobs(second)[16:]]
    assert_allclose(model.loglikeobs(x), expected, rtol=1e-10)
    slopes = differences(model.loglikeobs, x)
    assert_allclose(model.score_obs(x), slopes, rtol=1e-5, atol=1e-6)
    if errors == "plain":
        bends = differences(model.score, x)
        assert_allclose(model.hessian(x), bends, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_shared_coefficients_reach_the_best_of_many_starts():
    model = cm.mixedlm("y ~ t", DATA, strata="arm", **SLOPE)
    res, pooled = model.fit(), cm.mixedlm("y ~ t", DATA, **SLOPE).fit()
    assert res.converged
    assert res.llf > pooled.llf + 10
    assert res.llf > model.fit(starts=20, rng=0, cov_type="observed").llf - 1e-6
    assert res.compare_lr_test(pooled, nrep=1, rng=0).df_diff == len(pooled.params) - 2


def test_the_covariance_by_arm_is_that_of_mmrm(shared):
    trial = pd.read_csv(shared / "data" / "antidepressant.csv")
    mmrm = {"groups": "id", "time": "week", "cov_struct": cm.Unstructured()}
    res = cm.mixedlm(
        "change ~ C(week) * (base + arm)", trial, family="normal", strata="arm", **mmrm
    ).fit(reml=True)
    row = res.marginal_means("arm", at={"week": [6]}).contrast().iloc[0]
    assert_allclose(res.llf, -1738.831, atol=1e-3)
    assert_allclose(row[["estimate", "se", "df"]], [-2.78094, 1.11716, 148.5], 5e-4)


def test_simulation_draws_each_stratum_from_its_own_parameters():
    keywords = {"groups": "id", "family": "normal", "strata": "arm"}
    res = cm.mixedlm("y ~ t * arm", DATA, **keywords).fit()
    noise = np.asarray(res.simulate(200, rng=0)).reshape(len(DATA), -1)
    for label, own in res.strata.items():
        seen = noise[(DATA.arm == label).to_numpy()].var(axis=1, ddof=1).mean()
        assert_allclose(seen, own.scale + own.cov_re.iloc[0, 0], rtol=0.05)


def test_centres_are_shared_by_the_strata():
    data = centres(subjects=6).assign(side=lambda d: d.id % 2)
    formula = "y ~ t + (1 | id) + (1 | centre)"
    plain = cm.mixedlm(formula, data, family="t").fit()
    res = cm.mixedlm(formula, data, family="t", strata="side").fit()
    assert res.converged
    assert res.llf >= plain.llf
    same = np.r_[plain.params, plain.params.drop(["Intercept", "t", "centre Var"])]
    assert_allclose(res.model.loglike(same), plain.llf, atol=1e-6)


def test_the_whole_fit_points_to_the_strata_and_saves_them():
    res = cm.mixedlm("y ~ t", DATA, groups="id", strata="arm").fit()
    for name in ("D", "Delta", "nu", "cov_re", "re_distribution"):
        with pytest.raises(ValueError, match=rf"res.strata\['drug'\].{name}"):
            getattr(res, name)
    assert res.pvalues.filter(like="Delta").isna().all()
    res.remove_data()
    again = pickle.loads(pickle.dumps(res))
    assert again.strata["placebo"].params.equals(res.strata["placebo"].params)
    assert cm.mixedlm("y ~ t", DATA, groups="id", family="normal").fit().strata == {}


def test_one_level_is_the_model_without_strata():
    res = cm.mixedlm("y ~ t", DATA.assign(one="all"), groups="id", strata="one").fit()
    assert_allclose(res.params, cm.mixedlm("y ~ t", DATA, groups="id").fit().params)
    assert res.strata["all"].nu == res.nu


@pytest.mark.parametrize(
    ("rare", "keywords", "message"),
    [
        (DATA.id < 2, {}, "stratum site=rare is too small"),
        (DATA.id < 7, {"re_formula": "~t"}, "stratum site=rare is too small.*least 9"),
        (DATA.id < 30, {"nu": "integer"}, "nu='integer' cannot go with strata"),
        (
            DATA.id < 4,
            {"family": "normal", "cov_struct": cm.Unstructured(), "time": "visit"},
            "stratum site=rare is too small",
        ),
    ],
)
def test_what_cannot_be_estimated_is_refused_by_name(rare, keywords, message):
    data = DATA.assign(site=np.where(rare, "rare", "usual"))
    with pytest.raises(ValueError, match=message):
        cm.mixedlm("y ~ t", data, groups="id", strata="site", **keywords)


def test_a_stratum_with_one_row_a_group_is_refused_by_name():
    data = DATA[(DATA.arm == "drug") | ~DATA.id.duplicated()]
    with pytest.raises(ValueError, match=r"arm=placebo cannot determine.*sigma2"):
        cm.mixedlm("y ~ t", data, groups="id", strata="arm")
