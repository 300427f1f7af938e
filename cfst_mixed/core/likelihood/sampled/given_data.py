"""The distribution of a group's latent variables given its data, by weighted draws."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...numerics.linalg import Array
from .draws import Draws, by_run
from .integrals import lay_out, pool
from .integrand import Integrand
from .precise import MixtureProposal

_RUNS = 8  # of a group's sample, among all its proposals


class Moments(NamedTuple):
    """Means given the data, for each group. The errors are the standard ones."""

    second: Array  # (groups, k + 1, k + 1): of x̃ x̃', whose last column is that of x̃
    u: Array
    stretch: Array  # of 1 / V, for a group's V
    weight: Array  # (groups, rows): of each row's V
    beyond: Array  # (groups, rows): of an independent censored error less its limit

    @property
    def mean(self) -> Array:
        """The mean of x̃."""
        return self.second[..., -1]

    @property
    def cov(self) -> Array:
        """The covariance of x̃."""
        return self.second - self.mean[:, None] * self.mean[..., None]


def _moments(draws: Draws) -> Moments:
    observed, v = draws.integrals.observed, draws.v
    weight, beyond = np.zeros((2, *observed.shape))
    weight += draws.mean(v[None])[:, None]
    if draws.form.kernel:
        rows = draws.rows
        beyond[:, : rows.n] = draws.mean(rows.beyond() / np.sqrt(v))
        if not draws.form.normal_rows:
            seen = observed.T[: rows.n, None, :, None]
            own = rows.distribution.weight(*rows.errors_and_slopes(), seen)
            weight[:, : rows.n] = draws.mean(own)
    u, stretch = draws.mean(draws.u[None]), draws.mean(1 / v[None])
    return Moments(draws.second_moments(), u, stretch, weight, beyond)


class GivenData(NamedTuple):
    """One block at one point of the parameters, with proposals that suit it."""

    integrand: Integrand
    mixture: MixtureProposal

    @property
    def groups(self) -> Array:
        """The codes of the block's groups."""
        return self.integrand.block.groups

    def _runs(
        self, chosen: Array, main: Array, length: int, function: Callable[[Draws], Any]
    ) -> tuple[Array, list[Array], Array]:
        """Return the arguments of `pool`, with ``main`` runs of the first proposal."""
        places = self.mixture.places.T[chosen]
        counts = (places >= 0).astype(int)
        counts[:, 0] = main
        owner, number = lay_out(counts.ravel())
        draws = self.mixture.draws(places.ravel()[owner], number, length)
        log_mean, values = by_run(draws, function)
        return log_mean - np.log(counts.ravel()[owner]), values, counts.sum(axis=1)

    def moments(self, length: int, least: int = 1, most: int = 1) -> Moments:
        """Average over ``least`` runs, or up to ``most`` times more if it is rough."""
        every, integrals = np.arange(len(self.groups)), self.integrand.integrals
        main = self.mixture.proposals[every].runs(most, least)
        # With so few observed rows, the moments hang on the effects' far tail.
        few = integrals.observed.sum(axis=1) <= self.mixture.form.q
        main[integrals.side.any(axis=1) & few] = least * most
        return Moments(*pool(*self._runs(every, main, length, _moments)).means)

    def sample(self, chosen: Array, length: int) -> tuple[Array, Array, Array]:
        """Return weights and V (groups, draws), and x̃ (groups, k + 1, draws)."""

        def flat(draws: Draws) -> list[Array]:
            v = np.broadcast_to(draws.v, draws.weight.shape)
            stacked = np.concatenate([[draws.weight, v], draws.x])
            return [stacked.transpose(2, 0, 1, 3).reshape(len(v[0]), len(stacked), -1)]

        main = _RUNS - 2 * np.isin(chosen, self.mixture.hard)
        log_mean, (found,), counts = self._runs(chosen, main, length, flat)
        found[:, 0] *= pool(log_mean, [], counts).share[:, None]
        found = found.reshape(len(chosen), -1, *found.shape[1:]).swapaxes(1, 2)
        found = found.reshape(*found.shape[:2], -1)
        return found[:, 0], found[:, 1], found[:, 2:]


BlockMoments = list[tuple[GivenData, Moments]]  # for each sampled block


def by_row(found: BlockMoments, weight: Array) -> tuple[Array, Array]:
    """Return each row's mean V, and a censored row's mean less its limit.

    ``weight`` holds the first of these for the groups that are not sampled.
    """
    weight, beyond = weight.copy(), np.zeros(len(weight))
    for given, moments in found:
        own, block = given.integrand, given.integrand.block
        block.scatter(moments.weight.T[: len(block.y)], weight)
        block.scatter(own.beyond_limits(moments.beyond, moments.mean), beyond)
    return weight, beyond
