"""What works on MixedLM's results works on ours, and the process is left alone."""

import copy
import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.stats.mediation import Mediation

import cfst_mixed as cm

from .trial import fit, model, trial

DATA = trial()


def simulated(seed=0):
    """Return light tails and no random slope, with a mediator m of x."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(30), 5)
    x = rng.integers(2, size=150).astype(float)
    m = 2 * x + rng.uniform(-1, 1, 30)[group] + rng.uniform(-1, 1, 150)
    y = 1.5 * m - x + rng.uniform(-1, 1, 30)[group] + rng.uniform(-1, 1, 150)
    return pd.DataFrame({"id": group, "x": x, "m": m, "y": y})


@pytest.fixture(scope="module")
def edge():
    found = fit(simulated(), "y ~ x + m", family="t", re_formula="~x")
    assert set(found.on_boundary) == {"D", "nu"}
    return found


def test_a_parameter_at_its_limit_does_not_spoil_contrasts(edge):
    cov, contrast = edge.cov_params(), np.eye(len(edge.params))[1]
    assert_allclose(contrast @ cov @ contrast, edge.bse["x"] ** 2)
    assert np.isnan([edge.bse["nu"], edge.cov_params(column="nu")]).all()
    assert np.isnan(edge.t_test("nu = 5").sd).all()


@pytest.mark.parametrize("labelled", [True, False])
def test_statsmodels_plots(edge, labelled):
    built = edge.model
    arrays = built.endog, built.exog, built.groups
    res = edge if labelled else cm.CFSTMixedLM(*arrays, family="normal").fit()
    m, slope = built.exog[:, 2], np.asarray(res.params)[2]
    points = sm.graphics.plot_ccpr(res, 2).axes[0].lines[0].get_ydata()
    assert_allclose(points, slope * m + res.resid)
    fitted = sm.graphics.plot_fit(res, 2, vlines=False).axes[0].lines[1].get_ydata()
    assert_allclose(fitted, np.asarray(res.fittedvalues)[np.argsort(m)])
    assert len(sm.graphics.plot_ccpr_grid(res).axes) == 2
    assert len(sm.graphics.plot_partregress_grid(res).axes) == 3
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("route", "family"), [("formula", "skew-t"), ("arrays", "normal")]
)
def test_mediation_is_the_product_of_the_slopes(route, family):
    data = simulated()
    pair = [
        model(data, formula, family=family, re_formula="~x")
        for formula in ("y ~ x + m", "m ~ x")
    ]
    names = "x", "m"
    if route == "arrays":
        names = [1, 1], 2
        pair = [
            cm.CFSTMixedLM(p.endog, p.exog, p.groups, p.exog_re, family=family)
            for p in pair
        ]
    (_, direct, b), (_, a) = (np.asarray(p.fit().fe_params) for p in pair)
    seed = {"rng": 0} if "rng" in inspect.signature(Mediation.fit).parameters else {}
    found = Mediation(*pair, *names).fit(n_rep=40, **seed).summary()["Estimate"]
    # Five Monte Carlo errors of the mean of 40 draws.
    assert_allclose(found["ACME (average)"], a * b, atol=0.25)
    assert_allclose(found["ADE (average)"], direct, atol=0.2)


def test_mediation_by_resampling_rows_warns():
    pair = [model(simulated(), formula) for formula in ("y ~ x + m", "m ~ x")]
    with pytest.warns(UserWarning, match="ignores the groups"):
        Mediation(*pair, "x", "m").fit("bootstrap", n_rep=1)


def test_a_rebuilt_model_keeps_every_keyword():
    keywords = {"cov_struct": cm.AR(1), "scale_formula": "~arm", "family": "t", "nu": 5}
    built = model(DATA, **keywords)
    again = type(built)(built.endog + 1, built.exog, **built._get_init_kwds())
    expected = built.fit().params
    expected["Intercept"] += 1
    assert_allclose(again.fit().params, expected, atol=1e-4)


@pytest.fixture(scope="module")
def marginaleffects():
    package = pytest.importorskip("marginaleffects")
    try:
        package.avg_predictions(smf.ols("y ~ x", DATA).fit())
    except Exception as error:
        pytest.skip(f"marginaleffects fails on OLS here: {type(error).__name__}")
    return package


def test_marginaleffects(marginaleffects, edge):
    bars = cm.mixedlm("y ~ x + m + (1 | id)", simulated()).fit()
    for res in (edge, bars):
        found = marginaleffects.avg_comparisons(res, variables="m")
        assert_allclose(found["estimate"], res.params["m"], rtol=1e-6)
        assert_allclose(found["std_error"], res.bse["m"], rtol=1e-4)


def test_what_marginaleffects_looks_for():
    res = cm.mixedlm("y ~ (1 | id) + x", DATA, family="normal").fit()
    assert "statsmodels" in str(type(res))
    assert res.model.formula == "y ~ x"
    assert res.model.data.formula == "y ~ (1 | id) + x"


@pytest.mark.parametrize("route", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_what_the_caller_set(route):
    res = fit(DATA, "y ~ C(arm) + center(x)", vc_formula={"side": "0 + side"})
    res.use_t, res.label, res.model.label = True, ["primary"], ["first"]
    other = route(res)
    assert (other.use_t, other.label, other.model.label) == (
        True,
        ["primary"],
        ["first"],
    )
    assert (other.label is res.label) == (route is copy.copy)
    assert route(res.model).label == ["first"]
    assert route(res.model).fit().llf == res.llf
    assert_array_equal(other.predict(DATA), res.predict(DATA))


def test_a_deep_copy_shares_no_data():
    res = fit(DATA)
    other, twin = copy.deepcopy([res, res.model])
    assert other.model is twin
    for name in ("endog", "exog", "exog_re"):
        assert not np.shares_memory(getattr(twin, name), getattr(res.model, name))
    twin.data.frame["y"] = 0.0
    twin.exog_names[0] = "changed"
    assert_array_equal(res.model.data.frame["y"], DATA.y)
    assert res.model.exog_names[0] == "Intercept"


def test_use_t_outlives_the_data_and_a_pickle():
    res = fit(DATA, "y ~ 0 + arm")
    res.use_t, res.label = True, "primary"
    res.remove_data()
    loaded = pickle.loads(pickle.dumps(res))
    assert (res.label, loaded.use_t, loaded.model.k_constant) == ("primary", True, 1)


@pytest.mark.parametrize(
    "columns",
    [
        {"one": 1.0, "x": DATA.x},
        {"x": DATA.x, "two": 2.0},
        {"const": DATA.x, "Intercept": DATA.w},
        {"left": DATA.visit % 2, "right": 1 - DATA.visit % 2},
    ],
)
def test_the_constant_is_found_by_value(columns):
    arguments = DATA.y, pd.DataFrame(columns), DATA.id, DATA[["x", "w"]]
    ours, peer = cm.CFSTMixedLM(*arguments), sm.MixedLM(*arguments)
    assert ours.k_constant == peer.k_constant
    assert ours.data.const_idx == peer.data.const_idx
    assert ours.data.exog_re_names_full == peer.data.exog_re_names_full


HOST = """
import multiprocessing, os, random, sys, threading, warnings
import numpy as np
import statsmodels.base.model  # which adds filters for its own warnings

