"""The scale model's design, and limits of detection."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cfst_mixed.inputs.new_rows import NewRows

from ..trial import trial, with_gaps
from .built import design, of_arrays, reloaded

DATA = trial()
ARMS = np.column_stack([DATA.arm == "b", DATA.arm == "c"])


@pytest.mark.parametrize("text", ["~ arm", "arm", "~ 0 + arm", "~ arm - 1"])
def test_the_scale_is_coded_as_with_an_intercept(text):
    found = design(DATA, scale_formula=text)
    assert found.scale_columns == ("arm[T.b]", "arm[T.c]")
    assert_array_equal(found.rows.columns["log_scale"], ARMS)


def test_an_intercept_alone_is_no_scale_model():
    found = design(DATA, scale_formula="~ 1")
    assert (found.rows.columns, found.scale_columns) == ({}, ())


def test_a_gap_in_the_scale_drops_its_row():
    data, w = with_gaps(DATA, "w"), DATA.w.drop([3, 50, 51])
    for found in (
        design(data, scale_formula="w"),
        design(data, exog_scale=data[["w"]]),
        of_arrays(data.y, data.x, "drop", groups=data.id, exog_scale=data.w),
    ):
        assert (found.n_dropped, found.scale_columns) == (3, ("w",))
        assert_array_equal(found.rows.columns["log_scale"][:, 0], w)


def test_a_subset_takes_its_scales_and_limits():
    late = DATA.id > 10
    for own in (DATA, DATA[late]):
        found = design(DATA, subset=late, exog_scale=own.w, limits=(own.x, 9))
        assert_array_equal(found.rows.columns["log_scale"][:, 0], DATA.w[late])
        assert_array_equal(found.rows.lower, DATA.x[late])


def test_the_scale_of_new_rows():
    found = design(DATA, scale_formula="arm + center(w)")
    new = with_gaps(DATA[5:20], "w", [1])
    for each in (found, reloaded(found)):
        rows, complete, _ = NewRows.of(each, new, True, {}).rows(True, None, False)
        assert list(np.flatnonzero(~complete)) == [1]
        assert_allclose(
            rows.columns["log_scale"], found.rows.columns["log_scale"][5:20][complete]
        )
    found = of_arrays(DATA.y, DATA.x, groups=DATA.id, exog_scale=ARMS)
    new = NewRows.of(found, DATA.x, True, {"exog_scale": ARMS})
    assert_array_equal(new.rows(False, None, False)[0].columns["log_scale"], ARMS)
    with pytest.raises(ValueError, match="give exog_scale="):
        NewRows.of(found, DATA.x, True, {}).rows(False, None, False)


@pytest.mark.parametrize(
    "lower", [0, 0.0, np.int8(0), "zero", np.zeros(180), [0] * 180], ids=range(6)
)
def test_a_limit_of_any_kind(lower):
    found = reloaded(design(DATA.assign(zero=0), limits=(lower, None)))
    assert found.censored == ((DATA.y <= 0).sum(), 0)
    assert_array_equal(found.rows.y, DATA.y)
    assert_array_equal(found.rows.lower, 0)
    assert_array_equal(found.rows.upper, np.inf)


def test_a_missing_limit_is_none_and_drops_no_row():
    top = pd.Series(4, DATA.index, "Int64").mask(DATA.id < 9)
    for found in (
        design(DATA.assign(top=top), limits=[np.nan, "top"], missing="raise"),
        of_arrays(DATA.y, DATA.x, groups=DATA.id, limits=(np.nan, top)),
    ):
        assert found.censored == (0, ((DATA.y >= 4) & (DATA.id >= 9)).sum())
        assert_array_equal(found.rows.upper, np.where(DATA.id < 9, np.inf, 4))
        assert_array_equal(found.rows.lower, -np.inf)


def test_the_log_of_an_undetected_zero_is_censored():
    data = DATA.assign(y=np.exp(DATA.y).where(DATA.y > 0, 0))
    found = design(data, "np.log(y) ~ x", limits=(0, None))
    assert_allclose(found.rows.y, DATA.y.clip(lower=0))


def all_of(arm):
    return {"formula": "y ~ arm", "limits": (DATA.y.where(DATA.arm == arm), None)}


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"scale_formula": "I(0 * x + 2)"}, "is constant"),
        ({"scale_formula": "arm", "subset": DATA.arm == "a"}, "is constant"),
        ({"scale_formula": "x + visit"}, "collinear: 'visit'.*'the constant', 'x'"),
        ({"exog_scale": pd.get_dummies(DATA.arm)}, "collinear: 'c'"),
        ({"exog_scale": DATA.w[::-1]}, "another order"),
        ({"exog_scale": DATA.w[1:]}, "length 179"),
        ({"exog_scale": "w"}, "scale_formula"),
        ({"exog_scale": DATA.w, "scale_formula": "w"}, "not both"),
        ({"scale_formula": "y ~ w"}, "nothing left of"),
        ({"limits": 3}, "must be a pair"),
        ({"limits": "lo"}, "must be a pair"),
        ({"limits": (1, 2, 3)}, "must be a pair"),
        ({"limits": (3, 1)}, "lower limit must be below the upper.*3 and 1"),
        ({"limits": (1, 1)}, "lower limit must be below the upper"),
        ({"limits": ("lod", None)}, "no column 'lod'"),
        ({"limits": (None, "arm")}, "upper limit 'arm' holds text"),
        ({"limits": ("flag", None)}, "true or false"),
        ({"limits": ([1, 2], None)}, "lower limit has length 2"),
        ({"limits": (99, None)}, "Every row is censored"),
        (all_of("b"), r"'arm\[T.b\]' is informed only by censored rows"),
        (all_of("a"), "'Intercept'.* is informed only by censored rows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refused(keywords, words):
    with pytest.raises(ValueError, match=words):
        design(DATA, **keywords)
