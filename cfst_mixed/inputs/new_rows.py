"""New rows, coded as the rows of the fit were."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..core.data.rows import Rows
from ..core.numerics.linalg import Array
from ..core.parts.errors.correlation import Correlation
from . import columns, formulas
from .design import ROLES, Design
from .factors import places
from .from_arrays import as_matrix


class NewRows:
    """The rows to predict; ``exog=None`` stands for those of the fit."""

    def __init__(
        self, design: Design, exog: Any, transform: bool, given: dict[str, Any]
    ) -> None:
        if unknown := sorted(set(given) - {*ROLES, "exog_re", "exog_scale"}):
            raise TypeError(
                f"Unknown keyword for a prediction: {columns.few(unknown)}."
            )
        self.design, self.own = design, exog is None
        self.given = {
            role: values for role, values in given.items() if values is not None
        }
        self.frame: pd.DataFrame | None = None
        if exog is None:
            if self.given:
                raise ValueError(
                    f"{columns.few(list(self.given))} describes new rows, so give "
                    "exog too."
                )
            self.X, self.index = design.require_rows().X, design.index
        elif design.formulas is not None and transform:
            self.frame = _frame(exog, design.formulas.fixed)
            self.X = formulas.new_matrix(design.formulas.fixed, self.frame)
            self.index = self.frame.index
        else:
            self.X = _matrix(exog, design.x_names, "exog")
            labelled = isinstance(exog, pd.DataFrame | pd.Series)
            self.index = exog.index if labelled and len(exog) == len(self.X) else None

    def _column(self, role: str) -> pd.Series:
        """Find a role's values among the keywords, or in its column of the data."""
        source: Any = self.given.get(role, self.design.sources.get(role))
        frame, count = self.frame, len(self.X)
        if frame is None:
            frame = pd.DataFrame(
                index=range(count) if self.index is None else self.index
            )
        if isinstance(source, str) and columns.has_column(frame, source):
            return columns.column(frame, source)
        if role not in self.given:
            named = f"a column {source!r} or " if source else ""
            raise ValueError(
                f"This prediction needs the new rows' {role}: give {named}the keyword "
                f"{role}=."
            )
        if not pd.api.types.is_list_like(source):
            return columns.vector([source] * count, role)
        values = columns.vector(source, role) if self.index is None else source
        return columns.lookup(frame, values, role)

    def _random(self) -> Array:
        design, count = self.design, len(self.X)
        if "exog_re" in self.given:
            Z = _matrix(self.given["exog_re"], design.z_names, "exog_re")
            if len(Z) != count:
                raise ValueError(f"exog_re has {len(Z)} rows, but exog has {count}.")
            return Z
        if self.frame is not None and design.formulas is not None:
            return formulas.new_matrix(design.formulas.random, self.frame)
        intercept = design.z_names in ([], ["Group Var"]) or (
            design.rows is not None and (design.rows.Z == 1).all()
        )
        if not intercept:
            raise ValueError(
                "This prediction needs the new rows' random-effects design: give "
                "exog_re=."
            )
        return np.ones((count, len(design.z_names)))

    def _scale(self) -> Array:
        design, count = self.design, len(self.X)
        if "exog_scale" in self.given:
            W = _matrix(self.given["exog_scale"], list(design.w_names), "exog_scale")
            if len(W) != count:
                raise ValueError(f"exog_scale has {len(W)} rows, but exog has {count}.")
            return W
        info = design.formulas and design.formulas.scale
        if self.frame is None or info is None:
            raise ValueError(
                "This prediction needs the new rows' scale design: give exog_scale=."
            )
        return formulas.new_matrix(info, self.frame)[:, 1:]

    def _times(self, group: Array, serial: Correlation) -> Array:
        """Return the times; without any, new rows follow their group's last."""
        if "time" not in self.design.given or not serial.uses_time:
            place = pd.Series(group).groupby(group).cumcount()
            return self.design.sizes[group] + place.to_numpy(float)
        time, fitted = columns.times(self._column("time")), self.design.require_rows()
        assert fitted.time is not None
        lag = time - fitted.time[fitted.first_rows][group]
        broken = (np.abs(lag - np.rint(lag)) > 1e-8) & (group >= 0)
        if serial.whole_times and broken.any():
            raise ValueError(
                f"{serial!r} needs whole-number times, not {time[broken][0]:g}."
            )
        return time

    def rows(
        self, by_group: bool, serial: Correlation | None, scales: bool
    ) -> tuple[Rows, Array, Array]:
        """Return the complete rows, their mask, and their unseen subgroups.

        The last holds, for each variance component, the squares of the columns
        that belong to no subgroup of the fit. A new group has the code -1, as has
        every row unless ``by_group``. ``scales`` asks for weights and levels.
        """
        design, count = self.design, len(self.X)
        if self.own:
            rows = design.timed_rows(serial)
            rows = rows if by_group else replace(rows, group=np.full(count, -1))
            return rows, np.ones(count, bool), np.zeros((count, len(design.components)))
        group, gaps, more = np.full(count, -1), np.zeros(count, bool), dict[str, Any]()
        if by_group:
            labels = self._column("groups")
            group, gaps = _group_codes(labels, design.labels), labels.isna().to_numpy()
            if serial is not None:
                more["time"] = self._times(group, serial)
        if scales and "weights" in design.given:
            more["weights"] = columns.numbers(self._column("weights"), "weights")
            if (more["weights"] <= 0).any():
                raise ValueError("weights must be positive.")
        if scales and design.levels is not None:
            more["level"] = places(
                self._column("var_groups"), design.levels, "var_groups"
            )
            gaps = gaps | (more["level"] < 0)
        parts = [part.new_columns(self.frame, group) for part in design.components]
        V = np.hstack([np.zeros((count, 0)), *(own for own, _ in parts)])
        unseen = np.column_stack([np.zeros((count, 0)), *(new for _, new in parts)])
        W = self._scale() if design.w_names else None
        rows = Rows(np.zeros(count), self.X, self._random(), V, group, W=W, **more)
        complete = ~gaps if W is None else ~gaps & np.isfinite(W).all(axis=1)
        for values in (rows.X, rows.Z, V, *(a[:, None] for a in more.values())):
            complete &= np.isfinite(values).all(axis=1)
        return rows.take(complete, group[complete]), complete, unseen[complete]


