"""Error structures: their identities, their refusals and their limits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cfst_mixed as cm
from tests.cases import ERRORS, Case

CASE = Case("t", q=1, corr="AR1", repeats=5)


@pytest.fixture(scope="module")
def fitted():
    return CASE.model.fit()


@pytest.mark.slow
@pytest.mark.parametrize("errors", ERRORS)
def test_a_fit_recovers_the_parameters(errors):
    case = Case(q=1, repeats=20, seed=2, **ERRORS[errors])
    res = case.model.fit()
    assert res.converged
    # Twice the gain over the truth is chi-squared, and so about the parameter count.
    gain = res.llf - case.model.loglike(case.pack())
    assert 0 < gain < 1.5 * len(res.params)
    own = res.params.index.str.contains("phi|ratio| Var|sigma2")
    assert (abs(res.params - case.pack())[own] < 4 * res.bse[own]).all()


def test_the_sign_of_a_correlation_that_even_gaps_hide():
    case = Case("t", corr="AR1", repeats=6, seed=11)
    case.truth["phi"][:] = -0.85
    data = case.data[(case.data["t"] % 2 == 0) | (case.data["x3"] > 1)]
    assert case.build(data).fit().params["phi1"] == pytest.approx(-0.85, abs=0.1)


def test_dates_count_in_days(fitted):
    days = pd.to_timedelta(CASE.data["t"] + 17 * CASE.data["id"], "D")
    res = CASE.build(CASE.data.assign(t=pd.Timestamp("2020-02-20") + days)).fit()
    assert_allclose(res.params, fitted.params, rtol=1e-6)


def test_the_order_of_the_rows_is_the_default_time():
    order = CASE.data.groupby("id").cumcount()
    values = [CASE.build(time=time).loglikeobs(CASE.pack()) for time in (None, order)]
    assert_allclose(*values, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("corr", ["CAR1", "DEC"])
@pytest.mark.parametrize("unit", [0.1, 365.25])
def test_the_unit_of_time_only_changes_phi(corr, unit):
    case = Case("t", q=1, corr=corr, repeats=10)
    res, scaled = case.model.fit(), case.build(time=unit * case.data["t"] + 2000).fit()
    assert scaled.llf == pytest.approx(res.llf, abs=1e-7)
    phi = scaled.params["phi1"] ** unit ** scaled.params.get("phi2", 1)
    assert phi == pytest.approx(res.params["phi1"], rel=1e-4)


@pytest.mark.parametrize("unit", [1e-5, 1e17])
def test_a_unit_of_time_that_hides_the_correlation(unit):
    case = Case("t", q=1, corr="CAR1", repeats=10)
    with pytest.warns(UserWarning, match="Rescale time"):
        res = case.build(time=unit * case.data["t"]).fit()
    assert res.llf == pytest.approx(case.model.fit().llf, abs=1e-7)


def test_the_scale_of_the_weights_only_changes_sigma2():
    case = Case(q=1, weights=True, repeats=5)
    res, scaled = case.model.fit(), case.build(weights=1e9 * case.data["w"]).fit()
    factor = np.where(res.params.index == "sigma2", 1e9, 1)
    assert_allclose(scaled.params, factor * res.params, rtol=1e-4)


def test_exchangeable_errors_are_a_random_intercept():
    case = Case("t", q=1, repeats=8)
    res = case.model.fit()
    same = case.build(re_formula="0", cov_struct=cm.Exchangeable()).fit()
    total = res.scale + res.D.iloc[0, 0]
    assert same.llf == pytest.approx(res.llf, abs=1e-7)
    assert same.params["phi1"] == pytest.approx(1 - res.scale / total, rel=1e-4)


def test_an_autoregression_stays_stationary():
    case = Case("normal", q=1, corr="AR2", sizes=(12,) * 20)
    data = case.data.sort_values(["id", "t"])
    data["y"] = data.groupby("id")["y"].cumsum().groupby(data["id"]).cumsum()
    phi = case.build(data, time=None).fit().params[["phi1", "phi2"]]
    assert 0.9 < np.abs(np.roots([1, *-phi])).max() < 1
    with pytest.raises(ValueError, match="out of range"):
        case.model.loglike(case.pack(phi=[0.7, 0.5]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": CASE.data["t"] // 2}, "repeated"),
        ({"time": CASE.data["t"].where(CASE.data["t"] != 2)}, "time is missing"),
        ({"time": CASE.data["t"] * 1.5}, "whole-number"),
        ({"weights": CASE.data["x1"]}, "weights must be positive"),
        ({"weights": 0 * CASE.data["w"]}, "weights must be positive"),
        ({"cov_struct": cm.Exchangeable()}, "beside a random intercept"),
        (
            {"cov_struct": cm.Exchangeable(), "re_formula": "0 + C(id % 2)"},
            "beside a random intercept",
        ),
        ({"cov_struct": cm.AR}, "parentheses"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        CASE.build(**changes)


@pytest.mark.parametrize("p", [0, 1.0, True])
def test_the_order_of_an_autoregression_is_whole(p):
    with pytest.raises(ValueError, match="whole order"):
        cm.AR(p)


def balanced(n, groups=30):
    group, t = np.divmod(np.arange(n * groups), n)
    y = np.random.default_rng(0).normal(size=len(t))
    return pd.DataFrame({"id": group, "t": t, "y": y})


@pytest.mark.parametrize(
    ("n", "keywords", "named"),
    [
        (2, {"cov_struct": cm.AR(1)}, "phi1"),
        (3, {"cov_struct": cm.AR(2)}, "phi2"),
        (3, {"cov_struct": cm.DEC()}, "phi2"),
        (3, {"re_formula": "~t", "var_groups": "t", "cov_struct": cm.CAR1()}, "phi1"),
        (4, {"vc_formula": {"row": "0 + C(t)"}}, "row Var"),
        (4, {"vc_formula": {"one": "1"}, "re_formula": "~1"}, "one Var"),
        (4, {"vc_formula": {"a": "0 + t", "b": "0 + I(2 * t)"}}, "b Var"),
        (4, {"vc_formula": {"one": "1"}, "cov_struct": cm.Exchangeable()}, "phi1"),
    ],
)
def test_structures_that_cannot_be_identified(n, keywords, named):
    with pytest.raises(ValueError, match=f"cannot be identified.*{named}"):
        cm.mixedlm("y ~ 1", balanced(n), groups="id", **keywords)


DATA = balanced(6)


@pytest.mark.parametrize(
    ("data", "keywords", "count"),
    [
        (balanced(3), {"cov_struct": cm.AR(1)}, 1),
        (balanced(4), {"cov_struct": cm.DEC()}, 2),
        (balanced(2), {"var_groups": "t"}, 1),
        (balanced(3), {"var_groups": "t", "re_formula": "~t"}, 2),
        (balanced(12, 2), {"cov_struct": cm.AR(5), "re_formula": "~t"}, 5),
        (DATA, {"var_groups": "id"}, 29),
        (DATA, {"var_groups": (DATA["id"] == 0) * (1 + DATA["t"])}, 6),
        (DATA, {"cov_struct": cm.AR(1), "weights": 1 + 1e12 * (DATA["id"] == 0)}, 1),
        (DATA, {"cov_struct": cm.AR(2), "time": 7 * DATA["t"] + DATA["t"] % 2}, 2),
        (DATA, {"cov_struct": cm.CAR1(), "time": 10.0 ** DATA["t"]}, 1),
        (DATA, {"cov_struct": cm.AR(1), "re_formula": "~I(t + 2000)"}, 1),
        (DATA, {"vc_formula": {"a": "0 + C(t // 2)"}, "re_formula": "~t"}, 1),
    ],
)
def test_sound_structures_are_accepted(data, keywords, count):
    model = cm.mixedlm("y ~ 1", data, groups="id", family="normal", **keywords)
    assert len(model.param_names) == 2 + model.k_re2 + count


@pytest.mark.parametrize("structure", [cm.AR(2), cm.DEC()], ids=repr)
def test_dense_structures_limit_the_size_of_a_group(structure):
    with pytest.raises(ValueError, match=r"1001 rows.*at most 1000"):
        cm.mixedlm("y ~ 1", balanced(1001, 2), groups="id", cov_struct=structure)


@pytest.mark.parametrize("structure", [cm.AR(1), cm.CAR1()], ids=repr)
def test_first_order_structures_have_no_limit(structure):
    data, phi = balanced(20_000, 2), 0.6
    model = cm.mixedlm(
        "y ~ 1", data, groups="id", family="normal", cov_struct=structure
    )
    y = data["y"].to_numpy().reshape(2, -1)
    fresh = np.c_[y[:, 0], (y[:, 1:] - phi * y[:, :-1]) / np.sqrt(1 - phi**2)]
    expected = (fresh**2 + np.log(2 * np.pi)).sum(axis=1) + 19_999 * np.log(1 - phi**2)
    assert_allclose(model.loglikeobs([0, 1, 0, phi]), -expected / 2, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("errors", list(ERRORS)[1:])
def test_every_feature_works_with_every_structure(errors):
    family = "skew-t" if errors in ("AR1", "all") else "t"
    case = Case(family, q=1, repeats=6, seed=2, **ERRORS[errors])
    res = case.model.fit()
    name = res.params.index[-2]  # the last error parameter, if there is one
    assert name in str(res.summary())
    low, high = res.conf_int(cols=name, method="profile").iloc[0]
    assert low < res.params[name] < high
    draws = [res.bootstrap(1, kind, rng=0).draws for kind in ("parametric", "groups")]
    assert np.isfinite(
        pd.concat(draws).drop(columns="nu").to_numpy().reshape(2, -1)
    ).all()
    assert res.residual_acf(2, nrep=3).notna().all(axis=None)
    loaded = pickle.loads(pickle.dumps(res))
    new = case.data[:3].assign(t=99.0)
    frames = [
        r.get_prediction(new, random_effects=True).summary_frame()
        for r in (res, loaded)
    ]
    pd.testing.assert_frame_equal(*frames)
    assert (frames[0]["obs_ci_lower"] < frames[0]["mean_ci_lower"]).all()
