"""The new subjects that a marginal quantile or probability describes.

Their spread depends on more columns than their mean: those of the random effects, the
scale model, the strata, the variance groups, the visits and the weights. These join
the reference grid. Each estimate describes a mixture over the levels that it does not
show, so here the whole grid is built.

A model may have ``C(week)`` among its fixed effects and a random slope in ``t``, which
is the week in other units. The spread at week 6 must then be that of week 6's ``t``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse
from scipy.interpolate import make_interp_spline

from ..core.data.rows import Rows
from ..core.numerics.linalg import Array
from ..inputs.assembly.design import Design, distinct
from ..inputs.assembly.grouping import Subgroups
from ..inputs.formulas.matching import places
from ..inputs.new_rows import NewRows
from ..inputs.reading.sizes import Limit
from ..inputs.reading.table import Table
from ..inputs.reading.text import few
from .grid import CELLS, Grid, distinct_rows
from .predictors import Predictors, table_of

_GRID = Limit(
    1_000_000,
    "combinations of levels and covariates",
    "Hold some of the factors at one level with at=.",
)


@dataclass(frozen=True, eq=False)
class Tie:
    """A column as a function of one or two others."""

    name: Any
    known: pd.DataFrame  # each combination of the others, with this column last
    interpolated: bool  # whether it has a value between those of the data

    @property
    def source(self) -> str:
        """The names of the other columns."""
        return " and ".join(self.known.columns[:-1])

    def values(self, grid: dict[Any, pd.Series]) -> pd.Series:
        """Return the column's value in each row of a grid."""
        parents, own = list(self.known.columns[:-1]), self.known[self.name]
        if self.interpolated:
            line = make_interp_spline(self.known[parents[0]], own, k=1)
            return pd.Series(line(grid[parents[0]].to_numpy(float)))
        levels = {name: self.known[name].unique() for name in parents}
        known, wanted = (
            pd.MultiIndex.from_arrays([places(rows[n], levels[n]) for n in parents])
            for rows in (self.known, grid)
        )
        if ((found := known.get_indexer(wanted)) < 0).any():
            lacking = [grid[name].iloc[found.argmin()] for name in parents]
            raise ValueError(
                f"The spread of the response depends on {self.name}, which goes with "
                f"{self.source}, and the data have no row at {few(lacking)}. Give "
                f"values of {self.source} that occur, with at=."
            )
        return own.iloc[found]


def find_ties(predictors: Predictors, skip: Any) -> dict[Any, Tie]:
    """Return the columns, other than ``skip``, that the ones before them determine."""
    free, ties = list(predictors.fixed), {}
    factors = {n for n in predictors.readers if predictors.axis(n).code is not None}
    for name in (n for n in predictors.readers if n not in (*predictors.fixed, skip)):
        pairs = combinations([n for n in free if n in factors], 2)
        candidates = [*((n,) for n in free), *pairs]
        factor = name in factors
        found = (_tie(predictors, name, list(own), factor) for own in candidates)
        if (tie := next(filter(None, found), None)) is None:
            free.append(name)
        else:
            ties[name] = tie
    return ties


def _tie(
    predictors: Predictors, name: Any, parents: list[Any], factor: bool
) -> Tie | None:
    data = pd.DataFrame({n: predictors.table[n] for n in (*parents, name)})
    known = data.drop_duplicates()
    if known.duplicated(parents).any() or known[name].nunique() < 2:
        return None
    numeric = len(parents) == 1 and all(kind.kind in "iuf" for kind in data.dtypes)
    if numeric := numeric and not factor:
        known = known.sort_values(parents)
    own = known[name]
    monotone = numeric and (own.is_monotonic_increasing or own.is_monotonic_decreasing)
    # A column with a value of its own for each group determines any other by chance.
    keys = data.groupby(parents, observed=True, sort=False).ngroup().to_numpy()
    shared = len(np.unique(predictors.rows.group * len(known) + keys)) >= 2 * len(known)
    return Tie(name, known, numeric) if shared or monotone else None


