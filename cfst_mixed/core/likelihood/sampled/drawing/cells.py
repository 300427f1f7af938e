"""What the sampler works on: a *cell* is one group under one set of parameters."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ....numerics.linalg import Array

T = TypeVar("T", bound="ByCell")


class Form(NamedTuple):
    """Which variables an integral has."""

    q: int
    r: int
    tails: str  # "shared", "groups" or "rows"
    kernel: bool  # whether some rows are not exact
    heavy: bool  # whether U varies
    heavy_errors: bool  # whether V is a variable of its own

    @property
    def exact(self) -> bool:
        """Whether the observed rows are normal, given a group's mixing variables."""
        return self.tails != "rows"


@dataclass(frozen=True, eq=False)
class ByCell:
    """Arrays whose first axis counts cells."""

    def __getitem__(self: T, index: Any) -> T:
        return type(self)(*(getattr(self, f.name)[index] for f in fields(self)))

    def __setitem__(self: T, index: Any, other: T) -> None:
        for f in fields(self):
            getattr(self, f.name)[index] = getattr(other, f.name)

    @classmethod
    def join(cls: type[T], parts: list[T]) -> T:
        """Return the cells of several as one."""
        names = [f.name for f in fields(cls)]
        return cls(*(np.concatenate([getattr(p, n) for p in parts]) for n in names))


@dataclass(frozen=True, eq=False)
class Cells(ByCell):
    """The data and the parameters, with the errors whitened and in units of σ."""

    design: Array  # (cells, rows, k + 1): the errors are this times (x, 1)
    effects: Array  # (cells, rows, q): Z
    observed: Array  # (cells, rows)
    side: Array  # (cells, rows): +1 if the error is at most that, -1 if at least; or 0
    nu: Array
    nu_error: Array
    seed: Array  # of the points
    twin: Array  # (cells, q): -1 for each W that a draw's twin reflects, or +1
    faded: Array  # (cells, q): the W that may vanish, if two or more may
    mirrored: Array  # (cells, 2): whether U and V come in reflected pairs

    def __len__(self) -> int:
        return len(self.nu)


@dataclass(frozen=True, eq=False)
class Proposal(ByCell):
    """Where the draws fall. The kernel is a t density of ``gather errors + offset``."""

    gather: Array  # (cells, q, rows)
    offset: Array  # (cells, q)
    df: Array  # the kernel's
    rank: Array  # and its dimension
    tether: Array  # see `slack`
    u: Array  # (cells, 3): see `Mixing`
    v: Array
    w: Array  # for the kernel's own mixing variable
    tilt: Array  # (cells, r)
    roughness: Array  # the variance of the weights, over their mean squared

    def lanes(self, most: int, least: float = 1.0) -> Array:
        """Return more lanes for rougher cells, in the powers of 2 that suit Sobol."""
        more = np.clip(np.nan_to_num(2 * self.roughness), 1, most)
        return 2 ** np.rint(np.log2(least * more)).astype(int)

    def slack(self, u: Array, v: Array) -> Array | float:
        """Return the factor of the kernel's precision, at draws (cells, points).

        Where the rows are censored and the effects hold most of their variance, the
        kernel must widen with the effects' law, or it would cut off the far tail.
        """
        if not self.tether.any():
            return 1.0
        return 1 / (1 + self.tether[:, None] * (v / u - 1))

    def kernel(self, cells: Cells) -> Array:
        """Return the matrices (cells, q, k + 1) that take x̃ to its argument."""
        out = self.gather @ cells.design
        out[..., -1] += self.offset
        return out
