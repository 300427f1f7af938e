"""What a factor's code returned: numbers, or labels with their coding."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ...core.numerics.linalg import Array
from ..reading import columns
from ..reading.columns import as_pandas
from ..reading.labels import check_labels
from .matching import places
from .syntax import FormulaError

Box = type(patsy.builtins.C([]))


@dataclass(frozen=True, eq=False)
class Category:
    """Labels as places among their levels."""

    codes: Array
    levels: pd.Index
    contrast: Any = None


@dataclass(frozen=True, eq=False)
class Value:
    """An evaluated factor: a `plain` column, or numbers (rows, columns)."""

    data: Any
    categorical: bool = False
    declared: bool = False  # whether C() or a Categorical made them labels
    contrast: Any = None
    levels: Any = None

    @classmethod
    def of_column(cls, values: pd.Series) -> Value:
        """Take numbers as numbers, and all else as labels."""
        declared = isinstance(values.dtype, pd.CategoricalDtype)
        return cls(values, not columns.is_numeric(values), declared)

    @classmethod
    def of(cls, result: Any, code: str, count: int) -> Value:
        """Sort out what a factor's code returned."""
        boxed = isinstance(result, Box)
        data = as_pandas(result.data if boxed else result)
        if np.shape(data)[:1] != (count,):
            raise FormulaError(
                f"{code} in the formula has shape {np.shape(data)}, but must have a "
                f"value for each of {count} rows. Make it a column of data.",
                code,
            )
        if np.ndim(data) == 2 and not boxed:
            return cls(np.asarray(data, float))
        data = columns.vector(data, code)
        if boxed:
            return cls(data, True, True, result.contrast, result.levels)
        return cls.of_column(data)

    @property
    def gaps(self) -> Array:
        """The rows with a missing value."""
        if isinstance(self.data, pd.Series):
            return columns.gaps(self.data)
        return np.isnan(self.data).any(axis=1)

    def labels(self, what: str) -> pd.Series:
        """Return the values as labels, though they may be numbers."""
        return self.data if self.data.ndim == 1 else columns.vector(self.data, what)

    def numbers(self, what: str) -> Array:
        """Return the values as numbers (rows, columns), where labels will not do."""
        if isinstance(self.data, pd.Series):
            return columns.numbers(self.data, what)[:, None]
        return self.data

    def take(self, keep: Array) -> Value:
        """Return the rows to keep."""
        if keep.all():
            return self
        if isinstance(self.data, pd.Series):
            return replace(self, data=columns.take(self.data, keep))
        return Value(self.data[keep])

    def category(self, code: str) -> Category:
        """Return the labels' places, with only the levels that occur."""
        found, levels = columns.codes(self.data, keep_order=True)
        check_labels(levels, code)
        if self.levels is not None:
            given = pd.Index(list(self.levels), tupleize_cols=False)
            used = places(pd.Series(levels), given, code)
            # A contrast matrix has a row for every level, used or not.
            by_matrix = np.ndim(getattr(self.contrast, "matrix", self.contrast)) > 0
            levels = given if by_matrix else given[np.unique(used)]
            found = places(self.data, levels)
        return Category(found, levels, self.contrast)
