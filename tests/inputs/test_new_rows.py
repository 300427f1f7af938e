"""New rows are coded as the rows of the fit were."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cfst_mixed as cm

from ..trial import fit, model, trial, with_gaps

DATA = trial()
FORMULA = "y ~ center(x) * arm + bs(w, df=4) + flag + C(dose, Sum)"
NEW = DATA.iloc[[100, 7, 7, 40]].set_axis(["d", "a", "a", "c"])


@pytest.fixture(scope="module")
def res():
    nested = {"side": "0 + C(side)"}
    return fit(
        DATA, FORMULA, re_formula="~center(x)", vc_formula=nested, family="skew-t"
    )


def test_the_fixed_part_is_mixedlms(res):
    peer = smf.mixedlm(FORMULA, DATA, groups="id").fit(reml=False)
    pd.testing.assert_series_equal(
        fit(DATA, FORMULA).predict(NEW), peer.predict(NEW), rtol=1e-4
    )
    assert_allclose(res.predict(), res.model.exog @ res.fe_params)


def test_transforms_and_levels_carry_over(res):
    assert_allclose(res.predict(NEW), res.predict()[[100, 7, 7, 40]])
    found = res.predict(NEW.drop(columns="y"), random_effects=True)
    assert found.index.equals(NEW.index)
    assert_allclose(found, res.fittedvalues[[100, 7, 7, 40]])


def test_a_new_group_adds_nothing(res):
    found = res.predict(NEW.assign(id=[17, 99, 2, -1]), random_effects=True)
    assert_allclose(found.iloc[[1, 3]], res.predict(NEW).iloc[[1, 3]])
    assert_allclose(found.iloc[[0, 2]], res.fittedvalues[[100, 7]])


def test_a_new_subgroup_adds_only_its_groups_effects(res):
    row = DATA[7:8].assign(side="middle")
    own = res.random_effects_frame.loc[2] @ [1, row.x[7]]
    assert_allclose(res.predict(row, random_effects=True), res.predict(row) + own)


@pytest.mark.parametrize("nullable", [False, True])
@pytest.mark.parametrize("name", ["x", "w", "arm", "flag", "dose", "id", "side"])
def test_a_gap_gives_nan(res, name, nullable):
    new = with_gaps(NEW.convert_dtypes() if nullable else NEW, name, [1])
    expected = res.predict(NEW, random_effects=True).mask(np.arange(4) == 1)
    pd.testing.assert_series_equal(res.predict(new, random_effects=True), expected)
    assert res.predict(new).isna().sum() == (name not in ("id", "side"))
    assert res.predict(new[1:2], random_effects=True).isna().all()


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda d: d.to_dict("list"),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype({"dose": float, "id": float, "flag": int}),
        lambda d: d.assign(arm=pd.Categorical(d.arm, ["z", "c", "b", "a"])),
    ],
    ids=range(6),
)
def test_new_rows_of_any_kind(res, convert):
    found = res.predict(convert(NEW), random_effects=True)
    assert_allclose(found, res.predict(NEW, random_effects=True))


def test_one_row_or_none(res):
    for row in (DATA.iloc[7], DATA.iloc[7].to_dict()):
        assert_allclose(res.predict(row, random_effects=True), res.fittedvalues[7])
    assert res.predict(DATA[:0], random_effects=True).empty


def test_a_named_series_is_a_column():
    found = fit(DATA, "y ~ x")
    assert_allclose(found.predict(DATA.x), found.predict())


def test_groups_by_keyword(res):
    rows = DATA[6:12].drop(columns="id")
    for groups in (2, [2] * 6):
        found = res.predict(rows, random_effects=True, groups=groups)
        assert_allclose(found, res.fittedvalues[6:12])


def test_groups_given_as_a_column_of_the_data_are_found_again():
    found = fit(DATA, groups=DATA["id"])
    assert_allclose(found.predict(DATA, random_effects=True), found.fittedvalues)


def test_design_matrices(res):
    assert_allclose(res.predict(res.model.exog, transform=False), res.predict())
    X = DATA[["x", "w"]]
    found = cm.CFSTMixedLM(DATA.y, X, DATA.id, X[["x"]], family="t").fit()
    assert_allclose(found.predict(X[["w", "x"]]), X @ found.fe_params)
    assert_allclose(found.predict([1, 2]), found.fe_params @ [1, 2])
    own = found.predict(X, random_effects=True, groups=DATA.id, exog_re=X.x)
    assert_allclose(own, found.fittedvalues)
    with pytest.raises(ValueError, match="give exog_re="):
        found.predict(X, random_effects=True, groups=DATA.id)


def test_knots_are_not_mistaken_for_rows_nor_changed_later():
    knots = [-0.5, 0.0, 0.5, 1.0]
    found = model(DATA, "y ~ bs(w, knots=knots) + I(x * knots[0])").fit()
    expected = found.predict()[[100, 7, 7, 40]].mask(np.arange(4) == 1)
    knots[0] = 0.2
    assert_allclose(found.predict(with_gaps(NEW, "w", [1])), expected)


def test_a_variable_from_outside_the_frame_comes_as_a_column():
    found = fit(DATA, "y ~ age", eval_env={"age": DATA.w.to_numpy()})
    assert_allclose(found.predict({"age": DATA.w[:3]}), found.predict()[:3])
    with pytest.raises(ValueError, match="no column 'age'"):
        found.predict(NEW)


@pytest.mark.parametrize(
    ("new", "words"),
    [
        (NEW.assign(arm="z"), "arm has the value 'z'.*'a', 'b', 'c'"),
        (NEW.drop(columns="w"), "no column 'w'"),
        (NEW.drop(columns="id"), "a column 'id' or the keyword groups="),
        (NEW.assign(x="1,5"), "'x' holds text"),
        (NEW.assign(w=99), "outside its outermost knots.*lower_bound"),
        (NEW.assign(id=np.resize(["17", "017"], len(NEW))), "id.*may stand for 17"),
        (NEW.to_numpy(), "transform=False"),
    ],
    ids=range(7),
)
def test_errors(res, new, words):
    with pytest.raises(ValueError, match=words):
        res.predict(new, random_effects=True)


def test_an_unknown_keyword(res):
    with pytest.raises(TypeError, match="'random_effect'"):
        res.predict(NEW, random_effect=True)
