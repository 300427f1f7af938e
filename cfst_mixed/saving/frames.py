"""pandas objects as plain arrays, since pandas' own pickles change with it."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..inputs import columns

_BUILT_IN = {"string", "bytes", "boolean", "integer", "floating", "empty"}
_PANDAS = (pd.Timestamp, pd.Timedelta, pd.Period, pd.Interval)


def dump_label(label: Any) -> Any:
    """Return one label; a pandas scalar becomes a dict, which no label can be."""
    if isinstance(label, tuple):
        return tuple(map(dump_label, label))
    if isinstance(label, _PANDAS):
        return _dump_values(pd.Index([label]))
    return None if label is pd.NA or label is pd.NaT else label


def load_label(state: Any) -> Any:
    """Invert ``dump_label``."""
    if isinstance(state, tuple):
        return tuple(map(load_label, state))
    return pd.Series(_load_values(state)).iloc[0] if isinstance(state, dict) else state


def _dump_zone(zone: Any) -> Any:
    """Return a time zone's name, since its class depends on pandas' version."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    offset = zone.utcoffset(None)
    return zone if offset is None else datetime.timezone(offset)


def _dump_values(values: pd.Index | pd.Series) -> dict[str, Any]:
    kind = values.dtype
    values = pd.Series(values.array, dtype=kind)
    if isinstance(kind, pd.CategoricalDtype):
        return {
            "codes": values.cat.codes.to_numpy(),
            "categories": dump_index(kind.categories),
            "ordered": kind.ordered,
        }
    if isinstance(kind, pd.IntervalDtype):
        ends = values.array.left, values.array.right
        return {"ends": [_dump_values(end) for end in ends], "closed": kind.closed}
    if isinstance(kind, pd.DatetimeTZDtype):
        utc = values.dt.tz_convert(None).to_numpy()
        return {"values": utc, "zone": _dump_zone(kind.tz)}
    if isinstance(kind, pd.PeriodDtype):
        return {"ordinals": values.array.asi8, "dtype": str(kind)}
    if isinstance(kind, np.dtype) and kind.kind != "O":
        return {"values": values.to_numpy()}
    objects = np.array(values.to_numpy(object))
    objects[values.isna().to_numpy()] = None
    if types.infer_dtype(objects) not in _BUILT_IN:
        return {"labels": [dump_label(label) for label in objects]}
    if isinstance(kind, pd.StringDtype) and kind.name == "string":
        return {"values": objects, "dtype": f"string[{kind.storage}]"}
    return {"values": objects, "dtype": str(kind)}


def _load_values(state: dict[str, Any]) -> Any:
    if "codes" in state:
        levels = load_index(state["categories"])
        return pd.Categorical.from_codes(state["codes"], levels, state["ordered"])
    if "ends" in state:
        left, right = map(_load_values, state["ends"])
        return pd.arrays.IntervalArray.from_arrays(left, right, state["closed"])
    if "ordinals" in state:
        return pd.arrays.PeriodArray(state["ordinals"], dtype=state["dtype"])
    if "labels" in state:
        return pd.Series(
            list(map(load_label, state["labels"])), dtype=object
        ).to_numpy()
    values = pd.Series(state["values"], dtype=state["values"].dtype)
    if "zone" in state:
        return values.dt.tz_localize("UTC").dt.tz_convert(state["zone"]).array
    try:
        kind = types.pandas_dtype(state.get("dtype", values.dtype))
    except (TypeError, ImportError):  # a type that this installation lacks
        return state["values"]
    # Before pandas 3, "str" names NumPy's type, which would turn a gap into text.
    return state["values"] if isinstance(kind, np.dtype) else values.astype(kind).array


def dump_index(index: pd.Index | None) -> Any:
    """Return an index as a range, or as its levels with their names."""
    if index is None:
        return None
    names = list(map(dump_label, index.names))
    if isinstance(index, pd.RangeIndex):
        return {"range": (index.start, index.stop, index.step), "names": names}
    levels = [_dump_values(index.get_level_values(j)) for j in range(index.nlevels)]
    return {"levels": levels, "names": names}


def load_index(state: Any) -> pd.Index | None:
    """Invert ``dump_index``."""
    if state is None:
        return None
    names = list(map(load_label, state["names"]))
    if "range" in state:
        return pd.RangeIndex(*state["range"], name=names[0])
    levels = [_load_values(level) for level in state["levels"]]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], levels[0].dtype, name=names[0], tupleize_cols=False)


def dump_frame(frame: pd.DataFrame | None) -> dict[str, Any] | None:
    """Return the columns that a plot could ask for: numbers, labels and times."""
    if frame is None:
        return None
    names = (n for n in frame.columns.drop_duplicates(keep=False) if isinstance(n, str))
    saved = {}
    for name in names:
        values = columns.column(frame, name)
        if values.dtype == object:
            values = values.where(values.notna(), None)
            if types.infer_dtype(values) in ("period", "interval"):
                values = pd.Series(values.tolist())
            elif types.infer_dtype(values) not in _BUILT_IN:
                continue
        saved[name] = _dump_values(values)
    return saved


def load_frame(
    state: dict[str, Any] | None, index: pd.Index | None
) -> pd.DataFrame | None:
    """Invert ``dump_frame``."""
    if state is None:
        return None
    return pd.DataFrame({name: _load_values(c) for name, c in state.items()}, index)
