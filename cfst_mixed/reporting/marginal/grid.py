"""The reference grid, and the rows of the design that average over it.

A term reads few columns, so each is averaged over its own small grid. The whole
grid, which grows with the product of all the factors' levels, is never built for means.
"""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ...core.numerics.linalg import Array
from ...inputs import options
from ...inputs.columns import few
from ...inputs.formulas.values import places
from ..predictors import Axis, Predictors, table_of
from .averaging import CELLS, WEIGHTS, Averaging


@dataclass(frozen=True, eq=False)
class Grid:
    """The values of every predictor, and which of them name the means."""

    predictors: Predictors
    axes: dict[Any, Axis]
    shown: list[Any]  # the first varies slowest
    split: int  # how many of those are ``by``; the rest are ``factors``
    weights: str
    named: tuple[Any, ...]  # the predictors whose values the caller gave

    @classmethod
    def of(
        cls, predictors: Predictors, factors: Any, by: Any, at: Any, weights: Any
    ) -> Grid:
        """Check the caller's arguments, and take values from ``at`` or the data."""
        factors, by = (
            predictors.all_known(factors, "factors"),
            predictors.all_known(by, "by"),
        )
        if len({*factors, *by}) < len(shown := by + factors):
            raise ValueError(f"factors and by name a column twice: {few(shown)}.")
        at = {} if at is None else at
        if not isinstance(at, Mapping):
            raise ValueError("at must be a dict, as in at={'week': [4, 8]}.")
        named = tuple(predictors.all_known(list(at), "at"))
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
        weights = options.choice(weights, WEIGHTS, "weights")
        return cls(predictors, axes, shown, len(by), weights, named)

    def with_value(self, name: Any, value: float) -> Grid:
        """Return the grid with one predictor held at a value."""
        return replace(self, axes=self.axes | {name: Axis(pd.Series([value]))})

    def without(self, names: Container[Any]) -> Grid:
        """Return the grid without some predictors that it does not show."""
        return replace(
            self, axes={n: a for n, a in self.axes.items() if n not in names}
        )

    def shape(self, names: list[Any]) -> tuple[int, ...]:
        """Return the number of values of each of these predictors."""
        return tuple(len(self.axes[name]) for name in names)

    @cached_property
    def averaging(self) -> Averaging:
        """The weights of the levels that the table does not show."""
        return Averaging(self.predictors, self.axes, self.shown, self.weights)

    def means(self) -> Array:
        """Return a row of the design for each mean, with any aliased columns too.

        A row is NaN where the formula has no value.
        """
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
            weights, lacking = self.averaging.over(hidden), ~np.isfinite(own)
            mean = (weights[..., None, :] @ np.where(lacking, 0.0, own))[..., 0, :]
            touched = ((weights != 0) & lacking.any(axis=-1)).any(axis=-1)
            out[..., at] = np.where(touched[..., None], np.nan, mean)
        out = out.reshape(prod(shape), -1)
        out[np.isnan(out).any(axis=1)] = np.nan
        return out

    def spread(self, names: list[Any]) -> dict[Any, pd.Series]:
        """Return every combination of these predictors' values."""
        shape = self.shape(names)
        places = np.indices(shape).reshape(len(names), prod(shape))
        return {
            n: self.axes[n].values.iloc[at] for n, at in zip(names, places, strict=True)
        }

    def _columns(self, term: patsy.Term, names: list[Any]) -> Array:
        count, table = prod(self.shape(names)), table_of(self.spread(names))
        return self.predictors.coded(self.predictors.info.subset([term]), table, count)

    def _derivative(self, term: patsy.Term, names: list[Any], name: Any) -> Array:
        """Take differences to one side, since a spline ends where the data end."""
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
        by_row = moved(step).spread(names)[name].to_numpy()[:, None]
        return (4 * (near - at) - (far - at)) / (2 * by_row)

    def levels(self) -> tuple[list[pd.Index], list[pd.Index]]:
        """Return the labels of the values of ``by``, and those of ``factors``."""
        found = [self.predictors.labels(n, self.axes[n].values) for n in self.shown]
        return found[: self.split], found[self.split :]

    def notes(self) -> list[str]:
        """Say what became of the predictors that the table does not show."""
        averaged, held, notes = [], [], []
        for name, axis in self.axes.items():
            value = self.predictors.labels(name, axis.values)[0]
            if name in self.shown:
                if axis.code is None and name not in self.named:
                    notes.append(
                        f"{name} is a covariate, at its mean. at= gives others."
                    )
            elif len(axis) > 1:
                averaged.append(name)
            else:
                rounded = f"{value:.5g}" if isinstance(value, float) else value
                held.append(f"{name} = {rounded}")
        if averaged:
            notes.append(
                f"Averaged over {', '.join(averaged)} ({self.weights} weights)."
            )
        notes += [
            f"{name} is nested in {' and '.join(parents)}, so only the combinations "
            "that occur are averaged."
            for name, parents in self.averaging.nests.items()
            if {name, *parents} & {*averaged}
        ]
        return notes + [f"At {', '.join(held)}."] * bool(held)

    def counts(self) -> tuple[Array, str]:
        """Count the groups and the rows behind each mean, and say which were counted.

        A covariate picks rows only if it is used as a factor would be: at values that
        all occur, and either shown in the table or changing within groups, like time.
        """
        group, codes = self.predictors.rows.group, {}
        for name, axis in self.axes.items():
            code = axis.code
            if code is None and name in self.named:
                values = self.predictors.table[name]
                code = places(values, axis.values)
                timed = (values.groupby(group).nunique() > 1).any()
                occur = len(np.unique(code[code >= 0])) == len(axis)
                code = code if occur and (timed or name in self.shown) else None
            if code is not None and (name in self.shown or (code < 0).any()):
                codes[name] = code
        inside = np.all([group >= 0, *(code >= 0 for code in codes.values())], axis=0)
        sides = [len(self.axes[n]) if n in codes else 1 for n in self.shown]
        place = np.zeros(len(group), np.int64)
        for name, side in zip(self.shown, sides, strict=True):
            place = place * side + codes.get(name, 0)
        size = prod(sides)
        of_groups = np.unique((group * size + place)[inside]) % size
        counts = [np.bincount(a, minlength=size) for a in (of_groups, place[inside])]
        shape = self.shape(self.shown)
        spread = [np.broadcast_to(a.reshape(sides), shape).ravel() for a in counts]
        which = f"with these values of {', '.join(codes)}" if codes else "of the fit"
        return np.array(
            spread
        ), f"n_groups and n_rows count the groups and rows {which}."
