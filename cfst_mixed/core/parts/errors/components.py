"""Variance components nested in the groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...data.blocks import Block
from ...numerics.linalg import Array, each, flip
from .stage import NEAR_ZERO, Stage, Whitened, with_slopes, zero_at_edge


@dataclass(frozen=True, eq=False)
class Components(Stage):
    """Independent symmetric effects; ``natural`` is their scale over σ².

    Whitening takes the columns of V last among its input. It returns the other
    columns as the residuals of a ridge regression on V, with the penalty's rows
    appended. That keeps all inner products and needs no rows x rows matrix.
    """

    labels: tuple[str, ...]
    owner: Array  # (c,): the component of each column of V
    unit: Array  # (k,): the ratio at which a component adds as much as the errors

    @classmethod
    def of(cls, labels: tuple[str, ...], owner: Array, V: Array) -> Components:
        """Return the components that own the columns of V."""
        squares = np.bincount(owner, np.einsum("nc,nc->c", V, V))
        return cls(labels, owner, len(V) / squares)

    @property
    def names(self) -> list[str]:
        return [f"{label} Var" for label in self.labels]

    def starts(self) -> Array:
        return np.full((1, len(self.labels)), 0.7)

    def natural(self, psi: Array) -> Array:
        return zero_at_edge(self.unit * np.sinh(psi) ** 2, psi)

    def working(self, values: Array) -> Array:
        return np.maximum(np.arcsinh(np.sqrt(values / self.unit)), NEAR_ZERO)

    def edges(self, psi: Array) -> Array:
        return np.full(psi.shape, NEAR_ZERO)

    def cells(self, rows: Array | int) -> Array | int:
        c = len(self.owner)
        return (rows + c) * (1 + c // 4)

    def whiten(self, psi: Array, block: Block, columns: Array) -> Whitened:
        c, n = len(self.owner), columns.shape[2]
        ratio, slopes = with_slopes(self.natural, psi)
        sd = np.sqrt(ratio)[:, None, None, self.owner]
        stacked = np.ascontiguousarray(columns.transpose(1, 3, 2, 0))
        x, V = stacked[..., :-c], stacked[..., -c:]  # (batch, groups, rows, .)
        A = V * sd
        lower = each(np.linalg.cholesky, flip(A) @ A + np.eye(c))
        inverse = each(np.linalg.inv, lower)
        ridge = flip(inverse) @ (inverse @ flip(A))

        def residuals(of: Array) -> Array:
            effects = ridge @ of
            return np.concatenate([of - A @ effects, -effects], axis=2)

        white = residuals(x)

        def pullback(bar: Array) -> tuple[Array, Array]:
            bar = np.ascontiguousarray(bar.transpose(1, 3, 2, 0))
            top = bar[:, :, :n]
            # Through the whitened V, so that nothing cancels when the ratios are huge.
            own = flip(residuals(V))
            d_ratio = ((own @ bar) * (own @ white)).sum(axis=3) + (own * own).sum(
                axis=3
            )
            d_psi = -np.einsum("kbc,bgc->kbg", slopes[:, :, self.owner], d_ratio) / 2
            d_columns = (top @ flip(white[:, :, n:]) - flip(ridge)) * sd
            back = np.concatenate([top, d_columns], axis=3).transpose(3, 0, 2, 1)
            return back, d_psi

        out = white.transpose(3, 0, 2, 1)
        logdet = 2 * np.log(np.einsum("bgii->bgi", lower)).sum(axis=2)
        return Whitened(np.ascontiguousarray(out), logdet, pullback)
