"""The reference grid, and the rows of the design that average over it.

A term reads few columns, so each is averaged over its own small grid. The whole
grid, which grows with the product of all the factors' levels, is never built.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ...core.numerics.linalg import Array
from ...inputs.formulas.matrices import matrix
from ...inputs.formulas.values import Category
from ...inputs.sizes import Limit
from ..predictors import Axis, Predictors, table_of

WEIGHTS = ("equal", "proportional", "outer", "cells")
CELLS = Limit(
    50_000_000,
    "cells (rows times fixed effects)",
    "Ask for fewer levels or values with at=.",
)


@dataclass(frozen=True, eq=False)
class Grid:
    """The values of every predictor, and which of them name the means."""

    predictors: Predictors
    axes: dict[Any, Axis]
    shown: list[Any]  # the first varies slowest
    weights: str

    @classmethod
    def of(
        cls, predictors: Predictors, shown: list[Any], at: Any, weights: str
    ) -> Grid:
        """Take each predictor's values from ``at``, or else from the data."""
        at = {} if at is None else at
        if not isinstance(at, Mapping):
            raise ValueError("at must be a dict, as in at={'week': [4, 8]}.")
        for name in at:
            predictors.known(name, "at")
        axes = {
            n: predictors.axis_at(n, at[n]) if n in at else predictors.axis(n)
            for n in predictors.readers
        }
        for name in shown:
            if axes[name].binned:
                raise ValueError(
                    f"The formula cuts {name} into ranges. Give a value in each, as in "
                    f"at={{{name!r}: {sorted(axes[name].values.tolist())}}}."
                )
        return cls(predictors, axes, shown, weights)

    def shape(self, names: list[Any]) -> tuple[int, ...]:
        """Return the number of values of each of these predictors."""
        return tuple(len(self.axes[name]) for name in names)

    def means(self) -> Array:
        """Return a row of the design for each mean; NaN if it cannot be estimated."""
        return self._rows(None)

    def slopes(self, name: Any) -> Array:
        """Return the derivative of `means` in a covariate."""
        readers, values = self.predictors.readers[name], self.predictors.table[name]
        if values.dtype.kind not in "iuf" or any(
            map(self.predictors.is_categorical, readers)
        ):
            raise ValueError(
                f"trend needs a covariate, and the formula takes {name} as levels or "
                "as dates. Name it in factors, and use contrast()."
            )
        return self._rows(name)

    def _rows(self, trend: Any) -> Array:
        info, shape = self.predictors.info, self.shape(self.shown)
        CELLS.check(prod(shape) * len(info.column_names), "The table of means")
        out = np.zeros((*shape, len(info.column_names)))
        for term, at in info.term_slices.items():
            read = list(dict.fromkeys(n for f in term.factors for n in f.columns))
            if trend is not None and trend not in read:
                continue
            hidden = [name for name in read if name not in self.shown]
            names = [name for name in self.shown if name in read] + hidden
            width = at.stop - at.start
            CELLS.check(prod(self.shape(names)) * width, f"The grid of {term.name()}")
            with np.errstate(invalid="ignore"):
                own = (
                    self._columns(term, names)
                    if trend is None
                    else self._derivative(term, names, trend)
                )
            sides = [len(self.axes[n]) if n in read else 1 for n in self.shown]
            own = own.reshape(*sides, -1, width)
            weights, lacking = self._weights(hidden), ~np.isfinite(own)
            mean = (weights[..., None, :] @ np.where(lacking, 0.0, own))[..., 0, :]
            touched = ((weights != 0) & lacking.any(axis=-1)).any(axis=-1)
            out[..., at] = np.where(touched[..., None], np.nan, mean)
        out = out.reshape(prod(shape), -1)
        out[np.isnan(out).any(axis=1)] = np.nan
        return out

    def _spread(self, names: list[Any]) -> dict[Any, pd.Series]:
        """Return every combination of these predictors' values."""
        shape = self.shape(names)
        places = np.indices(shape).reshape(len(names), prod(shape))
        return {
            n: self.axes[n].values.iloc[at] for n, at in zip(names, places, strict=True)
        }

    def _columns(self, term: patsy.Term, names: list[Any]) -> Array:
        count, table = prod(self.shape(names)), table_of(self._spread(names))
        coded, unseen = dict[str, Array | Category](), np.zeros(count, bool)
        for factor in term.factors:
            coded[factor.code] = values = self.predictors.rules[factor](table)
            if self.predictors.is_categorical(factor):
                coded[factor.code], unseen = (
                    Category(values, None),
                    unseen | (values < 0),
                )
        out = matrix(self.predictors.info.subset([term]), coded, count)
        out[unseen] = np.nan
        return out

    def _derivative(self, term: patsy.Term, names: list[Any], name: Any) -> Array:
        """Difference to one side, since a spline ends where the data end."""
        data = self.predictors.table[name].to_numpy(float)
        x = self.axes[name].values.to_numpy(float)
        size = np.full(len(x), np.ptp(data) or 1.0)
        if data.min() > 0:  # a log bends on the scale of x itself
            size = np.minimum(size, np.maximum(x, data.min()))
        step = 2.0 ** np.round(np.log2(1e-5 * size))  # so that x + step is exact
        step[x + 2 * step > data.max()] *= -1

        def moved(to: Array) -> Grid:
            return replace(self, axes=self.axes | {name: Axis(pd.Series(to))})

        at, near, far = (moved(x + k * step)._columns(term, names) for k in range(3))
        by_row = moved(step)._spread(names)[name].to_numpy()[:, None]
        return (4 * (near - at) - (far - at)) / (2 * by_row)

    def _counts(self, names: list[Any]) -> Array:
        """Count the rows in each combination; a covariate's values count alike."""
        rows, axes = self.predictors.rows, self.axes
        inside, cell = np.ones(len(rows.y), bool), np.zeros(len(rows.y), int)
        for axis in axes.values():
            inside &= True if axis.code is None else axis.code >= 0
        sides = [1 if axes[n].code is None else len(axes[n]) for n in names]
        for name, side in zip(names, sides, strict=True):
            cell = cell * side + (0 if axes[name].code is None else axes[name].code)
        counts = np.bincount(cell[inside], minlength=prod(sides)).reshape(sides)
        return np.broadcast_to(counts, self.shape(names))

    def _weights(self, hidden: list[Any]) -> Array:
        """Return weights over the hidden predictors, for all means or for each."""
        out: Array = np.ones(prod(self.shape(hidden)))
        if self.weights == "proportional":
            out = self._counts(hidden).ravel()
        elif self.weights == "outer":
            out = np.ones(1)
            for name in hidden:
                out = np.kron(out, self._counts([name]))
        elif self.weights == "cells":
            names = self.shown + hidden
            CELLS.check(prod(self.shape(names)), "The table of weights")
            out = self._counts(names).reshape(*self.shape(self.shown), -1)
        with np.errstate(invalid="ignore"):
            return out / out.sum(axis=-1, keepdims=True)
