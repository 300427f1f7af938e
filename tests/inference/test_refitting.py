"""Refits that start from a fit, against fits from scratch."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import cfst_mixed as cm
from cfst_mixed.inference import refitting
from cfst_mixed.inference.refitting import Refitter
from tests.trials.data import MMRM, fit, trial

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.EstimationWarning"
)


def refitter(res):
    return Refitter.from_fit(res._fitted).with_shortcut(res._fitted.fit)


def vector(res, params):
    return res._fitted.layout.pack(params)[0]


@pytest.mark.parametrize(
    "keywords",
    [{"family": "skew-t"}, {"reml": True, **MMRM}, {"family": "t", "strata": "arm"}],
    ids=["skew-t", "REML", "strata"],
)
def test_leaving_out_a_group_gives_the_fit_to_the_others(keywords):
    data = trial(60)
    res = fit(data, **keywords)
    found = Refitter.from_fit(res._fitted).without([0, 7])
    for label, params in zip((101, 108), found, strict=True):
        others = fit(data[data.id != label], **keywords)
        assert others.model.loglike(vector(res, params)) > others.llf - 1e-6


def test_reml_can_leave_out_the_only_group_that_informs_an_effect():
    data = trial(20)
    formula = "y ~ t * rare + arm"
    res = fit(data.assign(rare=1.0 * (data.id == 101)), formula, reml=True)
    (found,) = Refitter.from_fit(res._fitted).without([0])
    others = fit(data[data.id != 101], "y ~ t + arm", reml=True).params
    at = res.params.index.get_indexer(others.index)
    assert_allclose(vector(res, found)[at], others, rtol=1e-4)


@cache
def study(n_groups):
    """Fit simulated data in which both columns of Δ are clear."""
    rng, (group, x) = np.random.default_rng(0), np.divmod(np.arange(5 * n_groups), 5)
    b = 2 * np.abs(rng.normal(size=(n_groups, 2))) + 0.4 * rng.normal(
        size=(n_groups, 2)
    )
    y = b[group, 0] + b[group, 1] * (x - 2) + 0.5 * rng.normal(size=len(x))
    y /= np.sqrt(rng.gamma(3, 1 / 3, n_groups))[group]
    data = pd.DataFrame({"id": group, "x": x - 2, "y": y})
    return cm.mixedlm("y ~ x", data, "~x", groups="id").fit()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["responses", "resamples", "other design"])
def test_the_shortcut_reaches_the_maximum_of_the_search(kind, monkeypatch):
    res, rng = study(400), np.random.default_rng(0)
    quick, packed = refitter(res), res._fitted.packed
    responses = list(res.simulate(2, rng).to_numpy().T)
    draws = list(rng.integers(400, size=(2, 400)))
    samples = list(map(packed.with_groups, draws))
    if kind == "responses":
        samples = list(map(packed.with_response, responses))
    searched = [refitting.refit(own, (), False) for own in samples]
    monkeypatch.delattr(refitting, "refit")
    if kind == "other design":
        found = [quick.fit(own, "observed").params for own in samples]
    elif kind == "responses":
        found = quick.to_responses(responses)
    else:
        found = quick.to_resamples(draws)
    for params, best in zip(found, searched, strict=True):
        assert_allclose(params.beta, best.params.beta, atol=1e-4)
        assert_allclose(params.D, best.params.D, atol=1e-3)
        assert_allclose(params.nu, best.params.nu, rtol=1e-3)


def test_small_samples_and_unclear_skewness_keep_the_search():
    assert refitter(study(400)).searches(99)
    data = cm.datasets.study1(300, rng=106)  # whose second column adds only 4
    assert refitter(cm.mixedlm("y ~ x", data, "~x", groups="id").fit()).searches(300)
    symmetric = cm.mixedlm("y ~ x", data, groups="id", family="t").fit()
    data["y"] = symmetric.simulate(rng=0)
    assert not refitter(symmetric).searches(300)
    assert refitter(cm.mixedlm("y ~ x", data, groups="id").fit()).searches(300)


def test_a_flat_maximum_gets_the_search(monkeypatch):
    res, searched = study(400), []
    quick, data = refitter(res), res.model.data.frame
    gaussian = cm.mixedlm("y ~ x", data, "~x", groups="id", family="normal").fit()
    monkeypatch.setattr(refitting, "refit", lambda *own: searched.append(own))
    assert quick.to_responses([gaussian.simulate(rng=0).to_numpy()]) == [None]
    assert len(searched) == 1


def test_the_bootstrap_searches_resampled_groups_of_a_skewed_fit(monkeypatch):
    res, searched = study(400), []
    monkeypatch.setattr(Refitter, "_searched", lambda self, own: searched.append(own))
    assert res.bootstrap(1, rng=0).n_failed == 0
    with pytest.warns(ConvergenceWarning, match="1 of 1"):
        res.bootstrap(1, "groups", rng=0)
    assert len(searched) == 1
