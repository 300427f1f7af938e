"""Data that strain the arithmetic give the right fit, in every family."""

import re
import warnings
from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

import cfst_mixed as cm

from .trial import FAMILIES, fit, trial

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
every_family = pytest.mark.parametrize("family", FAMILIES)
DATA = cm.datasets.study1(60, rng=1)


def slopes(data, family, **keywords):
    return fit(data, "y ~ x", re_formula="~x", family=family, **keywords)


@cache
def clean(family):
    return slopes(DATA, family)


# The origin and the unit of x, and then of y.
UNITS = {
    "calendar years": (2010, 2, 0, 1),
    "epoch seconds": (1.7e9, 3e7, 0, 1),
    "epoch seconds within an hour": (1.7e9, 1800, 0, 1),
    "response near 1e-8": (0, 1, 0, 1e-8),
    "response near 1e8": (0, 1, 0, 1e8),
    "response offset by 1e6": (0, 1, 1e6, 1),
}


@pytest.mark.slow
@every_family
@pytest.mark.parametrize("case", UNITS)
def test_units_do_not_matter(case, family):
    x0, dx, y0, dy = UNITS[case]
    data = DATA.assign(x=(x0 + dx * DATA.x), y=y0 + dy * DATA.y)
    found, expected = slopes(data, family), clean(family)
    assert found.converged
    assert found.on_boundary == expected.on_boundary
    assert_allclose(found.llf + len(DATA) * np.log(dy), expected.llf, atol=1e-6)
    assert_allclose(found.params["x"] * dx / dy, expected.params["x"], rtol=1e-5)
    assert_allclose(found.bse["x"] * dx / dy, expected.bse["x"], rtol=1e-4)
    assert_allclose(found.nu, expected.nu, rtol=1e-4)
    assert_allclose(found.resid / dy, expected.resid, atol=1e-5)
    own = found.predict(data, random_effects=True)
    assert_allclose((own - y0) / dy, expected.fittedvalues, atol=1e-5)


@every_family
def test_no_group_effect(family):
    # Errors with light tails and hardly any group mean, so that OLS is the maximum.
    data = trial(40)
    noise = pd.Series(np.random.default_rng(0).uniform(-1, 1, len(data)))
    noise -= 0.8 * noise.groupby(data.id).transform("mean")
    data["y"] = 1 + data.x + 2 * data.dose + noise
    found = fit(data, "y ~ x + dose", family=family, cov_type="observed")
    ols = smf.ols("y ~ x + dose", data).fit()
    assert found.converged
    assert "D" in found.on_boundary
    assert found.D.iloc[0, 0] == 0
    assert_allclose(found.llf, ols.llf)
    assert_allclose(found.fe_params, ols.params, atol=1e-5)
    assert_allclose(found.bse_fe, ols.bse * np.sqrt(ols.df_resid / ols.nobs), 1e-3)
    assert_allclose(found.fittedvalues, ols.fittedvalues, atol=1e-4)


@pytest.mark.slow
@every_family
@pytest.mark.parametrize("re_formula", ["1", "~x"])
def test_three_groups(family, re_formula):
    data = DATA[DATA.id.between(4, 6)]
    told = pytest.warns(EstimationWarning, match="cannot be learned from 3 groups")
    with nullcontext() if family == "normal" else told:
        found = fit(
            data, "y ~ x", re_formula=re_formula, family=family, cov_type="observed"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = smf.mixedlm("y ~ x", data, re_formula, groups="id").fit(reml=False)
    assert found.converged
    assert found.llf > peer.llf - 1e-6
    assert (abs(found.fe_params - peer.fe_params) < peer.bse_fe).all()
    assert_allclose(found.bse_fe, peer.bse_fe, rtol=0.3)


@pytest.mark.slow
@every_family
def test_a_group_of_20000_rows(family):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 20_000)
    long = pd.DataFrame({"id": 0, "x": x, "y": 1 + 3 * x + rng.normal(0, 0.5, len(x))})
    found = slopes(pd.concat([DATA, long]), family)
    assert found.converged
    assert (abs(found.fe_params - clean(family).fe_params) < found.bse_fe).all()
    # So many rows leave no room for shrinkage.
    own = found.fe_params.to_numpy() + found.random_effects[0].to_numpy()
    assert_allclose(own, np.polyfit(long.x, long.y, 1)[::-1], atol=1e-3)


def with_outlier(rows):
    return DATA.assign(y=DATA.y.mask(rows, DATA.y + 1e6 * DATA.y.std()))


OUTLIERS = {"row": DATA.index == 7, "group": DATA.id == 2}


@pytest.mark.slow
@pytest.mark.parametrize("family", ["skew-t", "t"])
@pytest.mark.parametrize("kind", OUTLIERS)
@pytest.mark.parametrize("nu", [None, 4])
def test_the_t_families_shrug_off_an_outlier(family, kind, nu):
    told = pytest.warns(EstimationWarning, match="group 2 is so far out.*nu=4")
    with told if (family, kind, nu) == ("skew-t", "row", None) else nullcontext():
        found = slopes(with_outlier(OUTLIERS[kind]), family, nu=nu)
    expected = slopes(DATA[DATA.id != 2], family, nu=nu)
    assert found.converged
    assert found.mixing_weights[2] < 1e-9
    assert (found.fittedvalues - expected.fittedvalues).abs().max() < 0.5 * DATA.y.std()
    # The outlier draws a free ν toward 1, which moves the mean of skewed effects
    # and widens its standard error to match.
    room = 2 * found.bse_fe if (family, nu) == ("skew-t", None) else expected.bse_fe
    assert (abs(found.fe_params - expected.fe_params) < room).all()


@pytest.mark.parametrize("family", ["skew-normal", "normal"])
def test_the_normal_families_follow_an_outlier(family):
    data = with_outlier(OUTLIERS["row"])
    found = slopes(data, family)
    assert found.converged
    assert found.llf > smf.ols("y ~ x", data).fit().llf - 1e-6
    assert found.params["Intercept"] > 1000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "count"), [*((f, 60) for f in FAMILIES), ("skew-t", 42), ("t", 42)]
)
def test_an_unbounded_likelihood_is_reported(family, count):
    lines = np.sin(DATA.id) + np.cos(3 * DATA.id) * DATA.x
    data = DATA.assign(y=DATA.y.mask(DATA.id <= count, lines))
    words = f"unbounded, because {count} groups can be fitted exactly"
    with pytest.warns(ConvergenceWarning, match=words):
        found = slopes(data, family)
    assert not found.converged
    assert words in " ".join(str(found.summary()).split())


def test_skewed_effects_with_no_mean_are_reported():
    rng = np.random.default_rng(0)
    size = rng.gamma(0.3, size=60)[DATA.id - 1] ** -0.5  # ν = 0.6
    y = size * (5 * abs(rng.normal(size=60))[DATA.id - 1] + rng.normal(size=len(DATA)))
    with pytest.warns(EstimationWarning, match="far tail.*auto_mixedlm"):
        found = fit(DATA.assign(y=y), "y ~ x", family="skew-t")
    assert "ordinary" not in str(found.summary())
    assert fit(DATA.assign(y=y), "y ~ x", family="t").converged


def test_a_symmetric_family_notes_that_its_intercept_is_a_centre():
    far = slopes(DATA.assign(y=DATA.y + 1e6), "t")  # with no warning
    said = " ".join(str(far.summary()).split())
    assert re.search(r"Intercept is 1000000\.\d+ .* and 1000000\.\d+ .*symmetric", said)
