"""Data frames and columns of any common type, as pandas objects and plain arrays."""

from __future__ import annotations

import datetime
import difflib
import re
from collections.abc import Mapping, Set
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ...core.numerics.linalg import Array
from .text import few, holds_text, note_dropped_text

_PLAIN = (np.dtype(float), np.dtype(np.int64), np.dtype(bool))


def as_pandas(values: Any) -> Any:
    """Convert another library's frame or column, and leave anything else as it is."""
    if isinstance(values, pd.DataFrame | pd.Series) or not hasattr(values, "to_pandas"):
        return values
    library = type(values).__module__.split(".")[0]
    if library == "pyarrow":  # long integers beside a gap stay exact
        return values.to_pandas(integer_object_nulls=True)
    if library != "polars":
        return values.to_pandas()
    if hasattr(values, "columns"):
        return pd.DataFrame({c.name: _from_polars(c) for c in values}, copy=False)
    return _from_polars(values)


def _from_polars(values: Any) -> pd.Series:
    """Convert a column in the same way with pyarrow and without it."""
    kind, name = values.dtype, values.name
    base = str(kind.base_type())
    if base == "String":
        with suppress(ImportError):  # the same labels, only sooner
            return values.to_pandas()
    if base == "Enum":
        places = values.to_physical().cast(int).fill_null(-1).to_numpy()
        found = pd.Categorical.from_codes(places, kind.categories.to_list(), True)
        return pd.Series(found, name=name)
    if base == "Categorical":  # whose levels have no order but that of the rows
        text = pd.Series(values.to_list(), name=name)
        return text.astype(pd.CategoricalDtype(text.dropna().unique()))
    if base == "Datetime" and kind.time_zone:
        utc = pd.Series(values.to_numpy(), name=name).dt.tz_localize("UTC")
        return utc.dt.tz_convert(kind.time_zone)
    whole = (kind.is_integer() and "128" not in base) or base == "Boolean"
    timed = base in ("Date", "Datetime", "Duration")
    if kind.is_float() or timed or (whole and not values.null_count()):
        return pd.Series(values.to_numpy(), name=name, copy=True)
    return pd.Series(values.to_list(), dtype=object, name=name)


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas view of a data frame of any common kind."""
    data = as_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        data = {name: as_pandas(values) for name, values in data.items()}
        lengths = {name: len(a) for name, a in data.items() if types.is_list_like(a)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns of data differ in length: {lengths}.")
        return pd.DataFrame(data if lengths else [data])
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise ValueError(
        f"data must be a data frame or a dict of columns, not {type(data).__name__}."
        + " Call its collect() first." * hasattr(data, "collect")
    )


def has_column(frame: pd.DataFrame, name: Any) -> bool:
    """Whether the frame has a column or an index level of this name."""
    return name in frame.columns or name in frame.index.names


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """Return a column or an index level, numbered from 0 and made `plain`."""
    if name in frame.columns:
        found = frame[name]
    elif has_column(frame, name):
        found = frame.index.get_level_values(name)
    else:
        raise ValueError(f"data has no column {name!r}. {its_columns(frame, name)}")
    if found.ndim > 1:
        raise ValueError(f"data has more than one column named {name!r}. Rename them.")
    ready = isinstance(found.dtype, np.dtype) and found.dtype in _PLAIN
    values = pd.Series(
        found.to_numpy() if ready else found.array, name=name, copy=False
    )
    return values if ready else plain(values)


def its_columns(frame: pd.DataFrame, wanted: Any) -> str:
    """List a frame's columns, and guess why the wanted one is not among them."""
    names = {str(name).strip().casefold(): name for name in frame.columns}
    said = f"Its columns are {few(frame.columns, 12)}."
    if any(len(re.findall(r"[;,\t|]", name)) > 1 for name in names):
        return f"{said} They seem not to have been split: give read_csv its sep=."
    if close := difflib.get_close_matches(str(wanted).casefold(), names, 1, 0.8):
        return f"{said} Did you mean {names[close[0]]!r}?"
    if sum(name.startswith("unnamed: ") for name in names) > 1:
        return f"{said} If the names stand lower, give read_csv its skiprows=."
    return said


