"""The constructor that takes arrays."""

import numpy as np
import patsy
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_array_equal

import cfst_mixed as cm

from ..trial import assert_same_fit, fit, trial, with_gaps

DATA = trial().assign(const=1.0)
X_NAMES, Z_NAMES = ["const", "w"], ["const", "x"]


def build(data, convert=lambda a: a, **keywords):
    parts = (data.y, data[X_NAMES], data.id, data[Z_NAMES])
    return cm.CFSTMixedLM(*map(convert, parts), **{"family": "normal"} | keywords)


@pytest.mark.slow
@pytest.mark.parametrize(
    "convert",
    [lambda a: a, np.array, lambda a: np.array(a).tolist(), pl.from_pandas],
    ids=["pandas", "numpy", "lists", "polars"],
)
def test_arrays_give_the_fit_of_the_formula(convert):
    expected = fit(DATA, "y ~ w", re_formula="~x", family="skew-t")
    assert_same_fit(build(DATA, convert, family="skew-t").fit(), expected)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("y", "endog column 'y'"),
        ("w", "exog column 'w'"),
        ("x", "exog_re column 'x'"),
        ("id", "groups"),
    ],
)
def test_a_gap_is_named_or_dropped(name, words):
    data = with_gaps(DATA, name, [3, *range(12, 18)])
    with pytest.raises(ValueError, match=f"{words} has 7 missing"):
        build(data)
    found = build(data, missing="drop").fit()
    assert_same_fit(found, build(data.dropna()).fit())
    assert found.fittedvalues.index.equals(data.dropna().index)


def test_masked_entries_are_gaps():
    X = np.ma.masked_equal(DATA[["visit"]].to_numpy(), 3)
    found = cm.CFSTMixedLM(DATA.y.to_numpy(), X, DATA.id, missing="drop")
    assert_array_equal(found.endog, DATA.y[DATA.visit != 3])


def test_columns_are_named_as_in_statsmodels_or_by_patsy():
    y, X = DATA.y.to_numpy(), DATA[["x", "const", "w"]].to_numpy()
    assert cm.CFSTMixedLM(y, X, DATA.id).exog_names == sm.OLS(y, X).exog_names
    named = cm.CFSTMixedLM(y, patsy.dmatrix("x", DATA), DATA.id)
    assert named.exog_names == ["Intercept", "x"]


def test_columns_of_one_name_stay_apart():
    X = with_gaps(DATA, "x")[["x", "w"]].set_axis(["a", "a"], axis=1)
    found = cm.CFSTMixedLM(DATA.y, X, DATA.id, missing="drop")
    assert (found.exog_names, found.nobs) == (["a", "a_"], len(DATA) - 3)


def test_component_matrices_lose_their_dropped_rows():
    data = with_gaps(DATA, "y", [3, *range(12, 18)])
    keywords = {"re_formula": "1", "vc_formula": {"side": "0 + C(side)"}}
    spec = sm.MixedLM.from_formula("y ~ w", DATA, groups="id", **keywords).exog_vc
    parts = (data.y, data[X_NAMES], data.id, data.const, spec)
    found = cm.CFSTMixedLM(*parts, missing="drop", family="normal").fit()
    assert_same_fit(found, fit(data, "y ~ w", **keywords))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"exog": DATA[X_NAMES][1:]}, "exog has length 179, but endog has length 180"),
        ({"exog_re": np.ones(5)}, "exog_re has length 5"),
        ({"groups": [1, 2]}, "groups has length 2"),
        ({"weights": [1, 2]}, "weights has length 2"),
        ({"groups": "id"}, "names a column, which needs a formula"),
        ({"groups": DATA[["id", "arm"]]}, "one column, not 2.*vc_formula"),
        ({"endog": DATA[["y", "w"]]}, "endog must be one column"),
        ({"endog": DATA.y.astype(str).replace(str(DATA.y[4]), "<50")}, "'<50'"),
        ({"endog": [], "exog": [], "groups": []}, "no rows"),
        ({"exog": DATA[["x", "arm"]]}, "exog column 'arm' holds text"),
        ({"exog": DATA[X_NAMES][::-1]}, "not aligned"),
        ({"exog": np.ones((180, 2, 2))}, "one or two dimensions"),
        ({"exog": [[1, 2], [1]]}, "rows of exog differ in length"),
        ({"exog": DATA[["const", "x", "visit"]]}, "'visit' is a linear combination"),
        ({"exog_vc": [1]}, "must be a statsmodels VCSpec"),
        ({"exog_vc": {"v": {1: np.ones((2, 1))}}}, "2 rows for group 1, which has 6"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors(change, words):
    arguments = {"endog": DATA.y, "exog": DATA[X_NAMES], "groups": DATA.id}
    with pytest.raises(ValueError, match=words):
        cm.CFSTMixedLM(**arguments | change)
