"""Columns as people have them, turned into plain arrays."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..core.linalg import Array

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas view of a data frame of any common kind."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        try:
            return data.to_pandas()
        except ImportError:  # polars without pyarrow
            return pd.DataFrame({name: data[name].to_numpy() for name in data.columns})
    if isinstance(data, Mapping):
        lengths = {name: len(a) for name, a in data.items() if np.ndim(a)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns of data differ in length: {lengths}.")
        return pd.DataFrame(dict(data) if lengths else [dict(data)])
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise ValueError(
        f"data must be a data frame or a dict of columns, not {type(data).__name__}."
    )


def has_column(frame: pd.DataFrame, name: Any) -> bool:
    """Whether the frame has a column or an index level of this name."""
    return name in frame.columns or name in frame.index.names


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """Return a column or an index level, numbered from 0, in a NumPy type."""
    if name in frame.columns:
        found = frame[name]
    elif has_column(frame, name):
        found = frame.index.get_level_values(name)
    else:
        raise ValueError(
            f"data has no column {name!r}. Its columns are {few(frame.columns, 12)}."
        )
    if found.ndim > 1:
        raise ValueError(f"data has more than one column named {name!r}. Rename them.")
    return plain(pd.Series(found.array, name=name, copy=False))


def plain(values: pd.Series) -> pd.Series:
    """Return 64-bit numbers with NaN for gaps, NumPy times, categories or objects."""
    kind = values.dtype
    if isinstance(kind, pd.CategoricalDtype | pd.DatetimeTZDtype):
        return values
    if types.is_bool_dtype(kind):
        return values.astype(object if values.hasnans else bool)
    if types.is_integer_dtype(kind) and not values.hasnans:
        return values if kind == np.uint64 else values.astype(np.int64)
    if kind.kind in "iuf":
        return pd.Series(
            values.to_numpy(float, na_value=np.nan), name=values.name, copy=False
        )
    if isinstance(kind, np.dtype) and kind.kind in "mMc":
        return values
    values = values.astype(object)
    found = types.infer_dtype(values, skipna=True)
    if found in _NUMBERS:
        whole = found == "integer" and not values.hasnans
        return (
            pd.to_numeric(values)
            if whole
            else values.where(values.notna(), np.nan).astype(float)
        )
    if found in ("datetime", "date", "timedelta"):
        return (pd.to_timedelta if found == "timedelta" else pd.to_datetime)(values)
    return values


def vector(values: Any, what: str) -> pd.Series:
    """Return one value a row, numbered from 0, from any one-dimensional container."""
    if hasattr(values, "to_pandas"):
        values = values.to_numpy() if hasattr(values, "to_list") else values.to_pandas()
    if isinstance(values, pd.MultiIndex):
        values = values.to_numpy()
    if isinstance(values, pd.DataFrame | np.ndarray) and values.ndim == 2:
        if values.shape[1] != 1:
            raise ValueError(_too_many(what, values.shape[1]))
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else values[:, 0]
    if not types.is_list_like(values) or getattr(values, "ndim", 1) != 1:
        raise ValueError(f"{what} must have one value for each row, not {values!r}.")
    if (
        isinstance(values, list | tuple)
        and values
        and isinstance(values[0], list | np.ndarray | pd.Series)
    ):
        raise ValueError(_too_many(what, min(len(values), len(values[0]))))
    return plain(pd.Series(values).reset_index(drop=True))


def _too_many(what: str, count: int) -> str:
    advice = (
        " For nested groups, give the outer one here and the inner one in vc_formula,"
        " as in {'inner': '0 + C(inner)'}. Crossed groups are not offered."
    )
    return f"{what} must be one column, not {count}." + advice * (what == "groups")


def lookup(frame: pd.DataFrame, values: Any, what: str) -> pd.Series:
    """Return the column that a keyword names or gives."""
    if isinstance(values, list | tuple) and 0 < len(values) != len(frame):
        if all(isinstance(v, str) and has_column(frame, v) for v in values):
            if len(values) > 1:
                raise ValueError(_too_many(what, len(values)))
            values = values[0]
    if isinstance(values, str):
        parts = values.replace("/", "+").replace(":", "+").replace(",", "+").split("+")
        if not has_column(frame, values) and all(
            has_column(frame, p.strip()) for p in parts
        ):
            if len(parts) > 1:
                raise ValueError(_too_many(what, len(parts)))
        return column(frame, values)
    if isinstance(values, pd.Series):
        values = _in_row_order(frame, values, what)
    found = vector(values, what)
    if len(found) != len(frame):
        raise ValueError(
            f"{what} has length {len(found)}, but data has {len(frame)} rows."
        )
    return found


def _in_row_order(frame: pd.DataFrame, values: pd.Series, what: str) -> pd.Series:
    """Settle whether a Series whose index is in another order goes by position."""
    ours, theirs = frame.index, values.index
    if ours.equals(theirs) or not (ours.is_unique and theirs.is_unique):
        return values
    if (
        len(ours) != len(theirs)
        or ours.nlevels != theirs.nlevels
        or not ours.isin(theirs).all()
    ):
        return values
    by_label = values.reindex(ours)
    readings = [vector(a, what) for a in (values, by_label)]
    if readings[0].equals(readings[1]):
        return values
    for name in frame.columns.unique():
        for reading in readings:
            if frame[name].ndim == 1 and column(frame, name).equals(reading):
                return reading
    raise ValueError(
        f"{what} is a Series whose index is in another order than data's. Give its "
        "values (.to_numpy()) to go by position, or .loc[data.index] to go by label."
    )


def numbers(values: pd.Series, what: str) -> Array:
    """Return floats, or say which entries are text."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = plain(values.astype(object))
    if values.dtype.kind in "biuf":
        return values.to_numpy(float)
    if types.infer_dtype(values, skipna=True) == "boolean":
        return values.where(values.notna(), np.nan).to_numpy(float)
    present = values.dropna()
    if values.dtype.kind != "O":
        raise ValueError(f"{what} must be real numbers, not {values.dtype}.")
    unread = present[pd.to_numeric(present, errors="coerce").isna()]
    raise ValueError(
        f"{what} holds text, such as "
        f"{few((unread if len(unread) else present).unique(), 3)}. Convert it to "
        "numbers first, for example with pd.to_numeric or read_csv(decimal=',')."
    )


