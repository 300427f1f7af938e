"""The distribution of a new observation, given its group's data if there are any.

The observation is centre + a'(S - q) + noise / √U. Here S holds the paper's skewing
variables and U is its mixing variable, both given the data. So it is skew-t again, and
its distribution function is a ratio of two multivariate t probabilities.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import ndtri

from ..data.blocks import VALUES_AT_ONCE, Block
from ..data.rows import Rows
from ..likelihood.kernel import plain_moments
from ..likelihood.packed import PackedData, tail_shift_scores
from ..likelihood.posterior import Posterior, posteriors
from ..numerics.linalg import Array, along_last, dot, mv, over_rows, transpose
from ..numerics.orthant import scaled_orthant
from ..numerics.quadrature import rule_for
from ..parts.error_model import ErrorModel
from ..parts.parameters import Parameters
from ..parts.row_variance import RowVariance

_NEWTON_STEPS = 100  # each may treble a value, which reaches even the heaviest tail
_AFTER_HALVING = 1e-4  # the largest miss at which a step of bisection may be the last


@dataclass(frozen=True, eq=False)
class Predictive:
    """The distributions of new rows, in the caller's units. Rows are the last axis."""

    mean: Array
    centre: Array
    loading: Array  # a, (r, rows)
    unknown: Array  # the squared scale that the group's effects leave in the mean
    noise: Array  # the squared scale that the new error adds to it
    q: Array  # the location of S before it is truncated at 0, (r, rows)
    Lambda: Array  # and its scale matrix, (r, r, rows)
    m: Array  # ν plus the number of the group's rows
    k: Array  # ν plus the group's Mahalanobis distance

    def __getitem__(self, rows: Array) -> Predictive:
        return replace(self, **along_last(self, rows))

    def mapped(self, shift: Array | float, factor: Array | float) -> Predictive:
        """Return the distributions of ``shift + factor * y``."""
        return replace(
            self,
            mean=shift + factor * self.mean,
            centre=shift + factor * self.centre,
            loading=factor * self.loading,
            unknown=factor * self.unknown * factor,
            noise=factor * self.noise * factor,
        )

    def noisier(self, more: Array) -> Predictive:
        """Return the distributions with more added to the new error's squared scale."""
        return replace(self, noise=self.noise + more)

    def variance(self) -> Array:
        """Return the variance of the mean given the data; it needs m > 2."""
        s = plain_moments(self.q, self.Lambda, self.m, self.k)
        shift = dot(self.loading, s.us_centred) / s.u
        skewing = dot(self.loading, mv(s.uss_centred, self.loading))
        return (self.unknown + skewing) / s.u - shift**2

    def quantile(self, level: float, variance: Array, noisy: bool) -> Array:
        """Return quantiles, after adding the ``variance`` of the estimates.

        They are those of a new observation if ``noisy``, and else of its mean.
        """
        r, count = self.q.shape
        stretch, rule = np.sqrt(self.m / self.k), rule_for(self.m)
        cross = mv(self.Lambda, self.loading)
        total = self.unknown + noisy * self.noise + variance * stretch**2
        total = total * (1 + 1e-10) + dot(self.loading, cross) * (1 + 1e-10) + 1e-300
        # Work in the nearer tail, where the log probability is nearly linear.
        side = 1.0 if level <= 0.5 else -1.0
        joint = np.empty((r + 1, r + 1, count))
        joint[0, 0], joint[1:, 1:] = 1.0, self.Lambda
        joint[0, 1:] = joint[1:, 0] = -side * cross / np.sqrt(total)
        limits, unit = self.q * stretch, np.sqrt(total) / stretch
        goal = np.log(min(level, 1 - level)) + np.zeros(count)
        if r:
            goal += scaled_orthant(limits, self.Lambda, self.m, rule)[0].logp

        def miss(t: Array, ids: Array) -> tuple[Array, Array]:
            at = np.vstack([t, limits[:, ids]])
            found = scaled_orthant(at, joint[..., ids], self.m[ids], rule)[0]
            return found.logp - goal[ids], found.d_limits[0]

        start = side * (self.mean - self.centre) / unit + ndtri(min(level, 1 - level))
        return self.centre + side * solve_in_tail(miss, start, 1e-6) * unit


def solve_in_tail(
    miss: Callable[[Array, Array], tuple[Array, Array]], start: Array, tol: float
) -> Array:
    """Find quantiles, in units of about one scale, by Newton's method in a bracket.

    ``miss`` takes some values and their places. It returns how far the log of each
    one's lower tail lies above its goal, and the derivative of that.
    """
    t, ids = start.copy(), np.arange(len(start))
    low, high = np.full(len(t), -np.inf), np.full(len(t), np.inf)
    for _ in range(_NEWTON_STEPS):
        excess, slope = miss(t[ids], ids)
        low[ids] = np.where(excess < 0, t[ids], low[ids])
        high[ids] = np.where(excess < 0, high[ids], t[ids])
        reach = 1 + 2 * np.abs(t[ids])
        new = t[ids] - np.clip(excess / (slope + 1e-300), -reach, reach)
        inside = (new >= low[ids]) & (new <= high[ids])
        t[ids] = np.where(inside, new, (low[ids] + high[ids]) / 2)
        allowed = np.where(inside, tol, min(tol, _AFTER_HALVING))
        ids = ids[(np.abs(excess) > allowed) & (high[ids] - low[ids] > 1e-10)]
        if len(ids) == 0:
            break
    return t


