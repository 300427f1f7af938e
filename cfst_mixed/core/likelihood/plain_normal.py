"""The normal family with independent errors, from sums that are formed once.

Its maximum is found by Newton's method.

This is a short cut, and `Normal` gives the same numbers. Each group keeps the q
coordinates of X and y that Z reaches, and all the rest makes one triangular matrix. No
evaluation then touches the rows. It is worth its lines because every robust fit to few
groups also fits this model, for its standard errors.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..numerics.linalg import (
    Array,
    flip,
    mm,
    mv,
    over_rows,
    ridge_factor,
    symmetric_root,
    transpose,
    triangle,
)
from ..parts.parameters import Parameters
from .base import Evaluation, Rough
from .normal import Normal, restriction
from .packed import PackedData

_ENTRIES_AT_ONCE = 30_000  # of an array, so that it stays in the cache


class Sums(NamedTuple):
    """All that the likelihood needs of the data. The last of p + 1 columns is y."""

    R: Array  # (q, q, groups)
    along: Array  # (q, p + 1, groups)
    within: Array  # (p + 1, p + 1): the triangle of what Z does not reach
    constant: float

    @classmethod
    def of(cls, packed: PackedData) -> Sums:
        """Reduce the blocks."""
        uppers, alongs, triangles = [], [], []
        constant = -packed.n_rows * np.log(np.sqrt(2 * np.pi) * packed.rescaling.scale)
        for block in packed.blocks:
            (Q, R), rest = block.qr, np.concatenate([block.X, block.y[None]])
            along = np.empty((len(Q), len(rest), len(block.size)))
            for i, column in enumerate(Q):
                along[i] = over_rows(column, rest)
                rest -= column * along[i][:, None]
            uppers.append(R[:, :, 0])
            alongs.append(along)
            triangles.append(triangle(rest.reshape(len(rest), -1).T))
            if packed.rows.weights is not None:
                constant += block.log_jacobian.sum()
        within = triangles[0] if len(triangles) == 1 else triangle(np.vstack(triangles))
        return cls(
            np.concatenate(uppers, axis=2),
            np.concatenate(alongs, axis=2),
            within,
            constant,
        )


class _Point(NamedTuple):
    deviance: float
    gradient: Array  # in the free entries of Γ
    hessian: Array
    beta: Array
    sigma2: float


class Profile:
    """The deviance as a function of Γ = D / σ², with β and σ² at their best."""

    def __init__(self, packed: PackedData, sums: Sums) -> None:
        self.sums = sums
        self.layout, self.reml = packed.layout, packed.reml
        self.df = packed.n_rows - packed.reml * packed.layout.p
        self.rows_a_group = packed.n_rows / packed.n_groups
        effects = packed.layout.effects
        self.basis = effects.full(np.eye(effects.size))
        self.both = np.concatenate([self.sums.R, self.sums.along], axis=1)
        self.within = self.sums.within.T @ self.sums.within

    def at(self, root: Array) -> _Point:
        """Return the deviance and two derivatives at Γ = root root'."""
        q, p, basis = len(root), self.layout.p, self.basis
        C_inverse, _, logdet = ridge_factor(root.T @ self.sums.R)
        white = mm(C_inverse, self.both)
        gram = self.within + (white[:, q:] @ flip(white[:, q:])).sum(axis=0)
        inverse = np.linalg.inv(lower := np.linalg.cholesky(gram))
        squares, half = lower[p, p] ** 2, inverse[:p, :p]
        # Z'V⁻¹ times Z, and times orthonormal columns: those of X, and the residual.
        on_z = mm(transpose(white[:, :q]), white)
        zz, zx = on_z[:, :q].reshape(q * q, -1), inverse @ on_z[:, q:]
        flat = zx.reshape(q * (p + 1), -1)
        crossed = flat if self.reml else zx[:, p]
        slopes = (crossed @ flat.T).reshape(q, -1, q, p + 1)
        # The slopes of minus the Gram matrix.
        slopes = np.tensordot(basis, slopes, ((1, 2), (0, 2)))
        weights = np.append(np.full(p, float(self.reml)), self.df)
        spread = np.einsum("iag,jag->ijg", zx * weights[:, None], zx).reshape(q * q, -1)
        entries = basis.reshape(-1, q * q)
        gradient = entries @ (zz - spread).sum(axis=1)
        pairs = (zz @ (2 * spread - zz).T).reshape(q, q, q, q)
        hessian = entries @ pairs.transpose(3, 0, 1, 2).reshape(q * q, -1) @ entries.T
        on_y = slopes[:, -1]
        hessian -= self.df * (
            2 * on_y[:, :p] @ on_y[:, :p].T + np.outer(*[on_y[:, p]] * 2)
        )
        deviance = 2 * logdet.sum() + self.df * np.log(squares)
        if self.reml:
            on_x = slopes[:, :p, :p].reshape(len(basis), p * p)
            hessian -= on_x @ on_x.T
            deviance += 2 * np.log(np.diag(lower)[:p]).sum()
        return _Point(
            deviance, gradient, hessian, lower[p, :p] @ half, squares / self.df
        )

    def _first(self) -> Array:
        """Return a root of Γ, from one step of EM that starts at a wide Γ."""
        sums, mask = self.sums, self.layout.effects.mask
        q, count = len(mask), sums.R.shape[2]
        spare = self.df - np.count_nonzero(np.einsum("iig->ig", sums.R))
        noise = sums.within[-1, -1] ** 2 / spare if spare > 0 else 0.1
        wide = max(1 / noise, 1.0) if noise > 0 else 1.0
        C_inverse = ridge_factor(sums.R * np.sqrt(wide))[0]
        b = wide * mv(
            transpose(mm(C_inverse, sums.R)), mv(C_inverse, sums.along[:, -1])
        )
        spread = np.clip(b, -5, 5)
        guess = spread @ spread.T / (count * max(noise, 1e-30)) * 0.7
        return symmetric_root((guess + 0.05 / self.rows_a_group * np.eye(q)) * mask)

    def maximum(self) -> Parameters | None:
        """Step in S, where Γ = C S² C', so that a singular Γ is an ordinary point."""
        effects, basis = self.layout.effects, self.basis
        root = self._first() * effects.mask
        point = self.at(root) if effects.size else None
        if point is None or not np.isfinite(point.deviance):
            return None
        noise = np.eye(len(root)) / self.rows_a_group
        for _ in range(40):
            gamma = root @ root.T
            values, axes = np.linalg.eigh(gamma + noise)
            C = axes * np.sqrt(values) @ axes.T
            back = axes / np.sqrt(values) @ axes.T
            S = symmetric_root(back @ gamma @ back)
            moves = C @ basis
            half = moves @ (C @ S).T
            slopes = effects.free(half + flip(half))
            matrix = effects.full(point.gradient / effects.both_sides)
            bend = 2 * np.einsum("kij,lij->kl", matrix @ moves, moves)
            sizes, axes = np.linalg.eigh(slopes @ point.hessian @ slopes.T + bend)
            along = slopes @ point.gradient @ axes
            step = -along / np.maximum(np.abs(sizes), 1e-6)
            gain = -step @ along
            if gain < 1e-11:
                break
            move = effects.full(axes @ step * min(1, 0.7 / np.abs(step).max()))
            for _ in range(12):
                trial = self.at(moved := C @ (S + move) * effects.mask)
                if trial.deviance < point.deviance + 1e-12 * abs(point.deviance):
                    break
                move /= 3
            else:
                return None
            root, point = moved, trial
            if gain < 1e-6 and sizes[0] > 1e-3:
                break  # the step has squared the error
        else:
            return None
        return self.layout.starts().set(
            beta=point.beta[None],
            sigma2=np.array([point.sigma2]),
            root=root[None] * np.sqrt(point.sigma2),
        )


