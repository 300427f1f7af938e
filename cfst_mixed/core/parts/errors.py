"""The error scale matrix of a group, Ω = σ² (S C S + V Γ V').

S holds the unequal scales, C is a correlation matrix, and V Γ V' adds the
variance components. Known weights are already in the data. Each part whitens
what the part before it left.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.blocks import Block
from ..data.rows import Rows
from ..numerics.linalg import Array, each, flip, over_rows
from .correlation import Correlation
from .stage import NEAR_ZERO, Stage, Whitened, with_slopes, zero_at_edge


@dataclass(frozen=True)
class Scales(Stage):
    """The error scale of each level as a ratio to the first; ψ is its log."""

    levels: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        return [f"var_ratio[{level}]" for level in self.levels[1:]]

    def starts(self) -> Array:
        return np.zeros((1, len(self.names)))

    def natural(self, psi: Array) -> Array:
        return np.exp(psi)

    def working(self, values: Array) -> Array:
        return np.log(values)

    def sd(self, psi: Array, level: Array | None) -> Array:
        """Return the root of the ratio for each member and row."""
        return np.exp(np.insert(psi, 0, 0.0, axis=1) / 2)[:, level]

    def whiten(self, psi: Array, block: Block, columns: Array) -> Whitened:
        others = np.arange(1, len(self.levels))[:, None, None]
        member = block.remember(
            "levels", lambda b: (b.level == others) * b.root_weight > 0
        )
        gain = self.sd(-psi, block.level)
        out = columns * gain

        def pullback(bar: Array) -> tuple[Array, Array]:
            by_row = -(np.einsum("cbng,cbng->bng", bar, out) + 1) / 2
            return bar * gain, over_rows(member[:, None], by_row)

        return Whitened(out, psi @ member.sum(axis=1), pullback)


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


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The parts of Ω that a model has. Their parameters stand in this order."""

    correlation: Correlation | None = None
    scales: Scales | None = None
    components: Components | None = None

    @cached_property
    def parts(self) -> dict[str, tuple[Stage, slice]]:
        """Each part that is present, with the place of its parameters."""
        found, start = {}, 0
        for name in ("correlation", "scales", "components"):
            if (stage := getattr(self, name)) is not None:
                found[name] = (stage, slice(start, start + len(stage.names)))
                start += len(stage.names)
        return found

    @cached_property
    def names(self) -> list[str]:
        """The names of the parameters."""
        return [name for stage, _ in self.parts.values() for name in stage.names]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.names)

    @cached_property
    def relative(self) -> Array:
        """Which parameters are σ² times what their part calls natural."""
        own = 0 if self.components is None else len(self.components.names)
        return np.arange(self.size) >= self.size - own

    def of(self, part: str, psi: Array) -> Array:
        """Return one part's share of the values (batch, k)."""
        return psi[:, self.parts[part][1] if part in self.parts else slice(0)]

    def _each(self, method: str, values: Array) -> Array:
        done = [getattr(s, method)(values[:, at]) for s, at in self.parts.values()]
        return np.hstack([values[:, :0], *done])

    def natural(self, psi: Array, sigma2: Array) -> Array:
        """Return the parameters that users see."""
        return self._each("natural", psi) * sigma2[:, None] ** self.relative

    def working(self, values: Array, sigma2: Array) -> Array:
        """Invert ``natural``; values out of range are not finite."""
        with np.errstate(all="ignore"):
            return self._each("working", values / sigma2[:, None] ** self.relative)

    def edges(self, psi: Array) -> Array:
        """Return the nearest working values at an end of the range, or NaN."""
        return self._each("edges", psi)

    def starts(self) -> Array:
        """Return working values to start from."""
        own = [stage.starts() for stage, _ in self.parts.values()]
        count = max(map(len, own), default=1)
        repeated = [a[np.arange(count) % len(a)] for a in own]
        return np.hstack([np.zeros((count, 0)), *repeated])

    def cells(self, rows: Array | int) -> Array | int:
        """Return the working memory for a group with this many rows."""
        return rows + sum(stage.cells(rows) for stage, _ in self.parts.values())

    def whiten(self, psi: Array, block: Block, *columns: Array) -> Whitened:
        """Stack and whiten columns, each (columns, batch or 1, rows, groups)."""
        shape = (len(psi), *block.y.shape)
        wide = [
            np.broadcast_to(a, (len(a), *shape)) for a in (*columns, block.V[:, None])
        ]
        out = np.concatenate(wide)
        count = len(out) - len(block.V)
        logdet = np.zeros((len(psi), len(block.size)))
        steps = []
        for name in ("scales", "correlation", "components"):
            if name in self.parts:
                stage, at = self.parts[name]
                out, own, back = stage.whiten(psi[:, at], block, out)
                logdet += own
                steps.append((at, back))

        def pullback(bar: Array) -> tuple[Array, Array]:
            d_psi = np.empty((self.size, *logdet.shape))
            for at, back in reversed(steps):
                bar, d_psi[at] = back(bar)
            return bar[:count], d_psi

        return Whitened(out, logdet, pullback)

    def lost_in_rounding(self, psi: Array) -> bool:
        """Whether the unit of time rounds the correlation's parameters to 0 or 1."""
        if (serial := self.correlation) is None:
            return False
        own, lag = self.of("correlation", psi), np.array([serial.typical])
        with np.errstate(all="ignore"):
            both = np.vstack([own, serial.working(serial.natural(own))])
            return not np.ptp(serial.correlation(both, lag)) < 1e-6

    def row_sd(self, psi: Array, level: Array | None) -> Array | float:
        """Return the diagonal of S for one ψ."""
        if self.scales is None:
            return 1.0
        return self.scales.sd(self.of("scales", psi), level)[0]

    def column_ratios(self, psi: Array) -> Array:
        """Return the diagonal of Γ for one ψ."""
        if self.components is None:
            return np.zeros(0)
        ratios = self.components.natural(self.of("components", psi))
        return ratios[0, self.components.owner]

    def draw(self, psi: Array, block: Block, rng: np.random.Generator) -> Array:
        """Draw normal errors (rows, groups) with covariance Ω / σ²."""
        noise = rng.standard_normal(block.y.shape) * block.present
        if self.correlation is not None:
            noise = self.correlation.colour(self.of("correlation", psi), block, noise)
        effects = rng.standard_normal((len(block.V), 1, len(block.size)))
        effects *= np.sqrt(self.column_ratios(psi))[:, None, None]
        return noise * self.row_sd(psi, block.level) + (block.V * effects).sum(axis=0)

    def cross(self, psi: Array, block: Block, new: Rows) -> Array:
        """Return Cov(errors of a group, error of its one new row) / σ².

        ``new`` holds one row for each group of the block, in the block's order.
        The serial part of a row at a time already seen is taken to be fresh.
        """
        out = np.zeros(block.y.shape)
        if self.components is not None:
            out += np.einsum("cng,gc->ng", block.V, new.V * self.column_ratios(psi))
        if self.correlation is not None:
            assert block.time is not None
            lags = np.abs(block.time - new.time)
            fresh = (lags == 0).any(axis=0)
            lags[:, fresh] = self.correlation.shortest
            rho = self.correlation.correlation(
                self.of("correlation", psi), lags.ravel()
            )
            sd = self.row_sd(psi, block.level) * self.row_sd(psi, new.level)
            weight = 1.0 if new.weights is None else new.weights
            out += (
                rho.reshape(lags.shape) * block.present * ~fresh * sd / np.sqrt(weight)
            )
        return out
