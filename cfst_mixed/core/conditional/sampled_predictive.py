"""The distribution of a new observation, as a mixture over its group's variables.

It is that of the value itself, whatever the limits of detection.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri

from ..data.rows import Rows
from ..likelihood.packed import PackedData
from ..likelihood.sampled.given_data import BlockMoments, GivenData
from ..likelihood.sampled.integrals import points, quantiles
from ..numerics.families import NORMAL_DF
from ..numerics.linalg import Array
from ..parts.error_distribution import ErrorDistribution
from ..parts.parameters import Parameters
from ..parts.row_variance import RowVariance
from .predictive import Predictive, of_new_rows, solve_in_tail, white_cross

# The points in each run of a group with data, and in all for a new group. They give
# the probability below a quantile to about 0.002.
_KNOWN, _NEW = 64, 2048
_AT_ONCE = 64  # rows, to bound the memory
_CLOSED, _UNSEEN = -1, -2  # These stand in place of the number of a sampled block.
_NORMAL = ErrorDistribution(np.array([NORMAL_DF]))


class Mixture(NamedTuple):
    """For each row, weighted copies (rows, draws) of the errors' distribution."""

    weight: Array
    centre: Array
    variance: Array  # the square of each copy's scale
    errors: ErrorDistribution

    def quantile(self, level: float) -> Array:
        """Solve by Newton's method in the nearer tail, inside a bracket."""
        side, goal = (1.0, level) if level <= 0.5 else (-1.0, 1 - level)
        weight, centre = self.weight, side * self.centre
        middle = (weight * centre).sum(axis=1, keepdims=True)
        unit = (weight * (np.abs(centre - middle) + np.sqrt(self.variance))).sum(axis=1)
        unit = unit[:, None] + 1e-300
        # With a little blur, draws that have no noise still have a slope.
        centre, sd = (centre - middle) / unit, np.sqrt(self.variance / unit**2 + 1e-3)

        def miss(t: Array, ids: Array) -> tuple[Array, Array]:
            y = side * (t[:, None] - centre[ids]) / sd[ids]
            found = self.errors.log_probability(y[:, None], np.array([side]))
            each = weight[ids] * np.exp(found.value[:, 0])
            mass = each.sum(axis=1) + 1e-300
            slope = side * (each * found.slope[:, 0] / sd[ids]).sum(axis=1)
            return np.log(mass / goal), slope / mass

        t = solve_in_tail(miss, np.full(len(weight), ndtri(goal)), 1e-2)
        return side * (middle[:, 0] + t * unit[:, 0])


def stretch_at(df: float, uniform: Array) -> Array:
    """Return a mixing variable to the power -1/2, at these probabilities."""
    if df > 1e8:
        return np.ones(uniform.shape)
    return np.maximum(gammaincinv(df / 2, uniform) / (df / 2), 1e-200) ** -0.5


def _in_chunks(ids: Array, size: int = _AT_ONCE) -> list[Array]:
    return [ids[start : start + size] for start in range(0, len(ids), size)]


@dataclass(frozen=True, eq=False)
class SampledPredictive(Predictive):
    """The distributions of new rows, some of which belong to sampled groups.

    Such a row is ``centre + slopes @ x̃`` plus noise, and its ``unknown`` holds only
    what the variance components keep given x̃.
    """

    block: Array  # the number of the row's sampled block
    place: Array  # and its group's place there
    slopes: Array  # (the largest k + 1, rows)
    components: Array  # what they add to the ``unknown`` of a new group
    mean_variance: Array  # the variance of the mean given the data
    source: tuple[PackedData, Parameters, list[GivenData]]

    def _closed(self) -> Predictive:
        whole = Predictive(*(getattr(self, f.name) for f in fields(Predictive)))
        return whole[self.block == _CLOSED]

    def variance(self) -> Array:
        out = self.mean_variance.copy()
        if (closed := self.block == _CLOSED).any():
            out[closed] = self._closed().variance()
        return out

    def quantile(self, level: float, variance: Array, noisy: bool) -> Array:
        out = np.empty(len(self.mean))
        if (closed := self.block == _CLOSED).any():
            out[closed] = self._closed().quantile(level, variance[closed], noisy)
        for ids, mixture in chain(self._new_groups(noisy), self._known_groups(noisy)):
            wider = mixture.variance + variance[ids, None]
            out[ids] = mixture._replace(variance=wider).quantile(level)
        return out

    def _new_groups(self, noisy: bool) -> Iterator[tuple[Array, Mixture]]:
        """Yield normal distributions given U, S, and the new error's V and |A|."""
        (packed, params, _), r = self.source, len(self.loading)
        tails, unseen = packed.layout.error_tails, np.flatnonzero(self.block == _UNSEEN)
        if tails is None or len(unseen) == 0:
            return
        errors, run = ErrorDistribution.of(params), np.zeros(1, int)
        mirrored = np.zeros((1, r + 2 + tails.skewed), bool)
        at = quantiles().uniform[points(run, run, _NEW, mirrored)[:, 0]]
        of_u, of_v = stretch_at(params.nu[0], at[0]), stretch_at(errors.df[0], at[1])
        half_normal = ndtri((1 + at[2:]) / 2)
        shift = errors.given_mixing(of_v, half_normal[r:].sum(axis=0))
        for ids in _in_chunks(unseen):
            noise = noisy * self.noise[ids, None]
            components = self.components[ids, None]
            centre = self.loading[:, ids].T @ (half_normal[:r] * of_u)
            centre += self.centre[ids, None] + np.sqrt(noise) * shift
            variance = np.maximum(self.unknown[ids, None] - components, 0) * of_u**2
            variance += noise * of_v**2 + components * (1 if tails.by_row else of_v**2)
            weight = np.full(centre.shape, 1 / _NEW)
            yield ids, Mixture(weight, centre, variance, _NORMAL)

    def _known_groups(self, noisy: bool) -> Iterator[tuple[Array, Mixture]]:
        """Yield the new error's distribution given each draw of its group's x̃ and V."""
        for j, given in enumerate(self.source[2]):
            own, form = np.flatnonzero(self.block == j), given.mixture.form
            own_tails = noisy and not form.normal_rows
            errors = given.integrand.errors if own_tails else _NORMAL
            for ids in _in_chunks(own[np.argsort(self.place[own], kind="stable")]):
                chosen, which = np.unique(self.place[ids], return_inverse=True)
                weight, v, x = (a[which] for a in given.sample(chosen, _KNOWN))
                noise = noisy * self.noise[ids, None]
                centre = np.einsum("kl,lkm->lm", self.slopes[: form.size + 1, ids], x)
                centre += self.centre[ids, None] + np.sqrt(noise) * errors.location
                variance = (self.unknown[ids, None] + noise * errors.spread**2) / v
                yield ids, Mixture(weight, centre, variance, errors)


