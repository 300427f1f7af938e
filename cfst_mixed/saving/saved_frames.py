"""pandas objects as plain arrays, since pandas' own pickles change with it."""

from __future__ import annotations

import datetime
import decimal
import pickle
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..inputs.reading import columns

_BUILT_IN = {str, bytes, bool, int, float, complex, type(None)}
_STANDARD = {datetime.date, datetime.time, datetime.datetime, datetime.timedelta}
_PANDAS = (pd.Timestamp, pd.Timedelta, pd.Period, pd.Interval)
# The units of periods that have a new name and an old one.
_RENAMED = [
    own.split() for own in ("Y A", "h H", "min T", "s S", "ms L", "us U", "ns N")
]


def dump_label(label: Any) -> Any:
    """Return one label; any but a plain value or a tuple becomes a dict."""
    if type(label) in _BUILT_IN or isinstance(label, np.number | np.bool_):
        return label
    if isinstance(label, tuple):
        return tuple(map(dump_label, label))
    if label is pd.NA or label is pd.NaT:
        return None
    if isinstance(label, _PANDAS):
        return _dump_values(pd.Index([label]))
    if type(label) in _STANDARD and getattr(label, "tzinfo", None) is None:
        return label
    if isinstance(label, np.str_ | np.bytes_):
        return label.item()
    # Its class may be missing where the file is loaded; its text then stands in.
    state: dict[str, Any] = {"text": str(label)}
    with suppress(Exception):
        state["pickle"] = pickle.dumps(label, 4)
    return state


def load_label(state: Any) -> Any:
    """Invert ``dump_label``."""
    if isinstance(state, tuple):
        return tuple(map(load_label, state))
    if not isinstance(state, dict):
        return state
    if "text" not in state:
        return pd.Series(_load_values(state)).iloc[0]
    try:
        return pickle.loads(state["pickle"])
    except Exception:
        return state["text"]


def _dump_zone(zone: Any) -> Any:
    """Return a time zone's name, since its class depends on pandas' version."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is not None:
        return datetime.timezone(offset)
    if isinstance(file := getattr(zone, "_filename", None), str):
        return f"dateutil/{file}"
    return "UTC"  # the instants are kept


def _dump_values(values: pd.Index | pd.Series) -> dict[str, Any]:
    kind = values.dtype
    values = pd.Series(values.array, dtype=kind)
    if isinstance(kind, pd.ArrowDtype) and kind.kind in "mM":
        values = columns.plain(values)  # so as not to be saved one by one
        kind = values.dtype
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
    if not _BUILT_IN.issuperset(map(type, objects)):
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
        return pd.arrays.PeriodArray(state["ordinals"], dtype=_period(state["dtype"]))
    if "labels" in state:
        return np.fromiter(map(load_label, state["labels"]), object)
    values = pd.Series(state["values"], dtype=state["values"].dtype)
    if "zone" in state:
        values = values.dt.tz_localize("UTC")
        with suppress(LookupError, TypeError):  # a zone that this installation lacks
            values = values.dt.tz_convert(state["zone"])
        return values.array
    # This installation may lack the type, and pandas cannot read every type's name.
    with suppress(Exception):
        kind = types.pandas_dtype(state.get("dtype", values.dtype))
        # Before pandas 3, "str" names NumPy's type, which would turn a gap into text.
        if not isinstance(kind, np.dtype):
            return values.astype(kind).array
    return state["values"]


def _period(name: str) -> pd.PeriodDtype:
    """Read a period's dtype, whose name pandas 2.2 changed for some units."""
    count, unit, anchor = re.findall(r"\[(\d*)([A-Za-z]+)(.*)\]", name)[0]
    for own in next((own for own in _RENAMED if unit in own), ()):
        with suppress(TypeError, ValueError):
            return pd.PeriodDtype(f"{count}{own}{anchor}")
    return pd.PeriodDtype(f"{count}{unit}{anchor}")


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
    saved = {}
    for name in frame.columns.drop_duplicates(keep=False):
        # The fit has its own copy of what it uses, so no column is worth a failure.
        with suppress(Exception):
            if type(name) in (str, np.str_, int) and _storable(
                values := _plain(frame, name)
            ):
                saved[dump_label(name)] = _dump_values(values)
    return saved


def _plain(frame: pd.DataFrame, name: Any) -> pd.Series:
    values = columns.column(frame, name)
    if values.dtype == object and types.infer_dtype(values) in ("period", "interval"):
        return pd.Series(values.tolist())
    return values


def _storable(values: pd.Series) -> bool:
    """Whether a column holds only what is known to load anywhere."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _storable(values.cat.categories.to_series())
    return values.dtype != object or all(map(_standard, values.dropna().unique()))


def _standard(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_standard, value))
    known = (np.generic, decimal.Decimal, *_PANDAS)
    return (
        type(value) in _BUILT_IN or type(value) in _STANDARD or isinstance(value, known)
    )


def load_frame(
    state: dict[str, Any] | None, index: pd.Index | None
) -> pd.DataFrame | None:
    """Invert ``dump_frame``."""
    if state is None:
        return None
    found = {}
    for name, saved in state.items():
        # The fit has its own copy of what it uses, so no column is worth a failure.
        with suppress(Exception):
            values = _load_values(saved)
            found[name] = pd.Series(values, dtype=values.dtype)
    frame = pd.DataFrame(found)
    return frame.set_axis(index) if found else pd.DataFrame(index=index)