def _unknown_groups(packed: PackedData, user: Parameters, new: Rows) -> Predictive:
    count, r = len(new.X), packed.layout.r
    parts = RowVariance(packed.layout, user, new)
    return Predictive(
        mean=np.zeros(count),
        centre=parts.centre,
        loading=parts.loading,
        unknown=parts.effects + parts.components,
        noise=parts.error,
        q=np.zeros((r, count)),
        Lambda=np.tile(np.eye(r)[..., None], count),
        m=np.full(count, user.nu[0]),
        k=np.full(count, user.nu[0]),
    )


def white_cross(errors: ErrorModel, psi: Array, block: Block, new: Rows) -> Array:
    """Whiten the covariance of each group's errors with its new row's."""
    cross = errors.cross(psi, block, new)[None, None]
    return errors.whiten(psi, block, cross).columns[0]


def _known_groups(post: Posterior, places: Array, new: Rows) -> Predictive:
    """Condition each new row on the group at its place in the block."""
    packed, params = post.packed, post.params
    errors, rescaling = packed.layout.errors, packed.rescaling
    z = (new.Z @ rescaling.to_z).T
    variance = RowVariance(packed.layout, params, new)
    shared, own = variance.components / params.sigma2, variance.error / params.sigma2
    offset, explained, serial = np.zeros((3, len(places)))
    if errors.correlation is not None or errors.components is not None:
        block = post.block.take(places)
        cross = white_cross(errors, params.psi, block, new)
        on_e, on_b = post.regress(cross[None], places)
        offset, z = on_e[0, 0], z - on_b[0, :, 0]
        explained = over_rows(cross, cross)[0]
        # The components belong to the mean, so only the errors can explain the noise.
        alone = replace(errors, components=None)
        cross = white_cross(alone, params.psi, block, new)
        serial = over_rows(cross, cross)[0]
        if (serial > own * (1 + 1e-6)).any():
            raise ValueError(
                f"The fitted {errors.correlation!r} correlation is too negative for a "
                "group with one more row. Predict with random_effects=False."
            )

    def pick(values: Array) -> Array:
        return values[..., 0, places]

    centre, loading, spread = map(pick, post.regression())
    plain = plain_moments(post.q, post.Lambda, post.m, post.k)
    sigma = float(np.sqrt(packed.to_user(params).sigma2[0]))
    base = sigma * (offset + dot(z, centre))
    loading = sigma * mv(transpose(loading), z)
    left = np.maximum(shared + serial - explained, 0)
    return Predictive(
        mean=base + dot(loading, pick(plain.us_centred / plain.u)),
        centre=base,
        loading=loading,
        unknown=sigma**2 * (dot(z, mv(spread, z)) + left),
        noise=sigma**2 * np.maximum(own - serial, 0),
        q=pick(post.q),
        Lambda=pick(post.Lambda),
        m=pick(post.m),
        k=pick(post.k),
    )


def _pieces(
    packed: PackedData, params: Parameters, new: Rows
) -> Iterator[tuple[Array, Predictive]]:
    """Yield some rows, and the distributions of what they add to the fixed part."""
    ids, user = np.flatnonzero(new.group < 0), packed.to_user(params)
    yield ids, _unknown_groups(packed, user, new.take(ids))
    known = np.flatnonzero(new.group >= 0)
    if len(known) == 0:
        return
    wanted, codes = np.unique(new.group[known], return_inverse=True)
    for _, post in posteriors(packed.with_groups(wanted), params):
        place = np.full(len(wanted), -1)
        place[post.block.groups] = np.arange(len(post.block.groups))
        here = np.flatnonzero(place[codes] >= 0)
        rows = len(post.block.y) if packed.layout.errors.size else 1
        step = max(VALUES_AT_ONCE // int(packed.layout.errors.memory(rows)), 1)
        for chunk in np.split(here, range(step, len(here), step)):
            ids, group = known[chunk], codes[chunk]
            yield ids, _known_groups(post, place[group], new.take(ids, group))


def of_new_rows(packed: PackedData, params: Parameters, new: Rows) -> Predictive:
    """Return each new row's distribution. A group code of -1 marks a new group."""
    ids, pieces = zip(*_pieces(packed, params, new), strict=True)
    joined = (
        np.concatenate([getattr(a, f.name) for a in pieces], axis=-1)
        for f in fields(Predictive)
    )
    found = Predictive(*joined)[np.argsort(np.concatenate(ids))]
    user = packed.to_user(params)
    # The fixed part comes last. The scale model's origin may lie so far from the data
    # that, until they are stretched, the deviations would be lost beside it.
    return found.mapped(new.X @ user.beta[0], packed.layout.spread(user, new))


def bulk_covariance(packed: PackedData, user: Parameters, cov: Array) -> Array:
    """Return the covariance of the β that says where most of the distribution lies.

    That is the mean of a group with U = 1. As ν nears 1, the overall mean depends
    ever more on the far tail and is ill determined, while the bulk stays put.
    """
    layout, inner = packed.layout, packed.to_inner(user)
    # In inner units, where Δ does not depend on the origin of a scale model.
    on_beta = packed.rescaling.scale * packed.rescaling.to_x[None]
    slopes = tail_shift_scores(packed, inner, on_beta)
    slopes[..., : layout.p] = on_beta
    slopes = np.nan_to_num(packed.user_scores(inner, slopes)[0])
    # The other parameters count as known where they have no standard error.
    counted = np.isfinite(np.diag(cov)) | (np.arange(layout.size) < layout.p)
    return slopes[:, counted] @ cov[np.ix_(counted, counted)] @ slopes[:, counted].T
