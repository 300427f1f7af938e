"""What the sampler works on: one integral for each group and parameter set."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ....numerics.families import NORMAL_DF
from ....numerics.linalg import Array
from ....parts.errors.distribution import ErrorDistribution

T = TypeVar("T", bound="Stacked")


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
        return cls(
            *map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True))
        )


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
