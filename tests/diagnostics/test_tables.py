"""Distances, outliers, residuals and their autocorrelation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cfst_mixed as cm
from tests import dense
from tests.cases import ERRORS, Case

FAMILIES = ["skew-t", "skew-normal", "t", "normal"]


@pytest.mark.parametrize("errors", ERRORS)
def test_distances_and_weights_match_the_dense_reference(errors):
    case = Case(**ERRORS[errors])
    table, groups = case.at().mahalanobis(), case.groups(case.data, case.truth)
    for name, find in {
        "distance": dense.mahalanobis,
        "weight": dense.mixing_weight,
    }.items():
        assert list(table[name]) == pytest.approx([find(g, case.truth) for g in groups])
    assert tuple(table["size"]) == case.sizes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "nu"), [*((family, 5.0) for family in FAMILIES), ("skew-t", 1.5)]
)
def test_pvalues_are_uniform_under_the_model(family, nu):
    res = Case(family, nu=nu, sizes=(1, 3, 8), repeats=300, seed=3).at()
    table = res.mahalanobis(alpha=0.1)
    for _, part in table.groupby("size"):
        assert stats.kstest(part["pvalue"], "uniform").pvalue > 0.002
    assert stats.binomtest(len(res.outliers(0.1)), len(table), 0.1).pvalue > 0.002
    assert (table["distance"] > table["cutoff"]).equals(table["pvalue"] < 0.1)


@pytest.mark.parametrize("nu", [9e6, 2e7, np.inf])
def test_cutoffs_tend_to_the_tabulated_chi_squared(nu):
    cutoff = Case(skew=1).at(nu=nu).mahalanobis(0.05).groupby("size")["cutoff"].first()
    assert list(cutoff[[1, 2, 5]]) == pytest.approx([3.841, 5.991, 11.070], abs=6e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_planted_outlier_heads_the_list(family):
    data = cm.datasets.study1(100, rng=1)
    data.loc[(data["id"] == 17) & (data["x"] == 0), "y"] += 60
    res = cm.mixedlm("y ~ x", data, "~x", groups="id", family=family).fit()
    assert res.outliers().index[0] == 17
    assert res.outliers()["pvalue"].is_monotonic_increasing


def test_outliers_keep_their_order_when_pvalues_underflow():
    case = Case("normal")
    shift = case.data["id"].map({0: 1e3, 3: 1e5, 5: 1e4}).fillna(0)
    data = case.data.assign(y=case.data["y"] + shift * case.data["x2"])
    found = case.build(data).fit(case.pack(), maxiter=0).outliers()
    assert list(found.index[:3]) == [3, 5, 0]
    assert (found["pvalue"].iloc[:3] == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("errors", ERRORS)
def test_residuals_match_the_dense_reference(errors):
    case = Case(**ERRORS[errors])
    res, ordered = case.at(), case.data.sort_values(["id", "t"])
    groups, p = case.joint(ordered, case.truth)
    expected = {"marginal": [], "conditional": [], "standardised": []}
    for g in groups:
        marginal = g.y - g.X @ p["beta"]
        e = marginal - g.Z @ dense.random_effects(g, p)[0]
        values, vectors = np.linalg.eigh(g.R)
        # Equal correlations have no order, so their root is the symmetric one.
        root = (
            vectors * np.sqrt(values) @ vectors.T
            if errors == "Exchangeable"
            else np.linalg.cholesky(g.R)
        )
        white = np.linalg.solve(root, e) * np.sqrt(
            dense.mixing_weight(g, p) / p["sigma2"]
        )
        for found, part in zip(expected.values(), (marginal, e, white), strict=True):
            found.extend(part)
    for kind, values in expected.items():
        found = res.residuals(kind)
        assert found.index.equals(case.data.index)
        assert list(found[ordered.index]) == pytest.approx(values, abs=1e-6)
    assert res.residuals("standardized").equals(res.residuals("standardised"))


def test_standardising_takes_out_the_heavy_tails():
    res = Case(nu=3.0, sizes=(30,), repeats=200).at()
    white = res.residuals("standardised")
    assert stats.kurtosis(res.residuals()) > 3
    assert abs(stats.kurtosis(white)) < 0.4
    assert white.var() == pytest.approx(1 - 2 / 30, abs=0.04)


def test_the_acf_is_the_mean_product_within_groups():
    case = Case(repeats=3)
    res = case.at()
    e = res.residuals("standardised")[case.data.sort_values("t").index]
    table = res.residual_acf(time="t", nrep=5)
    assert list(table.index) == [1, 2, 3, 4, 5, 6]
    for lag, row in table.iterrows():
        products = e * e.groupby(case.data["id"]).shift(lag)
        assert row["acf"] == pytest.approx(products.mean() / (e**2).mean())
        assert row["pairs"] == products.count()


@pytest.mark.slow
def test_the_bands_hold_their_level():
    # With 19 draws the 90% band is their range, which a default quantile cuts to 82%.
    inside = []
    case = Case("t", q=1, corr="AR1", sizes=(8,), repeats=15)
    for seed, y in case.at().simulate(50, rng=0).items():
        res = case.build(case.data.assign(y=y)).fit(case.pack(), maxiter=0)
        table = res.residual_acf(nrep=19, alpha=0.1, rng=seed + 1)
        inside.append(table["acf"].between(table["lower"], table["upper"]))
    assert np.mean(inside) == pytest.approx(0.9, abs=0.04)


def test_serial_correlation_is_flagged_and_the_refit_clears_it():
    case = Case(q=1, corr="CAR1", sizes=(8,), repeats=80)
    plain = case.build(cov_struct=None, time=None).fit()
    before = plain.residual_acf(3, "t", nrep=99, alpha=0.02)
    after = case.model.fit().residual_acf(3, nrep=99, alpha=0.02)
    assert before.loc[1, "acf"] > before.loc[1, "upper"] + 0.1
    assert after["acf"].between(after["lower"], after["upper"]).all()


def test_the_seed_decides_the_bands():
    res = Case().at()
    first, again, other = (res.residual_acf(nrep=5, rng=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert first["acf"].equals(other["acf"])
    assert not first["upper"].equals(other["upper"])


@pytest.mark.parametrize("arrays", [False, True])
@pytest.mark.parametrize("dropped", [0, 3])
def test_time_may_be_a_series_with_the_callers_index(arrays, dropped):
    case = Case("normal", q=1, repeats=3)
    data = case.data.copy()
    data.loc[data.index[:dropped], "y"] = np.nan
    model = case.build(data)
    expected = model.fit(case.pack(), maxiter=0).residual_acf(time="t", nrep=3)
    if arrays:
        parts = data["y"], data[list(case.fixed)], data["id"]
        model = cm.CFSTMixedLM(*parts, missing="drop", family="normal")
    res = model.fit(case.pack(), maxiter=0)
    pd.testing.assert_frame_equal(res.residual_acf(time=data["t"], nrep=3), expected)


@pytest.mark.parametrize(
    ("method", "keywords", "cause"),
    [
        ("mahalanobis", {"alpha": 5}, "alpha"),
        ("outliers", {"alpha": 0}, "alpha"),
        ("residuals", {"kind": "pearson"}, "kind"),
        ("residual_acf", {"nlags": 0}, "nlags"),
        ("residual_acf", {"nrep": 0}, "nrep"),
        ("residual_acf", {"time": "when"}, "no column 'when'"),
        ("residual_acf", {"time": "level"}, "numbers or dates"),
        ("residual_acf", {"time": [1, 2]}, "length 2"),
        ("residual_acf", {"time": [np.nan] + [1] * 34}, "1 missing"),
        ("residual_acf", {"time": pd.Series(1, range(5, 99))}, "length 94"),
    ],
)
def test_bad_input_names_its_cause(method, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        getattr(Case().at(), method)(**keywords)


def test_only_the_distances_outlive_the_data():
    res = Case().at()
    expected = Case().at().mahalanobis()
    res.remove_data()
    pd.testing.assert_frame_equal(res.mahalanobis(), expected)
    for method in (res.residuals, res.residual_acf):
        with pytest.raises(ValueError, match="remove_data"):
            method()


def test_the_replicates_have_a_limit_and_a_long_run_says_so(monkeypatch):
    res = Case().at()
    for method in (res.residual_acf, res.plot_acf):
        with pytest.raises(ValueError, match="the limit is 1,000,000"):
            method(nrep=10**9)
    monkeypatch.setattr("cfst_mixed.diagnostics.residuals.LONG_SECONDS", -1)
    with pytest.warns(UserWarning, match="nrep=2 simulations will take about"):
        res.residual_acf(time="t", nrep=2)
