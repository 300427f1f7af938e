"""The parameters, and the one place that knows their order in a vector."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np

from ..numerics.families import NORMAL_DF, centring, variance
from ..numerics.linalg import Array, flip
from .errors import ErrorModel

_FIELDS = ("beta", "sigma2", "root", "Delta", "psi", "nu")


@dataclass(frozen=True, eq=False)
class Parameters:
    """A batch of parameter sets; the first axis counts them."""

    beta: Array  # (batch, p)
    sigma2: Array  # (batch,)
    root: Array  # (batch, q, q): any L with D = L L'
    Delta: Array  # (batch, q, r)
    psi: Array  # (batch, k): the error model's unconstrained values
    nu: Array  # (batch,): NORMAL_DF for the normal families
    # D = L diag(sign) L'. The likelihood is smooth across a singular D, so that
    # users can take finite differences there.
    sign: Array | None = None

    def __len__(self) -> int:
        return len(self.nu)

    def __getitem__(self, members: Any) -> Parameters:
        members = [members] if isinstance(members, int | np.integer) else members
        sign = None if self.sign is None else self.sign[members]
        return Parameters(**{n: getattr(self, n)[members] for n in _FIELDS}, sign=sign)

    @staticmethod
    def join(batches: Sequence[Parameters]) -> Parameters:
        """Return the members of several batches as one."""
        return Parameters(
            *(np.concatenate([getattr(b, n) for b in batches]) for n in _FIELDS)
        )

    def repeat(self, count: int) -> Parameters:
        """Return each member ``count`` times."""
        return self[np.repeat(np.arange(len(self)), count)]

    def symmetric(self) -> Parameters:
        """Return the members with no Δ."""
        return replace(self, Delta=self.Delta[..., :0])

    @property
    def D(self) -> Array:
        """The scale matrix of the random effects, (batch, q, q)."""
        signed = self.root if self.sign is None else self.root * self.sign[:, None]
        return signed @ flip(self.root)

    @cached_property
    def centring(self) -> tuple[Array, Array]:
        """The paper's b(ν) and its derivative."""
        return centring(self.nu)


