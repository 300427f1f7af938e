"""The reference grid, and the weights with which an estimate averages over it.

A term reads few columns, so each is averaged over its own small grid. The whole
grid, which grows with the product of all the factors' levels, is never built for means.
"""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..core.numerics.linalg import Array
from ..inputs import options
from ..inputs.formulas.matching import places
from ..inputs.reading.sizes import Limit
from ..inputs.reading.text import few
from .predictors import Axis, Predictors, table_of

WEIGHTS = ("equal", "proportional", "outer", "cells", "subjects")
CELLS = Limit(
    50_000_000,
    "numbers (rows times fixed effects)",
    "Ask for fewer levels or values with at=.",
)


def distinct_rows(columns: Any) -> tuple[Array, Array]:
    """Return the first row of each combination of values, and each row's number."""
    frame = pd.DataFrame(columns).reset_index(drop=True)
    code = frame.groupby(list(frame), observed=True, sort=False).ngroup().to_numpy()
    return np.unique(code, return_index=True)[1], code


@dataclass(frozen=True, eq=False)
class Grid:
    """The values of every predictor, which of them name the means, and their weights.

    With "subjects" the axes hold only what the caller has set, which counts equally.
    """

    predictors: Predictors
    axes: dict[Any, Axis]
    shown: list[Any]  # the first varies slowest
    split: int  # how many of those are ``by``; the rest are ``factors``
    weights: str
    named: tuple[Any, ...]  # the predictors whose values the caller gave
    own: tuple[Any, ...] = ()  # those that keep each subject's values, and have no axis

    @classmethod
    def of(
        cls, predictors: Predictors, factors: Any, by: Any, at: Any, weights: Any
    ) -> Grid:
        """Check the caller's arguments, and take values from ``at`` or the data."""
        factors = predictors.all_known(factors, "factors")
        by = predictors.all_known(by, "by")
        if len({*factors, *by}) < len(shown := by + factors):
            raise ValueError(f"factors and by name a column twice: {few(shown)}.")
        at = {} if at is None else at
        if not isinstance(at, Mapping):
            raise ValueError("at must be a dict, as in at={'week': [4, 8]}.")
        named = tuple(predictors.all_known(list(at), "at"))
        weights, own = options.choice(weights, WEIGHTS, "weights"), ()
        if weights == "subjects":
            own = tuple(n for n in predictors.readers if n not in (*shown, *named))
        axes = {
            n: predictors.axis_at(n, at[n]) if n in at else predictors.axis(n)
            for n in predictors.readers
            if n not in own
        }
        for name in shown:
            if axes[name].binned:
                raise ValueError(
                    f"The formula cuts {name} into ranges. Give a value in each, as in "
                    f"at={{{name!r}: {sorted(axes[name].values.tolist())}}}."
                )
        return cls(predictors, axes, shown, len(by), weights, named, own)

    def with_value(self, name: Any, value: float) -> Grid:
        """Return the grid with one predictor held at a value."""
        held = {name: Axis(pd.Series([value]))}
        return replace(self.without([name]), axes=self.axes | held)

    def without(self, names: Container[Any]) -> Grid:
        """Return the grid without some predictors that it does not show."""
        axes = {n: a for n, a in self.axes.items() if n not in names}
        own = tuple(n for n in self.own if n not in names)
        return replace(self, axes=axes, own=own)

    def shape(self, names: list[Any]) -> tuple[int, ...]:
        """Return the number of values of each of these predictors."""
        return tuple(len(self.axes[name]) for name in names)

    def _sides(self, varying: Container[Any]) -> list[int]:
        """Return the table's shape, with 1 for each predictor that does not vary."""
        return [len(self.axes[n]) if n in varying else 1 for n in self.shown]

    @cached_property
    def nests(self) -> dict[Any, list[Any]]:
        """The factors that are nested in others, each with those others.

        As in emmeans, a factor is nested if each of its levels occurs with one level of
        the other, or if the formula has it only in interactions with the other. Within
        the fixed effects this matters only if it has made some columns aliased.
        """
        predictors, found = self.predictors, dict[Any, list[Any]]()
        factors = [n for n, axis in self.axes.items() if axis.code is not None]
        aliased, fixed = predictors.design.aliasing is not None, set(predictors.fixed)
        pairs = [own for own in permutations(factors, 2) if aliased or {*own} - fixed]
        if self.weights == "cells" or not pairs:
            return found
        codes = {name: np.asarray(predictors.axis(name).code) for name in factors}
        terms = {
            name: {term for term in predictors.info.terms if name in _read_by(term)}
            for name in factors
        }
        for parent, child in pairs:
            levels = codes[child].max() + 1
            occur = len(np.unique(codes[parent] * levels + codes[child]))
            crossed = occur == (codes[parent].max() + 1) * levels
            if crossed or child in found.get(parent, ()):
                continue
            by_formula = child in fixed and terms[child] < terms[parent]
            # Levels that recur under several parents must not be averaged over a
            # different set of parents each, or their contrasts would be confounded.
            confounded = child in self.shown and parent not in self.shown
            if occur == levels or (by_formula and not confounded):
                found.setdefault(child, []).append(parent)
        return found

    def _weights_over(self, hidden: list[Any]) -> Array:
        """Return weights over the combinations of some predictors that are not shown.

        The last axis counts the combinations. The others, one for each predictor that
        is shown, have length 1 where the weights are the same for all its values.
        """
        linked = {n for child, own in self.nests.items() for n in (child, *own)}
        given = [n for n in self.shown if self.weights == "cells" or n in linked]
        more = [n for n in self.axes if n in linked and n not in (*given, *hidden)]
        names = given + hidden + more
        shape = self.shape(names)
        CELLS.check(prod(shape), "The table of weights")
        if self.weights in ("cells", "proportional"):
            out = self._counts(names, names, self.axes)
        else:
            out = np.ones([1] * len(names))
            for name in (n for n in names if n in self.nests or n not in given):
                out = out * self._shares(name, names)
        sides, count = self._sides(given), prod(self.shape(hidden))
        out = np.broadcast_to(out, shape).reshape(*sides, count, -1).sum(axis=-1)
        with np.errstate(invalid="ignore"):
            return out / out.sum(axis=-1, keepdims=True)

    def _shares(self, name: Any, names: list[Any]) -> Array:
        """Return the weights of one predictor's values, given those it is nested in."""
        own = [name, *self.nests.get(name, ())]
        if self.weights == "outer":
            out = self._counts(own, names, self.axes)
        elif len(own) > 1:
            out = self._counts(own, names, own) > 0
        else:
            return np.ones(1)
        return out / np.maximum(out.sum(axis=names.index(name), keepdims=True), 1)

    def _counts(self, counted: list[Any], names: list[Any], limiting: Any) -> Array:
        """Count the rows in each combination, in an array with an axis for each name.

        A covariate's values count alike. Rows are left out if ``at`` excludes their
        level of one of the factors in ``limiting``.
        """
        count = len(self.predictors.rows.y)
        inside, place, sides = np.ones(count, bool), np.zeros(count, np.int64), []
        for code in (self.axes[name].code for name in limiting):
            inside &= True if code is None else code >= 0
        for name in names:
            code = self.axes[name].code if name in counted else None
            sides.append(1 if code is None else len(self.axes[name]))
            place = place * sides[-1] + (0 if code is None else code)
        return np.bincount(place[inside], minlength=prod(sides)).reshape(sides)

    def means(self) -> Array:
        """Return a row of the design for each mean, with any aliased columns too.

        A row is NaN where the formula has no value.
        """
        return self._rows(None)

    def slopes(self, name: Any) -> Array:
        """Return the derivative of `means` in a covariate."""
        readers, values = self.predictors.readers[name], self.predictors.table[name]
        by_level = any(map(self.predictors.is_categorical, readers))
        if values.dtype.kind not in "iuf" or by_level:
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
            read = _read_by(term)
            # A factor with one level has no columns.
            if at.stop == at.start or (trend is not None and trend not in read):
                continue
            width, coding = at.stop - at.start, info.subset([term])
            values, weights = self.points(read, width, CELLS, term.name())
            with np.errstate(invalid="ignore"):
                if trend is None:
                    own = self._columns(coding, values)
                else:
                    own = self._derivative(coding, values, trend)
            own = own.reshape(*self._sides(read), -1, width)
            lacking = ~np.isfinite(own)
            mean = (weights[..., None, :] @ np.where(lacking, 0.0, own))[..., 0, :]
            touched = ((weights != 0) & lacking.any(axis=-1)).any(axis=-1)
            out[..., at] = np.where(touched[..., None], np.nan, mean)
        out = out.reshape(prod(shape), -1)
        out[np.isnan(out).any(axis=1)] = np.nan
        return out

    def points(
        self, read: list[Any], width: int, limit: Limit, what: str
    ) -> tuple[dict[Any, pd.Series], Array]:
        """Return the combinations of some predictors' values, and their weights.

        The predictors that are shown vary slowest, and the subjects' own fastest. The
        weights are laid out as those of `_weights_over`. Each combination counts
        ``width`` times against the limit.
        """
        hidden = [n for n in read if n in self.axes and n not in self.shown]
        names = [n for n in self.shown if n in read] + hidden
        rows, shares = self._subjects(own := [n for n in read if n in self.own])
        shape = (*self.shape(names), len(rows))
        limit.check(prod(shape) * width, f"The grid of {what}")
        *places, row = np.indices(shape).reshape(len(shape), -1)
        values = {n: self.predictors.table[n].iloc[rows[row]] for n in own}
        for name, place in zip(names, places, strict=True):
            values[name] = self.axes[name].values.iloc[place]
        return values, np.kron(self._weights_over(hidden), shares)

    def _subjects(self, names: list[Any]) -> tuple[Array, Array]:
        """Return a row for each combination of these columns, and its share.

        Every subject counts once, and their rows share that equally.
        """
        if not names:
            return np.zeros(1, int), np.ones(1)
        rows, table = self.predictors.rows, self.predictors.table
        first, code = distinct_rows({name: table[name] for name in names})
        return first, np.bincount(code, 1 / rows.sizes[rows.group]) / len(rows.sizes)

    def _columns(self, coding: patsy.DesignInfo, values: dict[Any, pd.Series]) -> Array:
        table = table_of(values)
        return self.predictors.coded(coding, table, len(table) if values else 1)

    def _derivative(
        self, coding: patsy.DesignInfo, values: dict[Any, pd.Series], name: Any
    ) -> Array:
        """Take differences to one side, since a spline ends where the data end."""
        data = self.predictors.table[name].to_numpy(float)
        x = values[name].to_numpy(float)
        size = np.full(len(x), np.ptp(data) or 1.0)
        if data.min() > 0:  # a log bends on the scale of x itself
            size = np.minimum(size, np.maximum(x, data.min()))
        step = 2.0 ** np.round(np.log2(1e-5 * size))  # so that x + step is exact
        step[x + 2 * step > data.max()] *= -1
        at, near, far = (
            self._columns(coding, values | {name: pd.Series(x + k * step)})
            for k in range(3)
        )
        return (4 * (near - at) - (far - at)) / (2 * step[:, None])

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
            kind = "equal" if self.weights == "subjects" else self.weights
            notes.append(f"Averaged over {', '.join(averaged)} ({kind} weights).")
        if self.own:
            count = len(self.predictors.rows.sizes)
            notes.append(
                f"Averaged over all {count} groups (subjects), each with its own "
                f"{', '.join(self.own)}. The errors take those values as fixed."
            )
        if changing := ", ".join(filter(self._changes, self.own)):
            notes.append(
                f"The values of {changing} change within a group, so the average "
                "depends on which rows were observed. Set a time or a visit with by= "
                "or at=."
            )
        notes += [
            f"{name} is nested in {' and '.join(parents)}, so only the combinations "
            "that occur are averaged."
            for name, parents in self.nests.items()
            if {name, *parents} & {*averaged}
        ]
        return notes + [f"At {', '.join(held)}."] * bool(held)

    def _changes(self, name: Any) -> bool:
        """Whether a column varies within some group, as time does."""
        values, group = self.predictors.table[name], self.predictors.rows.group
        return bool((values.groupby(group).nunique() > 1).any())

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
                occur = len(np.unique(code[code >= 0])) == len(axis)
                if not (occur and (name in self.shown or self._changes(name))):
                    continue
            if code is not None and (name in self.shown or (code < 0).any()):
                codes[name] = code
        inside = np.all([group >= 0, *(code >= 0 for code in codes.values())], axis=0)
        sides, place = self._sides(codes), np.zeros(len(group), np.int64)
        for name, side in zip(self.shown, sides, strict=True):
            place = place * side + codes.get(name, 0)
        size = prod(sides)
        of_groups = np.unique((group * size + place)[inside]) % size
        counts = [np.bincount(a, minlength=size) for a in (of_groups, place[inside])]
        shape = self.shape(self.shown)
        spread = [np.broadcast_to(a.reshape(sides), shape).ravel() for a in counts]
        which = f"with these values of {', '.join(codes)}" if codes else "of the fit"
        note = f"n_groups and n_rows count the groups and rows {which}."
        return np.array(spread), note


def _read_by(term: patsy.Term) -> list[Any]:
    """Return the columns that a term reads."""
    return list(dict.fromkeys(n for factor in term.factors for n in factor.columns))
