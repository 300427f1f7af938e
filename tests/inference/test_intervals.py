"""Profile intervals against constrained fits by SciPy, closed forms and MixedLM."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import cfst_mixed as cm

DROP = stats.chi2.ppf(0.95, 1) / 2


def one_way(groups, size, sd, seed):
    rng = np.random.default_rng(seed)
    y = sd * rng.normal(size=(groups, 1)) + rng.normal(size=(groups, size))
    t = np.tile(np.arange(size), groups)
    return pd.DataFrame({"id": np.arange(groups).repeat(size), "t": t, "y": y.ravel()})


@pytest.fixture(scope="module")
def skewed():
    data = cm.datasets.study1(120, rng=3)
    return cm.mixedlm("y ~ x", data, groups="id").fit()


def held_maximum(res, j, value, bounds):
    """Maximise the model's likelihood over all but one natural parameter."""
    start, free = np.array(res.params), np.arange(len(res.params)) != j
    start[j] = value

    def loss(x):
        start[free] = x
        return -res.model.loglike(start), -res.model.score(start)[free]

    kept = [b for b, is_free in zip(bounds, free, strict=True) if is_free]
    options = {"ftol": 1e-13, "gtol": 1e-6}
    return -optimize.minimize(
        loss, start[free], jac=True, bounds=kept, options=options
    ).fun


def test_each_end_lowers_the_likelihood_by_the_cut_off(skewed):
    ends = skewed.conf_int(method="profile")
    assert list(ends.index) == [
        "Intercept",
        "x",
        "sigma2",
        "D[id,id]",
        "Delta[id,1]",
        "nu",
    ]
    bounds = [(-9, 9), (-9, 9), (0.1, 9), (0, 9), (0.1, 9), (1.5, 1e3)]
    for j, name in enumerate(ends.index):
        assert ends.loc[name, 0] <= skewed.params[name] < ends.loc[name, 1]
        for end in ends.loc[name]:
            drop = skewed.llf - held_maximum(skewed, j, end, bounds)
            assert drop < DROP if end == 0 else drop == pytest.approx(DROP, abs=2e-3)


@pytest.mark.parametrize(("groups", "sd"), [(3, 8.0), (30, 1.0), (30, 0.0)])
def test_one_way_variance_against_its_closed_form(groups, sd):
    data, n = one_way(groups, 4, sd, seed=2), 4
    y = data.y.to_numpy().reshape(groups, n)
    within = ((y.T - y.mean(axis=1)) ** 2).sum()
    between = n * ((y.mean(axis=1) - y.mean()) ** 2).sum()

    def profile(D):
        def loss(s):
            total = s + n * D
            return (
                groups * ((n - 1) * np.log(s) + np.log(total))
                + within / s
                + between / total
            )

        found = optimize.minimize_scalar(
            loss, bounds=(0.01, 50), options={"xatol": 1e-9}
        )
        return -(found.fun + y.size * np.log(2 * np.pi)) / 2

    res = cm.mixedlm("y ~ 1", data, groups="id", family="normal").fit()
    top = res.params["D[id,id]"]

    def gap(D):
        return profile(D) - res.llf + DROP

    lower = 0.0 if gap(0) > 0 else optimize.brentq(gap, 0, top)
    assert (lower == 0) == (sd == 0)
    found = res.conf_int(cols="D[id,id]", method="profile").to_numpy()[0]
    assert_allclose(found, [lower, optimize.brentq(gap, top, 1e4)], rtol=1e-3)


def test_nu_may_end_at_infinity_and_its_lower_end_is_a_fixed_nu_fit():
    data = one_way(60, 5, 1.0, seed=1)
    res = cm.mixedlm("y ~ t", data, groups="id", family="t").fit()
    lower, upper = res.conf_int(cols=["nu"], method="profile").loc["nu"]
    assert upper == np.inf
    held = cm.mixedlm("y ~ t", data, groups="id", family="t", nu=lower).fit()
    assert res.llf - held.llf == pytest.approx(DROP, abs=2e-3)


def test_a_coefficient_with_two_skew_columns_against_an_offset_fit():
    data = cm.datasets.study1(100, rng=5)
    data["arm"] = data.id % 2
    res = cm.mixedlm("y ~ x + arm", data, groups="id", re_formula="~x").fit()
    for end in res.conf_int(alpha=0.1, cols="arm", method="profile").loc["arm"]:
        moved = data.assign(y=data.y - end * data.arm)
        held = cm.mixedlm("y ~ x", moved, groups="id", re_formula="~x").fit()
        assert 2 * (res.llf - held.llf) == pytest.approx(
            stats.chi2.ppf(0.9, 1), abs=4e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 5])
def test_every_end_is_found_with_a_full_delta(seed):
    res = cm.mixedlm(
        "y ~ x", cm.datasets.study1(100, rng=seed), groups="id", re_formula="~x"
    ).fit()
    ends = res.conf_int(method="profile")
    assert ((ends[0] <= res.params) & (res.params <= ends[1])).all()
    assert (ends.loc[["sigma2", "D[id,id]", "D[x,x]"], 0] >= 0).all()


