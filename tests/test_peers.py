"""The manual's claims that a model here is one in R, on a simulated trial.

The numbers come from peers.R, with mmrm 0.3.18, nlme 3.1.170, lme4 2.0.6 and emmeans
2.0.4.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfst_mixed as cm

from .trials.data import MMRM, WEEKS, trial

DATA = trial(60).assign(
    number=lambda d: np.searchsorted(WEEKS, d.week), w=lambda d: np.exp(d.base / 3)
)
MEAN, LAST = "y ~ base + C(week) * arm", "C(week)[T.6]:arm[T.placebo]"


def fit(cov_type="auto", **keywords):
    model = cm.mixedlm(MEAN, DATA, groups="id", family="normal", **keywords)
    return model.fit(reml=True, cov_type=cov_type)


def errors(structure, time="number", **keywords):
    return {"cov_struct": structure, "time": time, "re_formula": "0"} | keywords


LIKELIHOODS = {
    "us, corSymm": (MMRM, -313.12217),
    "toep, corARMA(p = 3)": (errors(cm.Toeplitz(), "week"), -317.18841),
    "ar1": (errors(cm.AR(1)), -318.28045),
    "cs, corCompSymm": (errors(cm.Exchangeable()), -327.77134),
    "toeph": (errors(cm.Toeplitz(), var_groups="week"), -316.01052),
    "ar1h": (errors(cm.AR(1), var_groups="week"), -317.35068),
    "csh": (errors(cm.Exchangeable(), var_groups="week"), -324.52259),
    "sp_exp, corCAR1, corExp": (errors(cm.CAR1(), "week"), -321.30123),
    "us by arm": (MMRM | {"strata": "arm"}, -302.07264),
    "corAR1": (errors(cm.AR(1), "week"), -321.30123),
    "corARMA(p = 2)": (errors(cm.AR(2)), -317.49086),
    "pdDiag": ({"re_formula": "week", "re_cov": "diag"}, -316.71759),
    "varFixed, weights": ({"weights": "w"}, -328.72111),
    "varIdent": ({"var_groups": "arm"}, -327.07815),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_restricted_likelihood(name):
    keywords, llf = LIKELIHOODS[name]
    assert_allclose(fit(**keywords).llf, llf, atol=1e-4)


@pytest.mark.parametrize(
    ("cov_type", "se", "df", "F"),
    [
        ("satterthwaite", 0.47971253, 52.50258, 12.181346),
        ("kenward-roger", 0.48543807, 52.50258, 11.246864),
        ("cr2", 0.47965065, 48.177699, 12.24912),
    ],
)
def test_mmrms_tests(cov_type, se, df, F):
    res = fit(cov_type, **MMRM)
    assert_allclose([res.bse[LAST], res.df_fe[LAST]], [se, df], rtol=1e-3)
    joint = res.anova().loc["C(week):arm"]
    # For CR2, mmrm reports Wald's statistic over q, which clubSandwich scales down.
    scale = joint.df_denom / (joint.df_denom + 2) if cov_type == "cr2" else 1
    assert_allclose(joint.F, scale * F, rtol=1e-3)


def test_emmeans_pairs_and_mmrms_aic():
    res = fit(**MMRM)
    last = res.marginal_means("arm", by="week").contrast().iloc[-1]
    assert_allclose(
        last[["estimate", "se", "df"]], [-3.1331103, 0.57623115, 49.258889], 1e-3
    )
    assert_allclose(cm.compare(res).aic - 2 * res.k_fe, 646.24434, atol=1e-3)


def test_the_anova_is_nlmes_marginal_one():
    assert_allclose(fit().anova().F["base"], 6.5185481, rtol=1e-4)  # sequential: 3.69


def test_lme4s_results():
    res = fit(re_formula="week")
    found = [res.llf, *cm.compare(res).iloc[0][["aic", "bic"]], res.scale]
    found += [res.cov_re.iloc[1, 1], res.random_effects_frame.iloc[0, 0]]
    found += [res.fittedvalues[0], res.residuals("standardised")[0], res.predict()[0]]
    expected = [-316.479, 658.95799, 701.70546, 0.51011192, 0.067474246, 0.71463124]
    assert_allclose(found, [*expected, 0.91691868, 0.37280063, 0.23555157], rtol=1e-3)
