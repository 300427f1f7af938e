"""Columns outside the fixed effects whose values follow from other columns.

A model may have ``C(week)`` among its fixed effects and a random slope in ``t``, which
is the week in other units. The spread at week 6 must then be that of week 6's ``t``.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from ....inputs.columns import few
from ....inputs.formulas.values import places
from ...predictors import Predictors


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
        found = (
            _tie(predictors, name, list(own), name in factors) for own in candidates
        )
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
