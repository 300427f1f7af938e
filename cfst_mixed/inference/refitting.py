"""Fitting a model again to many data sets that resemble the one it was fitted to.

The bootstrap, the jackknife and the simulation of power all come through here. A
refit starts at the estimates, with their curvature as its first Hessian, and data
sets that share a design are optimised together in one batch. That finds the nearest
maximum. Where another maximum could be higher, the data set gets the default search.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import qr

from ..base.fitted_model import FittedModel
from ..core import fitter
from ..core.data.rows import Outer, Rows
from ..core.fitting.boundary import snap
from ..core.fitting.finish import LocalQuadratic, quadratic_at
from ..core.fitting.reparameterisation import Reparameterisation
from ..core.fitting.unbounded import exact_groups
from ..core.likelihood.choice import likelihood_of
from ..core.likelihood.packed import PackedData
from ..core.numerics.climb import Climbers, climb
from ..core.numerics.linalg import Array, flip, triangle
from ..core.parts.parameters import Parameters
from ..inputs.checks import first_dependent

BATCH = 20  # data sets that are optimised together; more are no faster

# The nearest maximum stands for the highest only if all three of these limits are
# met. benchmarks/refits.py compares the two on designs on both sides of them.
_LEAST_GROUPS = 100  # below this the default search itself tries more starts
_CLEAR_SKEWNESS = 20.0  # the log-likelihood that Δ adds; noise alone can add 10
_LEAST_CURVATURE = 8.0  # in coordinates of order 1; a flatter maximum has neighbours

_ROUGH_GAIN, _FINAL_GAIN = 1e-2, 1e-8  # what a Newton step may still expect to add
# Leaving a unit out gains about 0.05, so this locates the change to a few thousandths.
_JACKKNIFE_GAIN = 1e-6
_STALLED_GAIN = 1e-3  # a leave-one-out refit that stops short of this has failed
_MOST_STEPS = 100
_LONGEST_FIRST_STEP = 0.5
_DIFFERENCE = 1e-3  # the step that measures the curvature from rough gradients

# Takes points, the data set of each, and whether rough values will do.
Evaluate = Callable[[Array, Array, bool], tuple[Array, Array]]


def refit(
    packed: PackedData,
    starts: tuple[Parameters, ...],
    integer: bool,
    cov_type: str | None = None,
) -> fitter.Fit | None:
    """Run the default search with these starts too; None if it fails."""
    options = fitter.Options(given=starts, integer=integer, cov_type=cov_type)
    return _converged(packed, options)


def _converged(packed: PackedData, options: fitter.Options) -> fitter.Fit | None:
    try:
        found = fitter.fit(packed, options)
    except np.linalg.LinAlgError:
        return None
    return found if found.converged else None


def estimable(sample: PackedData, original: PackedData) -> bool:
    """Whether a sample of groups still has every column, level and component."""
    rows, parts = sample.rows, original.layout.errors.components
    if parts is not None and not np.bincount(parts.owner, rows.V.any(axis=0)).all():
        return False
    for name in ("level", "stratum"):
        codes = getattr(original.rows, name)
        if codes is not None and not np.isin(codes, getattr(rows, name)).all():
            return False
    return all(first_dependent(triangle(a)) is None for a in (rows.X, rows.Z))


def renumbered(rows: Rows) -> Rows:
    """Return some of a fit's rows, with their groups and levels numbered from 0."""
    group, *levels = (
        np.unique(code, return_inverse=True)[1]
        for code in (rows.group, *(factor.code for factor in rows.outer))
    )
    outer = tuple(Outer(f.Z, code) for f, code in zip(rows.outer, levels, strict=True))
    return replace(rows, group=group, outer=outer)


