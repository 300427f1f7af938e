"""Every option with every use of a fit, and with every other option.

Each pair works, or is refused with a ValueError that names it.
"""

import re
from functools import cache
from itertools import combinations, product

import numpy as np
import pytest

import cfst_mixed as cm

from .test_docs import ROOT
from .uses import DATA, NEW, use_in_every_way

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FIXED = "y ~ t + C(arm)"
NORMAL, REML = {"family": "normal"}, ("reml", "kenward-roger", "cr2")
SAMPLED = ("rows", "groups", "error_skew", "limits")
# The model's keywords, further terms of the formula, and the keywords of ``fit``.
OPTIONS = {
    "scale_formula": ({"scale_formula": "~ arm"}, "", {}),
    "var_formula": ({"var_formula": "~ w"}, "", {}),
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
            "var_formula",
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
    **{name: f"`{name}`" for name in ("var_formula", "strata", "AR", "Unstructured")},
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


def _tested(res, *names):
    if names[0] in REML:
        return cm.compare(res, res).llf  # other fixed effects are refused
    test = res.compare_lr_test(_fit(*names, fixed="y ~ C(arm)"))
    assert test.df_diff == 1
    return test


# One fit with many options stands for the rest in a quick run.
@pytest.mark.parametrize(
    "names",
    [
        ("var_formula", "scale_formula", "AR", "strata"),
        *(pytest.param((name,), marks=pytest.mark.slow) for name in OPTIONS),
    ],
    ids="+".join,
)
def test_every_use_of_a_fit(names):
    res = fitted(*names)
    use_in_every_way(res, comparison=lambda r: _tested(r, *names))


PAIRS = [pair for pair in combinations(OPTIONS, 2) if set(pair) not in RIVALS]


@pytest.mark.parametrize("pair", [p for p in PAIRS if p in CLASHES], ids="+".join)
def test_a_pair_that_clashes_is_refused_by_name(pair):
    with pytest.raises(ValueError, match=CLASHES[pair]):
        _fit(*pair)


@pytest.mark.slow
@pytest.mark.parametrize("pair", [p for p in PAIRS if p not in CLASHES], ids="+".join)
def test_every_other_pair_of_options(pair):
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
