"""Containers, column types, labels and indexes, each against the clean form."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cfst_mixed as cm

from ..trial import assert_same_design, assert_same_fit, fit, model, trial, with_gaps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATA = trial()
EVERY_KIND = "y ~ x + arm + flag + C(dose)"


@pytest.fixture(scope="module")
def clean():
    return fit(DATA)


GROUPS = {
    "Series": DATA.id,
    "array": DATA.id.to_numpy(),
    "column": DATA[["id"]].to_numpy(),
    "frame": DATA[["id"]],
    "names": ["id"],
    "list": DATA.id.tolist(),
    "Index": pd.Index(DATA.id),
    "Categorical": pd.Categorical(DATA.id, np.arange(40)[::-1]),
    "text": DATA.id.map("p{}".format),
    "bytes": DATA.id.to_numpy().astype("S"),
    "floats": DATA.id / 7,
    "tuples": list(zip(DATA.arm, DATA.id, strict=True)),
    "MultiIndex": pd.MultiIndex.from_frame(DATA[["arm", "id"]]),
    "mixed": [i if i % 2 else f"p{i}" for i in DATA.id],
    "dates": pd.to_datetime(DATA.id, unit="D").dt.date,
    "zoned": pd.to_datetime(DATA.id, unit="D", utc=True),
    "periods": pd.to_datetime(DATA.id, unit="D").dt.to_period("D"),
    "intervals": pd.cut(DATA.id, np.arange(31)),
    "unsigned": DATA.id.astype("uint64") + np.uint64(2**63),
    "very long": [2**70 + i for i in DATA.id],
    "decimals": [decimal.Decimal(2**60 + i) for i in DATA.id],
    "polars": pl.Series(DATA.id.to_numpy()),
    "pyarrow": pa.array(DATA.id.to_numpy()),
}


@pytest.mark.parametrize("kind", GROUPS)
def test_groups_of_any_kind(kind, clean):
    found = fit(DATA, groups=GROUPS[kind])
    assert_same_fit(found, clean)
    assert_allclose(found.fittedvalues, clean.fittedvalues, atol=1e-5)
    assert len(found.random_effects) == 30


def test_effects_belong_to_their_labels(clean):
    found = fit(DATA, groups=DATA.id.map("p{}".format))
    assert found.model.group_labels[:3] == ["p1", "p10", "p11"]
    for label, effect in clean.random_effects.items():
        assert_allclose(found.random_effects[f"p{label}"], effect, atol=1e-5)


@pytest.mark.parametrize(
    "convert", [lambda d: d, pl.from_pandas, pa.Table.from_pandas], ids=range(3)
)
def test_long_identifiers_beside_a_gap_stay_distinct(convert):
    data = with_gaps(DATA.assign(id=DATA.id.astype("Int64") + 2**60), "id")
    assert model(convert(data)).group_labels == [2**60 + i for i in range(1, 31)]


def test_identifiers_that_floats_have_merged_are_refused():
    with pytest.raises(ValueError, match="round to the same number"):
        model(DATA, groups=DATA.id + 1e17)


@pytest.mark.parametrize(
    ("odd", "words"),
    [("1 ", "count as different"), (1, "count as different"), (" ", "blank label")],
)
def test_labels_that_look_like_accidents_warn(odd, words):
    labels = [odd, *DATA.id.astype(str)[1:]]
    with pytest.warns(UserWarning, match=words) as caught:
        assert model(DATA, groups=labels).n_groups == 31
    assert caught[0].filename.endswith("trial.py")


@pytest.mark.parametrize(
    "odd",
    [
        *(
            " médium ",
            "Médium",
            "me\u0301dium",
            "médium\xa0",
            "médium.",
        ),
        *("\ufeffmédium", "\x1b[31mmédium\x1b[0m", "<b>médium</b>", "**médium**"),
    ],
    ids=range(9),
)
def test_a_level_in_two_spellings_warns(odd):
    arm = DATA.arm.replace("a", "médium").mask(DATA.id == 1, odd)
    with pytest.warns(UserWarning, match="arm has the labels .* count as different"):
        model(DATA.assign(arm=arm), "y ~ arm")


def test_codes_may_differ_in_case_alone():
    genotype = DATA.arm.map({"a": "AA", "b": "Aa", "c": "aa"})
    assert model(DATA.assign(arm=genotype), "y ~ arm").k_fe == 3


FRAMES = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "categories": lambda d: d.astype({"arm": "category", "id": "category"}),
    "polars": pl.from_pandas,
    "pyarrow": pa.Table.from_pandas,
    "dict": lambda d: d.to_dict("list"),
    "records": lambda d: d.to_records(),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_frames_of_any_kind(kind):
    found = model(FRAMES[kind](DATA), EVERY_KIND, re_formula="~x")
    assert_same_design(found, model(DATA, EVERY_KIND, re_formula="~x"))


@pytest.mark.parametrize("kind", ["nullable", "arrow-backed", "objects", "polars"])
@pytest.mark.parametrize("name", ["y", "x", "arm", "flag", "dose", "id"])
def test_a_gap_in_any_type_drops_its_row(kind, name):
    data = FRAMES[kind](with_gaps(DATA.convert_dtypes(), name))
    expected = model(DATA.drop([3, 50, 51]), EVERY_KIND)
    assert_same_design(model(data, EVERY_KIND), expected)


def test_arrow_nan_is_a_gap_too():
    w = pd.arrays.ArrowExtensionArray(pa.array(with_gaps(DATA, "w").w.to_numpy()))
    assert model(DATA.assign(w=w), "y ~ I(w > 0)").nobs == len(DATA) - 3


def test_polars_needs_no_pyarrow(monkeypatch):
    data = pl.from_pandas(with_gaps(DATA.convert_dtypes(), "id"))

    def lacking(*args, **kwargs):
        raise ModuleNotFoundError("pyarrow")

    monkeypatch.setattr(pl.DataFrame, "to_pandas", lacking)
    monkeypatch.setattr(pl.Series, "to_pandas", lacking)
    expected = model(DATA.drop([3, 50, 51]), EVERY_KIND)
    assert_same_design(model(data, EVERY_KIND), expected)


def test_enumerations_keep_their_order():
    order = pl.col("arm").cast(pl.Enum(["c", "unused", "a", "b"]))
    data = pl.from_pandas(DATA).with_columns(order)
    assert model(data, "y ~ arm").exog_names[1:] == ["arm[T.a]", "arm[T.b]"]


def test_narrow_types_are_widened_before_arithmetic():
    data = DATA.assign(small=(DATA.visit * 50).astype("uint8"), w=DATA.w.astype("f4"))
    found = model(data, "y ~ 0 + I(small - 100) + I(w + 1000)").exog
    assert_array_equal(found[:, 0], DATA.visit * 50 - 100)
    assert_array_equal(found[:, 1], data.w.astype(float) + 1000)


def test_float32_gives_the_fit_of_its_values():
    single = DATA.astype({"y": "float32", "x": "float32", "w": "float32"})
    double = single.astype({"y": float, "x": float, "w": float})
    assert_same_fit(fit(single, family="skew-t"), fit(double, family="skew-t"))


def test_sparse_and_decimal_columns_are_numbers():
    data = DATA.assign(
        x=pd.arrays.SparseArray(DATA.x), w=[decimal.Decimal(v) for v in DATA.w]
    )
    assert_same_design(model(data), model(DATA))


def test_unused_levels_are_left_out():
    data = DATA.assign(arm=pd.Categorical(DATA.arm, ["unused", "a", "b", "c"]))
    assert_same_design(model(data, "y ~ arm"), model(DATA, "y ~ arm"))


INDEXES = {
    "shuffled": np.random.default_rng(1).permutation(len(DATA)),
    "duplicated": DATA.visit.to_numpy(),
    "text": [f"row {i}" for i in range(len(DATA))],
    "levels": pd.MultiIndex.from_arrays([DATA.arm, DATA.visit], names=["a", "v"]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_any_index_and_row_order_are_kept(kind):
    keywords = {"re_formula": "~x", "vc_formula": {"side": "0 + C(side)"}}
    gappy = with_gaps(DATA, "y")
    order = np.random.default_rng(2).permutation(len(DATA))
    data = gappy.iloc[order].set_axis(INDEXES[kind])
    found, expected = fit(data, **keywords), fit(gappy.dropna(), **keywords)
    assert_same_fit(found, expected)
    kept = data.y.notna().to_numpy()
    for name in ("fittedvalues", "resid"):
        values = getattr(found, name)
        pd.testing.assert_index_equal(values.index, data.index[kept])
        assert_allclose(values, getattr(expected, name)[order[kept]], atol=1e-5)


def test_index_levels_serve_as_columns():
    assert_same_design(model(DATA.set_index(["id", "x"])), model(DATA))


def test_numbered_columns():
    data = DATA.rename(columns={"id": 0, "w": 1})
    assert_array_equal(model(data, "y ~ x + Q(1)", groups=0).exog, model(DATA).exog)


def test_a_series_in_another_order():
    shuffled = DATA.sample(frac=1, random_state=0)
    expected = model(shuffled)
    assert_same_design(model(shuffled, groups=DATA.id), expected)
    assert_same_design(model(shuffled, groups=pd.Series(expected.groups)), expected)
    with pytest.raises(ValueError, match=r"another order.*to_numpy"):
        model(shuffled, groups=DATA.id + 100)
    with pytest.raises(ValueError, match="groups has the data's index in another"):
        cm.CFSTMixedLM(shuffled.y, shuffled[["x"]], DATA.id)


@pytest.mark.parametrize("unit", ["date", "duration", "zoned", "category"])
def test_dates_count_in_days(unit):
    since = pd.to_timedelta(DATA.visit**2, unit="D")
    time = {
        "duration": since,
        "date": pd.Timestamp("2020-02-20") + since,
        "zoned": pd.Timestamp("2020-03-20", tz="Europe/Paris") + since,
        "category": (pd.Timestamp("2020-02-20") + since).astype("category"),
    }[unit]
    at = [1, 1, 0.5, 1, 2, 0.7]
    expected = model(DATA, cov_struct=cm.CAR1(), time=DATA.visit**2).loglike(at)
    assert_allclose(model(DATA, cov_struct=cm.CAR1(), time=time).loglike(at), expected)


def test_the_callers_data_are_not_changed():
    data = with_gaps(DATA.astype({"arm": "category"}), "y").assign(wt=2.0)
    before = data.copy(deep=True)
    found = fit(data, EVERY_KIND, weights="wt", time="visit", cov_struct=cm.AR(1))
    found.predict(data, random_effects=True)
    found.remove_data()
    pd.testing.assert_frame_equal(data, before)


def test_later_changes_to_a_frame_do_not_reach_the_model():
    data = DATA.assign(wt=1.0 + DATA.visit, t=1.0 * DATA.visit)
    keywords = {"weights": "wt", "time": "t", "cov_struct": cm.AR(1)}
    expected, found = fit(data.copy(), **keywords), model(data, **keywords)
    for name in ("id", "y", "x", "wt", "t"):
        data.loc[:20, name] = 7
    assert_same_fit(found.fit(), expected)
    assert_allclose(found.fit().resid, expected.resid)
    pd.testing.assert_frame_equal(found.data.frame, expected.model.data.frame)


def test_later_changes_to_arrays_do_not_reach_the_model():
    y, X = np.array(DATA.y), np.column_stack([np.ones(len(DATA)), DATA.x])
    groups, weights = np.array(DATA.id), np.array(1.0 + DATA.visit)
    found = cm.CFSTMixedLM(y, X, groups, X, family="normal", weights=weights)
    expected = found.fit()
    resid = expected.resid
    for array in (y, X, groups, weights):
        array[:20] = 7
    assert_array_equal(found.fit().resid, resid)
    assert_array_equal(found.groups, DATA.id)
