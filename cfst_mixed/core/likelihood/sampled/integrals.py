"""What the sampler works on: one integral for each group and parameter set.

Each integral owns a run of fixed quasi-random points, shifted differently for each
group. All runs have one length, and a hard integral takes more of them, so that the
arrays stay rectangular. Their last two axes are (runs, points).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import logit, ndtri
from scipy.stats import qmc

from ...numerics.families import NORMAL_DF
from ...numerics.linalg import Array, flip
from ...parts.error_distribution import ErrorDistribution

BITS = 16  # A coordinate is a whole number, so that its quantiles can be looked up.
LAST = 2**BITS - 1
MOST_POINTS = 2**15  # More would begin to exhaust the values of a coordinate.

T = TypeVar("T", bound="Stacked")


def _matrices(a: Array) -> Array:
    """View (k, ..., runs, points) as matrices (..., runs, k, points)."""
    return a.transpose(*range(1, a.ndim - 1), 0, a.ndim - 1)


def times(matrices: Array, a: Array) -> Array:
    """Multiply the first axis of (k, ..., runs, points) by each run's matrix."""
    out = np.empty((matrices.shape[1], *a.shape[1:]))
    np.matmul(matrices, _matrices(a), out=_matrices(out))
    return out


def products(a: Array, b: Array) -> Array:
    """Sum the outer products of the first axes over the points."""
    return _matrices(a) @ flip(_matrices(b))


def lay_out(counts: Array) -> tuple[Array, Array]:
    """Return each run's integral and its number there, given each integral's count."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


class Pooled(NamedTuple):
    """The log of each integral's mean weight, and its weighted means of some values."""

    log_mean: Array
    means: list[Array]
    share: Array  # each run's share of its integral's weight


def pool(log_mean: Array, values: Sequence[Array], counts: Array) -> Pooled:
    """Combine the runs of each integral."""
    first = np.cumsum(counts) - counts
    top = np.maximum.reduceat(log_mean, first)
    share = np.exp(log_mean - np.repeat(top, counts))
    total = np.add.reduceat(share, first)
    share /= np.repeat(total, counts)
    means = [np.add.reduceat((a.T * share).T, first) for a in values]
    return Pooled(top + np.log(total / counts), means, share)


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


class Form(NamedTuple):
    """Which latent variables some integrals have, named as in `sampled.__doc__`."""

    components: int  # the length of C
    q: int  # of N
    r: int  # of S
    distances: int  # of T
    tails: str  # "shared", "groups" or "rows"
    skewed: bool  # whether the errors are
    kernel: bool  # whether a kernel stands in for some rows
    draws_u: bool  # whether U varies
    draws_v: bool  # whether a group's errors have a mixing variable of their own

    @property
    def unbounded(self) -> int:
        """The number of variables that can have either sign, which come first in x."""
        return self.components + self.q

    @property
    def size(self) -> int:
        """The length of x."""
        return self.unbounded + self.r + self.distances

    @property
    def effects(self) -> slice:
        """The place of N and S in x."""
        return slice(self.components, self.unbounded + self.r)

    @property
    def normal_rows(self) -> bool:
        """Whether the observed rows are normal, given a group's mixing variables."""
        return self.tails != "rows"


@dataclass(frozen=True, eq=False)
class Stacked:
    """Arrays that share their first axis, and are indexed and joined along it."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self: T, index: Any) -> T:
        return type(self)(*(a[index] for a in vars(self).values()))

    def __setitem__(self: T, index: Any, other: T) -> None:
        for name, a in vars(self).items():
            a[index] = getattr(other, name)

    @classmethod
    def join(cls: type[T], parts: list[T]) -> T:
        """Return several of them laid end to end."""
        by_field = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, by_field))


@dataclass(frozen=True, eq=False)
class Integrals(Stacked):
    """The data and the parameters of each integral, with the errors whitened."""

    design: Array  # (integrals, rows, k + 1): the standard errors are this times x̃
    loaded: Array  # (integrals, rows, unbounded): the columns that C and N act through
    observed: Array  # (integrals, rows): the rows with a density, those with a T too
    # (integrals, rows): for any other censored row, 1 if its error is at most the one
    # that the design gives, and -1 if it is at least that.
    side: Array
    # (integrals, k): which variables have the precision V. They are C, and the entries
    # of T that only pad it to the length of the others.
    with_errors: Array
    nu: Array
    nu_error: Array
    slant: Array
    seed: Array  # It gives each group its own points.
    twin: Array  # These three are described in `Symmetries`.
    vanishing: Array
    mirrored: Array

    @property
    def normal_terms(self) -> Array:
        """The number of normal variables with the precision V, if the rows are such."""
        return self.observed.sum(axis=1) + self.with_errors.sum(axis=1)

    def distribution(self, form: Form) -> ErrorDistribution:
        """Return the distribution of a row's error, given its group's variables."""
        if form.normal_rows:
            return ErrorDistribution(np.full(len(self), NORMAL_DF))
        return ErrorDistribution(self.nu_error, self.slant if form.skewed else None)


@dataclass(frozen=True, eq=False)
class Proposal(Stacked):
    """Where each integral's draws fall.

    The kernel is a spherical density of ``gather @ errors + offset``. It is normal if
    the observed rows are. Otherwise it is a t density, with its own mixing variable.
    """

    gather: Array  # (integrals, unbounded, rows)
    offset: Array  # (integrals, unbounded)
    df: Array  # the kernel's degrees of freedom
    rank: Array  # and its dimension
    effects_share: Array  # See `precision_factor`.
    u: Array  # (integrals, 3): the proposal of U, from `mixing_proposal`
    v: Array  # that of V
    kernel_mixing: Array  # that of the kernel's mixing variable
    tilt: Array  # (integrals, positive variables): a shift of each truncated normal
    roughness: Array  # the variance of the weights, over their mean squared

    def runs(self, most: int, least: float = 1.0) -> Array:
        """Return more runs for rougher integrals, in powers of 2 to suit Sobol."""
        more = np.clip(np.nan_to_num(2 * self.roughness), 1, most)
        return 2 ** np.rint(np.log2(least * more)).astype(int)

    def precision_factor(self, u: Array, v: Array) -> Array:
        """Return what multiplies the kernel's precision, at draws of U and V.

        Where the rows are censored and the effects hold much of their variance,
        the kernel must widen as U falls, or it would cut off the effects' far tail.
        """
        if not self.effects_share.any():
            return np.ones((len(self), 1))
        return 1 / (1 + self.effects_share[:, None] * (v / u - 1))

    def kernel(self, integrals: Integrals) -> Array:
        """Return the matrices that take x̃ to the kernel's argument."""
        out = self.gather @ integrals.design
        out[..., -1] += self.offset
        return out
