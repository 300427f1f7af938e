"""The pictures of distances, weights and residuals hold the numbers."""

import numpy as np
import pytest
from scipy import stats

import cfst_mixed as cm
from tests.cases import Case
from tests.plots.drawn import drawn, words


@pytest.fixture(scope="module")
def res():
    """Unequal groups, and one planted outlier."""
    case = Case(skew=1, repeats=5)
    data = case.data.assign(id=[f"g{i:02}" for i in case.data["id"]])
    data["y"] += 40 * data["x2"] * (data["id"] == "g11")
    return case.build(data).fit(case.pack(), maxiter=0)


def test_distances_stand_at_their_size_under_their_cutoff(res):
    fig, table = res.plot_mahalanobis(alpha=0.05), res.mahalanobis(0.05)
    x, y = drawn(fig, "data")[0].T
    assert list(x.round()) == list(table["size"])
    assert list(y) == list(table["distance"])
    cutoff = np.interp(x, *drawn(fig, "cutoff")[0].T)
    assert cutoff == pytest.approx(x.round() * stats.f.ppf(0.95, x.round(), 5))
    assert set(drawn(fig, "outliers")[0][:, 1]) == set(y[y > cutoff])
    names = {text.get_text(): text.xy[1] for text in fig.axes[0].texts}
    assert names["g11"] == y.max() < fig.axes[0].get_ylim()[1]


def test_a_band_spans_cutoffs_that_differ_with_the_design():
    res = Case("skew-normal", sizes=(3,), repeats=20).at()
    band = res.plot_mahalanobis().axes[0].collections[0].get_paths()[0].vertices[:, 1]
    cutoff = res.mahalanobis()["cutoff"]
    assert (band.min(), band.max()) == (cutoff.min(), cutoff.max())
    assert cutoff.round(3).nunique() > 10


def test_equal_groups_stand_in_order_under_one_cutoff():
    fig = Case("normal", sizes=(5,), repeats=9).at().plot_mahalanobis()
    assert list(drawn(fig, "data")[0][:, 0]) == list(range(1, 10))
    assert drawn(fig, "cutoff")[0][:, 1] == pytest.approx(15.086, abs=1e-3)


def test_healy_follows_the_diagonal_only_for_the_right_tails():
    case = Case("t", nu=3.0, sizes=(6,), repeats=300)
    right, wrong = (drawn(case.at(nu=nu).plot_healy(), "data")[0] for nu in (3, np.inf))
    distance = np.sort(case.at().mahalanobis()["distance"])
    assert right[:, 1] == pytest.approx(stats.f.cdf(distance / 6, 6, 3))
    assert np.abs(np.diff(right)).max() < 1.63 / np.sqrt(300)  # Kolmogorov's 1% point
    assert np.abs(np.diff(wrong)).max() > 0.15


def test_symmetric_weights_lie_on_the_known_curve():
    distance, weight = drawn(
        Case("t", sizes=(6,), repeats=9).at().plot_weights(), "data"
    )[0].T
    assert weight == pytest.approx((5 + 6) / (5 + distance))


def test_weights_name_the_outlier_and_explain_normal_tails(res):
    assert "g11" in words(res.plot_weights())
    assert "every weight is 1" in words(Case("skew-normal").at().plot_weights())


@pytest.mark.parametrize("kind", ["standardised", "conditional", "marginal"])
def test_residuals_stand_at_their_fitted_values(res, kind):
    fig = res.plot_residuals(kind)
    fitted = res.predict() if kind == "marginal" else res.fittedvalues
    assert drawn(fig, "data")[0] == pytest.approx(np.c_[fitted, res.residuals(kind)])
    assert kind in fig.axes[0].get_ylabel().lower()


def test_the_acf_is_the_table_with_the_lags_outside_marked():
    case = Case(q=1, corr="AR1", sizes=(8,), repeats=30)
    res, keywords = case.at(phi=[0.0]), {"nlags": 5, "nrep": 39, "alpha": 0.1, "rng": 4}
    fig, table = res.plot_acf(**keywords), res.residual_acf(**keywords)
    assert drawn(fig, "data")[0] == pytest.approx(np.c_[table.index, table["acf"]])
    bands = np.array([bar.get_bbox().intervaly for bar in fig.axes[0].patches])
    assert bands == pytest.approx(table[["lower", "upper"]].to_numpy())
    outside = table.index[~table["acf"].between(table["lower"], table["upper"])]
    assert list(drawn(fig, "outside")[0][:, 0]) == list(outside)
    assert outside[0] == 1


def test_many_groups_are_thinned_or_rasterised_and_the_picture_says_so():
    data = cm.datasets.study1(6000, rng=0).sample(frac=1, random_state=0)
    model = cm.mixedlm("y ~ x", data, "~x", groups="id", family="t")
    res = model.fit([1, 3, 0.25, 1.5, 0.5, 4, 5], maxiter=0)
    for plot in (res.plot_mahalanobis, res.plot_weights, res.plot_residuals):
        fig = plot()
        assert fig.axes[0].lines[0].get_rasterized()
        assert "rasterised" in words(fig)
    assert "2,000 even ranks" in words(res.plot_healy())
    fig = res.plot_trajectories()
    assert "300 of 6,000" in words(fig)
    assert len(fig.axes[0].collections[0].get_segments()) == 300
    assert drawn(fig, "observed")[0][:, 1] == pytest.approx(
        data.groupby("x")["y"].mean()
    )
    fig = res.plot_acf(time="x", nrep=3)
    assert "2,000 of 6,000" in words(fig)
    whole = res.residual_acf(time="x", nrep=1)["acf"].to_numpy()
    assert drawn(fig, "data")[0][:, 1] == pytest.approx(whole, abs=0.04)