@dataclass(frozen=True, eq=False)
class Refitter:
    """A fit from which others start. All parameters are in the caller's units."""

    packed: PackedData
    params: Parameters
    integer: bool  # whether ν is a whole number
    # From this many groups on, the nearest maximum may stand for the highest.
    enough_groups: float = np.inf

    @classmethod
    def from_fit(cls, fitted: FittedModel) -> Refitter:
        """Start from a fit, and give every new sample the default search."""
        return cls(fitted.packed, fitted.fit.params, fitted.spec.nu == "integer")

    def with_shortcut(self, fit: fitter.Fit) -> Refitter:
        """Judge from the fit how large a sample must be to need no search."""
        packed, likelihood = self.packed, likelihood_of(self.packed)
        if self.integer or not fit.converged or len(fit.rivals):
            return self
        if likelihood.solved or not likelihood.smooth_when_rough:
            return self
        enough: float = _LEAST_GROUPS
        if packed.layout.r:
            symmetric = refit(packed.symmetric(), (), False)
            if symmetric is None or (gain := fit.llf - symmetric.llf) <= 0:
                return self
            enough = max(enough, packed.n_groups * _CLEAR_SKEWNESS / gain)
        return replace(self, enough_groups=enough)

    @cached_property
    def _quadratic(self) -> LocalQuadratic:
        """The curvature at the estimates. A whole ν is held at its value."""
        packed = self.packed
        if self.integer:
            packed = packed.with_nu(float(self.params.nu[0]))
        with np.errstate(all="ignore"):
            return quadratic_at(packed, packed.to_inner(self.params))

    def searches(self, n_groups: int) -> bool:
        """Whether every sample of this many groups gets the default search."""
        return n_groups < self.enough_groups

    def fit(self, sample: PackedData, cov_type: str) -> fitter.Fit | None:
        """Fit any rows in the same units, with standard errors; None on failure."""
        if not self.searches(sample.n_groups):
            (near,) = self._nearest(self._one_by_one([sample]), [sample])
            if near is not None:
                options = fitter.Options(given=(near,), maxiter=0, cov_type=cov_type)
                if (found := _converged(sample, options)) is not None:
                    return found
        return refit(sample, (self.params,), self.integer, cov_type)

    def to_responses(self, responses: Sequence[Array]) -> list[Parameters | None]:
        """Return the estimates for other responses; None where a fit fails."""
        samples = [self.packed.with_response(y) for y in responses]
        return self._highest(lambda: self._one_by_one(samples), samples)

    def to_resamples(self, draws: Sequence[Array]) -> list[Parameters | None]:
        """Return the estimates for lists of independent units, which may repeat."""
        samples = [self._of_units(chosen) for chosen in draws]
        kept = [j for j, own in enumerate(samples) if estimable(own, self.packed)]
        samples = [samples[j] for j in kept]
        if self.packed.reml:
            together = partial(self._one_by_one, samples)
        else:
            together = partial(self._reweighted, [draws[j] for j in kept])
        found = self._highest(together, samples)
        return list(map(dict(zip(kept, found, strict=True)).get, range(len(draws))))

    def without(self, units: Sequence[int]) -> list[Parameters | None]:
        """Return the estimates without each of these units; None where a fit fails.

        They follow the fit's own maximum, as a jackknife needs, from a first Newton
        step that the unit's score gives.
        """
        draws = [np.delete(np.arange(len(self._first_steps)), u) for u in units]
        reparam = self._quadratic.reparam
        if self.packed.reml:  # its term is no sum over the units
            evaluate = self._one_by_one([self._restricted_without(u) for u in units])
        else:
            evaluate = self._reweighted(draws)
        with np.errstate(all="ignore"):
            state = self._begin(evaluate, self._first_steps[list(units)], 1.0, False)
            gain = _ascend(evaluate, state, _JACKKNIFE_GAIN, False)
            found = self.packed.to_user(reparam.parameters(state.x + state.direction))
        return [
            found[j] if gain[j] < _STALLED_GAIN else self._searched(self._of_units(own))
            for j, own in enumerate(draws)
        ]

    @cached_property
    def _first_steps(self) -> Array:
        """The Newton step from the estimates when each unit is left out."""
        reparam, x = self._quadratic.reparam, self._quadratic.x[None]
        with np.errstate(all="ignore"):
            params = reparam.parameters(x)
            scores = reparam.pull(x, params, reparam.likelihood.unit_scores(params))[0]
        steps = -np.nan_to_num(scores) @ self._inverse
        longest = np.abs(steps).max(axis=1, keepdims=True)
        return steps / np.maximum(longest / _LONGEST_FIRST_STEP, 1)

    @cached_property
    def _inverse(self) -> Array:
        """The inverse curvature at the estimates, bounded where that is nearly flat."""
        axes, curvatures = self._quadratic.axes, self._quadratic.curvatures
        return axes / np.maximum(np.abs(curvatures), 1.0) @ axes.T

    @cached_property
    def _unit_of_group(self) -> Array:
        return likelihood_of(self.packed).unit_of_group

    def _of_units(self, chosen: Array) -> PackedData:
        rows = self.packed.rows.take_units(self._unit_of_group, chosen)
        return self.packed.with_rows(rows)

    def _restricted_without(self, unit: int) -> PackedData:
        """Return the rows whose REML likelihood is that of all the other units.

        A unit that alone informs some fixed effects, such as the only subject of a
        site, keeps one row for each. Those are fitted exactly and add nothing.
        """
        rows = self.packed.rows
        X, own = (
            rows.X @ self.packed.units.to_x,
            self._unit_of_group[rows.group] == unit,
        )
        # The columns are orthonormal, so the squared singular values are leverages.
        axes, sizes, _ = np.linalg.svd(X[own] / np.sqrt(len(X)), full_matrices=False)
        kept = ~own
        if (alone := axes[:, sizes**2 > 1 - 1e-8]).size:
            pivots = qr(alone.T, mode="r", pivoting=True)[1][: alone.shape[1]]
            kept[np.flatnonzero(own)[pivots]] = True
        return self.packed.with_rows(renumbered(rows.take(kept, rows.group[kept])))

    def _on(self, sample: PackedData) -> Reparameterisation:
        """Return a sample's likelihood in the coordinates of the fit."""
        reparam = self._quadratic.reparam
        likelihood = likelihood_of(replace(sample, layout=reparam.layout))
        return replace(reparam, likelihood=likelihood)

    def _one_by_one(self, samples: Sequence[PackedData]) -> Evaluate:
        """Evaluate data sets that cannot share a pass over the rows."""
        each = [self._on(sample) for sample in samples]

        def evaluate(x: Array, ids: Array, rough: bool) -> tuple[Array, Array]:
            value, gradient = np.empty(len(x)), np.empty(x.shape)
            for j in np.unique(ids):
                at = ids == j
                value[at], gradient[at] = each[j].evaluate(x[at], rough)[:2]
            return value, gradient

        return evaluate

    def _reweighted(self, draws: Sequence[Array]) -> Evaluate:
        """Evaluate lists of units together, by counting each unit's terms."""
        count, reparam = self._unit_of_group.max() + 1, self._quadratic.reparam
        weights = np.array([np.bincount(own, minlength=count) for own in draws], float)
        return lambda x, ids, rough: reparam.evaluate(x, rough, False, weights[ids])[:2]

    def _begin(
        self, evaluate: Evaluate, steps: Array, size: Array | float, rough: bool
    ) -> Climbers:
        """Start beside the estimates, in samples that are ``size`` times as large."""
        x = self._quadratic.reparam.lifted(self._quadratic.x[None]) + steps
        inverse = self._inverse / (size * np.ones(len(x)))[:, None, None]
        return Climbers(x, *evaluate(x, np.arange(len(x)), rough), inverse)

    def _searched(self, sample: PackedData) -> Parameters | None:
        if not estimable(sample, self.packed):
            return None
        found = refit(sample, (self.params,), self.integer)
        return None if found is None else found.params

    def _highest(
        self, together: Callable[[], Evaluate], samples: Sequence[PackedData]
    ) -> list[Parameters | None]:
        """Take the nearest maxima where that is safe, and search elsewhere."""
        found: list[Parameters | None] = [None] * len(samples)
        if samples and not self.searches(self.packed.n_groups):
            found = self._nearest(together(), samples)
        pairs = zip(found, samples, strict=True)
        return [self._searched(own) if near is None else near for near, own in pairs]

    def _nearest(
        self, evaluate: Evaluate, samples: Sequence[PackedData]
    ) -> list[Parameters | None]:
        """Return each sample's nearest maximum, or None unless it is a sharp one."""
        count, width = len(samples), len(self._inverse)
        size = np.array([own.n_groups for own in samples]) / self.packed.n_groups
        out: list[Parameters | None] = [None] * count
        with np.errstate(all="ignore"):
            state = self._begin(evaluate, np.zeros((count, width)), size, True)
            _ascend(evaluate, state, _ROUGH_GAIN, True)
            curvature = _curvature(evaluate, state)
            sharp = np.linalg.eigvalsh(curvature)[:, 0] > _LEAST_CURVATURE
            if len(ids := np.flatnonzero(sharp)) == 0:
                return out

            def of_sharp(x: Array, at: Array, rough: bool) -> tuple[Array, Array]:
                return evaluate(x, ids[at], rough)

            state = replace(state[ids], inverse=np.linalg.inv(curvature[ids]))
            state.x += state.direction
            state.value, state.gradient = evaluate(state.x, ids, False)
            gain = _ascend(of_sharp, state, _FINAL_GAIN, False)
            for at in np.flatnonzero(gain <= _FINAL_GAIN):
                x = state.x[[at]] + state.direction[at]
                out[ids[at]] = self._reported(samples[ids[at]], x, state.value[at])
        return out

    def _reported(
        self, sample: PackedData, x: Array, value: float
    ) -> Parameters | None:
        """Put a maximum on the limits that it has all but reached, as a fit does."""
        reparam = self._on(sample)
        params = snap(reparam, reparam.parameters(reparam.folded(x)), value)[0]
        return None if exact_groups(sample, params, True) else sample.to_user(params)


def _ascend(evaluate: Evaluate, state: Climbers, tol: float, rough: bool) -> Array:
    """Optimise each point, and return what it still expects to gain."""
    climb(lambda x, ids: evaluate(x, ids, rough), state, tol, _MOST_STEPS)
    gain = (state.direction * state.gradient).sum(axis=1) / 2
    return np.where(np.isfinite(state.value), gain, np.inf)


def _curvature(evaluate: Evaluate, state: Climbers) -> Array:
    """Return minus each point's Hessian, roughly; it is 0 where that fails."""
    count, width = state.x.shape
    points = (state.x[:, None] + _DIFFERENCE * np.eye(width)).reshape(-1, width)
    value, gradient = evaluate(points, np.arange(count).repeat(width), True)
    change = state.gradient[:, None] - gradient.reshape(count, width, width)
    change[~np.isfinite(value.reshape(count, width).sum(axis=1) + state.value)] = 0
    return (change + flip(change)) / (2 * _DIFFERENCE)
