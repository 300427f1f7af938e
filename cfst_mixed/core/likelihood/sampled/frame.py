"""From a block and the parameters to cells, and from their derivatives to scores."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...data.blocks import Block
from ...numerics.families import NORMAL_DF
from ...numerics.linalg import Array, each, flip
from ...parts.parameters import Parameters
from ..packed import PackedData
from .drawing.cells import ByCell, Cells, Form

_FADED = 0.1  # a variance of b, over the noise in a group's own estimate
_LIGHT = 40.0  # degrees of freedom


@dataclass(frozen=True, eq=False)
class Piece:
    """A block whose groups all have the same form of integral."""

    block: Block
    side: Array  # (rows, groups): as in `Cells`

    @cached_property
    def censored(self) -> Block | None:
        """The block with no weight on the observed rows, if any row is censored."""
        if not self.side.any():
            return None
        own = self.side != 0
        weight = self.block.root_weight * own
        return replace(self.block, present=own, root_weight=weight, cache={})

    def form(self, packed: PackedData, at: Parameters | None = None) -> Form:
        """Return the form; ``at`` promises that no ν will leave an infinite value."""
        layout, tails = packed.layout, packed.layout.error_tails
        kind = "shared" if tails is None else "rows" if tails.by_row else "groups"
        heavy = layout.nu != NORMAL_DF
        own = tails is not None and not tails.by_row and tails.held != NORMAL_DF
        if at is not None:
            heavy = bool((at.nu < NORMAL_DF).any())
            own = own and bool((at.get("nu_error") < NORMAL_DF).any())
        kernel = kind == "rows" or self.censored is not None
        return Form(layout.q, layout.r, kind, kernel, heavy, own)


def split(packed: PackedData) -> tuple[list[Block], list[Piece]]:
    """Return the blocks that have the closed form, and those to sample."""
    closed, pieces, tails = [], [], packed.layout.error_tails
    for block in packed.blocks:
        side = -packed.rows.censored[block.index] * block.present
        hidden = np.asarray(side.any(axis=0))
        if tails is not None and (tails.by_row or not hidden.any()):
            pieces.append(Piece(block, side))
            continue
        if hidden.any():
            pieces.append(Piece(block.take(hidden), side[:, hidden]))
        if not hidden.all():
            plain = block.take(~hidden)
            if tails is None:
                closed.append(plain)
            else:
                pieces.append(Piece(plain, side[:, ~hidden]))
    return closed, pieces


@dataclass(frozen=True, eq=False)
class Axes(ByCell):
    """For each member, what keeps the estimate smooth at the model's limits.

    L is the Cholesky factor of D in a fixed basis, with the smallest variance last.
    The draws are symmetric in each variable that may vanish, so that the estimate
    has no term in the root of a variance, or in that of 1 / ν. Where two variances
    may vanish, they are symmetric under a swap too, since L then has no set direction.
    """

    basis: Array  # (members, q, q)
    twin: Array  # (members, q): as in `Cells`
    faded: Array
    mirrored: Array  # (members, 2)

    @classmethod
    def at(cls, packed: PackedData, params: Parameters) -> Axes:
        """Return the axes that suit each member."""
        values, basis = np.linalg.eigh(np.nan_to_num(params.D))
        values, basis = values[:, ::-1], basis[:, :, ::-1]
        # The signs must not hang on rounding.
        basis = (
            basis
            * np.where(np.pi ** -np.arange(len(values.T)) @ basis < 0, -1, 1)[:, None]
        )
        noise = params.sigma2[:, None] * packed.n_groups / packed.n_rows
        faded = values < _FADED * noise
        faded &= faded.sum(axis=1, keepdims=True) > 1
        twin = np.ones(values.shape)
        twin[:, -1:] = -1
        tails = packed.layout.error_tails
        free = [
            packed.layout.nu is None,
            bool(tails and tails.size and not tails.by_row),
        ]
        df = np.column_stack([params.nu, params.more.get("nu_error", params.nu)])
        return cls(
            basis,
            twin,
            faded,
            (df > _LIGHT) & free,
        )

    def still(self) -> Axes:
        """Return the axes that are the most accurate if the members do not move."""
        return Axes(
            self.basis, -np.abs(self.twin), self.faded & False, self.mirrored & False
        )


class Frame:
    """One piece under a batch of parameters. Its cells run group by group."""

    def __init__(
        self, packed: PackedData, piece: Piece, params: Parameters, axes: Axes
    ) -> None:
        self.packed, self.piece, self.params, self.axes = packed, piece, params, axes
        self.sigma = np.sqrt(params.sigma2)[:, None, None]
        self._whiten()
        self._load()
        block, batch = piece.block, len(params)
        groups, rows = len(block.size), len(self._Z[0, 0])
        design = -self._Z @ self.loading
        design[..., -1] += self._white[0].transpose(2, 0, 1)
        observed, side = (
            np.zeros((groups, rows), bool),
            np.zeros((groups, rows), np.int8),
        )
        side[:, : len(block.y)] = piece.side.T
        observed[:, : len(block.y)] = (block.present & (piece.side == 0)).T
        self.member = member = np.tile(np.arange(batch), groups)
        self.place = place = np.repeat(np.arange(groups), batch)
        self.cells = Cells(
            design=design.reshape(len(place), rows, -1),
            effects=self._Z.reshape(len(place), rows, packed.layout.q),
            observed=observed[place],
            side=side[place],
            nu=params.nu[member],
            nu_error=params.more.get("nu_error", params.nu)[member],
            seed=block.groups[place].astype(np.int64),
            twin=axes.twin[member],
            faded=axes.faded[member],
            mirrored=axes.mirrored[member],
        )

    def _whiten(self) -> None:
        """Take out the mean and the errors' structure, and note the Jacobian."""
        block, hidden, params = self.piece.block, self.piece.censored, self.params
        errors = self.packed.layout.errors
        self._seen = seen = block.present & (self.piece.side == 0)
        self._e = (block.y - np.tensordot(params.beta, block.X, 1)) / self.sigma
        log_scale = np.log(self.sigma[:, 0] * self.packed.units.scale)
        self.log_jacobian = block.log_jacobian - seen.sum(axis=0) * log_scale
        self._gain: Array | float = 1.0
        if (gamma := params.more.get("log_scale")) is not None:
            log = np.tensordot(gamma, block.scale_design, 1)  # type: ignore[arg-type]
            self._gain = np.exp(-log)
            self._e *= self._gain
            self.log_jacobian -= (log * seen).sum(axis=1)
        white = errors.whiten(params.psi, block, self._e[None], block.Z[:, None])
        self._white, self._back = white.columns, white.pullback
        self.log_jacobian -= white.logdet / 2
        self._psi_hidden: Array | float = 0.0
        if hidden is not None:
            # A censored row has a probability, and so no Jacobian.
            own = errors.whiten(params.psi, hidden, self._e[None])
            self._psi_hidden = own.pullback(np.zeros(own.columns.shape))[1]
            self.log_jacobian += own.logdet / 2 - hidden.log_jacobian
        self._Z = np.ascontiguousarray(self._white[1:].transpose(3, 1, 2, 0))

    def _load(self) -> None:
        """Form the matrix (batch, q, k + 1) that takes (x, 1) to b / σ."""
        params, basis = self.params, self.axes.basis
        D = flip(basis) @ params.D @ basis
        # The score in D divides by the root, which must therefore not be quite 0.
        floor = 1e-14 * np.einsum("bii->b", D) + 1e-12 * params.sigma2
        self._lower = each(
            np.linalg.cholesky, D + floor[:, None, None] * np.eye(D.shape[1])
        )
        centre = params.centring[0][:, None] * params.Delta.sum(axis=2)
        columns = [basis @ self._lower, params.Delta, centre[..., None]]
        self.loading = np.concatenate(columns, axis=2) / self.sigma

    def by_group(self, values: Array) -> Array:
        """Arrange a value for each cell as (batch, groups)."""
        return values.reshape(-1, len(self.params)).T

    def scores(
        self, design_bar: Array, nu_bar: Array, error_bar: Array
    ) -> tuple[Array, dict[str, Array]]:
        """Return `Terms.scores`, given the derivatives in the cells."""
        params, layout, block = self.params, self.packed.layout, self.piece.block
        bar = design_bar.reshape(*self._Z.shape[:3], -1)
        on_loading = -flip(self._Z) @ bar  # (groups, batch, q, k + 1)
        on_e, out = bar[..., -1].transpose(1, 2, 0), {}
        if layout.errors.size:
            on_z = -(bar @ flip(self.loading)).transpose(3, 1, 2, 0)
            back, psi = self._back(np.concatenate([on_e[None], on_z]))
            on_e, out["errors"] = back[0], psi - self._psi_hidden
        spreads = -on_e * self._e - self._seen
        on_sigma = spreads.sum(axis=1) - (on_loading * self.loading).sum(axis=(2, 3)).T
        out["sigma2"] = on_sigma[None] / 2
        if block.scale_design is not None:
            out["log_scale"] = np.einsum("kng,bng->kbg", block.scale_design, spreads)
        on_loading /= self.sigma
        q, on_centre, (b, slope) = layout.q, on_loading[..., -1:], params.centring
        on_Delta = on_loading[..., q:-1] + on_centre * b[:, None, None]
        out["Delta"] = layout.skewness.free(on_Delta).T
        on_D = layout.effects.free(self._on_D(on_loading[..., :q]))
        out["D"] = (on_D * layout.effects.both_sides).T
        moved = (on_centre * params.Delta).sum(axis=(2, 3)) * slope
        out["nu"] = (self.by_group(nu_bar) + moved.T)[None]
        out["nu_error"] = self.by_group(error_bar)[None]
        return -on_e * self._gain / self.sigma, out

    def _on_D(self, on_root: Array) -> Array:
        """Take a derivative in L back through the Cholesky factorisation."""
        basis, q = self.axes.basis, self._lower.shape[1]
        inner = flip(basis @ self._lower) @ on_root * (np.tri(q) - np.eye(q) / 2)
        back = each(np.linalg.inv, self._lower) @ flip(basis)
        return flip(back) @ (inner + flip(inner)) @ back / 2
