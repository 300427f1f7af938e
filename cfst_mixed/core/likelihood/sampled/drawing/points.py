"""Fixed quasi-random points, shifted differently for each group."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import logit, ndtri
from scipy.stats import qmc

from ....numerics.linalg import Array

BITS = 16  # A coordinate is a whole number, so that its quantiles can be looked up.
LAST = 2**BITS - 1
MOST_POINTS = 2**15  # More would begin to exhaust the values of a coordinate.


class Quantiles(NamedTuple):
    """The quantiles that the values of a coordinate stand for."""

    uniform: Array
    normal: Array
    logistic: Array  # of unit variance
    logistic_density: Array  # the log of its density


@lru_cache(maxsize=1)
def quantiles() -> Quantiles:
    """Return the tables of quantiles, which are computed once."""
    u, unit = (np.arange(LAST + 1) + 0.5) / (LAST + 1), np.sqrt(3) / np.pi
    return Quantiles(u, ndtri(u), unit * logit(u), np.log(u * (1 - u) / unit))


def _hash(keys: Array) -> Array:
    """Return well mixed coordinates, the same with any version of NumPy."""
    z = (keys.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return (z >> np.uint64(64 - BITS)).astype(np.intp)


@lru_cache(maxsize=32)
def _sobol(dimensions: int) -> Array:
    """Return Sobol's sequence (dimensions, points), with its digits scrambled."""
    plain = qmc.Sobol(dimensions, scramble=False).random(MOST_POINTS).T
    digits = (plain * (LAST + 1)).astype(np.intp)
    below = _hash(np.arange(BITS * dimensions)).reshape(BITS, dimensions, 1)
    out = np.zeros_like(digits)
    for bit in range(BITS):
        out ^= (digits >> bit & 1) * (1 << bit | below[bit] & (1 << bit) - 1)
    return out


def points(seed: Array, number: Array, length: int, mirrored: Array) -> Array:
    """Return each run's stretch of the sequence, (dimensions, runs, length).

    A run with ``mirrored`` (runs, dimensions) coordinates takes half as many
    points, and each of them again with those coordinates reflected.
    """
    dimensions = mirrored.shape[1]
    sobol = _sobol(max(dimensions, 1))[:dimensions]
    out = sobol.reshape(dimensions, MOST_POINTS // length, length)[:, number]
    if (paired := mirrored.any(axis=1)).any():
        half = sobol.reshape(dimensions, -1, length // 2)[:, number[paired]]
        other = half ^ LAST * mirrored[paired].T[..., None]
        out[:, paired] = np.concatenate([half, other], axis=2)
    return out ^ _hash(64 * seed + 4096 + np.arange(dimensions)[:, None])[..., None]
