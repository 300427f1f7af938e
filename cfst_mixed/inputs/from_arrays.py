"""The design of a model that is given as arrays."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.numerics.linalg import Array
from . import censoring, columns, components
from .design import Design, assemble, by_row, complete, distinct, look_up


def from_arrays(
    endog: Any,
    exog: Any,
    exog_re: Any,
    exog_vc: Any,
    missing: str,
    given: dict[str, Any],
) -> Design:
    """Build the design of the constructor; ``given`` holds its keywords of `ROLES`."""
    y, y_names = as_matrix(endog, "endog")
    count = len(y)
    if y.shape[1] != 1:
        raise ValueError(f"endog must be one column, not {y.shape[1]}.")
    if count == 0:
        raise ValueError("The data have no rows.")
    nested = exog_vc is not None and len(getattr(exog_vc, "names", exog_vc)) > 0
    X, x_names = as_matrix(np.zeros((count, 0)) if exog is None else exog, "exog")
    if exog_re is None:
        z_names: list[str] | None = [] if nested else ["Group Var"]
        Z = np.ones((count, int(not nested)))
    else:
        Z, z_names = as_matrix(exog_re, "exog_re")
    if "scale_formula" in given:
        raise ValueError("scale_formula needs a formula's data. Give exog_scale.")
    W, w_names = scale_matrix(given.get("exog_scale", np.zeros((count, 0))))
    for what, matrix in (("exog", X), ("exog_re", Z), ("exog_scale", W)):
        if len(matrix) != count:
            raise ValueError(
                f"{what} has length {len(matrix)}, but endog has length {count}."
            )
    index = _index(endog, exog, exog_re, given.get("exog_scale"))
    roles = _roles(by_row(given), count, index)
    y_names = y_names or ["y"]
    x_names = x_names or _default_names(X)
    z_names = z_names or [f"x_re{j + 1}" for j in range(Z.shape[1])]
    named = (
        ("endog", y, y_names),
        ("exog", X, x_names),
        ("exog_re", Z, z_names),
        ("exog_scale", W, w_names),
    )
    gaps = {
        f"{what} column {name!r}": np.isnan(values)
        for what, matrix, names in named
        for name, values in zip(names, matrix.T, strict=True)
    }
    keep = complete(gaps, roles, missing)
    y, X, Z, W = (a if keep.all() else a[keep] for a in (y, X, Z, W))
    design = assemble(
        y[:, 0],
        X,
        Z,
        W if w_names else None,
        roles,
        keep,
        index=None if index is None else index[keep],
        y_name=y_names[0],
        x_names=x_names,
        z_names=z_names,
        w_names=tuple(w_names),
        labelled=index is not None,
    )
    return (
        _with_components(design, exog_vc, roles["groups"], keep) if nested else design
    )


def as_matrix(values: Any, what: str) -> tuple[Array, list[str] | None]:
    """Return a copy as floats (rows, columns), and its column names if it has any."""
    values = columns.as_pandas(values)
    names = getattr(getattr(values, "design_info", None), "column_names", None)
    if isinstance(values, pd.Series):
        names = None if values.name is None else [str(values.name)]
        values = values.to_frame()
    elif isinstance(values, pd.DataFrame):
        names = distinct([str(name) for name in values.columns])
    else:
        values = _two_dimensional(values, what)
        if values.dtype.kind in "biuf":
            return np.array(values, float), names
        values = pd.DataFrame(values)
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
    W, names = as_matrix(values, "exog_scale")
    return W, names or [f"x_scale{j + 1}" for j in range(W.shape[1])]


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


def _index(*inputs: Any) -> pd.Index | None:
    """Return the index that the pandas objects among the inputs share."""
    found = [a.index for a in inputs if isinstance(a, pd.Series | pd.DataFrame)]
    if any(not index.equals(found[0]) for index in found[1:]):
        raise ValueError(
            "The indexes of endog, exog, exog_re and exog_scale are not aligned. "
            "Align them, or give arrays."
        )
    return found[0] if found else None


def _roles(
    given: dict[str, Any], count: int, index: pd.Index | None
) -> dict[str, pd.Series]:
    frame, roles = pd.DataFrame(index=range(count) if index is None else index), {}
    for role, values in given.items():
        if role in censoring.SIDES and censoring.is_number(values):
            roles[role] = look_up(frame, values, role)
            continue
        if isinstance(values, str | int):
            raise ValueError(
                f"{values!r} for {role} names a column, which needs a formula. "
                "Give the values."
            )
        # Beside plain arrays a Series' index has nothing to agree with.
        values = columns.vector(values, role) if index is None else values
        roles[role] = columns.lookup(frame, values, role)
    return roles


def _default_names(X: Array) -> list[str]:
    """Name columns as statsmodels does: const, x1, x2 and so on."""
    constant = np.flatnonzero(np.fmin.reduce(X) == np.fmax.reduce(X))[:1]
    names = [f"x{j + 1}" for j in range(X.shape[1] - len(constant))]
    for j in constant:
        names.insert(j, "const")
    return names


def _with_components(
    design: Design, exog_vc: Any, groups: pd.Series, keep: Array
) -> Design:
    """Add the matrices, which the caller made for all rows, dropped ones too."""
    group, labels = columns.codes(groups)
    left, found = labels.get_indexer(design.labels), []
    for part, V in components.from_matrices(exog_vc, group, labels):
        assert part.colnames is not None
        found.append(
            (replace(part, colnames=[part.colnames[g] for g in left]), V[keep])
        )
    return design.with_components(found)