def times(values: pd.Series) -> Array:
    """Return times as numbers; dates and durations count in days."""
    if values.dtype.kind == "M":
        values = values - pd.Timestamp(0, tz=values.dt.tz and datetime.timezone.utc)
    if values.dtype.kind == "m":
        values = values / pd.Timedelta(days=1)
    if values.dtype == object and len(values.dropna()):
        raise ValueError(
            f"time holds text, such as {few(values.dropna().unique(), 3)}. Convert it "
            "with pd.to_numeric or pd.to_datetime."
        )
    return numbers(values, "time")


def codes(values: pd.Series, keep_order: bool = False) -> tuple[Array, pd.Index]:
    """Return each row's place among the sorted values that occur; -1 for a gap.

    With ``keep_order``, the categories of a Categorical stay in their own order.
    """
    if keep_order and isinstance(values.dtype, pd.CategoricalDtype):
        used = values.cat.remove_unused_categories()
        return used.cat.codes.to_numpy(np.int64), used.cat.categories
    found, labels = pd.factorize(values)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    try:
        order = labels.argsort()
    except TypeError:
        keys = [(type(label).__name__, str(label)) for label in labels]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
    return np.append(np.argsort(order), -1)[found], labels[order]


def few(values: Any, limit: int = 5) -> str:
    """List the first few values, for a message."""
    shown = [repr(v.item() if isinstance(v, np.generic) else v) for v in values[:limit]]
    return ", ".join(shown) + (", ..." if len(values) > limit else "")
