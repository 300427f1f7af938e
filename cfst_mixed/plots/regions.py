"""The smallest regions that hold given probabilities, in one or two dimensions.

A skew-t vector is a linear image of a t vector cut to an orthant, so the sets where
its density passes a level are convex. Their outlines are found along rays from a point
inside. Unlike a grid, that keeps the straight walls that a singular D gives.
"""

from __future__ import annotations

import numpy as np

from ..core.numerics.linalg import Array
from ..distributions import cfust

PROBABILITIES = (0.5, 0.8, 0.95)
_DRAWS = 20_000  # so a region's probability has a standard error below 0.004
_RAYS = 360
_HALVINGS = 14
_FLAT = 1e-6  # a width over a length; rounding in a singular D leaves about 1e-8


def span(fitted: cfust) -> Array:
    """Return B (dim, rank): x - loc = B w, for a w with the identity as its scale."""
    spread = fitted.scale + fitted.shape @ fitted.shape.T
    unit = np.sqrt(np.diag(spread))
    safe = np.where(unit > 0, unit, 1.0)
    values, vectors = np.linalg.eigh(spread / safe / safe[:, None])
    kept = values > _FLAT**2
    return unit[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def regions(fitted: cfust) -> Array:
    """Return the outline of the region for each of `PROBABILITIES`, (3, points, dim).

    It is a closed curve; the two ends, if the distribution lies on a line; or a point.
    """
    basis = span(fitted)
    rank = basis.shape[1]
    if rank == 0:
        return np.tile(fitted.loc, (len(PROBABILITIES), 1, 1))
    unit = np.linalg.norm(basis, axis=1)
    unit[unit == 0] = 1.0
    whiten = np.linalg.pinv(basis / unit[:, None]) / unit
    return fitted.loc + _outlines(fitted.affine(whiten, -whiten @ fitted.loc)) @ basis.T


def _outlines(fitted: cfust) -> Array:
    """Return `regions` for a distribution with a density and a scale near 1."""
    draws = fitted.rvs(_DRAWS, rng=0).reshape(-1, fitted.dim)
    height = fitted.logpdf(draws)
    levels = np.quantile(height, 1 - np.array(PROBABILITIES))
    centre = draws[height >= levels[0]].mean(axis=0)
    angle = np.linspace(0, 2 * np.pi, _RAYS + 1)
    rays = (
        np.c_[np.cos(angle), np.sin(angle)] if fitted.dim == 2 else np.c_[[-1.0, 1.0]]
    )
    radius = np.linalg.norm(draws - centre, axis=1)
    step = np.array([radius[height >= level].max() for level in levels])[:, None]
    reach = np.zeros((len(levels), len(rays)))
    for _ in range(_HALVINGS):
        trial = centre + (reach + step)[..., None] * rays
        reach += step * (fitted.logpdf(trial) >= levels[:, None])
        step = step / 2
    return centre + reach[..., None] * rays
