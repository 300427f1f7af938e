"""A caller's labels, which may differ in type or precision from the fit's."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cfst_mixed.inputs.formulas.matching import place, places

from ..trials.data import fit, trial

DAY = pd.Timestamp("2020-11-15")


@pytest.mark.parametrize(
    ("label", "levels", "expected"),
    [
        (1503, ["001502", "001503"], 1),
        (1503.0, ["001502", "001503"], 1),
        (" 001503", [1502, 1503], 1),
        ("1503.0", [1502, 1503], 1),
        (b"drug", ["active", "drug"], 1),
        (0.2, [0.1, float(np.float32(0.2))], 1),
        (np.float32(0.2), [0.1, 0.2], 1),
        ("0.2", [0.1, float(np.float32(0.2))], 1),
        (0.1 + 0.2, [0.1, 0.3], 1),
        ("True", [False, True], 1),
        ("2020-11-15", [DAY - pd.Timedelta(days=1), DAY], 1),
        (datetime.date(2020, 11, 15), ["2020-11-14", "2020-11-15"], 1),
        (("a", 7), [("a", "06"), ("a", "07")], 1),
        ("01", ["1", "01"], 1),
        ("AA", ["Aa", "aa"], -1),
        (0.200000001, [0.1, 0.2], -1),
        (str(2**60 + 1), [2**60, 2**60 + 2], -1),
        ("1E3", [1000], -1),
    ],
)
def test_a_label_names_the_level_that_it_would_equal(label, levels, expected):
    assert place(label, pd.Index(levels, tupleize_cols=False)) == expected


@pytest.mark.parametrize(
    ("labels", "levels"),
    [
        ([1], ["1", "01"]),
        (["1", "01"], [1, 2]),
        (["1503"], ["001503"]),
        (["s01"], ["S01"]),
        (["S01 "], ["S01"]),
    ],
)
def test_a_doubt_is_an_error_that_names_the_column(labels, levels):
    with pytest.raises(ValueError, match=r"patient has the value.*may stand for"):
        places(pd.Series(labels, name="patient"), levels)


@pytest.mark.parametrize("groups", ["id", None])
def test_every_use_matches_alike(groups):
    data = trial(arms=(0, 1))
    text = data.assign(id=data.id.map("{:06}".format), arm=data.arm.astype(str))
    formula = "y ~ C(arm) * t" + " + (1 | id)" * (groups is None)
    res = fit(text, formula, groups=groups, strata="arm")
    own = res.predict(text, random_effects=True)
    assert_allclose(res.predict(data, random_effects=True), own)
    assert_allclose(res.strata[1.0].params, res.strata["1"].params)
    with pytest.raises(KeyError, match="not one of the levels"):
        res.strata[2]
    means = res.marginal_means("arm", at={"arm": [1, 0]})
    effect = means.contrast("control", control=0).estimate
    assert_allclose(effect, -np.diff(means.summary_frame().iloc[:, 0]))
