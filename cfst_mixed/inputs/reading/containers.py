"""Data frames of any common kind, as pandas objects."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd
from pandas.api import types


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