def _frame(exog: Any, info: patsy.DesignInfo) -> pd.DataFrame:
    """Return the new data; a Series is one row, unless it is named as a column."""
    if isinstance(exog, pd.Series):
        is_column = any(exog.name in factor.columns for factor in info.factor_infos)
        return exog.to_frame() if is_column else columns.as_frame(exog)
    if isinstance(exog, list | np.ndarray) and not np.asarray(exog).dtype.names:
        raise ValueError(
            "The model has a formula, so exog must be a data frame or a dict of "
            "columns. For a design matrix, pass transform=False."
        )
    return columns.as_frame(exog)


def _group_codes(labels: pd.Series, known: pd.Index) -> Array:
    """Find the groups, and refuse labels that differ from them only in type."""
    found = places(labels, known)
    new = labels[(found < 0) & labels.notna()].unique()
    if len(new):
        alike = _as_text(pd.Index(new, tupleize_cols=False)).isin(_as_text(known))
        if alike.any():
            raise ValueError(
                f"The group {columns.few(new[alike][:1])} differs from one of the "
                "fit's only in type or in spaces. Convert the column, so that its "
                f"labels are like {columns.few(known[:1])}."
            )
    return found


def _as_text(labels: pd.Index) -> pd.Index:
    return labels.map(str).str.strip().str.removesuffix(".0")


def _matrix(values: Any, names: list[str], what: str) -> Array:
    if (
        isinstance(values, pd.DataFrame)
        and sorted(map(str, values.columns)) == sorted(names)
        and len(set(names)) == len(names)
    ):
        values = values.rename(columns=str)[names]
    found = as_matrix(values, what)[0]
    found = found.T if np.ndim(values) == 1 and len(names) > 1 else found
    if found.shape[1] != len(names):
        raise ValueError(
            f"{what} has {found.shape[1]} columns, but the model has {len(names)}: "
            f"{columns.few(names, 10)}."
        )
    return found
