"""What stands right of a bar: a factor, or the combinations of several."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...core.numerics.linalg import Array
from .. import columns
from ..formulas.factors import Factor
from ..formulas.values import places
from ..reading.table import Table


@dataclass(frozen=True, eq=False)
class Grouping:
    """The levels of a factor such as ``id`` or ``centre:id``."""

    factors: tuple[Factor, ...]
    levels: tuple[pd.Index, ...]  # of each of the factors, sorted
    combinations: Array  # (levels, factors): the combinations that occur, sorted

    @classmethod
    def of(
        cls, factors: tuple[Factor, ...], coded: list[tuple[Array, pd.Index]]
    ) -> tuple[Grouping, Array]:
        """Combine the factors' codes and levels; return each row's level too."""
        code = coded[0][0]
        for own, levels in coded[1:]:
            code = pd.factorize(code * len(levels) + own, sort=True)[0]
        combinations = np.empty((code.max() + 1, len(coded)), np.int64)
        for j, (own, _) in enumerate(coded):
            combinations[code, j] = own
        return cls(factors, tuple(levels for _, levels in coded), combinations), code

    @property
    def name(self) -> str:
        """The factor as a formula writes it, with no Q() around a column."""
        return ":".join(
            str(f.columns[0]) if f.is_column else f.code for f in self.factors
        )

    @cached_property
    def labels(self) -> pd.Index:
        """A label for each level, which for a combination is a tuple."""
        if len(self.levels) == 1:
            return self.levels[0]
        parts = (
            own[at] for own, at in zip(self.levels, self.combinations.T, strict=True)
        )
        return pd.Index(list(zip(*parts, strict=True)), tupleize_cols=False)

    def new_codes(self, table: Table) -> tuple[Array, Array]:
        """Return the levels of new rows, -1 if unseen, and the rows with a gap."""
        found, gaps = [], np.zeros(len(table), bool)
        for factor, levels in zip(self.factors, self.levels, strict=True):
            value, keep = factor.new_value(table)
            found.append(np.full(len(table), -1))
            if value is not None:
                found[-1][keep] = known_codes(value.labels(factor.code), levels)
            gaps |= ~keep
        if len(found) == 1:
            return found[0], gaps
        combinations = pd.MultiIndex.from_arrays(list(self.combinations.T))
        return combinations.get_indexer(pd.MultiIndex.from_arrays(found)), gaps


def owners(inner: Array, outer: Array) -> Array | None:
    """Return the outer level of each inner one, or None if one lies in several."""
    found = np.empty(inner.max() + 1, np.int64)
    found[inner] = outer
    return found if (found[inner] == outer).all() else None


def known_codes(labels: pd.Series, known: pd.Index) -> Array:
    """Find the groups, and refuse labels that differ from them only in type."""
    found = places(labels, known)
    new = columns.factorize(labels[found < 0])[1]
    if len(new) and (alike := _as_text(new).isin(_as_text(known))).any():
        raise ValueError(
            f"The group {columns.few(new[alike][:1])} differs from one of the "
            "fit's only in type or in spaces. Convert the column, so that its "
            f"labels are like {columns.few(known[:1])}."
        )
    return found


def _as_text(labels: pd.Index) -> pd.Index:
    return pd.Index([str(label).strip().removesuffix(".0") for label in labels])