def plain(values: pd.Series) -> pd.Series:
    """Return 64-bit numbers, booleans, NumPy times, categories or objects.

    Integers and booleans with a gap take pandas' nullable types, so that they are
    what they were once `take` has dropped the gaps.
    """
    kind = values.dtype
    if isinstance(kind, pd.CategoricalDtype | pd.DatetimeTZDtype) or (
        isinstance(kind, np.dtype) and kind in _PLAIN
    ):
        return values
    if isinstance(kind, pd.SparseDtype):
        return plain(values.sparse.to_dense())
    if kind.kind == "f":
        found = values.to_numpy(float, na_value=np.nan)
        return pd.Series(found, name=values.name, copy=False)
    if kind.kind in "biu":
        wide = "UInt64" if kind.kind == "u" and kind.itemsize == 8 else "Int64"
        nullable, full = (
            ("boolean", "bool") if kind.kind == "b" else (wide, wide.lower())
        )
        wanted = nullable if values.hasnans else full
        return values if kind == wanted else values.astype(wanted)
    if isinstance(kind, np.dtype) and kind.kind in "mMc":
        return values
    if str(kind).startswith("dictionary") and hasattr(kind, "pyarrow_dtype"):
        return values.array.__arrow_array__().to_pandas().rename(values.name)
    return _from_objects(values.astype(object))


def _from_objects(values: pd.Series) -> pd.Series:
    """Give Python objects the type that they share, if there is one."""
    found = types.infer_dtype(values, skipna=True)
    if found == "decimal":
        distinct = values.dropna().unique()
        if all(v.is_finite() and v == v.to_integral_value() for v in distinct):
            whole = [None if pd.isna(value) else int(value) for value in values]
            values, found = pd.Series(whole, dtype=object, name=values.name), "integer"
        elif len(set(map(float, distinct))) < len(distinct):
            return values  # as floats, different labels would be one
    if found in ("integer", "boolean"):
        try:
            return plain(values.astype("Int64" if found == "integer" else "boolean"))
        except (OverflowError, TypeError):  # too long for 64 bits, so they are labels
            return values
    if found in ("floating", "mixed-integer-float", "decimal", "empty"):
        return values.where(values.notna(), np.nan).astype(float)
    if found == "timedelta":
        return pd.to_timedelta(values)
    if found in ("datetime", "date"):
        aware = getattr(values.dropna().iloc[0], "tzinfo", None) is not None
        with suppress(ValueError):  # past pandas' range, or only some have a zone
            return pd.to_datetime(values, utc=aware)
    return values


def is_numeric(values: pd.Series) -> bool:
    """Whether a `plain` column holds numbers, which may be too long for 64 bits."""
    if values.dtype == object:
        return types.infer_dtype(values, skipna=True) in ("integer", "decimal")
    return values.dtype.kind in "iufc"


def gaps(values: pd.Series) -> Array:
    """Mark the missing values."""
    return np.asarray(values.array.isna())


def take(values: pd.Series, keep: Array) -> pd.Series:
    """Return the rows that a mask keeps, numbered from 0."""
    if keep.all():
        return values
    kept = plain(values[keep].reset_index(drop=True))
    if kept.dtype == object:
        note_dropped_text(kept, values[~keep])
    return kept


def vector(values: Any, what: str) -> pd.Series:
    """Return one value a row, numbered from 0, from any one-dimensional container."""
    values = as_pandas(values)
    if isinstance(values, pd.MultiIndex):
        values = values.to_numpy()
    if isinstance(values, pd.DataFrame | np.ndarray) and values.ndim == 2:
        if values.shape[1] != 1:
            raise ValueError(_too_many(what, values.shape[1]))
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else values[:, 0]
    if (
        not types.is_list_like(values)
        or isinstance(values, Set | Mapping)
        or getattr(values, "ndim", 1) != 1
    ):
        raise ValueError(
            f"{what} must have one value for each row, in a list, an array or a "
            f"Series, not {type(values).__name__}."
        )
    if isinstance(values, list | tuple):
        if values and isinstance(values[0], list | np.ndarray | pd.Series):
            raise ValueError(_too_many(what, min(len(values), len(values[0]))))
        values = pd.Series(values, dtype=object)
    return plain(pd.Series(values).reset_index(drop=True))


def _too_many(what: str, count: int) -> str:
    advice = (
        " Several factors are terms of the formula, in place of groups: (1 | centre/id)"
        " if they are nested, and (1 | subject) + (1 | item) if they are crossed."
        " vc_formula gives factors inside the groups too."
    )
    return f"{what} must be one column, not {count}." + advice * (what == "groups")


