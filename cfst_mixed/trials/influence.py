"""Each subject's influence on a comparison of two arms, from a fit that is blind.

The influence is the subject's score for the arm's columns, as if they were treated,
times the inverse of those columns' information, times the comparison's weights. Its
sum over the treated is one Newton step from the blinded fit to the estimate. No
assignment changes it, so none needs a refit (Rosenbaum, 2002).
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ..core import fitter
from ..core.conditional.whole_model import conditional_of
from ..core.data.rows import Rows
from ..core.estimation.information import STEP
from ..core.likelihood.base import likelihood_of
from ..core.likelihood.outer.laplace import given_outer
from ..core.likelihood.packed import PackedData
from ..core.numerics.families import FAMILIES
from ..core.numerics.linalg import Array
from ..core.parts.fixed_effects import Mean
from ..core.parts.layout import Layout
from ..core.parts.parameters import Parameters
from ..inference.refitting import converged_fit, refit
from ..inputs import specification
from ..inputs.assembly.design import Design
from .assignments import TIE, Assignments, extremity

# The keywords of the model behind each family of the test.
TEST_FAMILIES: dict[str, dict[str, str]] = {name: {"family": name} for name in FAMILIES}
TEST_FAMILIES["stray-rows"] = {"family": "skew-t", "error_tails": "rows"}
# The search for an interval's end steps outwards to these numbers of standard errors,
# and then finds the end to within _PRECISION of one.
_STEPS, _PRECISION = (1.5, 2.25, 3, 4, 5, 6.5, 8, 10, 13, 17, 22, 30), 0.005
_CENTRED = 0.05  # the estimate is moved until its z is this near to 0


def layout_in(design: Design, family: str, structure: Any) -> Layout:
    """Return the parts of a blinded design's model in one of the test's families."""
    with warnings.catch_warnings():  # the fit has warned of these data already
        warnings.simplefilter("ignore")
        own: dict[str, Any] = TEST_FAMILIES[family]
        spec = specification.Specification.of(design, cov_struct=structure, **own)
        return specification.packed(design, spec).layout


@dataclass(frozen=True, eq=False)
class BlindedTrial:
    """Two arms' rows, with nothing in them that tells which subject is in which."""

    rows: Rows
    effect: Array  # (rows, k): the independent columns that treatment would add to X
    comparison: Array  # (k,): its weights on their coefficients
    cluster: Array  # the randomized unit of each group

    def fit(self, layout: Layout, start: Parameters | None = None) -> Parameters | None:
        """Return the blinded estimates, or None if the fit fails.

        With a start, the nearest maximum is tried before the default search.
        """
        packed, found = PackedData.of(self.rows, layout), None
        if start is not None and not likelihood_of(packed).solved:
            near = fitter.Options(starts="none", given=(start,), cov_type=None)
            found = converged_fit(packed, near)
        found = found or refit(packed, (), False)
        return None if found is None else found.params

    def influence(self, layout: Layout, params: Parameters) -> Array:
        """Return the influence of each cluster, at the blinded estimates."""
        # What is left of the response is a model whose only fixed effects are the
        # arm's, with coefficients of 0.
        rows, k = self.rows.shifted(self.rows.X @ params.beta[0]), len(self.comparison)
        packed = PackedData.of(replace(rows, X=self.effect), _with_columns(layout, k))
        inner = packed.to_inner(params.set(beta=np.zeros((1, k))))
        groups = packed
        with np.errstate(all="ignore"):
            if layout.outer:
                outer = conditional_of(packed, inner).outer
                groups = given_outer(packed, rows.outer_part(outer))
            likelihood = likelihood_of(groups).adapted(inner)
            scores = likelihood.unit_scores(inner)[0, :, :k]
            # Subjects are compared within their centres, unless those were randomized.
            if self.cluster.max() + 1 < len(self.cluster):
                likelihood = likelihood_of(packed).adapted(inner)
            steps = STEP * np.vstack([np.eye(k), -np.eye(k)])
            moved = inner.repeat(2 * k).set(beta=inner.beta + steps)
            ahead, behind = np.split(likelihood.evaluate(moved).score[:, :k], 2)
        information = (behind - ahead + (behind - ahead).T) / (4 * STEP)
        weights = packed.rescaling.scale * self.comparison @ packed.rescaling.to_x
        # Should a direction curve upward, its size still gives it a sensible weight.
        curvatures, axes = np.linalg.eigh(np.nan_to_num(information))
        sizes = np.maximum(
            np.abs(curvatures), 1e-12 * np.abs(curvatures).max() + 1e-300
        )
        return np.bincount(self.cluster, scores @ (axes / sizes) @ (weights @ axes))

    def blind_influence(self, layout: Layout) -> Array | None:
        """Fit the model and return `influence`, or None if either fails."""
        params = self.fit(layout)
        found = None if params is None else self.influence(layout, params)
        return found if found is not None and np.isfinite(found).all() else None

    def interval(
        self, layout: Layout, assignments: Assignments, alternative: str, alpha: float
    ) -> Array:
        """Return the estimate of a constant effect, and the ends of its interval.

        A value is tested by taking the fitted effect of the arm out of the response,
        moved along its covariance until the comparison has that value. Far from the
        estimate the blinded fit absorbs the shift, and z falls again. So the interval
        ends at the first rejection. What a failed fit leaves unknown is NaN.
        """
        rows, p = self.rows, self.rows.X.shape[1]
        effect = self.effect * assignments.treated[self.cluster[rows.group], None]
        wide = replace(rows, X=np.hstack([rows.X, effect]))
        whole = None
        if np.linalg.matrix_rank(wide.X / np.abs(wide.X).max(axis=0).clip(1e-300)) == (
            size := wide.X.shape[1]
        ):
            packed = PackedData.of(wide, _with_columns(layout, size))
            whole = refit(packed, (), False, "observed")
        if whole is None or not np.isfinite(cov := whole.cov[p:size, p:size]).all():
            return np.full(3, np.nan)
        fitted, start = whole.vector[p:size], whole.params
        start = start.set(beta=start.beta[:, :p])
        se = np.sqrt(self.comparison @ cov @ self.comparison)
        direction = cov @ self.comparison / se

        @cache
        def test(distance: float) -> tuple[float, float]:
            """Return z so many standard errors from the fit, and its critical value."""
            shift = effect @ (fitted + distance * direction)
            trial = replace(self, rows=rows.shifted(shift))
            if (params := trial.fit(layout, start)) is None:
                raise _Failed
            z, every = assignments.z(trial.influence(layout, params)[:, None])
            ranked = np.sort(extremity(every[:, 0], alternative))[::-1]
            # So many of the assignments may be rejected.
            allowed = int(alpha * len(ranked) + 1e-9)
            return float(z[0]), ranked[allowed]

        out = np.array([np.nan, -np.inf, np.inf])
        try:
            out[0] = centre = _centre(test)
            for side, unbounded in ((-1, "smaller"), (1, "larger")):
                if alternative != unbounded:
                    out[1 + (side > 0)] = _first_rejection(test, centre, side)
        except _Failed:
            out[1:] = np.nan
        return self.comparison @ fitted + se * out


class _Failed(Exception):
    """A blinded fit has failed."""


def _with_columns(layout: Layout, count: int) -> Layout:
    return layout.swapped(Mean(("",) * count))


def _centre(test: Callable[[float], tuple[float, float]]) -> float:
    """Return where z is 0. That is at the fit, unless strata have unequal shares."""
    distance = 0.0
    for _ in range(10):
        if abs(z := test(distance)[0]) < _CENTRED:
            break
        distance += z
    return distance


def _first_rejection(
    test: Callable[[float], tuple[float, float]], centre: float, side: int
) -> float:
    """Return the end of the interval on one side, in standard errors from the fit."""

    def excess(distance: float) -> float:
        z, critical = test(centre + side * distance)
        return -side * z - critical - TIE

    inside = 0.0
    if excess(inside) > 0:  # which only an alpha of about 1/2 or more can cause
        return centre
    for outside in _STEPS:
        if excess(outside) > 0:
            return centre + side * brentq(excess, inside, outside, xtol=_PRECISION)
        inside = outside
    return side * np.inf
