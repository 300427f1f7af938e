"""The rows of a model with their names, from formulas or from arrays."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..core.blocks import Rows
from ..core.correlation import Correlation
from ..core.linalg import Array
from . import columns, components, formulas
from .components import Component
from .factors import Factor, Ready, Value

ROLES = ("groups", "time", "weights", "var_groups")


@dataclass(frozen=True, eq=False)
class Design:
    """The complete rows, and all that names them or builds new ones."""

    rows: Rows | None  # None once the data are removed
    index: pd.Index | None  # of the rows kept; None for plain arrays
    labels: pd.Index  # of the groups, sorted
    sizes: Array  # of the groups
    y_name: str
    x_names: list[str]
    z_names: list[str]
    levels: pd.Index | None  # of var_groups
    n_dropped: int
    labelled: bool  # whether results are pandas objects
    given: tuple[str, ...]  # which of ROLES the caller gave
    sources: dict[str, Any] = field(default_factory=dict)  # the columns that gave them
    components: tuple[Component, ...] = ()
    formulas: formulas.Formulas | None = None
    frame: pd.DataFrame | None = None  # the caller's rows that were kept

    def require_rows(self) -> Rows:
        """Return the rows, or say that they were removed."""
        if self.rows is None:
            raise ValueError(
                "This needs the data, which remove_data() took out. Refit the model."
            )
        return self.rows

    def timed_rows(self, structure: Correlation | None) -> Rows:
        """Return the rows, with their places in the group if a time is wanting."""
        rows = self.require_rows()
        if structure is None or (rows.time is not None and structure.uses_time):
            return rows
        time = np.empty(len(rows.y))
        time[rows.order] = np.arange(len(time)) - np.repeat(rows.first, rows.sizes)
        return replace(rows, time=time)

    def without_data(self) -> Design:
        """Return the design with nothing that has an entry for each row."""
        return replace(self, rows=None, index=None, frame=None)


def _complete(gaps: dict[str, Array], missing: str, count: int) -> Array:
    """Mark the rows to keep, given each input's missing rows."""
    if missing not in ("drop", "none", "raise"):
        raise ValueError(f"missing must be 'drop', 'none' or 'raise', not {missing!r}.")
    if count == 0:
        raise ValueError("The data have no rows.")
    for name, gap in gaps.items():
        if gap.any() and name == "time":
            continue
        if gap.any() and missing != "drop":
            raise ValueError(
                f"{name} has {gap.sum()} missing value(s), the first at row position "
                f"{gap.argmax()}. Pass missing='drop' to leave such rows out."
            )
    keep = ~np.any(
        [np.zeros(count, bool), *(g for n, g in gaps.items() if n != "time")], axis=0
    )
    if not keep.any():
        worst = max(gaps, key=lambda name: gaps[name].sum())
        raise ValueError(
            f"No rows are left: each has a missing value, and {worst} has "
            f"{gaps[worst].sum()} of {count}."
        )
    return keep


def _assemble(
    y: Array, X: Array, Z: Array, roles: dict[str, pd.Series], **names: Any
) -> Design:
    """Finish a design from the kept rows of every input."""
    group, labels = columns.codes(roles["groups"])
    level, levels = (
        columns.codes(roles["var_groups"], True)
        if "var_groups" in roles
        else (None, None)
    )
    rows = Rows(
        y=np.array(y),
        X=X,
        Z=Z,
        V=np.zeros((len(y), 0)),
        group=group,
        time=np.array(columns.times(roles["time"])) if "time" in roles else None,
        weights=np.array(columns.numbers(roles["weights"], "weights"))
        if "weights" in roles
        else None,
        level=level,
    )
    return Design(
        rows,
        labels=labels,
        sizes=rows.sizes,
        levels=levels,
        given=tuple(roles),
        **names,
    )


def _with_components(design: Design, found: list[tuple[Component, Array]]) -> Design:
    if not found:
        return design
    rows = replace(design.require_rows(), V=np.hstack([V for _, V in found]))
    return replace(design, rows=rows, components=tuple(c for c, _ in found))


def _subset(frame: pd.DataFrame, subset: Any) -> Array:
    """Return the positions that ``data.loc[subset]`` would take."""
    positions = pd.Series(np.arange(len(frame)), frame.index)
    subset = subset(frame) if callable(subset) else subset
    subset = subset.to_numpy() if hasattr(subset, "to_pandas") else subset
    try:
        return np.atleast_1d(positions.loc[subset])
    except (KeyError, IndexError, ValueError, pd.errors.IndexingError) as error:
        raise ValueError(
            f"subset must be a mask of data's rows, or labels of its index: {error}"
        ) from error


