"""Whatever a column or an index holds, the model saves and loads."""

import datetime
import enum
import pickle
import threading
import uuid
from contextlib import contextmanager
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cfst_mixed.inputs.new_rows import NewRows
from cfst_mixed.saving.saved_design import dump_design, load_design
from cfst_mixed.saving.state import dump_arrays, load_arrays

from ..inputs.built import design
from ..trial import trial

DATA = trial(4)[["y", "x", "id"]]
DAY = datetime.datetime(2020, 3, 27, 12)
Colour = enum.Enum("Colour", "red green blue black")


def day(i):
    return DAY + datetime.timedelta(i)


def long(i):
    return Decimal(10**30 + i)


def record(i):
    return {"a": i, "b": "x"}


def zoned(zone):
    return lambda i: pd.Timestamp(day(i), tz=zone)


def arrow(make, kind):
    return make, pd.ArrowDtype(kind)


# How to make the value of a number from 0 to 3, and the column's type.
PANDAS = {
    **{k: (int, k) for k in ("float32", "Float64", "UInt8", "category", "complex128")},
    "sparse": (float, pd.SparseDtype()),
    "text": (str, "string"),
    "bytes": (lambda i: bytes([i]), object),
    "mixed": (lambda i: [1, "a", 2.5, (1, "b")][i], object),
    "long integer": (lambda i: 10**30 + i, object),
    "long decimal": (long, object),
    "fine decimal": (lambda i: Decimal(f"1.{i:031}"), object),
    "infinite decimal": (lambda i: Decimal(["Infinity", 1, 2, 3][i]), object),
    "fraction": (lambda i: Fraction(i, 7), object),
    "uuid": (lambda i: uuid.UUID(int=i), object),
    "enum": (lambda i: Colour(i + 1), object),
    "enum category": (lambda i: Colour(i + 1), "category"),
    "old date": (lambda i: datetime.date(i + 1, 1, 1), object),
    "clock": (datetime.time, object),
    "zone": (zoned("Europe/Paris"), None),
    "dateutil's zone": (zoned("dateutil/Europe/Paris"), None),
    "some zones": (lambda i: zoned("UTC" if i % 2 else None)(i), object),
    "period": (lambda i: pd.Period(day(i), "D"), None),
    "interval": (lambda i: pd.Interval(i, i + 1), None),
    "list": (lambda i: [i, i], object),
    "dict": (record, object),
    "arrow binary": arrow(lambda i: uuid.UUID(int=i).bytes, pa.binary(16)),
    "arrow decimal": arrow(long, pa.decimal128(38, 0)),
    "arrow text": arrow(str, pa.large_string()),
    "arrow levels": arrow(str, pa.dictionary(pa.int8(), pa.string())),
    "arrow date": arrow(lambda i: day(i).date(), pa.date32()),
    "arrow zone": arrow(day, pa.timestamp("ms", "Asia/Tokyo")),
    "arrow clock": arrow(datetime.time, pa.time64("us")),
    "arrow duration": arrow(datetime.timedelta, pa.duration("s")),
    "arrow list": arrow(lambda i: [i], pa.list_(pa.int8())),
    "arrow record": arrow(record, pa.struct({"a": pa.int8(), "b": pa.string()})),
}
try:
    pd.Timestamp("2020-01-01", tz="dateutil/Europe/Paris")
except AttributeError:  # an old pandas beside a newer dateutil
    del PANDAS["dateutil's zone"]
POLARS = {
    "Int8": (int, pl.Int8),
    "UInt64": (lambda i: 2**63 + i, pl.UInt64),
    "Int128": (lambda i: 2**100 + i, pl.Int128),
    "Float32": (float, pl.Float32),
    "Decimal": (long, pl.Decimal(38, 0)),
    "String": (str, pl.String),
    "Categorical": (str, pl.Categorical),
    "Enum": (str, pl.Enum(["3", "1", "unused", "0", "2"])),
    "Binary": (lambda i: bytes([i]), pl.Binary),
    "Date": (lambda i: day(i).date(), pl.Date),
    "Datetime": (day, pl.Datetime("ms", "Europe/Paris")),
    "Duration": (datetime.timedelta, pl.Duration),
    "Time": (datetime.time, pl.Time),
    "List": (lambda i: [i], pl.List(pl.Int8)),
    "Array": (lambda i: [i, i], pl.Array(pl.Int8, 2)),
    "Struct": (record, pl.Struct({"a": pl.Int8, "b": pl.String})),
    "Object": (lambda i: uuid.UUID(int=i), pl.Object),
}
GAPS = st.sets(st.integers(0, len(DATA) - 1), max_size=3)


