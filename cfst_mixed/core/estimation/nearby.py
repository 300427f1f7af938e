"""Refits to several data sets at once, in the coordinates of one fit.

Each is a quasi-Newton run that starts at the fit, with the fit's curvature.

A pass over a few hundred groups costs mostly Python's overhead, so data sets that
differ only in their response, or in how often each unit counts, share one pass.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from ..data.blocks import Block
from ..data.rows import Outer, Rows
from ..likelihood.base import Terms, likelihood_of
from ..likelihood.closed import ClosedForm, ClosedTerms
from ..likelihood.packed import PackedData
from ..likelihood.posterior import Posterior
from ..numerics.linalg import Array, flip
from ..numerics.quadrature import COARSE, FINE
from ..parts.parameters import Parameters
from .boundary import exact_groups, snap
from .information import LocalQuadratic
from .quasi_newton import Runs, climb
from .reparameterisation import Reparameterisation
from .settings import SETTINGS

# Takes points, the data set of each, and whether rough values will do. Returns the
# log-likelihoods and their gradients.
Evaluate = Callable[[Array, Array, bool], tuple[Array, Array]]

# A maximum with less curvature than this in some direction, in coordinates of order 1,
# often has a higher one beside it (benchmarks/refits.py).
_LEAST_CURVATURE = 8.0
# A rough run stops when a Newton step expects this gain, and its curvature is measured.
# If it is not sharp, the run may only have paused near a saddle, and goes on once.
_ROUGH_GAINS = (1e-2, 1e-4)
_DIFFERENCE = 1e-3  # the step of that measurement
# Leaving a unit out gains about 0.05, so this locates the change to a few thousandths,
# and a last Newton step does better.
_JACKKNIFE_GAIN = 1e-6
_STALLED_GAIN = 1e-3  # a leave-one-out run that still expects this much has failed
_LONGEST_FIRST_STEP = 0.5  # in any coordinate, since an outlier's score overshoots
_MOST_STEPS = 100
FULL_LEVERAGE = 1 - 1e-8  # a leverage above this is 1, but for rounding


def on_sample(reparam: Reparameterisation, sample: PackedData) -> Reparameterisation:
    """Return a sample's likelihood in the coordinates of the fit."""
    likelihood = likelihood_of(replace(sample, layout=reparam.layout))
    return replace(reparam, likelihood=likelihood)


def one_by_one(reparam: Reparameterisation, samples: Sequence[PackedData]) -> Evaluate:
    """Evaluate any data sets, each in a pass of its own."""
    each = [on_sample(reparam, sample) for sample in samples]

    def evaluate(x: Array, ids: Array, rough: bool) -> tuple[Array, Array]:
        value, gradient = np.empty(len(x)), np.empty(x.shape)
        for j in np.unique(ids):
            at = ids == j
            value[at], gradient[at] = each[j].evaluate(x[at], rough)[:2]
        return value, gradient

    return evaluate


def reweighted(reparam: Reparameterisation, weights: Array) -> Evaluate:
    """Evaluate the data sets that count each unit so often, (data sets, units)."""
    return lambda x, ids, rough: reparam.evaluate(x, rough, False, weights[ids])[:2]


@dataclass(frozen=True, eq=False)
class _OtherResponses(ClosedForm):
    """The closed form, where each point has its own response.

    Lowering a response is the same as raising its mean by an offset.
    """

    offsets: dict[int, Array]  # (data sets, rows, groups), by each block's first group

    def integrate(self, block: Block, params: Parameters, rough: bool) -> Terms:
        offset = self.offsets[block.groups[0]][params.get("data_set")]
        rule = COARSE if rough else FINE
        return ClosedTerms(Posterior(self.packed, block, params, rule, offset))