def test_a_correlation_may_end_at_zero():
    data = one_way(40, 6, 1.0, seed=4)
    keywords = {"groups": "id", "family": "normal", "time": "t"}
    car1, ar1 = (
        cm.mixedlm("y ~ t", data, cov_struct=s, **keywords).fit()
        for s in (cm.CAR1(), cm.AR(1))
    )
    bounded, signed = (
        r.conf_int(cols="phi1", method="profile").loc["phi1"] for r in (car1, ar1)
    )
    assert signed[0] < 0 == bounded[0]
    # The two agree for positive φ, so an end of one has a known drop in the other.
    bounds = [(-9, 9), (-9, 9), (0.1, 9), (0, 9), (-0.9, 0.9)]
    assert car1.llf - held_maximum(ar1, 4, bounded[1], bounds) == pytest.approx(
        DROP, abs=2e-3
    )


def test_intervals_follow_the_units(skewed):
    data = skewed.model.data.frame.assign(y=lambda d: 1e6 + 1e3 * d.y)
    moved = cm.mixedlm("y ~ x", data, groups="id").fit().conf_int(method="profile")
    moved.loc["Intercept"] -= 1e6
    back = moved.div([1e3, 1e3, 1e6, 1e6, 1e3, 1], axis=0)
    assert_allclose(back, skewed.conf_int(method="profile"), rtol=2e-3, atol=1e-4)


def test_plain_ecme_is_profiled_about_the_maximum(skewed):
    slow = skewed.model.fit(method="ecme", starts="normal", tol=1e-4)
    assert slow.llf < skewed.llf - 1e-3
    assert_allclose(
        *(r.conf_int(cols="x", method="profile") for r in (slow, skewed)), rtol=1e-4
    )


def test_profile_re_holds_the_variance_of_b(skewed):
    curve = skewed.profile_re(
        0, "re", num_low=2, dist_low=0.8, num_high=2, dist_high=2.0
    )
    centre = skewed.cov_re.iloc[0, 0]
    assert_allclose(curve[:, 0], centre + np.array([-0.8, -0.4, 0, 1, 2]))
    assert curve[2, 1] == pytest.approx(skewed.llf, abs=1e-4)

    def variance(v):
        return cm.cfust([0], [[v[3]]], [[v[4]]], v[5]).cov()[0, 0]

    for value, llf in curve[[0, -1]]:
        best = optimize.minimize(
            lambda v: -skewed.model.loglike(v),
            skewed.params,
            jac=lambda v: -skewed.model.score(v),
            bounds=[(-9, 9), (-9, 9), (0.1, 9), (0, 9), (0.1, 9), (2.1, 99)],
            constraints={
                "type": "eq",
                "fun": lambda v, value=value: variance(v) - value,
            },
            tol=1e-9,
        )
        assert llf == pytest.approx(-best.fun, abs=2e-3)


@pytest.mark.parametrize(("which", "kind"), [(0, "re"), ("half", "vc")])
def test_profile_re_of_a_gaussian_model(which, kind):
    data = one_way(25, 6, 1.0, seed=0).assign(half=lambda d: d.t // 3)
    data["y"] += np.random.default_rng(1).normal(size=50)[2 * data.id + data.half]
    keywords = {
        "groups": "id",
        "re_formula": "1",
        "vc_formula": {"half": "0 + C(half)"},
    }
    res = cm.mixedlm("y ~ 1", data, family="normal", **keywords).fit()
    curve = res.profile_re(which, kind, 1, 0.2, 1, 0.3)
    theirs = smf.mixedlm("y ~ 1", data, **keywords).fit(reml=False)
    assert_allclose(
        curve[1],
        [theirs.cov_re.iloc[0, 0] if kind == "re" else theirs.vcomp[0], theirs.llf],
        rtol=2e-3,
    )
    for value, llf in curve[[0, 2]]:
        found = held_maximum(
            res, 2 if kind == "re" else 3, value, [(-9, 9), (0.1, 9), (0, 9), (1e-9, 9)]
        )
        assert llf == pytest.approx(found, abs=1e-3)


def test_wald_intervals_and_bad_arguments(skewed):
    df = np.append(skewed.df_fe, np.full(len(skewed.params) - skewed.k_fe, 1e12))
    assert (df[: skewed.k_fe] < 1000).all()
    half = stats.t.ppf(0.95, df) * skewed.bse
    assert_allclose(
        skewed.conf_int(0.1), np.c_[skewed.params - half, skewed.params + half]
    )
    for keywords, word in [
        ({"alpha": 5}, "alpha"),
        ({"method": "bca"}, "method"),
        ({"cols": "z"}, "'z'"),
    ]:
        with pytest.raises(ValueError, match=word):
            skewed.conf_int(**keywords)
    with pytest.raises(ValueError, match="dist_low"):
        skewed.profile_re(0, "re", dist_low=1e3)
    with pytest.raises(ValueError, match="re_ix"):
        skewed.profile_re(1, "re")
    with pytest.warns(ConvergenceWarning):
        early = skewed.model.fit(maxiter=1)
    with pytest.raises(ValueError, match="did not converge"):
        early.conf_int(method="profile")
