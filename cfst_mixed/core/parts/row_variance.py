"""The variance of each row about its mean, by source.

Simulation, prediction, quantiles, R² and the small-sample corrections all take it from
here, so they agree on what every part does to a row.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.rows import Rows
from ..numerics.linalg import Array
from .layout import Layout
from .parameters import Parameters


@dataclass(frozen=True, eq=False)
class RowVariance:
    """The squared scales of rows of new groups, under one stratum's parameters.

    A row's deviation is ``spread`` times the sum of its group's effects, components and
    error, plus the outer effects. Under heavy tails these are scales, not variances.
    The rows and the one point of parameters must be in the same units.
    """

    layout: Layout
    params: Parameters
    rows: Rows

    @property
    def spread(self) -> Array:
        """The factor of all that a row's own group adds to it."""
        return self.layout.spread(self.params, self.rows) * np.ones(len(self.rows.X))

    @property
    def loading(self) -> Array:
        """The coefficient of each half-normal variable of the effects, (r, rows)."""
        return (self.rows.Z @ self.params.Delta[0]).T

    @property
    def centre(self) -> Array:
        """The shift that gives the skewed effects a mean of 0."""
        return self.params.centring[0] * self.loading.sum(axis=0)

    @property
    def effects(self) -> Array:
        """That of the symmetric part of the group's effects."""
        return _squares(self.rows.Z, self.params.root[0])

    @property
    def components(self) -> Array:
        """That of the variance components."""
        root = self.layout.errors.component_root(self.params.psi)
        return self.params.sigma2 * _squares(self.rows.V, root)

    @property
    def error(self) -> Array:
        """That of the row's own error."""
        own = self.layout.errors.row_variance(self.params.psi, self.rows)
        gain = self.layout.error_spread(self.params, self.rows)
        return self.params.sigma2 * gain * own * gain

    @property
    def outer(self) -> list[Array]:
        """The variance that each outer factor adds."""
        pairs = zip(self.layout.outer, self.rows.outer, strict=True)
        return [_squares(own.Z, self.params.get(part.key)[0]) for part, own in pairs]


def _squares(design: Array, root: Array) -> Array:
    return ((design @ root) ** 2).sum(axis=1)
