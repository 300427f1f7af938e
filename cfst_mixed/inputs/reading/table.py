"""The caller's data frame, each column of which is read at most once."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core.numerics.linalg import Array
from . import columns
from .columns import as_pandas


class Table:
    """A frame's columns and named index levels, numbered from 0 and made plain."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame, self.index = frame, frame.index
        self._read: dict[Any, pd.Series] = {}

    @classmethod
    def without_columns(cls, index: pd.Index | None, count: int) -> Table:
        """Return a table with only an index, for a model that is made from arrays."""
        return cls(pd.DataFrame(index=range(count) if index is None else index))

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: Any) -> bool:
        return columns.has_column(self.frame, name)

    def __getitem__(self, name: Any) -> pd.Series:
        if name not in self._read:
            self._read[name] = columns.column(self.frame, name)
        return self._read[name]

    def with_column(self, name: Any, values: pd.Series) -> Table:
        """Return the same rows with other values in one column."""
        other = Table(self.frame)
        other._read = self._read | {name: values}
        return other

    def lookup(self, values: Any, what: str) -> pd.Series:
        """Return the column that a keyword names or gives."""
        if isinstance(values, str) and values in self:
            return self[values]
        return columns.lookup(self.frame, values, what)

    def name_of(self, values: pd.Series) -> str | None:
        """Return the name of the column that these values are, if they are one."""
        name = values.name
        if self._read.get(name) is values:
            return name
        if not isinstance(name, str) or list(self.frame.columns).count(name) != 1:
            return None
        return name if self[name].equals(values) else None

    def positions(self, subset: Any) -> Array:
        """Return the positions that ``data.loc[subset]`` would take."""
        subset = subset(self.frame) if callable(subset) else subset
        if (converted := as_pandas(subset)) is not subset:
            subset = pd.array(columns.plain(converted).to_numpy())
        if np.shape(subset) == (len(self),) and len(self) > 2:
            mask = np.asarray(subset)
            if mask.dtype.kind in "iuf" and np.isin(mask, [0, 1]).all():
                raise ValueError(
                    "subset holds zeros and ones, which would be read as index "
                    "labels. Make it a mask with .astype(bool)."
                )
        positions = pd.Series(np.arange(len(self)), self.index)
        try:
            return np.atleast_1d(positions.loc[subset])
        except (LookupError, TypeError, ValueError, pd.errors.IndexingError) as error:
            raise ValueError(
                f"subset must be a mask of data's rows, or labels of its index: {error}"
            ) from error
