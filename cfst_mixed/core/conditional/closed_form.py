"""What a fit says of each group given its data: effects, weight, distance, residuals.

`Conditional` gathers these with the predictions for new rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..data.rows import Rows
from ..likelihood.kernel import plain_moments
from ..likelihood.packed import PackedData
from ..likelihood.posterior import Posterior, posteriors
from ..numerics.linalg import Array, flip, mm, mv, transpose
from ..parts.parameters import Parameters
from .predictive import Predictive, of_new_rows

STEP = 0.1  # of a difference, in standard deviations


class EffectMoments(NamedTuple):
    """Moments given y of b and then the variance components, in the caller's units."""

    mean: Array  # (groups, q + c)
    cov: Array  # (groups, q + c, q + c), or no groups if it was not asked for


def _with_components(
    post: Posterior, mean: Array, cov: Array | None, stretch: Array
) -> tuple[Array, Array | None]:
    """Append the components, a regression on e - Z b. ``stretch`` is E[1 / U]."""
    errors, psi, block = post.packed.layout.errors, post.params.psi, post.block
    root = errors.component_root(psi)
    columns = np.tensordot(root @ root.T, block.V, 1)
    cross = errors.whiten(psi, block, columns[:, None]).columns
    on_e, on_b = post.regress(cross)
    mean = np.concatenate([mean, on_e - mv(on_b, mean)])
    if cov is None:
        return mean, None
    flat = np.ascontiguousarray(cross[:, 0].transpose(2, 0, 1))
    own = np.moveaxis(root @ root.T - flat @ flip(flat), 0, 2)[:, :, None]
    both = -mm(on_b, cov)
    own = own * stretch - mm(both, transpose(on_b))
    rows = [
        np.concatenate([cov, transpose(both)], axis=1),
        np.concatenate([both, own], axis=1),
    ]
    return mean, np.concatenate(rows)


def group_part(rows: Rows, mean: Array) -> Array:
    """Return what each row's group adds to the fixed part."""
    b, components = np.hsplit(mean[rows.group], [rows.Z.shape[1]])
    return np.einsum("nk,nk->n", rows.Z, b) + np.einsum("nk,nk->n", rows.V, components)


@dataclass(frozen=True, eq=False)
class Conditional:
    """The paper's closed forms, in the caller's units. Other likelihoods override."""

    packed: PackedData
    params: Parameters  # one point, in inner units

    def pieces(self) -> list[tuple[Array, Array, Conditional]]:
        """Return each stratum's groups and rows, and its model given the outer effects.

        Those models have neither strata nor outer factors.
        """
        return [(np.arange(self.packed.n_groups), np.arange(self.packed.n_rows), self)]

    def by_group(self) -> dict[str, Array]:
        """Return each group's ``weight`` (E[U | y]), ``distance`` and ``Lambda``."""
        packed = self.packed
        out = np.empty((2, packed.n_groups))
        Lambda = np.empty((packed.n_groups, packed.layout.r, packed.layout.r))
        for _, post in posteriors(packed, self.params):
            out[:, post.block.groups] = post.moments.u[0], post.d[0]
            Lambda[post.block.groups] = np.moveaxis(post.Lambda[:, :, 0], 2, 0)
        return {"weight": out[0], "distance": out[1], "Lambda": Lambda}

    def effects(self, with_cov: bool = False) -> EffectMoments:
        """Return the empirical Bayes estimates (Section 3.3 of the paper)."""
        packed, q = self.packed, self.packed.layout.q
        size = q + packed.rows.V.shape[1]
        to_user = np.eye(size)
        to_user[:q, :q] = packed.rescaling.to_z
        to_user *= np.sqrt(packed.to_user(self.params).sigma2[0])
        means = np.empty((packed.n_groups, size))
        covs = np.empty((packed.n_groups * with_cov, size, size))
        for _, post in posteriors(packed, self.params):
            moments = plain_moments(post.q, post.Lambda, post.m, post.k)
            mean, scatter = post.effects(moments)  # of the inner b / σ
            cov = scatter / moments.u if with_cov else None
            if size > q:
                mean, cov = _with_components(post, mean, cov, 1 / moments.u)
            means[post.block.groups] = (to_user @ mean[:, 0]).T
            if cov is not None:
                cov = np.moveaxis(cov[:, :, 0], 2, 0)
                covs[post.block.groups] = to_user @ cov @ to_user.T
        return EffectMoments(means, covs)

    @property
    def outer(self) -> list[Array]:
        """The predictions (levels, k) for each outer factor."""
        return []

    def row_weights(self) -> Array:
        """Return the mean of the variable that divides each row's error variance."""
        return self.by_group()["weight"][self.packed.rows.group]

    def response(self) -> Array:
        """Return y, with its mean given the data in place of a censored row."""
        return np.array(self.packed.rows.y)

    def standardised_residuals(self) -> Array:
        """Return the conditional residuals, whitened and times √E[U | y] / σ."""
        packed, params = self.packed, self.params
        rows, user = packed.rows, packed.to_user(params)
        resid = (rows.y - rows.X @ user.beta[0]) / packed.layout.spread(user, rows)
        resid -= group_part(rows, self.effects().mean)
        errors = replace(packed.layout.errors, components=None)
        out = np.empty(packed.n_rows)
        for _, post in posteriors(packed, params):
            block, factor = post.block, np.sqrt(post.moments.u / user.sigma2)
            white = errors.whiten(params.psi, block, block.gather(resid)[None, None])
            block.scatter(white.columns[0, 0] * factor, out)
        return out

    def predictive(self, new: Rows) -> Predictive:
        """Return each new row's distribution. A new group or level has code -1."""
        return of_new_rows(self.packed, self.params, new)

    def outer_variance(self, new: Rows, mean: Array) -> tuple[Array, Array]:
        """Return what known and unseen outer levels add to each new row's variance."""
        return np.zeros(len(mean)), np.zeros(len(mean))

    def estimation_variance(self, new: Rows, mean: Array, cov: Array) -> Array:
        """Return what the covariance of the caller's β adds to each prediction."""
        out = np.zeros(len(mean))
        for params in self._along_axes(cov):
            moved = replace(self, params=params).predictive(new).mean
            out += ((moved - mean) / STEP) ** 2
        return out

    def _along_axes(self, cov: Array) -> list[Parameters]:
        """Return the point with β moved by `STEP` along each axis of its covariance."""
        to_inner = self.packed.rescaling.from_x / self.packed.rescaling.scale
        values, axes = np.linalg.eigh(to_inner @ cov @ to_inner.T)
        steps = STEP * (axes * np.sqrt(np.maximum(values, 0))).T
        return [self.params.set(beta=self.params.beta + step) for step in steps]
