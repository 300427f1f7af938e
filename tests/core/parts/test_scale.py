"""The scale model, against the dense reference and an invariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfst_mixed as cm
from benchmarks.trials import FORMULA, Trial
from tests import dense
from tests.cases import ERRORS, Case, differences

GAMMA = np.array([0.3, -0.2])


def _with_gamma(case, x):
    return np.insert(x, len(x) - case.family.endswith("t"), GAMMA)


@pytest.mark.slow
@pytest.mark.parametrize("name", ERRORS)
def test_it_divides_y_and_x_and_leaves_z(name):
    case = Case(**ERRORS[name])
    data, model = case.data, case.build(scale_formula="~ x2 + I(x3 + 5)")
    assert model.param_names[-3:] == ["log_scale[x2]", "log_scale[I(x3 + 5)]", "nu"]
    log, x = np.c_[data.x2, data.x3 + 5] @ GAMMA, _with_gamma(case, case.pack())
    fixed = data[list(case.fixed)] @ case.truth["beta"]
    plain = data.assign(y=fixed + (data.y - fixed) / np.exp(log))
    expected = dense.loglikeobs(case.groups(plain, case.truth), case.truth).sum()
    assert_allclose(model.loglike(x), expected - log.sum(), rtol=1e-8)
    assert_allclose(model.score(x), differences(model.loglike, x), 1e-5, 1e-6)
    ours, theirs = (
        model.fit(x, maxiter=0),
        case.build(plain).fit(case.pack(), maxiter=0),
    )
    assert_allclose(ours.random_effects_frame, theirs.random_effects_frame, 1e-7)
    assert_allclose(ours.resid, theirs.resid * np.exp(log), 1e-6, 1e-9)
    assert_allclose(*(r.residuals("standardised") for r in (ours, theirs)), 1e-6, 1e-9)
    drawn = [(r.simulate(rng=0) - fixed) for r in (ours, theirs)]
    assert_allclose(drawn[0], drawn[1] * np.exp(log), 1e-7)
    new = data.assign(t=data.t + 40)
    means = [r.predict(new, random_effects=True) - fixed for r in (ours, theirs)]
    assert_allclose(means[0], means[1] * np.exp(log), 1e-6, 1e-9)


def test_errors_follow_the_hessian_far_from_the_origin():
    case = Case("t", q=1, repeats=12, components=True)
    model = case.build(scale_formula="~ I(x2 + 3)")
    res = model.fit(cov_type="observed")
    assert res.on_boundary == ()
    hessian = differences(model.score, res.params.to_numpy())
    assert_allclose(res.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-3)
    assert_allclose(model.hessian(res.params), hessian, rtol=1e-3, atol=1e-3)


def test_a_scale_for_each_arm_restores_the_mean():
    data = Trial(300, "skewed", spread=2).draw(np.random.default_rng(0))
    with pytest.warns(UserWarning, match="spread .* with arm"):
        plain = cm.mixedlm(FORMULA, data, "~t", groups="id").fit()
    res = cm.mixedlm(FORMULA, data, "~t", groups="id", scale_formula="~ arm").fit()
    assert abs(plain.tvalues["arm"]) > 4
    assert abs(res.tvalues["arm"]) < 2
    assert abs(res.params["log_scale[arm]"] - np.log(2)) < 2 * res.bse["log_scale[arm]"]
    assert res.check_mean().ok
    test = res.compare_lr_test(plain)
    assert (test.method, test.df_diff) == ("chi2", 1)
    new = res.get_prediction({"arm": [0, 1], "t": [0, 0], "w": [0, 0]})
    widths = np.ptp(new.conf_int(obs=True), axis=1)
    assert widths[1] / widths[0] == pytest.approx(
        np.exp(res.params["log_scale[arm]"]), 0.01
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("family", ["normal", "skew-t"])
def test_a_distant_origin_changes_nothing_until_floats_cannot_hold_sigma2(family):
    data = cm.datasets.study1(40, rng=0).eval("y = y * exp(0.3 * x)")

    def fit(origin):
        moved = data.assign(t=data.x + origin)
        return cm.mixedlm(
            "y ~ t + (1 | id)", moved, scale_formula="~t", family=family
        ).fit()

    near = fit(0)
    gamma = near.params["log_scale[t]"]
    ends = near.get_prediction(random_effects=True).conf_int(obs=True)
    for sign in (1, -1):
        far = fit(sign * 220 / gamma)  # σ² moves by 191 powers of ten
        assert_allclose(far.llf, near.llf, atol=1e-6)
        assert_allclose(far.fittedvalues, near.fittedvalues, atol=1e-3)
        moved = far.get_prediction(random_effects=True).conf_int(obs=True)
        assert_allclose(moved, ends, atol=1e-2)
        assert np.isnan(far.bse["sigma2"])  # its variance is beyond a float
        with pytest.raises(
            ValueError, match=r"Centre the covariates of log_scale\[t\]"
        ):
            fit(sign * 400 / gamma)
