"""Every option with every use of a fit, and with every other option.

Each pair works, or is refused with a ValueError that names it.
"""

import copy
import pickle
from functools import cache
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfst_mixed as cm

from .levels import centres

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DATA = centres(subjects=4, seed=1).assign(half=lambda d: d.visit // 2)
FIXED = "y ~ t + C(arm)"
NORMAL, REML = {"family": "normal"}, ("reml", "kenward-roger", "cr2")
# The model's keywords, further terms of the formula, and the keywords of ``fit``.
OPTIONS = {
    "scale_formula": ({"scale_formula": "~ arm"}, "", {}),
    "reml": (NORMAL, "", {"reml": True, "cov_type": "satterthwaite"}),
    "kenward-roger": (NORMAL, "", {"reml": True, "cov_type": "kenward-roger"}),
    "cr2": (NORMAL, "", {"reml": True, "cov_type": "cr2"}),
    "jackknife": ({}, "", {"cov_type": "jackknife"}),
    "rows": ({"error_tails": "rows"}, "", {}),
    "groups": ({"error_tails": "groups"}, "", {}),
    "error_skew": ({"error_tails": "rows", "error_skew": True}, "", {}),
    "limits": ({"limits": (DATA.y.quantile(0.12), None)}, "", {}),
    "above": ({}, " + (1 | centre)", {}),
    "across": ({}, " + (1 | rater)", {}),
    "nested": ({}, " + (1 | id:half)", {}),
    "Unstructured": ({"cov_struct": cm.Unstructured(), "time": "visit"}, "", {}),
    "AR": ({"cov_struct": cm.AR(1), "time": "visit"}, "", {}),
    "var_groups": ({"var_groups": "arm", "weights": "wt"}, "", {}),
}
# What is refused, with the words that the error must have.
CLASHES = {
    **{
        (tails, serial): "'rows'.*cov_struct"
        for tails in ("rows", "error_skew")
        for serial in ("Unstructured", "AR")
    },
    **{
        (option, level): f"{word}.*above or across"
        for option, word in [
            ("rows", "error_t"),
            ("groups", "error_t"),
            ("limits", "lim"),
        ]
        for level in ("above", "across")
    },
    **{
        (method, o): "cov_type.*limits or error_t"
        for method in REML
        for o in ("rows", "groups", "error_skew", "limits")
    },
    ("nested", "Unstructured"): "cannot be identified",
    ("cr2", "across"): "cr2.*independent units",
    ("jackknife", "across"): "jackknife.*independent units",
}
RIVALS = [  # values of one keyword
    *map(set, combinations(["rows", "groups", "error_skew"], 2)),
    *map(set, combinations(REML, 2)),
    *({method, "jackknife"} for method in REML[1:]),
    {"Unstructured", "AR"},
]


def _fit(*names, fixed=FIXED):
    keywords, terms, how = {"family": "skew-t", "nu": 5}, " + (1 | id)", {}
    for name in names:
        keywords, how = keywords | OPTIONS[name][0], how | OPTIONS[name][2]
        terms += OPTIONS[name][1]
    if "Unstructured" in names and "reml" not in how:
        keywords["family"] = "t"  # so few subjects give the skewed MMRM no maximum
    if keywords["family"] == "normal":
        del keywords["nu"]
    return cm.mixedlm(fixed + terms, DATA, **keywords).fit(**how)


fitted = cache(_fit)


def _saved(res):
    again = pickle.loads(pickle.dumps(res))
    assert_allclose(again.pvalues, res.pvalues)
    assert_allclose(again.fittedvalues, res.fittedvalues)
    assert_allclose(again.model.loglike(again.params), res.llf, atol=0.01)
    bare = copy.deepcopy(res)
    bare.remove_data()
    assert str(pickle.loads(pickle.dumps(bare)).summary()) == str(res.summary())
    return again.params[:3]


def _figure(res):
    figure = res.plot_diagnostics()
    plt.close(figure)
    return [len(figure.axes)]


def _tested(res, name):
    if name in REML:
        return cm.compare(res, res).llf  # other fixed effects are refused
    test = res.compare_lr_test(_fit(name, fixed="y ~ C(arm)"))
    assert test.df_diff == 1
    return test


NEW = DATA.iloc[[0, 30]].assign(id=[0, 99])
USES = {
    "tests": lambda r: [r.t_test("t").pvalue, r.f_test("t, Intercept").pvalue],
    "intervals": lambda r: r.conf_int()[:3],
    "profile": lambda r: r.conf_int(cols="t", method="profile"),
    "effects": lambda r: [
        r.random_effects[0].sum(),
        r.random_effects_cov[0].sum().sum(),
    ],
    "weights": lambda r: [r.mixing_weights.sum(), r.row_weights.sum()],
    "prediction": lambda r: r.get_prediction(NEW, random_effects=True).summary_frame(),
    "population": lambda r: r.get_prediction(NEW).summary_frame(),
    "simulation": lambda r: r.simulate(2, rng=0),
    "new design": lambda r: r.simulate(rng=0, data=NEW.drop(columns="y")),
    "power": lambda r: r.power("t = 0", nsim=1, rng=0, progress=False),
    "bootstrap": lambda r: r.bootstrap(1, rng=0, progress=False).draws.iloc[0, :3],
    "distances": lambda r: r.mahalanobis()[["distance", "pvalue"]],
    "residuals": lambda r: [r.resid, r.residuals("standardised")],
    "acf": lambda r: r.residual_acf(nrep=3),
    "mean": lambda r: [r.check_mean().ok],
    "report": lambda r: [r.anova().pvalue.sum(), r.rsquared_marginal],
    "means": lambda r: r.marginal_means("arm").summary_frame()[["mean", "se"]],
    "plots": _figure,
    "saving": _saved,
}


@pytest.mark.parametrize("name", [n for n in OPTIONS if n not in ("AR", "var_groups")])
def test_every_use_of_a_fit(name):
    res = fitted(name)
    assert res.converged
    assert all(own in str(res.summary()) for own in res.params.index)
    for use, call in {**USES, "comparison": lambda r: _tested(r, name)}.items():
        found = np.asarray(call(res), float)
        assert found.size, use
        assert np.isfinite(found).all(), use


@pytest.mark.parametrize(
    "pair", [p for p in combinations(OPTIONS, 2) if set(p) not in RIVALS], ids="+".join
)
def test_every_pair_of_options(pair):
    if pair in CLASHES:
        with pytest.raises(ValueError, match=CLASHES[pair]):
            _fit(*pair)
        return
    res = _fit(*pair)
    assert res.converged
    assert np.isfinite(
        res.get_prediction(NEW, random_effects=True).conf_int(True)
    ).all()
    assert abs(res.params["t"] - fitted().params["t"]) < 2 * res.bse["t"]