class PlainNormal(Normal):
    """The normal family with no strata, error structure or scale model."""

    @classmethod
    def suits(cls, packed: PackedData) -> bool:
        layout = packed.layout
        return super().suits(packed) and not (layout.acting or layout.stratified)

    @cached_property
    def sums(self) -> Sums:
        """The data, reduced."""
        return Sums.of(self.packed)

    def _unmix(self, params: Parameters) -> tuple[Array, Array]:
        root = (params.root / np.sqrt(params.sigma2)[:, None, None]).transpose(1, 2, 0)
        sign = None if params.sign is None else params.sign.T[..., None]
        C_inverse, _, logdet = ridge_factor(
            mm(self.sums.R[:, :, None], root[..., None]), sign
        )
        return C_inverse, logdet.sum(axis=1)

    def _information(self, C_inverse: Array, params: Parameters) -> tuple[Array, Array]:
        """Return X'V⁻¹X, and X's whitened coordinates (batch, p, q, groups)."""
        sums = self.sums
        X = np.einsum("ijbg,jpg->bpig", C_inverse, sums.along[:, :-1])
        flat, within = X.reshape(*X.shape[:2], X[0, :1].size), sums.within[:, :-1]
        return (within.T @ within + flat @ flip(flat)) / params.sigma2[:, None, None], X

    def beta_information(self, params: Parameters) -> Array:
        if len(params) == 1:
            return self._information(self._unmix(params)[0], params)[0]
        each = (params[[j]] for j in range(len(params)))
        pieces = each if self.sums.along.size > _ENTRIES_AT_ONCE else [params]
        return np.concatenate(
            [self._information(self._unmix(a)[0], a)[0] for a in pieces]
        )

    def values(self, params: Parameters) -> Array:
        return self.evaluate(params).value

    def evaluate(
        self,
        params: Parameters,
        rough: bool = False,
        products: bool = False,
        weights: Array | None = None,
    ) -> Evaluation:
        if products or weights is not None:
            return super().evaluate(params, rough, products, weights)
        entries = (self.sums.along if self.packed.reml else self.sums.R).size
        if len(params) <= (step := max(_ENTRIES_AT_ONCE // max(entries, 1), 1)):
            return self._evaluate(params)
        pieces = [
            self._evaluate(params[j : j + step]) for j in range(0, len(params), step)
        ]
        return Evaluation(*map(np.concatenate, zip(*pieces, strict=True)))

    def _evaluate(self, params: Parameters) -> Evaluation:
        packed, sums, sigma2 = self.packed, self.sums, params.sigma2
        effects, p, n = packed.layout.effects, packed.layout.p, packed.n_rows
        C_inverse, logdet = self._unmix(params)
        mix = np.append(-params.beta, np.ones((len(params), 1)), axis=1)
        mix /= np.sqrt(sigma2)[:, None]
        rest, white = mix @ sums.within.T, mv(C_inverse, mix @ sums.along)
        squares = (rest * rest).sum(axis=1)
        value = n * np.log(sigma2) + squares + np.einsum("ibg,ibg->b", white, white)
        value = sums.constant - value / 2 - logdet
        on_beta = rest @ sums.within + (
            mv(transpose(C_inverse), white) @ flip(sums.along)
        ).sum(axis=0)
        excess = white[:, None] * white
        if packed.reml:
            information, X = self._information(C_inverse, params)
            term, root = restriction(packed, information)
            root /= np.sqrt(sigma2)[:, None, None]
            X = (flip(root) @ X.reshape(*X.shape[:2], X[0, :1].size)).reshape(X.shape)
            value, excess = value + term, excess + np.einsum("bpig,bpjg->ijbg", X, X)
            squares = squares + ((sums.within[:, :p] @ root) ** 2).sum(axis=(1, 2))
        for i in range(len(excess)):
            excess[i, i] -= 1
        excess = mm(transpose(C_inverse), mm(excess, C_inverse))
        R = sums.R[:, :, None]
        on_d = np.einsum("kig,kjbg->bij", sums.R, mm(excess, R))
        spare = n - len(excess) * packed.n_groups
        score = [
            on_beta[:, :p] / np.sqrt(sigma2)[:, None],
            (squares - spare + np.einsum("iibg->b", excess))[:, None] / 2,
            effects.free(on_d) * effects.both_sides / (2 * sigma2[:, None]),
        ]
        return Evaluation(value, np.hstack(score), np.zeros((len(params), 0, 0)))

    def starts(self, rough: Rough) -> Parameters | None:
        return self.maximum or super().starts(rough)

    @property
    def solved(self) -> bool:
        return self.maximum is not None

    @cached_property
    def maximum(self) -> Parameters | None:
        """The estimates by Newton's method; None if that does not settle."""
        try:
            return Profile(self.packed, self.sums).maximum()
        except np.linalg.LinAlgError:
            return None
