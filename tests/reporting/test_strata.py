"""Tables, checks and plots of a fit with strata, against a separate fit of each."""

import copy
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cfst_mixed as cm

from ..plots.drawn import drawn, words
from ..trial import trial

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = trial(60).assign(arm=lambda d: np.where(d.id % 2, "drug", "control"))
DATA["y"] *= np.where(DATA.arm == "drug", 3, 1)
MODELS = {
    "skewed": ("(x | id)", {"nu": 6}),
    "nested": ("(1 | id) + (1 | id:side)", {"family": "t"}),
    "censored": ("(1 | id)", {"family": "normal", "limits": (0.0, None)}),
    "stray rows": (
        "(1 | id)",
        {"family": "normal", "error_tails": "rows", "nu_error": 4},
    ),
}


@cache
def fits(name):
    """Every fixed effect interacts with the arm, so the fit is that of each arm."""
    terms, keywords = MODELS[name]
    whole = cm.mixedlm(f"y ~ arm * x + {terms}", DATA, strata="arm", **keywords)
    apart = {
        arm: cm.mixedlm(f"y ~ x + {terms}", own, **keywords).fit(cov_type="observed")
        for arm, own in DATA.groupby("arm")
    }
    return whole.fit(cov_type="observed"), apart


def own_prediction(res, new):
    return res.get_prediction(new, random_effects=True).summary_frame()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_each_stratum_is_reported_as_its_own_fit(name):
    whole, apart = fits(name)
    close = 2e-3 if name in ("skewed", "nested") else 0.05  # or sampled
    distances = whole.mahalanobis()
    for arm, res in apart.items():
        new = DATA[DATA.arm == arm][:7].assign(side="new")
        own = distances[distances.stratum == arm]
        pairs = [
            (whole.variance_table.loc[arm], res.variance_table),
            (own.cutoff / res.mahalanobis().cutoff, 1),
            [own_prediction(fit, new) for fit in (whole, res)],
            (whole.get_prediction(new).predicted_mean, res.predict(new)),
        ]
        if name != "censored":  # whose rows are drawn
            found = whole.residuals("standardised")[DATA.arm == arm]
            pairs.append((found, res.residuals("standardised")))
            pairs.append((own.pvalue, res.mahalanobis().pvalue))
        for found, expected in pairs:
            assert_allclose(found, expected, rtol=close, atol=close)


@pytest.mark.slow
def test_the_icc_averages_over_the_strata():
    whole, apart = fits("nested")
    total = sum(res.variance_table.variance for res in apart.values())
    assert_allclose(whole.icc, 1 - total.iloc[-1] / total.sum(), rtol=1e-3)


def test_the_summary_and_the_model_table_name_each_stratum():
    whole, apart = fits("nested")
    summary, table = whole.summary(), cm.model_table(whole)["Model 1"]
    assert "arm=control: 30; arm=drug: 30" in " ".join(summary.extra_txt)
    for arm, res in apart.items():
        assert f"-- Scale of the errors [arm={arm}] --" in str(summary)
        name, sd = f"Residual [arm={arm}]", res.variance_table.sd.iloc[-1]
        found = (
            summary.tables[2].loc[name, "Std.Dev."],
            table["Standard deviations", name],
        )
        assert_allclose(np.array(found, float), sd, atol=2e-3)
    bare = copy.deepcopy(whole)
    bare.remove_data()
    assert str(bare.summary()) == str(summary)
    pd.testing.assert_series_equal(bare.mixing_weights, whole.mixing_weights)


@pytest.mark.slow
def test_each_stratum_has_its_own_contours():
    whole, apart = fits("skewed")
    panels = whole.plot_random_effects().axes
    for ax, (arm, res) in zip(panels, apart.items(), strict=True):
        assert ax.get_title() == f"arm={arm}"
        assert_allclose(drawn(ax, "data")[0], res.random_effects_frame, atol=2e-3)
        expected = drawn(res.plot_random_effects(), "region")[0]
        assert_allclose(
            np.ptp(drawn(ax, "region")[0], 0), np.ptp(expected, 0), rtol=0.05
        )
    together = whole.plot_random_effects(plt.subplots()[1])
    assert len(drawn(together, "region")) == 6
    assert {"arm=control", "arm=drug"} <= set(words(together).split("\n"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["censored", "stray rows"])
def test_the_simulated_checks_use_each_stratums_scale(name):
    whole = fits(name)[0]
    for kind in ("residuals", "effects"):
        expected, seen = drawn(whole.plot_qq(kind, nrep=20), "data")[0].T
        assert seen.std() == pytest.approx(expected.std(), rel=0.2)
    residuals = drawn(whole.plot_qq(nrep=1), "data")[0][:, 1]
    assert_allclose(residuals, np.sort(whole.residuals("standardised")), atol=0.2)
