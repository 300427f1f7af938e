"""Every option with every use of a fit, and with every other option.

Each pair works, or is refused with a ValueError that names it.
"""

import copy
import pickle
import re
from functools import cache
from itertools import combinations, product

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfst_mixed as cm

from .levels import centres
from .test_docs import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DATA = centres(subjects=4, seed=1).assign(half=lambda d: d.visit // 2)
DATA["side"] = DATA.id % 2
FIXED = "y ~ t + C(arm)"
NORMAL, REML = {"family": "normal"}, ("reml", "kenward-roger", "cr2")
SAMPLED = ("rows", "groups", "error_skew", "limits")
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
    "strata": ({"strata": "side"}, "", {}),
    "ecme": ({}, "", {"method": "ecme", "starts": "normal", "tol": 1e-4}),
    "integer": ({"nu": "integer"}, "", {}),
}
# What is refused, with the words that the error must have.
CLASHES = {
    **{
        (tails, serial): "'rows'.*cov_struct"
        for tails in ("rows", "error_skew")
        for serial in ("Unstructured", "AR")
    },
    **{(method, o): "cov_type.*limits or error_t" for method in REML for o in SAMPLED},
    **{
        (option, "ecme"): "method='ecme' is for the paper's model"
        for option in (
            *REML,
            *SAMPLED,
            "scale_formula",
            "strata",
            "above",
            "across",
            "Unstructured",
        )
    },
    ("strata", "integer"): "nu='integer' cannot go with strata",
    ("nested", "Unstructured"): "cannot be identified",
    ("cr2", "across"): "cr2.*independent units",
    ("jackknife", "across"): "jackknife.*independent units",
}
RIVALS = [  # values of one keyword
    *map(set, combinations(["rows", "groups", "error_skew"], 2)),
    *map(set, combinations(REML, 2)),
    *({method, "jackknife"} for method in REML[1:]),
    {"Unstructured", "AR"},
    *({method, "integer"} for method in REML),
]
# How the guide's table of refusals names each option that is in it.
IN_GUIDE = {
    **{name: f'`"{name}"`' for name in ("kenward-roger", "cr2", "jackknife")},
    **{name: f'`error_tails="{name}"`' for name in ("rows", "groups")},
    **{name: f"`{name}`" for name in ("scale_formula", "error_skew", "limits")},
    **{name: f"`{name}`" for name in ("strata", "AR", "Unstructured")},
    "reml": '`"satterthwaite"`',
    "ecme": '`method="ecme"`',
    "integer": '`nu="integer"`',
    "above": "centres",
    "across": "crossed factors",
    "nested": "nested factors",
}


def _model(*names, fixed=FIXED):
    """Return the model with these options, and the keywords of its fit."""
    keywords, terms, how = {"family": "skew-t", "nu": 5}, " + (1 | id)", {}
    for name in names:
        keywords, how = keywords | OPTIONS[name][0], how | OPTIONS[name][2]
        terms += OPTIONS[name][1]
    if "Unstructured" in names and "reml" not in how:
        keywords["family"] = "t"  # so few subjects give the skewed MMRM no maximum
    if keywords["family"] == "normal":
        del keywords["nu"]
    return cm.mixedlm(fixed + terms, DATA, **keywords), how


def _fit(*names, fixed=FIXED):
    model, how = _model(*names, fixed=fixed)
    return model.fit(**how)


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


def _figure(figure):
    plt.close(figure)
    return [len(figure.axes)]


def _tested(res, name):
    if name in REML:
        return cm.compare(res, res).llf  # other fixed effects are refused
    test = res.compare_lr_test(_fit(name, fixed="y ~ C(arm)"))
    assert test.df_diff == 1
    return test


def _by_arm(res, method, **keywords):
    at = {"t": [DATA.t.max()]} | ({"side": [0]} if res.strata else {})
    return method("arm", at=at, **keywords).summary_frame()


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
    "medians": lambda r: _by_arm(r, r.marginal_quantiles)[["quantile", "se"]],
    "shares": lambda r: _by_arm(r, r.marginal_probabilities, below=1.0)[["se"]],
    "gaussian": lambda r: r.compare_gaussian()[["gaussian", "difference"]],
    "held out": lambda r: r.heldout_loglike(DATA),
    "model table": lambda r: [len(cm.model_table({"fit": r}).to_html())],
    "plots": lambda r: _figure(r.plot_diagnostics()),
    "Q-Q plots": lambda r: _figure(r.plot_qq()),
    "saving": _saved,
}


@pytest.mark.parametrize(
    "name", [n for n in OPTIONS if n not in ("AR", "var_groups", "ecme", "integer")]
)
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
    if "integer" in pair:  # it only repeats the fit at two values of nu
        assert "nu" in _model(*pair)[0].param_names
        return
    model, how = _model(*pair)
    if {"groups", "error_skew"} & set(pair):
        # The default errors take two more sampled fits, which "rows" already tries.
        how.setdefault("cov_type", "observed")
    res = model.fit(**how)
    assert res.converged
    assert np.isfinite(
        res.get_prediction(NEW, random_effects=True).conf_int(True)
    ).all()
    assert abs(res.params["t"] - fitted().params["t"]) < 2 * res.bse["t"]


def test_the_guide_lists_exactly_the_pairs_that_are_refused():
    text = (ROOT / "docs" / "guide.md").read_text("utf-8").split("do not combine")[1]
    listed = set()
    for cells in re.findall(r"^\| (.*) \| (.*) \| .* \|$", text, re.M)[1:]:
        sides = [[n for n, word in IN_GUIDE.items() if word in cell] for cell in cells]
        assert [len(side) for side in sides] == [c.count(",") + 1 for c in cells]
        listed |= set(map(frozenset, product(*sides)))
    assert listed == set(map(frozenset, CLASHES))