def _evaluate(
    factors: dict[str, Factor],
    frame: pd.DataFrame,
    gaps: dict[str, Array],
    missing: str,
) -> tuple[dict[str, Value], Array]:
    """Return every factor's value on the complete rows, and mark those rows."""
    values = {}
    for code, factor in factors.items():
        gap = factor.gaps(frame) if factor.hides_gaps else np.zeros(len(frame), bool)
        if not factor.passes and not gap.all():
            values[code] = (factor.value(frame, ~gap), ~gap)
            gap[~gap] = values[code][0].gaps
        gaps[f"{code!r}"] = gap
    keep, kept = _complete(gaps, missing, len(frame)), {}
    for code, factor in factors.items():
        if factor.passes:
            kept[code] = factor.value(frame, keep, learn=True)
        else:
            kept[code] = values[code][0].take(keep[values[code][1]])
        if kept[code].gaps.any():
            raise ValueError(
                f"{code} in the formula gives NaN on complete rows. Drop the rows "
                "that cause it."
            )
    return kept, keep


def _warn_of_text(code: str, value: Value) -> None:
    if value.categorical and value.data.dtype == object and not code.startswith("C("):
        distinct = pd.Series(value.data.unique()).astype(str).str.replace(",", ".")
        if (
            len(distinct) > 10
            and pd.to_numeric(distinct, errors="coerce").notna().mean() > 0.7
        ):
            warnings.warn(
                f"{code} holds numbers as text, so it is a category with "
                f"{len(distinct)} levels. Convert it with pd.to_numeric, or write "
                f"C({code}).",
                stacklevel=5,
            )


def from_formula(
    formula: str,
    data: Any,
    re_formula: str | None,
    vc_formula: Mapping[str, str] | None,
    subset: Any,
    missing: str,
    env: patsy.EvalEnvironment,
    given: dict[str, Any],
) -> Design:
    """Build the design of ``mixedlm``; ``given`` holds its keywords of `ROLES`."""
    whole = frame = columns.as_frame(data)
    chosen = None if subset is None else _subset(whole, subset)
    frame = whole if chosen is None else whole.iloc[chosen]
    if len(frame) == 0:
        raise ValueError(
            "The data have no rows" + (" in this subset." if len(whole) else ".")
        )
    roles = {}
    for role, values in given.items():
        if (
            chosen is None
            or isinstance(values, str)
            or np.shape(values)[:1] != (len(whole),)
        ):
            roles[role] = columns.lookup(frame, values, role)
        else:
            roles[role] = columns.lookup(whole, values, role).iloc[chosen]
    if vc_formula is not None and not isinstance(vc_formula, Mapping):
        raise ValueError(
            "vc_formula must be a dict of formulas, as in {'site': '0 + C(site)'}."
        )
    factors: dict[str, Factor] = {}
    left, fixed = formulas.parse(formula, "formula", env, frame, factors)
    default = "0" if vc_formula else "1"
    random = formulas.parse(
        default if re_formula is None else re_formula, "re_formula", env, frame, factors
    )[1]
    nested = {
        name: formulas.parse(text, f"vc_formula {name!r}", env, frame, factors)[1]
        for name, text in sorted((vc_formula or {}).items())
    }
    gaps = {role: values.isna().to_numpy() for role, values in roles.items()}
    values, keep = _evaluate(factors, frame, gaps, missing)
    y_name = left[0].name()
    y = _response(y_name, values.get(y_name))
    ready = Ready()
    for factor in {f for term in fixed + random for f in term.factors}:
        _warn_of_text(factor.code, values[factor.code])
        integers = any(
            n in frame and frame[n].dtype.kind in "iu" for n in factor.columns
        )
        ready[factor.code] = values[factor.code].coded(factor.code, integers)
    infos = formulas.learn(fixed, ready), formulas.learn(random, ready)
    sources = {role: v for role, v in given.items() if isinstance(v, str)}
    intercept = sources.get("groups", "Group")
    for role, v in given.items():
        if (
            isinstance(v, pd.Series)
            and v.name in frame.columns
            and frame[v.name].ndim == 1
        ):
            if columns.column(frame, v.name).equals(roles[role].reset_index(drop=True)):
                sources[role] = v.name
    kept = frame if keep.all() else frame[keep]
    with np.errstate(invalid="ignore"):
        X, Z = (formulas.matrix(info, ready, len(y)) for info in infos)
    design = _assemble(
        y,
        X,
        Z,
        {role: v[keep] for role, v in roles.items()},
        index=kept.index,
        y_name=y_name,
        x_names=infos[0].column_names,
        z_names=[intercept if n == "Intercept" else n for n in infos[1].column_names],
        n_dropped=int((~keep).sum()),
        labelled=True,
        sources=sources,
        formulas=formulas.Formulas(formula, *infos),
        frame=kept.copy(deep=False),
    )
    group = design.require_rows().group
    return _with_components(
        design, [components.from_terms(n, t, values, group) for n, t in nested.items()]
    )


