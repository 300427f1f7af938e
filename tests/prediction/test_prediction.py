"""Predictions and their intervals, against the dense joint density."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cfst_mixed as cm
from tests import dense
from tests.cases import ERRORS, Case

NODES, WEIGHTS = np.polynomial.legendre.leggauss(40)


def new_rows(case, ids, sub="p"):
    """Return a row for each group, one step after its last."""
    last = case.data.groupby("id")["t"].max().reindex(ids, fill_value=0).to_numpy()
    values = {"x1": 0.8, "x2": -0.5, "x3": 0.3, "z": 1.2, "one": 1.0, "w": 0.4}
    columns = {"id": ids, "t": last + 1, "level": "c", "sub": sub, "y": 0.0, **values}
    return pd.DataFrame(columns, index=[f"new{i}" for i in range(len(ids))])


def conditional_density(case, row, p, noisy=True):
    """Return the density of a new row given its group, as a ratio of likelihoods."""
    past = case.data[case.data["id"] == row["id"].iloc[0]]
    (both,), wide = case.joint(pd.concat([past, row]), p)
    R = both.R.copy()
    if not noisy:
        # Keep only the part of the new error that the earlier ones determine.
        R[-1, -1] = R[-1, :-1] @ np.linalg.solve(R[:-1, :-1], R[:-1, -1]) + 1e-9
    before = dense.Group(both.y[:-1], both.X[:-1], both.Z[:-1], R[:-1, :-1])
    known = dense.loglike(before, wide) if len(past) else 0.0

    def density(y):
        group = both._replace(y=np.append(before.y, y), R=R)
        return np.exp(dense.loglike(group, wide) - known)

    return density


def tails(density, low, high):
    """Return nodes and masses, each (3, nodes), below, in and above an interval."""
    x, width = (NODES + 1) / 2, (high - low) / 2
    out, slope = width * x / (1 - x), width / (1 - x) ** 2
    y = np.array([low - out, low + 2 * width * x, high + out])
    steps = np.array([slope, 2 * width + 0 * x, slope]) * WEIGHTS / 2
    return y, np.vectorize(density)(y) * steps


def check(case, row, mean_too=True, **changes):
    """With no fixed effects there is no error in β, and the intervals are exact."""
    p = case.truth | changes
    res = case.at(**changes)
    found = res.get_prediction(row, random_effects=True).summary_frame(0.1).iloc[0]
    ends = found["obs_ci_lower"], found["obs_ci_upper"]
    y, mass = tails(conditional_density(case, row, p), *ends)
    assert_allclose(mass.sum(axis=1), [0.05, 0.9, 0.05], atol=1e-5)
    assert found["mean"] == pytest.approx((y * mass).sum(), abs=1e-4)
    assert res.predict(row, random_effects=True).iloc[0] == pytest.approx(found["mean"])
    if mean_too:
        ends = found["mean_ci_lower"], found["mean_ci_upper"]
        y, mass = tails(conditional_density(case, row, p, noisy=False), *ends)
        assert_allclose(mass.sum(axis=1), [0.05, 0.9, 0.05], atol=1e-5)
        variance = ((y - found["mean"]) ** 2 * mass).sum()
        assert found["mean_se"] ** 2 == pytest.approx(variance, rel=1e-3)


@pytest.mark.parametrize("errors", ERRORS)
def test_a_known_group(errors):
    case = Case(skew=1, fixed=(), **ERRORS[errors])
    check(case, new_rows(case, [3]))


@pytest.mark.parametrize("errors", ["plain", "all"])
def test_a_new_group(errors):
    case = Case(fixed=(), **ERRORS[errors])
    check(case, new_rows(case, [99]), mean_too=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        Case(),
        Case("skew-normal", skew="diag"),
        Case("t", 0, components=True, corr="AR1"),
        Case("normal", 3),
    ],
)
def test_a_group_of_one_row_in_every_family(case):
    case = replace(case, fixed=())
    sub = case.data.loc[case.data["id"] == 1, "sub"].item()
    check(case, new_rows(case, [1], sub))


def test_a_time_between_two_visits():
    case = Case("t", fixed=(), corr="CAR1")
    check(case, new_rows(case, [0]).assign(t=3.33))


def test_an_unseen_subgroup_adds_its_variance():
    case = Case(skew=1, fixed=(), **ERRORS["all"])
    check(case, new_rows(case, [3], sub="s"), mean_too=False)


@pytest.mark.parametrize("group", [3, 99])
def test_skewness_alone_when_d_is_zero(group):
    case = Case(fixed=())
    check(case, new_rows(case, [group]), mean_too=False, D=np.zeros((2, 2)))


def test_the_mean_is_a_truncated_variable_when_d_is_zero():
    case = Case("skew-normal", q=1, fixed=())
    res = case.at(D=[[0.0]], Delta=[[2.0]])
    y = case.data.loc[case.data["id"] == 2, "y"] - 2 * dense.centring(np.inf)
    precision = 1 / 4 + len(y) / res.scale
    centre, sd = y.sum() / res.scale / precision, precision**-0.5
    law = stats.truncnorm(-centre / sd, np.inf, centre + 2 * dense.centring(np.inf), sd)
    found = res.get_prediction(new_rows(case, [2]), random_effects=True)
    assert_allclose(found.conf_int()[0], law.ppf([0.025, 0.975]), atol=1e-5)
    assert found.se_mean[0] == pytest.approx(law.std())


@pytest.mark.slow
@pytest.mark.parametrize("nu", [1.01, 1.5, 30.0])
@pytest.mark.parametrize("alpha", [0.5, 1e-6])
def test_heavy_tails_give_t_quantiles(nu, alpha):
    # With Δ = 0 the skewed code must give the t law's closed form.
    case = Case(q=1, skew=2, fixed=())
    res = case.at(nu=nu, Delta=np.zeros((1, 2)))
    law = stats.t(nu, scale=np.sqrt(res.scale + res.D.iloc[0, 0]))
    found = res.get_prediction(new_rows(case, [0])).conf_int(True, alpha)[0]
    assert_allclose(found, law.interval(1 - alpha), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("r", "nu"), [(2, 1.2), (3, 5.0), (4, 5.0)])
def test_a_new_group_against_draws(r, nu):
    case, n = Case(q=1, skew=r, fixed=()), 200_000
    res, rng = case.at(nu=nu), np.random.default_rng(0)
    Delta = case.truth["Delta"][0]
    y = np.sqrt(res.scale + res.D.iloc[0, 0]) * rng.normal(size=n)
    y += abs(rng.normal(size=(n, r))) @ Delta
    y = y * np.sqrt(nu / rng.chisquare(nu, n)) + dense.centring(nu) * Delta.sum()
    low, high = res.get_prediction(new_rows(case, [99])).conf_int(obs=True)[0]
    assert_allclose([np.mean(y < low), np.mean(y > high)], 0.025, atol=0.0015)


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["plain", "AR1", "all"])
def test_the_normal_family_gives_hendersons_intervals(errors):
    case = Case("normal", repeats=6, **ERRORS[errors])
    res, new = case.model.fit(), new_rows(case, [3, 99])
    p, cov = case.unpack(res.params), res.cov_params().to_numpy()[:3, :3]
    found = res.get_prediction(new, random_effects=True).summary_frame()
    for name, row in new.groupby(level=0):
        past = case.data[case.data["id"] == row["id"].iloc[0]]
        ((y, X, Z, R),) = case.groups(pd.concat([past, row]), p)
        V = Z @ p["D"] @ Z.T + p["sigma2"] * R
        gain = np.linalg.solve(V[:-1, :-1], V[:-1, -1])
        x = X[-1] - gain @ X[:-1]
        mean = x @ p["beta"] + gain @ y[:-1]
        sd = np.sqrt(V[-1, -1] - gain @ V[:-1, -1] + x @ cov @ x)
        ends = found.loc[name, ["obs_ci_lower", "obs_ci_upper"]]
        assert_allclose(ends, stats.norm(mean, sd).interval(0.95), atol=1e-5)
    x = new[list(case.fixed)].iloc[-1]
    population = stats.norm(x @ p["beta"], np.sqrt(x @ cov @ x))
    assert found["mean_se"].iloc[-1] == pytest.approx(population.std())
    assert_allclose(found.iloc[-1, 2:4], population.interval(0.95))


@pytest.mark.slow
@pytest.mark.parametrize("errors", ERRORS)
def test_the_rows_of_the_fit_are_predicted_by_their_fitted_values(errors):
    case = Case(**ERRORS[errors])
    res = case.at()
    found = res.get_prediction(random_effects=True).summary_frame()
    pd.testing.assert_series_equal(found["mean"], res.fittedvalues, check_names=False)
    assert_allclose(res.predict(), case.data[list(case.fixed)] @ case.truth["beta"])
    if errors != "Exchangeable":  # which has no time to recognise a row by
        assert_allclose(res.predict(case.data, random_effects=True), res.fittedvalues)


@pytest.mark.slow
def test_rows_are_predicted_one_by_one_and_keep_their_index():
    case = Case(repeats=4, **ERRORS["all"])
    res, new = case.model.fit(), new_rows(case, [5, 99, 1, 5, 0])
    new.loc["new4", "x1"] = np.nan

    def frame(rows):
        return res.get_prediction(rows, random_effects=True).summary_frame()

    found = frame(new)
    singly = pd.concat([frame(new.iloc[[i]]) for i in range(len(new))])
    pd.testing.assert_frame_equal(found, singly, atol=1e-5)
    assert found.isna().all(axis=1).tolist() == [False] * 4 + [True]
    assert found.notna().all(axis=1).sum() == 4
    unconditional = res.get_prediction(new).summary_frame()
    pd.testing.assert_series_equal(unconditional.loc["new1"], found.loc["new1"])


def test_a_correlation_too_negative_for_another_row_is_refused():
    case = Case("t", corr="Exchangeable")
    res = case.at(phi=[-0.16])  # valid for the longest group, of 7, but not for 8
    assert res.predict(new_rows(case, [3]), random_effects=True).notna().all()
    with pytest.raises(ValueError, match="too negative"):
        res.get_prediction(new_rows(case, [0]), random_effects=True)


def test_an_ill_determined_mean_does_not_widen_the_other_intervals():
    case = Case(q=1, nu=1.15, sizes=(4,) * 100, seed=4)
    case.truth["Delta"][:] = 2
    res, new = case.build(nu=1.01).fit(cov_type="observed"), new_rows(case, [0, 999])
    found = res.get_prediction(new, random_effects=True)
    assert found.se_mean[1] > 10
    p = case.unpack([*res.params, 1.01])
    for i, ends in enumerate(found.conf_int(obs=True, alpha=0.5)):
        mass = tails(conditional_density(case, new.iloc[[i]], p), *ends)[1]
        assert 0.5 < mass[1].sum() < 0.53


@pytest.mark.slow
def test_intervals_hold_their_level_for_held_out_rows():
    data = cm.datasets.study1(1500, rng=0)
    held_out = data.groupby("id").cumcount() == data["id"] % 5
    res = cm.mixedlm("y ~ x", data[~held_out], "~x", groups="id").fit()
    new = data[held_out]
    found = res.get_prediction(new, random_effects=True).summary_frame(alpha=0.2)
    misses = [new["y"] < found["obs_ci_lower"], new["y"] > found["obs_ci_upper"]]
    assert_allclose(np.mean(misses, axis=1), 0.1, atol=0.025)