def state():
    legacy = np.random.get_state()
    return {
        "start method": multiprocessing.get_start_method(allow_none=True),
        "filters": list(warnings.filters),
        "random": (random.getstate(), legacy[1].tobytes(), legacy[2]),
        "errors": np.geterr(),
        "stderr": sys.stderr,
        "threads": threading.active_count(),
        "environment": dict(os.environ),
    }

def changed():
    return [name for name, value in state().items() if value != before[name]]

before = state()
import cfst_mixed as cm
data = cm.datasets.study1(20, rng=0)
cm.mixedlm("y ~ x", data, groups="id").fit(disp=True, starts=2).summary()
model = cm.mixedlm("y ~ x", data, groups="id", family="normal")
model.fit().bootstrap(2, progress=True)
print(changed())
before["stderr"] = sys.stderr = None
res = model.fit(disp=True)
serial = res.bootstrap(2, rng=0).draws
print(np.allclose(serial, res.bootstrap(2, rng=0, n_jobs=2, progress=True).draws))
print(sorted(set(changed()) - {"threads", "environment"}))  # joblib keeps its pool
"""


@pytest.mark.slow
def test_the_process_is_left_as_it_was():
    root = Path(cm.__file__).parents[1]
    done = subprocess.run(
        [sys.executable, "-c", HOST], cwd=root, capture_output=True, text=True
    )
    assert done.stdout.split() == ["[]", "True", "[]"], done.stderr
    assert "Bootstrap: 100%" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("reml", [False, True])
def test_loglike_takes_mixedlms_parameters(reml):
    keywords = {"re_formula": "~x", "vc_formula": {"side": "0 + side"}}
    ours = model(DATA, **keywords).fit(reml=reml)
    peer = smf.mixedlm("y ~ x + w", DATA, groups="id", **keywords)
    peer.reml, peer.cov_pen = reml, None
    point = ours.params_object
    assert_allclose(model(DATA, **keywords).loglike(point), ours.llf)
    point.cov_re, point.vcomp = 2 * point.cov_re, point.vcomp / 3
    point.fe_params = point.fe_params + 0.1
    expected = peer.loglike(point, profile_fe=False)
    assert_allclose(ours.model.loglike(point), expected)
    assert np.isnan([ours.aic, ours.bic]).all() == reml
    with pytest.raises(ValueError, match="order of param_names"):
        model(DATA, family="t", **keywords).loglike(point)