def _response(name: str, value: Value | None) -> Array:
    if value is None or (not value.categorical and value.data.shape[1] != 1):
        raise ValueError(f"The response {name} must be one column.")
    return (
        columns.numbers(value.data, f"The response {name!r}")
        if value.categorical
        else value.data[:, 0]
    )


def as_matrix(values: Any, what: str) -> tuple[Array, list[str] | None]:
    """Return a copy as floats (rows, columns), and its column names if it has any."""
    values = (
        columns.as_frame(values)
        if hasattr(values, "to_pandas") and hasattr(values, "columns")
        else values
    )
    names = getattr(getattr(values, "design_info", None), "column_names", None)
    if isinstance(values, pd.Series):
        names, values = (
            None if values.name is None else [str(values.name)],
            values.to_frame(),
        )
    elif isinstance(values, pd.DataFrame):
        names = [str(name) for name in values.columns]
    else:
        values = np.asarray(
            values.filled(np.nan) if np.ma.isMaskedArray(values) else values
        )
        if values.ndim not in (1, 2):
            raise ValueError(
                f"{what} must have one or two dimensions, not shape {values.shape}."
            )
        values = values[:, None] if values.ndim == 1 else values
        if values.dtype.kind in "biuf":
            return np.array(values, float), names
        values = pd.DataFrame(values)
    out = np.empty(values.shape)
    for j, name in enumerate(values.columns):
        out[:, j] = columns.numbers(
            columns.vector(values.iloc[:, j], what), f"{what} column {name!r}"
        )
    return out, names


def _default_names(X: Array) -> list[str]:
    """Name columns as statsmodels does: const, x1, x2 and so on."""
    constant = np.flatnonzero((X[:1] == X).all(axis=0))[:1]
    names = [f"x{j + 1}" for j in range(X.shape[1] - len(constant))]
    for j in constant:
        names.insert(j, "const")
    return names


def from_arrays(
    endog: Any,
    exog: Any,
    exog_re: Any,
    exog_vc: Any,
    missing: str,
    given: dict[str, Any],
) -> Design:
    """Build the design of the array constructor."""
    y, y_names = as_matrix(endog, "endog")
    if y.shape[1] != 1:
        raise ValueError(f"endog must be one column, not {y.shape[1]}.")
    count = len(y)
    for role, values in given.items():
        if isinstance(values, str):
            raise ValueError(
                f"{role}={values!r} names a column, which needs a formula. Give the "
                "values."
            )
    roles = {role: columns.vector(values, role) for role, values in given.items()}
    X, x_names = as_matrix(np.zeros((count, 0)) if exog is None else exog, "exog")
    nested = exog_vc is not None and len(getattr(exog_vc, "names", exog_vc)) > 0
    Z, z_names = as_matrix(
        np.ones((count, int(not nested))) if exog_re is None else exog_re, "exog_re"
    )
    for name, values in {"exog": X, "exog_re": Z, **roles}.items():
        if len(values) != count:
            raise ValueError(
                f"{name} has length {len(values)}, but endog has length {count}."
            )
    indexes = [
        a.index
        for a in (endog, exog, exog_re)
        if isinstance(a, pd.Series | pd.DataFrame)
    ]
    if any(not index.equals(indexes[0]) for index in indexes[1:]):
        raise ValueError(
            "The indexes of endog, exog and exog_re are not aligned. Align them, or "
            "give arrays."
        )
    y_name = y_names[0] if y_names else "y"
    x_names = x_names or _default_names(X[np.isfinite(X).all(axis=1)])
    z_names = z_names or [
        f"x_re{j + 1}" if exog_re is not None else "Group Var"
        for j in range(Z.shape[1])
    ]
    gaps = {role: values.isna().to_numpy() for role, values in roles.items()}
    for what, values, names in (
        ("endog", y, [y_name]),
        ("exog", X, x_names),
        ("exog_re", Z, z_names),
    ):
        gaps |= {
            f"{what} column {n!r}": np.isnan(values[:, j]) for j, n in enumerate(names)
        }
    keep = _complete(gaps, missing, count)
    X, Z = (a if keep.all() else a[keep] for a in (X, Z))
    design = _assemble(
        y[keep, 0],
        X,
        Z,
        {role: values[keep] for role, values in roles.items()},
        index=indexes[0][keep] if indexes else None,
        y_name=y_name,
        x_names=x_names,
        z_names=z_names,
        n_dropped=int((~keep).sum()),
        labelled=bool(indexes),
    )
    if not nested:
        return design
    group, labels = columns.codes(roles["groups"])
    left = labels.get_indexer(design.labels)
    found = components.from_matrices(exog_vc, group, labels)
    return _with_components(
        design,
        [
            (replace(c, colnames=[(c.colnames or [])[g] for g in left]), V[keep])
            for c, V in found
        ],
    )
