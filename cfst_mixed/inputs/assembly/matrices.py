"""Design matrices that the caller has made, as floats with names."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core.numerics.linalg import Array
from .. import columns, sizes
from ..design import distinct
from ..reading.containers import as_pandas


def as_matrix(
    values: Any, what: str, limit: sizes.Limit | None = None
) -> tuple[Array, list[str] | None]:
    """Return a copy as floats (rows, columns), and its column names if it has any."""
    values = as_pandas(values)
    # A sparse matrix is refused before it is made dense.
    shape: Any = getattr(values, "shape", ())
    if limit is not None and len(shape) == 2:
        limit.check(shape[1], what)
        sizes.CELLS.check(shape[0] * shape[1], what)
    names = getattr(getattr(values, "design_info", None), "column_names", None)
    if isinstance(values, pd.Series):
        names = None if values.name is None else [str(values.name)]
        values = values.to_frame()
    elif isinstance(values, pd.DataFrame):
        names = distinct([str(name) for name in values.columns])
    else:
        values = _two_dimensional(values, what)
        if limit is not None:
            limit.check(values.shape[1], what)
        if values.dtype.kind in "biuf":
            return np.array(values, float), names
        values = pd.DataFrame(values)
    if all(isinstance(k, np.dtype) and k.kind in "biuf" for k in values.dtypes):
        return np.array(values.to_numpy(float), order="C"), names
    out = np.empty(values.shape)
    for j, name in enumerate(values.columns):
        own = columns.vector(values.iloc[:, j], what)
        out[:, j] = columns.numbers(own, f"{what} column {name!r}")
    return out, names


def scale_matrix(values: Any) -> tuple[Array, list[str]]:
    """Return ``exog_scale`` as floats, and its columns' names."""
    if isinstance(values, str):
        raise ValueError(
            f"exog_scale must be a matrix, not {values!r}. Columns of a data frame "
            "are named in scale_formula."
        )
    for_scale, names = as_matrix(values, "exog_scale", sizes.SCALE_COLUMNS)
    return for_scale, names or [f"x_scale{j + 1}" for j in range(for_scale.shape[1])]


def _two_dimensional(values: Any, what: str) -> Array:
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        found = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    except ValueError:
        raise ValueError(f"The rows of {what} differ in length.") from None
    if found.ndim not in (1, 2):
        raise ValueError(
            f"{what} must have one or two dimensions, not shape {found.shape}."
        )
    return found[:, None] if found.ndim == 1 else found
