"""Every use of a fit, for tests that walk them all.

Each takes results of a model of `DATA`, and returns numbers.
"""

import copy
import pickle

import matplotlib.pyplot as plt
import numpy as np
from numpy.testing import assert_allclose

import cfst_mixed as cm

from .levels import centres

DATA = centres(subjects=4, seed=1).assign(half=lambda d: d.visit // 2)
DATA["side"] = DATA.id % 2
NEW = DATA.iloc[[0, 30]].assign(id=[0, 99])
QUIET = {"rng": 0, "progress": False}


def _saved(res):
    again = pickle.loads(pickle.dumps(res))
    assert_allclose(again.pvalues, res.pvalues)
    assert_allclose(again.fittedvalues, res.fittedvalues)
    assert_allclose(again.model.loglike(again.params), res.llf, atol=0.01)
    bare = copy.deepcopy(res)
    bare.remove_data()
    bare = pickle.loads(pickle.dumps(bare))
    assert str(bare.summary()) == str(res.summary())
    assert_allclose(*(a.simulate(rng=0, data=NEW) for a in (bare, res)))
    return again.params[:3]


def _figure(figure):
    plt.close(figure)
    return [len(figure.axes)]


def _by_arm(res, method, **keywords):
    at = {"t": [DATA.t.max()]} | ({"side": [0]} if res.strata else {})
    return method("arm", at=at, **keywords).summary_frame()


USES = {
    "tests": lambda r: [r.t_test("t").pvalue, r.f_test("t, Intercept").pvalue],
    "intervals": lambda r: r.conf_int()[:3],
    "profile": lambda r: r.conf_int(cols="t", method="profile"),
    "effects": lambda r: [
        r.random_effects[0].sum(),
        r.random_effects_cov[0].sum().sum(),
    ],
    "weights": lambda r: [r.mixing_weights.sum(), r.row_weights.sum()],
    "forecast": lambda r: r.predict(NEW, random_effects=True),
    "prediction": lambda r: r.get_prediction(NEW, random_effects=True).summary_frame(),
    "population": lambda r: r.get_prediction(NEW).summary_frame(),
    "simulation": lambda r: r.simulate(2, rng=0),
    "new design": lambda r: r.simulate(rng=0, data=NEW.drop(columns="y")),
    "power": lambda r: r.power("t = 0", nsim=1, **QUIET),
    "own subjects": lambda r: r.power(arm="arm", kind="groups", nsim=1, **QUIET),
    "sample size": lambda r: r.sample_size("arm", 1.0),
    "randomization": lambda r: (
        r.randomization_test("arm", alternative="larger", rng=0).pvalues
    ),
    "bootstrap": lambda r: r.bootstrap(1, **QUIET).draws.iloc[0, :3],
    "distances": lambda r: r.mahalanobis()[["distance", "pvalue"]],
    "residuals": lambda r: [r.resid, r.residuals("standardised")],
    "acf": lambda r: r.residual_acf(nrep=3),
    "mean": lambda r: [r.check_mean().ok],
    "anova": lambda r: r.anova().pvalue,
    "variances": lambda r: [*r.variance_table["variance"], r.rsquared_marginal],
    "means": lambda r: r.marginal_means("arm").summary_frame()[["mean", "se"]],
    "medians": lambda r: _by_arm(r, r.marginal_quantiles)[["quantile", "se"]],
    "shares": lambda r: _by_arm(r, r.marginal_probabilities, below=1.0)[["se"]],
    "gaussian": lambda r: r.compare_gaussian()[["gaussian", "difference"]],
    "held out": lambda r: r.heldout_loglike(DATA),
    "model table": lambda r: [len(cm.model_table({"fit": r}).to_html())],
    "plots": lambda r: _figure(r.plot_diagnostics()),
    "Q-Q plots": lambda r: _figure(r.plot_qq()),
    "saving": _saved,
}


def use_in_every_way(res, **more):
    """Check that a fit is summarised, and that every use gives finite numbers."""
    assert res.converged
    assert all(own in str(res.summary()) for own in res.params.index)
    for use, call in (USES | more).items():
        found = np.asarray(call(res), float)
        assert found.size, use
        assert np.isfinite(found).all(), use
