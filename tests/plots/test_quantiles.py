"""Q-Q plots against the fitted model."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.path import Path
from numpy.testing import assert_allclose
from scipy import stats

import cfst_mixed as cm
from cfst_mixed.plots import qq as quantiles
from tests.cases import Case
from tests.plots.drawn import drawn, words

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(effects, errors, family="normal", **keywords):
    group = np.repeat(np.arange(len(effects)), len(errors) // len(effects))
    data = {"y": effects[group] + errors, "id": group}
    return cm.mixedlm("y ~ 1 + (1 | id)", data, family=family, **keywords).fit()


def share_in_band(figure):
    (ax,) = figure.axes
    band = Path(ax.collections[0].get_paths()[0].vertices)
    return band.contains_points(drawn(ax, "data")[0][1:-1]).mean()


def test_gaussian_effects_are_expected_at_their_shrunk_normal_quantiles():
    rng = np.random.default_rng(0)
    res = fit(rng.normal(size=200), rng.normal(size=400))
    expected, seen = drawn(res.plot_qq("effects", nrep=300), "data")[0].T
    assert_allclose(seen, np.sort(res.random_effects_frame.iloc[:, 0]))
    between = res.cov_re.iloc[0, 0]
    sd = between / np.sqrt(between + res.scale / 2)
    medians = stats.beta.median(np.arange(1, 201), np.arange(200, 0, -1))
    assert_allclose(expected, sd * stats.norm.ppf(medians), atol=0.06)
    seen = drawn(res.plot_qq(nrep=1), "data")[0][:, 1]
    assert_allclose(seen, np.sort(res.residuals("standardised")))


@pytest.mark.slow
def test_the_band_holds_the_right_family_and_not_the_wrong_one():
    rng = np.random.default_rng(1)
    skewed, errors = 3 * np.abs(rng.normal(size=300)), 0.5 * rng.normal(size=900)
    assert share_in_band(fit(skewed, errors, "skew-normal").plot_qq("effects")) > 0.9
    assert share_in_band(fit(skewed, errors).plot_qq("effects")) < 0.7
    assert share_in_band(fit(skewed, errors).plot_qq()) > 0.9
    assert share_in_band(fit(skewed, rng.standard_t(2.5, 900)).plot_qq()) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [{"limits": (-1, None)}, {"error_tails": "rows", "nu_error": 4}],
    ids=str,
)
def test_sampled_models_are_calibrated(keywords):
    rng = np.random.default_rng(2)
    errors = rng.standard_t(4 if "nu_error" in keywords else 1e6, 320)
    res = fit(rng.normal(size=80), errors, **keywords)
    for kind in ("residuals", "effects"):
        assert share_in_band(res.plot_qq(kind, nrep=60)) > 0.85


def test_large_data_are_thinned_but_keep_their_extremes(monkeypatch):
    rng = np.random.default_rng(3)
    res = fit(rng.normal(size=300), rng.normal(size=900))
    figure, resid = res.plot_qq(nrep=2), res.residuals("standardised")
    assert "of 900 ranks" in words(figure)
    assert_allclose(drawn(figure, "data")[0][[0, -1], 1], [resid.min(), resid.max()])
    monkeypatch.setattr(quantiles, "_GROUPS", 50)
    figure = res.plot_qq("effects", nrep=2)
    assert "From 50 of 300 groups" in words(figure)
    assert len(drawn(figure, "data")[0]) == 50


def test_each_effect_has_a_panel_and_bad_input_draws_nothing():
    res = Case(q=3).at()
    for keywords, said in [
        ({"kind": "effect"}, "kind"),
        ({"nrep": 10**9}, "limit is 10,000"),
        ({"alpha": 2}, "alpha"),
        ({"kind": "effects", "ax": []}, "one for each of the 3"),
    ]:
        with pytest.raises(ValueError, match=said):
            res.plot_qq(**keywords)
    with pytest.raises(ValueError, match="no random effects"):
        Case(q=0, components=True).at().plot_qq("effects")
    assert not plt.get_fignums()
    assert len(res.plot_qq("effects", nrep=2).axes) == 3