def _on_draws(given: GivenData, place: Array, new: Rows) -> tuple[Array, Array]:
    """Regress each new row on its group's x̃, in units of σ.

    Returns the slopes, and the variance that the group's errors explain in the row's.
    """
    own, c = given.integrand, given.mixture.form.components
    errors, design = own.packed.layout.errors, own.integrals.design
    z = np.hstack([new.V[:, :c], new.Z @ own.packed.rescaling.to_z])
    slopes = z @ own.loading[0]
    explained = ((new.V[:, :c] @ own.loading[0, :c]) ** 2).sum(axis=1)
    if not c and (errors.correlation is not None or errors.components is not None):
        step = max(200_000 // int(errors.memory(design.shape[1]) * design.shape[2]), 1)
        for at in _in_chunks(np.arange(len(place)), step):
            block, rows = own.block.take(place[at]), new.take(at, place[at])
            cross = white_cross(errors, own.params.psi, block, rows)[0]
            slopes[at] += np.einsum("nl,lnk->lk", cross, design[place[at]])
            explained[at] = (cross * cross).sum(axis=0)
    return slopes, explained


def sampled_predictive(
    packed: PackedData, params: Parameters, new: Rows, found: BlockMoments
) -> Predictive:
    """Return the distribution of each new row. A group code of -1 marks a new group."""
    layout, user, count = packed.layout, packed.to_user(params), len(new.X)
    closed = of_new_rows(packed.shared(), params, new)
    # The last entry answers to the code -1.
    block, place = np.full((2, packed.n_groups + 1), _CLOSED)
    block[-1] = _CLOSED if layout.error_tails is None else _UNSEEN
    for j, (given, _) in enumerate(found):
        block[given.groups], place[given.groups] = j, np.arange(len(given.groups))
    block, place = block[new.group], place[new.group]
    variance = RowVariance(layout, user, new)
    spread = variance.spread
    unit = np.sqrt(user.sigma2[0]) * spread
    components = spread * variance.components * spread
    error = spread * variance.error * spread
    mean, centre, unknown = np.array([closed.mean, closed.centre, closed.unknown])
    most = max((len(moments.mean.T) for _, moments in found), default=0)
    slopes, mean_variance = np.zeros((most, count)), np.zeros(count)
    for j, (given, moments) in enumerate(found):
        ids = np.flatnonzero(block == j)
        at = place[ids]
        on_x, explained = _on_draws(given, at, new.take(ids, at))
        on_x *= unit[ids, None]
        slopes[: on_x.shape[1], ids], centre[ids] = on_x.T, new.X[ids] @ user.beta[0]
        mean[ids] = centre[ids] + (on_x * moments.mean[at]).sum(axis=1)
        left = (components + error - closed.noise)[ids] - explained * unit[ids] ** 2
        unknown[ids] = np.maximum(left, 0) * (layout.errors.components is not None)
        cov, on_x = moments.cov[at, :-1, :-1], on_x[:, :-1]
        mean_variance[ids] = np.einsum("li,lij,lj->l", on_x, cov, on_x)
        mean_variance[ids] += unknown[ids] * moments.stretch[at]
    return SampledPredictive(
        **vars(closed) | {"mean": mean, "centre": centre, "unknown": unknown},
        block=block,
        place=place,
        slopes=slopes,
        components=components,
        mean_variance=mean_variance,
        source=(packed, params, [given for given, _ in found]),
    )