def with_responses(
    reparam: Reparameterisation, samples: Sequence[PackedData]
) -> Evaluate:
    """Evaluate data sets with the fit's design, whose likelihood has a closed form."""
    if reparam.packed.reml:
        return one_by_one(reparam, samples)
    offsets = {
        block.groups[0]: block.y - np.array([own.blocks[j].y for own in samples])
        for j, block in enumerate(reparam.packed.blocks)
    }
    likelihood = _OtherResponses(reparam.packed, offsets)

    def evaluate(x: Array, ids: Array, rough: bool) -> tuple[Array, Array]:
        params = reparam.parameters(x)
        value, score, _ = likelihood.evaluate(params.set(data_set=ids), rough)
        gradient = reparam.free_gradient(x, params, score[:, None])[:, 0]
        finite = np.isfinite(value + gradient.sum(axis=1))
        return np.where(finite, value, -np.inf), np.where(finite[:, None], gradient, 0)

    return evaluate


def without_units(reparam: Reparameterisation, units: Array, alone: Array) -> Evaluate:
    """Evaluate the data without each of these independent units.

    ``alone`` marks those of them that may be the only ones to inform a fixed effect.
    """
    packed, unit_of_group = reparam.packed, reparam.likelihood.unit_of_group
    if packed.reml and (packed.layout.outer or alone.any()):
        rows, unit_of_row = packed.rows, unit_of_group[packed.rows.group]
        X = rows.X @ packed.rescaling.to_x / np.sqrt(packed.n_rows)
        spared = [_spared_rows(X, np.flatnonzero(unit_of_row == u)) for u in units]
        if packed.layout.outer or any(map(len, spared)):
            pairs = zip(units, spared, strict=True)
            kept = (np.r_[np.flatnonzero(unit_of_row != u), own] for u, own in pairs)
            taken = (renumbered(rows.take(at)) for at in kept)
            return one_by_one(reparam, list(map(packed.with_rows, taken)))
    others = np.arange(unit_of_group.max() + 1) != units[:, None]
    return reweighted(reparam, 1.0 * others)


def _spared_rows(X: Array, own: Array) -> Array:
    """Return the rows of a unit that must stay for REML to be defined without it.

    A unit that alone informs some fixed effects, such as the only subject of a site,
    keeps one row for each. Those rows are fitted exactly, and so add nothing.
    """
    # X has orthonormal columns, so the squared singular values are leverages.
    axes, sizes, _ = np.linalg.svd(X[own], full_matrices=False)
    if (alone := axes[:, sizes**2 > FULL_LEVERAGE]).size == 0:
        return own[:0]
    return own[qr(alone.T, mode="r", pivoting=True)[1][: alone.shape[1]]]


def renumbered(rows: Rows) -> Rows:
    """Return some of a fit's rows, with their groups and levels numbered from 0."""
    group, *levels = (
        np.unique(code, return_inverse=True)[1]
        for code in (rows.group, *(factor.code for factor in rows.outer))
    )
    outer = tuple(Outer(f.Z, code) for f, code in zip(rows.outer, levels, strict=True))
    return replace(rows, group=group, outer=outer)