def _named(frame: pd.DataFrame, values: Any) -> list[Any]:
    """Return the columns that a keyword names; none if it gives values."""
    if isinstance(values, str):
        parts = [part.strip() for part in re.split("[+/:,*]", values)]
        several = all(has_column(frame, part) for part in parts) and len(parts) > 1
        return parts if several and not has_column(frame, values) else [values]
    if isinstance(values, int):
        return [values]
    if isinstance(values, list | tuple) and len(values) != len(frame):
        names = all(isinstance(v, str) and has_column(frame, v) for v in values)
        return list(values) if names else []
    return []


def lookup(frame: pd.DataFrame, values: Any, what: str) -> pd.Series:
    """Return the column that a keyword names or gives."""
    if len(names := _named(frame, values)) > 1:
        raise ValueError(_too_many(what, len(names)))
    if names:
        return column(frame, names[0])
    found = vector(values, what)
    if len(found) != len(frame):
        raise ValueError(
            f"{what} has length {len(found)}, but the data have {len(frame)} rows."
        )
    if not reordered(values, frame.index):
        return found
    by_label = vector(values.reindex(frame.index), what)
    if by_label.equals(found):
        return found
    # If the values are one of the columns, that settles what was meant.
    for name in frame.columns.drop_duplicates(keep=False):
        own = column(frame, name)
        if own.equals(found) or own.equals(by_label):
            return own
    raise ValueError(ambiguous_order(what))


def reordered(values: Any, index: pd.Index) -> bool:
    """Whether a pandas object has these labels, but in another order."""
    if not isinstance(values, pd.Series | pd.DataFrame) or index.equals(values.index):
        return False
    return (
        (len(index), index.nlevels) == (len(values), values.index.nlevels)
        and index.is_unique
        and index.isin(values.index).all()
    )


def ambiguous_order(what: str) -> str:
    """Say that rows could be matched by position or by label."""
    return (
        f"{what} has the data's index in another order. Give its values (.to_numpy()) "
        "to go by position, or .loc[data.index] to go by label."
    )


def numbers(values: pd.Series, what: str) -> Array:
    """Return floats, or say which entries are text."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = plain(values.astype(object))
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return values.to_numpy(float)
    if values.dtype.kind in "biu":
        return values.to_numpy(float, na_value=np.nan)
    if values.dtype != object:
        raise ValueError(f"{what} must be real numbers, not {values.dtype}.")
    if is_numeric(values):
        return values.where(values.notna(), np.nan).to_numpy(float)
    raise ValueError(holds_text(values, what))


def times(values: pd.Series) -> Array:
    """Return numbers, dates or durations as numbers, which then count days."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = plain(values.astype(object))
    if values.dtype.kind == "M":
        values = values - pd.Timestamp(0, tz=values.dt.tz and datetime.timezone.utc)
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "D")
    if values.dtype == object:
        if pd.to_numeric(values, errors="coerce").notna().mean() > 0.5:
            raise ValueError(holds_text(values, "time"))
        raise ValueError(
            f"time must be numbers or dates, not {few(values.dropna().unique(), 3)}. "
            "Convert it with pd.to_numeric or pd.to_datetime."
        )
    return numbers(values, "time")


def factorize(values: pd.Series) -> tuple[Array, pd.Index]:
    """Return codes and labels in the rows' order; a record or a list is a tuple."""
    try:
        return pd.factorize(values)
    except TypeError:
        return pd.factorize(values.map(_hashable))


def _hashable(value: Any) -> Any:
    if isinstance(value, dict):
        value = list(value.values())
    listed = isinstance(value, list | np.ndarray)
    return tuple(map(_hashable, value)) if listed else value


def codes(values: pd.Series, keep_order: bool = False) -> tuple[Array, pd.Index]:
    """Return each row's place among the sorted values that occur; -1 for a gap.

    With ``keep_order``, the categories of a Categorical stay in their own order.
    """
    if keep_order and isinstance(values.dtype, pd.CategoricalDtype):
        used = values.cat.remove_unused_categories()
        return used.cat.codes.to_numpy(np.int64), used.cat.categories
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i":
        found, whole = pd.factorize(values.to_numpy(), sort=True)
        return found, pd.Index(whole)
    found, labels = factorize(values)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    try:
        order = labels.argsort()
    except TypeError:
        keys = [(type(label).__name__, str(label)) for label in labels]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
    return np.append(np.argsort(order), -1)[found], labels[order]
