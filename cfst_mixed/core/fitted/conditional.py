"""What a fit says of the effects, the weights and new rows, given the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.rows import Rows
from ..likelihood.packed import PackedData
from ..numerics.linalg import Array
from ..parts.parameters import Parameters
from . import effects
from .predictive import Predictive, of_new_rows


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
        return effects.by_group(self.packed, self.params)

    def effects(self, with_cov: bool = False) -> effects.EffectMoments:
        """Return the moments of each group's effects."""
        return effects.effects(self.packed, self.params, with_cov)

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
        """Return the conditional residuals, without the errors' scale and structure."""
        return effects.standardised_residuals(self.packed, self.params)

    def predictive(self, new: Rows) -> Predictive:
        """Return each new row's distribution. A new group or level has code -1."""
        return of_new_rows(self.packed, self.params, new)

    def outer_variance(self, new: Rows, mean: Array) -> tuple[Array, Array]:
        """Return what known and unseen outer levels add to each new row's variance."""
        return np.zeros(len(mean)), np.zeros(len(mean))

    def estimation_variance(self, new: Rows, mean: Array, cov: Array) -> Array:
        """Return what the covariance of the caller's β adds to each prediction."""
        to_inner = self.packed.units.from_x / self.packed.units.scale
        values, axes = np.linalg.eigh(to_inner @ cov @ to_inner.T)
        out = np.zeros(len(mean))
        for step in 0.1 * (axes * np.sqrt(np.maximum(values, 0))).T:
            moved = replace(self, params=self.params.set(beta=self.params.beta + step))
            out += ((moved.predictive(new).mean - mean) / 0.1) ** 2
        return out