def column(series, kind, gaps):
    make, dtype = kind
    values = [None if j in gaps else make(i - 1) for j, i in enumerate(DATA.id)]
    return series(values, dtype=dtype)


@contextmanager
def pyarrow(present):
    """Make every conversion through pyarrow fail, as it does without it."""

    def lacking(*args, **kwargs):
        raise ModuleNotFoundError("pyarrow")

    with pytest.MonkeyPatch.context() as patch:
        for owner in () if present else (pl.DataFrame, pl.Series):
            patch.setattr(owner, "to_pandas", lacking)
            patch.setattr(owner, "to_arrow", lacking)
        yield


def again(found):
    saved = pickle.dumps(dump_arrays(dump_design(found)))
    return load_design(load_arrays(pickle.loads(saved)))


def assert_survives(data, gaps):
    """Check a design whose groups are the column ``label``, with these gaps."""
    original = design(data, "y ~ x + (1 | label)")
    loaded = again(original)
    kept = ~np.isin(range(len(DATA)), list(gaps))
    assert_array_equal(loaded.rows.y, DATA.y[kept])
    assert_array_equal(pd.factorize(loaded.rows.group)[0], DATA.id[kept] - 1)
    assert list(loaded.labels) == list(original.labels)
    assert list(loaded.index.isna()) == list(original.index.isna())
    assert list(loaded.index.dropna()) == list(original.index.dropna())
    assert_array_equal(loaded.frame.x, DATA.x[kept])
    rows = NewRows.of(loaded, data, True, {}).rows(True, None, False)[0]
    assert_array_equal(rows.group, original.rows.group)


@pytest.mark.slow
@pytest.mark.parametrize("kind", PANDAS)
@settings(max_examples=3)
@given(st.sampled_from(list(PANDAS)), GAPS)
def test_pandas(kind, other, gaps):
    own = column(pd.Series, PANDAS[kind], gaps)
    data = DATA.assign(label=own, unused=column(pd.Series, PANDAS[other], gaps))
    data.index = pd.Index(column(pd.Series, PANDAS[kind], {5}), tupleize_cols=False)
    if kind == "arrow date":  # which loads as pandas' own dates
        data.index = pd.to_datetime(data.index.astype(object))
    assert_survives(data, gaps)


@pytest.mark.slow
@pytest.mark.parametrize("kind", POLARS)
@settings(max_examples=4)
@given(st.sampled_from(list(POLARS)), GAPS, st.booleans())
def test_polars(kind, other, gaps, with_pyarrow):
    data = pl.DataFrame(DATA.to_dict("list")).with_columns(
        label=column(pl.Series, POLARS[kind], gaps),
        unused=column(pl.Series, POLARS[other], gaps),
    )
    with pyarrow(with_pyarrow):
        assert_survives(data, gaps)


def test_an_enumeration_keeps_its_order_without_pyarrow():
    data = pl.DataFrame(DATA.to_dict("list"))
    data = data.with_columns(arm=column(pl.Series, POLARS["Enum"], {0}))
    with pyarrow(False):
        found = design(data, "y ~ arm")
    assert found.x_names[1:] == ["arm[T.1]", "arm[T.0]", "arm[T.2]"]


def test_a_column_that_cannot_be_stored_is_left_out():
    locks = [threading.Lock() for _ in DATA.y]
    data = DATA.assign(locks=locks, kinds=pd.Categorical(locks), long=long(1))
    loaded = again(design(data.set_axis(locks)))
    assert list(loaded.frame) == ["y", "x", "id", "long"]
    assert list(loaded.frame.long) == [long(1)] * len(DATA)
    assert list(loaded.index) == list(map(str, locks))