@dataclass(frozen=True, eq=False)
class Nearby:
    """The maxima nearest to a fit's, for other data. Parameters are in inner units."""

    quadratic: LocalQuadratic

    @cached_property
    def _inverse(self) -> Array:
        return self.quadratic.floored_inverse(1.0)

    @cached_property
    def _leverages(self) -> Array:
        """The sum of the leverages of each unit's rows."""
        likelihood = self.quadratic.reparam.likelihood
        rows, to_x = likelihood.packed.rows, likelihood.packed.rescaling.to_x
        squares = ((rows.X @ to_x) ** 2).sum(axis=1) / len(rows.y)
        return np.bincount(likelihood.unit_of_group[rows.group], squares)

    def without(self, units: Array) -> tuple[Parameters, Array]:
        """Return the estimates without each of these units, and which converged."""
        reparam = self.quadratic.reparam
        steps = -np.nan_to_num(self.quadratic.unit_gradients[units]) @ self._inverse
        longest = np.abs(steps).max(axis=1, keepdims=True)
        steps /= np.maximum(longest / _LONGEST_FIRST_STEP, 1)
        evaluate = without_units(reparam, units, self._leverages[units] > FULL_LEVERAGE)
        state = self._begin(evaluate, steps, np.ones(len(units)), False)
        converged = _ascend(evaluate, state, _JACKKNIFE_GAIN, False) < _STALLED_GAIN
        x = state.x + state.direction * converged[:, None]
        return reparam.parameters(x), converged

    def sharp_maxima(
        self, evaluate: Evaluate, samples: Sequence[PackedData]
    ) -> list[Parameters | None]:
        """Return each sample's nearest maximum, or None if its curvature is small."""
        count, width = len(samples), len(self._inverse)
        groups = np.array([own.n_groups for own in samples])
        size = groups / self.quadratic.reparam.packed.n_groups
        state = self._begin(evaluate, np.zeros((count, width)), size, True)
        sharp = np.zeros(count, bool)
        for tol in _ROUGH_GAINS:
            if len(ids := np.flatnonzero(~sharp)):
                own, of_these = state[ids], _only(evaluate, ids)
                _ascend(of_these, own, tol, True)
                curvatures, axes = np.linalg.eigh(_curvature(of_these, own))
                sharp[ids] = curvatures[:, 0] > _LEAST_CURVATURE
                # Made positive, and bounded where they are nearly flat.
                floored = np.maximum(np.abs(curvatures), 1.0)
                own.inverse = axes / floored[:, None] @ flip(axes)
                for name, values in vars(own).items():
                    getattr(state, name)[ids] = values
        out: list[Parameters | None] = [None] * count
        if len(ids := np.flatnonzero(sharp)) == 0:
            return out
        state, evaluate = state[ids], _only(evaluate, ids)
        state.x += state.direction
        state.value, state.gradient = evaluate(state.x, np.arange(len(ids)), False)
        gain = _ascend(evaluate, state, SETTINGS.tol, False)
        x = state.x + state.direction
        for at in np.flatnonzero(gain <= SETTINGS.tol):
            out[ids[at]] = self._reported(samples[ids[at]], x[[at]], state.value[at])
        return out

    def _begin(
        self, evaluate: Evaluate, steps: Array, size: Array, rough: bool
    ) -> Runs:
        """Start beside the fit, in samples that are ``size`` times as large."""
        x = self.quadratic.reparam.lifted(self.quadratic.x[None]) + steps
        inverse = self._inverse / size[:, None, None]
        return Runs(x, *evaluate(x, np.arange(len(x)), rough), inverse)

    def _reported(
        self, sample: PackedData, x: Array, value: float
    ) -> Parameters | None:
        """Put a maximum on the limits that it has all but reached, as a fit does."""
        reparam = on_sample(self.quadratic.reparam, sample)
        params = snap(reparam, reparam.parameters(reparam.folded(x)), value)[0]
        return None if exact_groups(sample, params, True) else params


def _only(evaluate: Evaluate, ids: Array) -> Evaluate:
    """Return the function of some of the data sets, numbered from 0."""
    return lambda x, at, rough: evaluate(x, ids[at], rough)


def _ascend(evaluate: Evaluate, state: Runs, tol: float, rough: bool) -> Array:
    """Optimise each point, and return what it still expects to gain."""
    climb(lambda x, ids: evaluate(x, ids, rough), state, tol, _MOST_STEPS)
    return np.where(np.isfinite(state.value), state.gain, np.inf)


def _curvature(evaluate: Evaluate, state: Runs) -> Array:
    """Return minus each point's Hessian, roughly; it is 0 where that fails."""
    count, width = state.x.shape
    points = (state.x[:, None] + _DIFFERENCE * np.eye(width)).reshape(-1, width)
    value, gradient = evaluate(points, np.arange(count).repeat(width), True)
    change = state.gradient[:, None] - gradient.reshape(count, width, width)
    change[~np.isfinite(value.reshape(count, width).sum(axis=1) + state.value)] = 0
    return (change + flip(change)) / (2 * _DIFFERENCE)