@dataclass(frozen=True, eq=False)
class Population:
    """Rows of new groups, and the share that each has in one of the estimates."""

    grid: Grid
    rows: Rows
    unseen: Array  # times the components' variances, what new subgroups add to a row
    estimate: Array  # the number of the estimate that each row belongs to
    share: Array
    notes: list[str]

    @property
    def size(self) -> int:
        """The number of estimates. One that cannot be estimated has no rows."""
        return prod(self.grid.shape(self.grid.shown))

    @classmethod
    def of(
        cls, design: Design, use: str, factors: Any, by: Any, at: Any, weights: Any
    ) -> Population:
        """Check the caller's arguments, and build the rows."""
        predictors = Predictors(design, use)
        _add_formulas(predictors, use)
        roles = _add_roles(predictors)
        ties = find_ties(predictors, skip=(weight := roles.get("weights")))
        grid = Grid.of(predictors, factors, by, at, weights)
        for name, tie in ties.items():
            if name in grid.shown or name in grid.named:
                raise ValueError(
                    f"In the data {name} goes with {tie.source}, so it cannot be set "
                    f"on its own. Name {tie.source} instead, and {name} will follow."
                )
        grid = grid.without(ties)
        if weight is not None and weight not in (*grid.named, *predictors.fixed):
            grid = grid.with_value(weight, 1.0)
        values, share = grid.points([*grid.axes, *grid.own], 1, _GRID, use)
        shape = (*grid.shape(grid.shown), share.shape[-1])
        share = np.broadcast_to(share, shape).reshape(-1, shape[-1])
        used = np.flatnonzero(share > 0)
        CELLS.check(len(used) * len(predictors.info.column_names), f"The grid of {use}")
        values = {name: own.iloc[used] for name, own in values.items()}
        for name, tie in ties.items():
            values[name] = tie.values(values)
        rows, known, unseen = _new_rows(predictors, values, roles, len(used))
        estimate = used // share.shape[1]
        kept = ~np.isin(estimate, estimate[~known])
        rows, unseen = rows.take(kept[known]), unseen[kept[known]]
        notes = grid.notes() + [f"{n} goes with {t.source}." for n, t in ties.items()]
        return cls(grid, rows, unseen, estimate[kept], share.ravel()[used][kept], notes)

    def merged(self, bins: Array) -> Population:
        """Return it with one average row for those of an estimate that share a bin.

        Only rows that agree in all but the columns of the fixed effects and of the
        variance models are merged. Those act through sums, so they can be averaged.
        """
        rows = self.rows
        spread = [rows.Z, rows.V, self.unseen, rows.time, rows.weights, rows.level]
        spread += [rows.stratum, *(f.Z for f in rows.outer)]
        keys = [self.estimate, bins, *(own for own in spread if own is not None)]
        first, code = distinct_rows(np.column_stack(keys))
        share = np.bincount(code, self.share)
        mean = sparse.csr_matrix((self.share / share[code], (code, range(len(code)))))
        columns = {key: mean @ own for key, own in rows.columns.items()}
        kept = rows.take(first)
        return replace(
            self,
            rows=replace(kept, X=mean @ rows.X, columns=columns),
            unseen=self.unseen[first],
            estimate=self.estimate[first],
            share=share,
        )


def _add_formulas(predictors: Predictors, use: str) -> None:
    """Add the columns behind the random effects and the parts, to those of the mean."""
    design = predictors.design
    assert design.formulas is not None
    infos = [*design.formulas.random, *(i for f in design.outer for i in f.infos)]
    for asked in design.columns.values():
        if asked.info is None:
            raise ValueError(
                f"{use} cannot evaluate {asked.part.matrix_keyword} for new rows. "
                f"Refit with {asked.part.keyword}."
            )
        infos.append(asked.info)
    for info in infos:
        predictors.add(info.factor_infos)
    for part in design.components:
        # In vc_formula a category only numbers the subgroups, which are all new here.
        about = {} if part.info is None else part.info.factor_infos
        slopes = isinstance(part, Subgroups)
        wanted = {f: a for f, a in about.items() if slopes or a.type == "numerical"}
        predictors.add(wanted)


def _add_roles(predictors: Predictors) -> dict[str, Any]:
    """Add the columns behind keywords such as ``strata``, and return their names."""
    design, roles = predictors.design, dict[str, Any]()
    for role in ("strata", "var_groups", "time", "weights"):
        # Only an unstructured covariance makes the spread depend on the time.
        if role not in design.given or (role == "time" and design.visits is None):
            continue
        name = design.sources.get(role)
        if name is None or name not in predictors.table:  # it was given as an array
            frame, values = predictors.table.frame, np.asarray(design.values_of(role))
            name = distinct([*map(str, frame.columns), role])[-1]
            predictors.table = Table(frame.assign(**{name: values}))
        roles[role] = name
        predictors.readers.setdefault(name, [])
        predictors.discrete |= set() if role == "weights" else {name}
    return roles


def _new_rows(
    predictors: Predictors,
    values: dict[Any, pd.Series],
    roles: dict[str, Any],
    count: int,
) -> tuple[Rows, Array, Array]:
    """Code the grid's values as rows of new groups, as `NewRows.rows` returns them."""
    design = predictors.design
    for info in (part.info for part in design.components if part.info is not None):
        for name in (name for factor in info.factor_infos for name in factor.columns):
            values.setdefault(name, predictors.table[name].iloc[np.zeros(count, int)])
    table = table_of(values) if values else Table.without_columns(None, count)

    def code(info: patsy.DesignInfo, table: Table) -> Array:
        return predictors.coded(info, table, count)

    X = design.reduced(code(predictors.info, table))
    new = NewRows(design, X, table.index, table, roles, code=code)
    return new.rows(False, None, scales=True)
