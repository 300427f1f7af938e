"""The weights with which a marginal estimate averages over the other factors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from math import prod
from typing import Any

import numpy as np

from ...core.numerics.linalg import Array
from ...inputs.sizes import Limit
from ..predictors import Axis, Predictors

WEIGHTS = ("equal", "proportional", "outer", "cells")
CELLS = Limit(
    50_000_000,
    "numbers (rows times fixed effects)",
    "Ask for fewer levels or values with at=.",
)


@dataclass(frozen=True, eq=False)
class Averaging:
    """One of `WEIGHTS`, on a reference grid whose table shows some predictors."""

    predictors: Predictors
    axes: dict[Any, Axis]
    shown: list[Any]
    kind: str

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
        if self.kind == "cells" or not pairs:
            return found
        codes = {name: np.asarray(predictors.axis(name).code) for name in factors}
        terms = {
            name: {
                t for t in predictors.info.terms for f in t.factors if name in f.columns
            }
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

    def over(self, hidden: list[Any]) -> Array:
        """Return weights over the combinations of some predictors that are not shown.

        The last axis counts the combinations. The others, one for each predictor that
        is shown, have length 1 where the weights are the same for all its values.
        """
        linked = {n for child, own in self.nests.items() for n in (child, *own)}
        given = [n for n in self.shown if self.kind == "cells" or n in linked]
        more = [n for n in self.axes if n in linked and n not in (*given, *hidden)]
        names = given + hidden + more
        shape = [len(self.axes[name]) for name in names]
        CELLS.check(prod(shape), "The table of weights")
        if self.kind in ("cells", "proportional"):
            out = self._counts(names, names, self.axes)
        else:
            out = np.ones([1] * len(names))
            for name in (n for n in names if n in self.nests or n not in given):
                out = out * self._shares(name, names)
        sides = [len(self.axes[n]) if n in given else 1 for n in self.shown]
        count = prod(len(self.axes[name]) for name in hidden)
        out = np.broadcast_to(out, shape).reshape(*sides, count, -1).sum(axis=-1)
        with np.errstate(invalid="ignore"):
            return out / out.sum(axis=-1, keepdims=True)

    def _shares(self, name: Any, names: list[Any]) -> Array:
        """Return the weights of one predictor's values, given those it is nested in."""
        own = [name, *self.nests.get(name, ())]
        if self.kind == "outer":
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
