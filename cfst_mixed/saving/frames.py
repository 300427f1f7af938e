"""pandas objects as plain arrays, since pandas' own pickles change with it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..inputs import columns

_SCALARS = {"string", "boolean", "integer", "floating", "mixed-integer-float", "empty"}


def _dump_values(values: pd.Index | pd.Series) -> dict[str, Any]:
    kind = values.dtype
    values = pd.Series(values.array)
    if isinstance(kind, pd.CategoricalDtype):
        return {
            "codes": values.cat.codes.to_numpy(),
            "categories": dump_index(kind.categories),
            "ordered": kind.ordered,
        }
    if isinstance(kind, pd.DatetimeTZDtype):
        return {"values": values.dt.tz_convert(None).to_numpy(), "zone": kind.tz}
    if isinstance(kind, pd.PeriodDtype):
        return {"values": values.astype(str).to_numpy(object), "dtype": str(kind)}
    if isinstance(kind, np.dtype):
        return {"values": values.to_numpy()}
    return {"values": values.to_numpy(object, na_value=None), "dtype": str(kind)}


def _load_values(state: dict[str, Any]) -> Any:
    if "codes" in state:
        return pd.Categorical.from_codes(
            state["codes"], load_index(state["categories"]), state["ordered"]
        )
    values = pd.Series(state["values"], dtype=state["values"].dtype)
    if "zone" in state:
        return values.dt.tz_localize("UTC").dt.tz_convert(state["zone"]).array
    if "dtype" in state and not (
        state["dtype"] == "str" and types.pandas_dtype("str").kind == "U"
    ):
        try:
            return values.astype(state["dtype"]).array
        except (TypeError, ImportError):  # a type that this installation lacks
            pass
    return values.to_numpy()


def dump_index(index: pd.Index | None) -> Any:
    """Return an index as a range, or as its levels with their names."""
    if index is None:
        return None
    if isinstance(index, pd.RangeIndex):
        return {
            "range": range(index.start, index.stop, index.step),
            "names": [index.name],
        }
    levels = [_dump_values(index.get_level_values(j)) for j in range(index.nlevels)]
    return {"levels": levels, "names": list(index.names)}


def load_index(state: Any) -> pd.Index | None:
    """Invert ``dump_index``."""
    if state is None:
        return None
    if "range" in state:
        return pd.RangeIndex.from_range(state["range"], name=state["names"][0])
    levels = [_load_values(level) for level in state["levels"]]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=state["names"])
    return pd.Index(
        levels[0], levels[0].dtype, name=state["names"][0], tupleize_cols=False
    )


def dump_frame(frame: pd.DataFrame | None) -> dict[str, Any] | None:
    """Return the columns that a plot could ask for: numbers, labels and times."""
    if frame is None:
        return None
    names = [
        n
        for n in frame.columns[~frame.columns.duplicated(keep=False)]
        if isinstance(n, str)
    ]
    plain = {name: columns.column(frame, name) for name in names}
    return {
        n: _dump_values(c)
        for n, c in plain.items()
        if c.dtype != object or types.infer_dtype(c) in _SCALARS
    }


def load_frame(
    state: dict[str, Any] | None, index: pd.Index | None
) -> pd.DataFrame | None:
    """Invert ``dump_frame``."""
    if state is None:
        return None
    return pd.DataFrame(
        {name: _load_values(values) for name, values in state.items()}, index
    )
