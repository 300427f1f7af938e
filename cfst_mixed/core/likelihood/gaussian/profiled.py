"""Newton's method for the normal family with independent errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.linalg import (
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
from ...parts.parameters import Parameters
from ..packed import PackedData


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
        constant = -packed.n_rows * np.log(np.sqrt(2 * np.pi) * packed.units.scale)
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