@dataclass(frozen=True, eq=False)
class Layout:
    """Which parameters are free: β, σ², D by rows, Δ by columns, errors, ν."""

    p: int
    d_mask: Array  # (q, q): block diagonal, up to the order of the effects
    skew_mask: Array  # (q, r)
    errors: ErrorModel
    nu: float | None  # None when it is estimated

    @property
    def q(self) -> int:
        """The number of random effects."""
        return self.skew_mask.shape[0]

    @property
    def r(self) -> int:
        """The number of columns of Δ."""
        return self.skew_mask.shape[1]

    @property
    def masked(self) -> bool:
        """Whether D or Δ has fixed zeros, which tie the model to Z's columns."""
        return not (self.d_mask.all() and self.skew_mask.all())

    @cached_property
    def d_index(self) -> tuple[Array, ...]:
        """Rows and columns of the free entries of D."""
        return np.nonzero(np.tril(self.d_mask))

    @cached_property
    def skew_index(self) -> tuple[Array, ...]:
        """Rows and columns of the free entries of Δ."""
        return np.nonzero(self.skew_mask.T)[::-1]

    @cached_property
    def at(self) -> dict[str, slice]:
        """Where each kind of parameter stands in the vector."""
        counts = {
            "beta": self.p,
            "sigma2": 1,
            "D": len(self.d_index[0]),
            "Delta": len(self.skew_index[0]),
            "errors": self.errors.size,
            "nu": int(self.nu is None),
        }
        ends = np.cumsum(list(counts.values())).tolist()
        pairs = zip(counts.items(), ends, strict=True)
        return {name: slice(end - count, end) for (name, count), end in pairs}

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return self.at["nu"].stop

    @property
    def signed(self) -> Array:
        """Which parameters can be negative, so that 0 is a null value to test."""
        out = np.ones(self.size, bool)
        out[self.at["sigma2"]] = out[self.at["nu"]] = False
        out[self.at["D"]] = self.d_index[0] != self.d_index[1]
        out[self.at["errors"]] = [
            s.signed for s, _ in self.errors.parts.values() for _ in s.names
        ]
        return out

    def holds_skew(self, mask: Array) -> list[int] | None:
        """Return columns of Δ that have room for this pattern, if there are any."""
        choices = map(list, permutations(range(self.r), mask.shape[1]))
        return next((c for c in choices if (self.skew_mask[:, c] >= mask).all()), None)

    def free_d(self, matrices: Array) -> Array:
        """Return the free entries of (..., q, q) matrices."""
        return matrices[..., self.d_index[0], self.d_index[1]]

    def free_skew(self, matrices: Array) -> Array:
        """Return the free entries of (..., q, r) matrices."""
        return matrices[..., self.skew_index[0], self.skew_index[1]]

    def full_d(self, entries: Array) -> Array:
        """Return the symmetric matrices with these free entries."""
        out = np.zeros((*entries.shape[:-1], self.q, self.q))
        i, j = self.d_index
        out[..., i, j] = out[..., j, i] = entries
        return out

    def full_skew(self, entries: Array) -> Array:
        """Return the q x r matrices with these free entries."""
        out = np.zeros((*entries.shape[:-1], self.q, self.r))
        out[..., self.skew_index[0], self.skew_index[1]] = entries
        return out

    def pack(self, params: Parameters) -> Array:
        """Return the vectors (batch, size) that users see."""
        nu = np.where(params.nu < NORMAL_DF, params.nu, np.inf)
        parts = [
            params.beta,
            params.sigma2[:, None],
            self.free_d(params.D),
            self.free_skew(params.Delta),
            self.errors.natural(params.psi, params.sigma2),
            nu[:, None],
        ]
        return np.concatenate(parts, axis=1)[:, : self.size]

    def unpack(self, vectors: Array) -> Parameters:
        """Return the parameters that the vectors (batch, size) stand for."""
        part = {name: vectors[:, where] for name, where in self.at.items()}
        sigma2 = part["sigma2"][:, 0]
        nu = part["nu"][:, 0] if self.nu is None else np.full(len(vectors), self.nu)
        D = self.full_d(part["D"])
        # Through the correlations, since the effects may have very unequal units.
        sd = np.sqrt(np.abs(np.einsum("bii->bi", D)))[:, :, None]
        sd = np.where(sd > 0, sd, 1.0)
        values, basis = np.linalg.eigh(D / sd / flip(sd))
        return Parameters(
            beta=part["beta"],
            sigma2=sigma2,
            root=sd * basis * np.sqrt(np.abs(values))[:, None],
            Delta=self.full_skew(part["Delta"]),
            psi=self.errors.working(part["errors"], sigma2),
            nu=np.minimum(nu, NORMAL_DF),
            sign=np.where(values < 0, -1.0, 1.0) if (values < 0).any() else None,
        )

    def effect_variance(self, vector: Array) -> tuple[Array, Array]:
        """Return Var(b), and its derivatives (size, q, q) in one vector."""

        def at(v: Array) -> Array:
            nu = v[-1] if self.nu is None else self.nu
            D, Delta = self.full_d(v[self.at["D"]]), self.full_skew(v[self.at["Delta"]])
            return variance(D, Delta, nu)

        slopes = np.zeros((self.size, self.q, self.q))
        # It is quadratic in D and Δ, so that there a step of any size is exact.
        sizes = np.where(vector == 0, 1.0, vector)
        sizes[self.at["nu"]] = 1e-5 * (vector[self.at["nu"]] - 2)
        for j in range(self.at["D"].start, self.size):
            if np.isfinite(sizes[j]) and sizes[j] != 0:
                step = sizes[j] * (np.arange(self.size) == j)
                slopes[j] = (at(vector + step) - at(vector - step)) / (2 * sizes[j])
        return at(vector), slopes

    @cached_property
    def relabellings(self) -> Array:
        """The orders of Δ's columns that leave the model as it is, (orders, r)."""
        orders = [list(order) for order in permutations(range(self.r))]
        same = [o for o in orders if (self.skew_mask[:, o] == self.skew_mask).all()]
        return np.array(same, dtype=int).reshape(len(same), self.r)

    def align(self, params: Parameters, target: Array, metric: Array) -> Parameters:
        """Order each member's columns of Δ to lie nearest to ``target`` (q, r)."""
        options = np.moveaxis(params.Delta[:, :, self.relabellings], 2, 1)
        misses = ((metric @ (options - target)) ** 2).sum(axis=(2, 3))
        best = options[np.arange(len(params)), misses.argmin(axis=1)]
        return replace(params, Delta=best)

    def sort_columns(self, params: Parameters, metric: Array) -> Parameters:
        """Order one member's columns of Δ by decreasing length under ``metric``."""
        length = ((metric @ params.Delta[0]) ** 2).sum(axis=0)
        order = max(self.relabellings, key=lambda o: tuple(length[o]))
        return replace(params, Delta=params.Delta[:, :, order])
