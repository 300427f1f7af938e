"""A trial's arms, and the comparison of each treated arm with the control."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

from ..core.data.rows import Outer, Rows
from ..core.numerics.linalg import Array
from ..inputs.assembly import keywords
from ..inputs.assembly.collinearity import factorise
from ..inputs.assembly.design import FIELDS, Design
from ..inputs.assembly.grouping import Grouping
from ..inputs.formulas.matching import places
from ..inputs.formulas.matrices import new_matrix
from ..inputs.reading.sizes import Limit
from ..inputs.reading.text import few
from ..marginal.contrasts import Contrasts
from ..marginal.grid import Grid
from ..marginal.predictors import Predictors
from ..tables import text

_ARMS = Limit(50, "arms", "Name the column that holds each subject's treatment.")
_AT_THE_START = 1000.0  # a difference there counts so many times, to keep it near 0
_NOISE = 1e-8  # the relative error of a slope's row, which is a numerical derivative


@dataclass(frozen=True, eq=False)
class Arms:
    """Who is in which arm, and what ``marginal_means`` would compare between them.

    Rows of the fixed effects have all the formula's columns here, aliased ones too.
    """

    name: str  # of the column
    grid: Grid
    trend: str | None
    of_group: Array  # each group's place among `levels`
    control: int
    comparisons: dict[int, Array]  # each treated arm's row, less the control's

    @classmethod
    def of(
        cls, design: Design, use: str, arm: Any, at: Any, trend: Any, control: Any
    ) -> Arms:
        """Check the caller's arguments. ``use`` names the method in messages."""
        predictors = Predictors(design, use)
        predictors.discrete.add(predictors.known(arm, "arm"))
        at = dict(at) if isinstance(at, Mapping) else at
        named = at.pop(arm, None) if isinstance(at, dict) else None
        grid, rows = Grid.of(predictors, arm, None, at, "equal"), predictors.rows
        code = np.asarray(grid.axes[arm].code)
        if (changes := code != code[rows.first_rows][rows.group]).any():
            raise ValueError(
                f"{use} needs an arm that is constant within each subject, but {arm} "
                f"changes at {design.where(int(changes.argmax()))}. For a crossover "
                "trial use marginal_means. If the groups are centres, make them the "
                "subjects, as in (1 | id) + (1 | centre)."
            )
        levels = grid.levels()[1][0]
        _ARMS.check(len(levels), arm)
        means = (
            grid.means()
            if trend is None
            else grid.slopes(predictors.known(trend, "trend"))
        )
        used = np.arange(len(levels))
        if named is not None:
            used = places(predictors.axis_at(arm, named).values, grid.axes[arm].values)
        contrasts = Contrasts.of("control", "none", control, levels[used], 1, "-")
        weights = contrasts.weights.toarray()
        found = contrasts.rows(means[used], _NOISE)
        if not (np.isfinite(found).all() and found.any(axis=1).all()):
            raise ValueError(
                f"The model gives the levels of {arm} no difference in "
                f"{_aim(grid, trend)}, or has no value there. Change at= or trend=, or "
                f"add an interaction with {arm} to the formula."
            )
        comparisons = dict(
            zip(used[weights.argmax(axis=1)].tolist(), found, strict=True)
        )
        base = int(used[weights[0].argmin()])
        return cls(arm, grid, trend, code[rows.first_rows], base, comparisons)

    @property
    def design(self) -> Design:
        """The fit's rows, with their names."""
        return self.grid.predictors.design

    @cached_property
    def levels(self) -> pd.Index:
        """The labels of the arms."""
        return self.grid.levels()[1][0]

    def describe(self, treated: Iterable[int]) -> str:
        """Say in words what is compared."""
        arms = " and ".join(text(self.levels[k]) for k in treated)
        control = text(self.levels[self.control])
        aim = _aim(self.grid, self.trend)
        return f"{aim}, for {self.name} {arms} minus {control}"

    def is_read_by(self, *sources: patsy.DesignInfo | Grouping | None) -> bool:
        """Whether any of these codings or grouping factors reads the arm."""
        each = (
            own.factors if isinstance(own, Grouping) else own.factor_infos
            for own in sources
            if own is not None
        )
        return any(self.name in f.columns for factors in each for f in factors)

    def rows_in(self, arm: int) -> Rows:
        """Return the fit's rows as they would be with every subject in this arm.

        The variance components and the levels of outer factors stay as they are.
        """
        predictors, design = self.grid.predictors, self.design
        rows, level = predictors.rows, self.grid.axes[self.name].values.iloc[[arm]]
        values = level.repeat(len(rows.y)).reset_index(drop=True)
        table = predictors.table.with_column(self.name, values)

        def recoded(infos: tuple[Any, ...], fitted: Array, first: int = 0) -> Array:
            if not self.is_read_by(*infos):
                return fitted
            return np.hstack([new_matrix(info, table) for info in infos])[:, first:]

        assert design.formulas is not None
        roles = [role for role in FIELDS if design.sources.get(role) == self.name]
        more: dict[str, Any] = {
            FIELDS[role]: keywords.coded(role, values, design.labels_of(role))
            for role in roles
        }
        return replace(
            rows,
            X=predictors.coded(predictors.info, table, len(table)),
            Z=recoded(design.formulas.random, rows.Z),
            columns={
                key: recoded((own.info,), rows.columns[key], first=1)
                for key, own in design.columns.items()
            },
            outer=tuple(
                Outer(recoded(factor.infos, own.Z), own.code)
                for factor, own in zip(design.outer, rows.outer, strict=True)
            ),
            **more,
        )

    def fitted_part(self, rows: Array) -> Array:
        """Leave out the columns that the fit dropped as aliased."""
        aliasing = self.design.aliasing
        return rows if aliasing is None else rows[..., aliasing.kept]

    def with_effect(self, beta: Array, arm: int, effect: float) -> Array:
        """Return fixed effects under which one arm's comparison has this value.

        The control keeps its means, and the arms differ as little as that allows: first
        of all at the start of time, if the comparison names a time. So an effect of 0
        removes every term of the arm.
        """
        table, each = self.grid.predictors.table, range(len(self.levels))
        X = self.fitted_part(np.array([self.rows_in(k).X for k in each]))
        size = np.abs(X).max(axis=(0, 1))
        X, beta, weight = X / size, beta * size, np.ones(len(table))
        for name in (self.trend, *self.grid.named):
            timed = name is not None and name not in self.design.group_variables
            if timed and table[name].dtype.kind in "iuf":
                weight[table[name] == table[name].min()] = _AT_THE_START
        free = null_space(factorise(X[self.control]), _NOISE)
        gaps = np.vstack((X - X[self.control]) * weight[:, None])
        inverse = np.linalg.pinv(gaps @ free)
        beta = beta - free @ inverse @ (gaps @ beta)
        comparison = self.fitted_part(self.comparisons[arm]) / size
        direction = free @ inverse @ (inverse.T @ (free.T @ comparison))
        if not comparison @ direction > 0:
            raise ValueError(
                f"effect cannot set {self.describe([arm])} without changing the "
                "control's means. Give hypothesis and fe_params instead."
            )
        step = (effect - comparison @ beta) / (comparison @ direction)
        return (beta + step * direction) / size

    @cached_property
    def randomized(self) -> tuple[list[str], Array]:
        """The outer factors whose levels were randomized, and each group's cluster.

        Those are the factors in each level of which the arm is constant. If there are
        none, each group is a cluster of its own.
        """
        rows, count = self.design.require_rows(), len(self.of_group)
        arm, names, links = self.of_group[rows.group], [], sparse.identity(count)
        for factor, own in zip(self.design.outer, rows.outer, strict=True):
            of_level = np.empty(len(factor.labels), int)
            of_level[own.code] = arm
            constant = (of_level[own.code] == arm).all()
            if constant and not self.is_read_by(factor.grouping):
                names.append(factor.name)
                within = sparse.csr_matrix((np.ones(len(arm)), (rows.group, own.code)))
                links = sparse.hstack([links, within])
        whole = sparse.bmat([[None, links], [links.T, None]])
        cluster = connected_components(whole, directed=False)[1][:count]
        return names, np.unique(cluster, return_inverse=True)[1]


def _aim(grid: Grid, trend: str | None) -> str:
    """Name the mean or the slope, with the values that the caller gave."""
    y, places = grid.predictors.design.y_name, []
    for name in (name for name in grid.named if name not in grid.shown):
        labels = grid.predictors.labels(name, grid.axes[name].values)
        values = ", ".join(map(text, labels)) if len(labels) < 7 else few(labels)
        places.append(f"{name} = {values}" + " (averaged)" * (len(labels) > 1))
    what = f"the mean of {y}" if trend is None else f"the slope of {y} in {trend}"
    return what + f" at {' and '.join(places)}" * bool(places)
