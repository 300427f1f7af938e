"""The distribution of a response from a new group, and mixtures of those over rows.

Given the mixing variables of the effects and of the errors, the response is a normal
variable plus a few half-normal ones. With all but the largest of those given too, it
is skew-normal, which has a distribution function in closed form. The rest is averaged
over fixed points, so the result is a smooth function of the parameters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.special import gammaincinv, ndtr, ndtri, owens_t

from ..data.rows import Rows
from ..numerics.families import HALF_NORMAL_VARIANCE, NORMAL_DF, centring
from ..numerics.linalg import Array, along_last
from ..parts.layout import Layout
from ..parts.parameters import Parameters
from ..parts.row_variance import RowVariance
from .predictive import solve_in_tail

# The number of points for an integral of 0, 1, 2, 3 and more dimensions. With these
# primes, a probability errs by under 0.00001 up to two dimensions, and 0.0003 beyond.
_POINTS = (1, 127, 509, 2039, 4093)
_AT_ONCE = 200_000  # rows times points, which bounds the memory

# A smaller probability is reported as this one. In the short tail of a skewed
# distribution it would be lost in rounding, and its derivatives sooner still.
_LEAST = 1e-12


@dataclass(frozen=True, eq=False)
class NewResponse:
    """The distributions of some rows of one stratum; the last axis counts the rows."""

    centre: Array
    loading: Array  # of each half-normal variable: the effects', and then the error's
    effects: Array  # the variance of the normal part that has the effects' tails
    error: Array  # of the part that has the errors' tails
    outer: Array  # and of the part that is Gaussian
    nu: float
    nu_error: float | None  # None if the errors share the effects' mixing variable
    skewed_error: bool

    @classmethod
    def of(
        cls, layout: Layout, user: Parameters, rows: Rows, unseen: Array
    ) -> NewResponse:
        """Describe the rows under one point of parameters, in the caller's units.

        ``unseen``, times the components' variances, is what new subgroups add.
        """
        parts = RowVariance(layout, user, rows)
        centre, loading, error = parts.centre, parts.loading, parts.error
        errors, tails = layout.errors, layout.error_tails
        components = parts.components + unseen @ errors.pack(user)[0, errors.relative]
        nu_error = None if tails is None else float(user.get(tails.key)[0])
        if (slant := user.more.get("slant")) is not None:
            own = slant[0] * np.sqrt(error)
            centre = centre + own * centring(user.get("nu_error"))[0]
            loading = np.vstack([loading, own])
        spread, outer = parts.spread, sum(parts.outer, np.zeros(len(centre)))
        if tails is not None and tails.by_row:  # then the components are Gaussian
            outer += spread * components * spread
        else:
            error = error + components
        return cls(
            rows.X @ user.beta[0] + spread * centre,
            spread * loading,
            spread * parts.effects * spread,
            spread * error * spread,
            outer,
            float(user.nu[0]),
            nu_error,
            slant is not None,
        )

    def __getitem__(self, rows: slice) -> NewResponse:
        return replace(self, **along_last(self, rows))

    @property
    def bulk(self) -> tuple[Array, Array]:
        """The rough place and width of each distribution."""
        skewing = (self.loading**2).sum(axis=0)
        variance = self.effects + self.error + self.outer + skewing
        return self.centre + self.loading.sum(axis=0), np.sqrt(variance)

    def with_normal_errors(self) -> NewResponse:
        """Return the distributions with a normal error of about the same spread."""
        count, own = len(self.loading) - self.skewed_error, self.loading[-1:]
        own = own.sum(axis=0) * self.skewed_error
        return replace(
            self,
            centre=self.centre + np.sqrt(2 / np.pi) * own,
            loading=self.loading[:count],
            error=np.zeros(len(own)),
            outer=self.outer + self.error + HALF_NORMAL_VARIANCE * own**2,
            nu_error=None,
            skewed_error=False,
        )

    @property
    def _mixing(self) -> list[float]:
        """The degrees of freedom of the mixing variables that are not constant."""
        return [nu for nu in (self.nu, self.nu_error or NORMAL_DF) if nu < NORMAL_DF]

    @property
    def points(self) -> int:
        """The number of points that each row is averaged over."""
        return len(_lattice(len(self._mixing) + max(len(self.loading) - 1, 0))[0])

    def tail(self, y: Array, side: Array) -> Array:
        """Return P(Y < y) where ``side`` is 1, and P(Y > y) where it is -1.

        The second row of the result holds the density at y.
        """
        step = max(_AT_ONCE // self.points, 1)
        pieces = (slice(start, start + step) for start in range(0, len(y), step))
        return np.hstack([self[at]._tail(y[at, None], side[at, None]) for at in pieces])

    def _tail(self, y: Array, side: Array) -> Array:
        count, mixing = len(self.loading), len(self._mixing)
        dimensions = mixing + max(count - 1, 0)
        weight, upper = _lattice(dimensions)
        of_effects = of_error = _stretch(self.nu, dimensions, 0)
        if self.nu_error is not None:
            of_error = _stretch(self.nu_error, dimensions, mixing - 1)
        variance = np.outer(self.effects, of_effects**2) + self.outer[:, None]
        variance += np.outer(self.error, of_error**2) + np.finfo(float).tiny
        gap = y - self.centre[:, None]
        if not count:
            width = np.sqrt(variance)
            z = side * gap / width
            return np.array([ndtr(z), _normal_density(z) / width]) @ weight
        stretch = np.array([of_effects] * count)
        if self.skewed_error:
            stretch[-1] = of_error
        # The largest is integrated exactly, so that what is left is always smooth.
        order = np.argsort(-np.abs(self.loading), axis=0, kind="stable")
        largest, *others = (
            np.take_along_axis(self.loading, order, 0)[..., None] * stretch[order]
        )
        for own, half_normal in zip(others, -ndtri(upper[mixing:] / 2), strict=True):
            gap = gap - own * half_normal
        width = np.sqrt(variance + largest**2)
        z, slant = side * gap / width, side * largest / np.sqrt(variance)
        below = np.maximum(ndtr(z) - 2 * owens_t(z, slant), 0)
        density = 2 * _normal_density(z) * ndtr(slant * z) / width
        return np.array([below, density]) @ weight


def _normal_density(z: Array) -> Array:
    """Return the standard normal density."""
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


@lru_cache
def _lattice(dimensions: int) -> tuple[Array, Array]:
    """Return weights, and points (dimensions, points) in the unit cube.

    It is a lattice rule, built one dimension at a time for the smallest worst error
    (Sloan and Reztsov, 2002). A sine transform crowds the points into the tails, and
    makes the integrand periodic, as the rule needs.
    """
    count = _POINTS[min(dimensions, len(_POINTS) - 1)]
    steps, chosen = np.arange(count), [1]
    kernel = 1 + 2 * np.pi**2 * ((steps / count) ** 2 - steps / count + 1 / 6)
    product = kernel.copy()
    for _ in range(dimensions - 1):
        errors = [product @ kernel[z * steps % count] for z in range(1, count // 2)]
        chosen.append(1 + int(np.argmin(np.round(errors, 8))))
        product *= kernel[chosen[-1] * steps % count]
    t = (np.outer(chosen[:dimensions], steps) % count + 0.5) / count
    weight = (1 - np.cos(2 * np.pi * t)).prod(axis=0)
    return weight / weight.sum(), t - np.sin(2 * np.pi * t) / (2 * np.pi)


@lru_cache
def _stretch(nu: float, dimensions: int, axis: int) -> Array:
    """Return 1 / √U along one axis of the lattice, for U ~ Gamma(ν / 2, ν / 2)."""
    weight, points = _lattice(dimensions)
    if nu >= NORMAL_DF:
        return np.ones(len(weight))
    return np.maximum(gammaincinv(nu / 2, points[axis]) / (nu / 2), 1e-200) ** -0.5


@dataclass(frozen=True, eq=False)
class Mixtures:
    """Several mixtures, each of some rows from new groups. One with no rows is NaN."""

    layout: Layout  # of one stratum
    params: Parameters  # the estimates, in the caller's units
    rows: Rows
    unseen: Array  # times the components' variances, what new subgroups add to a row
    mixture: Array  # the number of each row's mixture
    share: Array  # and the row's weight in it
    size: int

    @cached_property
    def _strata(self) -> list[tuple[int, Array, Rows]]:
        """Each stratum that has rows, with their places and the rows themselves."""
        rows, code = self.rows, self.rows.stratum_codes
        places = {int(s): np.flatnonzero(code == s) for s in np.unique(code)}
        return [(s, at, rows.take(at)) for s, at in places.items()]

    def _under(self, params: Parameters) -> list[tuple[Array, NewResponse]]:
        describe = partial(NewResponse.of, self.layout)
        return [
            (at, describe(params.in_stratum(s), own, self.unseen[at]))
            for s, at, own in self._strata
        ]

    @cached_property
    def _fitted(self) -> list[tuple[Array, NewResponse]]:
        return self._under(self.params)

    @property
    def points(self) -> int:
        """The number of points at which one probability of each mixture is summed."""
        return sum(len(at) * own.points for at, own in self._fitted)

    @property
    def coordinates(self) -> Array:
        """Three numbers for each row, which are close if the distributions are.

        They are the centre, from its mixture's and in units of the normal part, and the
        logs of the errors' standard deviation and of the rest's.
        """
        out = np.empty((4, len(self.mixture)))
        for at, own in self._fitted:
            out[:, at] = (
                own.centre,
                own.error,
                own.effects + own.outer,
                own.bulk[1] ** 2,
            )
        centre, error, rest, whole = out
        centre = (centre - self._mean(centre)[self.mixture]) / np.sqrt(error + rest)
        logs = np.log(np.array([error, whole - error]) + 1e-9 * whole) / 2
        return np.column_stack([centre, *logs])

    def _mean(self, values: Array) -> Array:
        """Average a value of each row over each mixture."""
        sums = np.bincount(self.mixture, self.share * values, self.size)
        return np.where(np.bincount(self.mixture, minlength=self.size), sums, np.nan)

    def _tails(
        self, under: list[tuple[Array, NewResponse]], y: Array, side: Array
    ) -> tuple[Array, Array]:
        """Return each mixture's tail beyond its y, and each row's density there."""
        out = np.empty((2, len(self.mixture)))
        with np.errstate(all="ignore"):
            for at, own in under:
                out[:, at] = own.tail(y[self.mixture[at]], side[self.mixture[at]])
        return self._mean(out[0]), out[1]

    def quantile(self, level: float) -> Array:
        """Return the value that has this probability below it, for each mixture."""
        bulk = np.empty((2, len(self.mixture)))
        for at, own in self._fitted:
            bulk[:, at] = own.bulk
        middle = self._mean(bulk[0])
        unit = self._mean(np.hypot(bulk[1], bulk[0] - middle[self.mixture]))
        side = np.full(self.size, 1 if level <= 0.5 else -1)
        goal = min(level, 1 - level)
        t = np.full(self.size, ndtri(goal))

        def miss(at: Array, ids: Array) -> tuple[Array, Array]:
            t[ids] = at
            tail, density = self._tails(self._fitted, middle + side * t * unit, side)
            tail = tail + 1e-300
            return np.log(tail / goal)[ids], (unit * self._mean(density) / tail)[ids]

        return middle + side * solve_in_tail(miss, t, 1e-9) * unit

    def normal_scores(
        self, y: Array, others: Parameters
    ) -> tuple[Array, Array, Array, Array]:
        """Return the normal quantile that has each mixture's probability below its y.

        The further results are its derivative in y, its derivatives in the fixed
        effects, and its changes (mixtures, points) under other points of parameters.
        """
        below = self._tails(self._fitted, y, np.ones(self.size))[0]
        side = np.where(below > 0.5, -1, 1)  # The nearer tail keeps its digits.

        def score(tail: Array) -> Array:
            return side * ndtri(np.clip(tail, _LEAST, 1 - _LEAST))

        tail, density = self._tails(self._fitted, y, side)
        found = score(tail)
        slopes = density * ((tail > _LEAST) / _normal_density(found))[self.mixture]
        on_beta = [-self._mean(slopes * column) for column in self.rows.X.T]
        moved = [
            score(self._tails(self._under(others[j]), y, side)[0]) - found
            for j in range(len(others))
        ]
        by_beta, changes = (np.reshape(a, (-1, self.size)).T for a in (on_beta, moved))
        return found, self._mean(slopes), by_beta, changes

    def misfit(self, y: Array, mean: Array, cov: Array, stratum: Array | None) -> Array:
        """Estimate the bias in each normal score, if the effects have another shape.

        ``mean`` and ``cov`` are the moments of each group's effects given its data. If
        the model is right, these distributions average to the fitted one, even with
        dropout at random. So the probability below y is found both ways, with the same
        normal error added, and the difference is returned on the scale of the scores.
        """
        smooth = [(at, own.with_normal_errors()) for at, own in self._fitted]
        of_groups = np.empty(len(self.mixture))
        for (code, at, rows), (_, own) in zip(self._strata, smooth, strict=True):
            params = self.params.in_stratum(code)
            Z = rows.Z * np.reshape(self.layout.spread(params, rows), (-1, 1))
            # The centre holds the shift that gives the fitted effects a mean of 0.
            gap = y[self.mixture[at]] - own.centre
            gap += params.centring[0] * own.loading.sum(axis=0)
            groups = slice(None) if stratum is None else stratum == code
            m, C = mean[groups], cov[groups]
            for row, z, own_gap, noise in zip(at, Z, gap, own.outer, strict=True):
                scores = (own_gap - m @ z) / np.sqrt(C @ z @ z + noise)
                of_groups[row] = ndtr(scores).mean()
        both = self._mean(of_groups), self._tails(smooth, y, np.ones(self.size))[0]
        # The larger density keeps the result small where no group reaches so far.
        density = _normal_density(ndtri(np.clip(both, _LEAST, 1 - _LEAST))).max(axis=0)
        return (both[1] - both[0]) / density
