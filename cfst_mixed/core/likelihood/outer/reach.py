"""How the outer effects reach the rows of one block of groups.

The effects are Λ v, with v standard normal, and G is the design of v. The curvature
in v is I + Σ G'HG, where H is a group's curvature in its rows' means. Given the
data, the effects leave those means with covariance P = G (I + Σ G'HG)⁻¹ G'.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...data.blocks import Block
from ...data.rows import Rows
from ...numerics.linalg import Array, diagonal, each, mm, over_rows, tr
from ..curvature import Curvature
from ..packed import PackedData
from ..posterior import Posterior
from .links import MAX_LINKED, Links, sum_by

FEW = 8  # a group with more outer effects than this takes the sparse way
MAX_MET = 20_000_000  # rows times the effects that a group meets, on the dense way


class Spread(NamedTuple):
    """P, as far as a group's likelihood can tell."""

    directions: Array  # F, (k, batch, rows, groups): P is F F', or nearly
    left: Array | None  # the diagonal of the rest, whitened; Z and e do not see it


class Reach(ABC):
    """Each row has one entry of G for each column of each factor's Z."""

    def __init__(self, packed: PackedData, links: Links, block: Block) -> None:
        self.links, self.block = links, block
        factors = zip(packed.rows.outer, packed.units.outer, strict=True)
        self.Z, columns = [], []
        for j, (factor, (to_z, _)) in enumerate(factors):
            self.Z.append(
                np.moveaxis(factor.Z[block.index] @ to_z, 2, 0) * block.root_weight
            )
            columns.append(
                np.moveaxis(links.columns(j)[factor.code[block.index]], 2, 0)
            )
        self.column = np.concatenate(columns)  # (entries, rows, groups)

    def entries(self, roots: list[Array]) -> Array:
        """Return G's entries (batch, entries, rows, groups) for each factor's Λ."""
        pairs = zip(roots, self.Z, strict=True)
        return np.concatenate(
            [np.tensordot(root, Z, (1, 0)) for root, Z in pairs], axis=1
        )

    def times(self, G: Array, v: Array) -> Array:
        """Return G v, for v (..., batch, size)."""
        return np.einsum("beng,...beng->...bng", G, v[..., self.column])

    def collect(self, G: Array, rows: Array) -> Array:
        """Return G' times rows (batch, rows, groups)."""
        return sum_by(self.column, G * rows[:, None], self.links.size)

    @abstractmethod
    def curvature(self, G: Array, of: Curvature, observed: bool) -> Array:
        """Return Σ G'HG in flat storage, (batch, cells)."""

    @abstractmethod
    def spread(self, G: Array, post: Posterior, inverse: Array) -> Spread:
        """Return P, from the inverse curvature in flat storage."""


class Nested(Reach):
    """Each group meets a few outer effects, so its own G is a small dense matrix."""

    def __init__(self, packed: PackedData, links: Links, block: Block) -> None:
        super().__init__(packed, links, block)
        entry, link, real = [], [], []
        for j, column in enumerate(self.column):
            ordered = np.sort(column, axis=0)
            new = np.diff(ordered, axis=0, prepend=-1) > 0
            slot = np.cumsum(new, axis=0) - 1
            own = np.tile(ordered[0], (slot.max() + 1, 1))
            np.put_along_axis(own, slot, ordered, axis=0)
            entry += [j] * len(own)
            link.append(own)
            real.append(np.arange(len(own))[:, None] <= slot[-1])
        self.entry, self.real, met = entry, np.concatenate(real), np.concatenate(link)
        self.member = (self.column[entry] == met[:, None]) & self.real[:, None]
        self.cell = links.cell(met[:, None], met)

    def _dense(self, G: Array) -> Array:
        return (G[:, self.entry] * self.member).swapaxes(0, 1)

    def curvature(self, G: Array, of: Curvature, observed: bool) -> Array:
        own = of.by_group(of.split(self._dense(G)), observed)
        return sum_by(self.cell, np.moveaxis(own, 2, 0), self.links.cells)

    def spread(self, G: Array, post: Posterior, inverse: Array) -> Spread:
        own = inverse[:, self.cell] * (self.real[:, None] & self.real)
        own = own.transpose(0, 3, 1, 2)
        np.einsum("bgii->bgi", own)[...] += ~self.real.T
        root = np.sqrt(own) if len(self.entry) == 1 else each(np.linalg.cholesky, own)
        return Spread(np.einsum("ibng,bgij->jbng", self._dense(G), root), None)


class Crossed(Reach):
    """Independent errors, and groups that meet many outer effects.

    H is E[U] I plus a matrix in the span of Y = [Q, remainder]. So G'HG needs only
    the sparse Y'G, and P matters only through P Y and its diagonal.
    """

    def __init__(self, packed: PackedData, links: Links, block: Block) -> None:
        super().__init__(packed, links, block)
        groups = np.arange(len(block.size))
        keys, pair = np.unique(groups * links.size + self.column, return_inverse=True)
        self.pair = pair.reshape(self.column.shape)
        self.group, self.met = np.divmod(keys, links.size)
        self.starts = np.searchsorted(self.group, np.append(groups, len(groups)))
        self.cell = links.cell(self.column[:, None], self.column)

    def _white(self, G: Array, post: Posterior) -> tuple[Array, Array, Array]:
        """Return the whitened G, Y, and the entries (columns, batch, pairs) of Y'G."""
        white = post.whitened(G.swapaxes(0, 1)).columns.swapaxes(0, 1)
        Y = np.broadcast_to(post.Q, (len(post.Q), *post.remainder.shape))
        if not post.packed.layout.normal or not len(Y):
            Y = np.concatenate([Y, post.remainder[None]])
        on_y = [sum_by(self.pair, white * y[:, None], len(self.met)) for y in Y]
        return white, Y, np.array(on_y)

    def _sparse(self, entries: Array) -> sparse.csr_matrix:
        shape = (len(self.starts) - 1, self.links.size)
        return sparse.csr_matrix((entries, self.met, self.starts), shape)

    def curvature(self, G: Array, of: Curvature, observed: bool) -> Array:
        post, size = of.post, self.links.size
        white, Y, on_y = self._white(G, post)
        q, core = len(post.Q), np.zeros((len(Y), len(Y), *of.u.shape))
        core[:q, :q] = mm(tr(post.unmix), post.unmix)
        diagonal(core)[:q] -= 1
        core *= of.u
        if observed:
            lean = np.zeros((len(of.lost), *core.shape[1:]))
            lean[:, :q], lean[0, q] = mm(tr(of.directions), post.unmix), 1.0
            core -= mm(tr(lean), mm(of.lost, lean))
        weighted = np.einsum("ijbp,jbp->ibp", core[..., self.group], on_y)
        pairs = white[:, :, None] * (white * of.u[:, None, None])[:, None]
        out = sum_by(self.cell, pairs, size * size)
        for j, b in np.ndindex(on_y.shape[:2]):
            right = self._sparse(weighted[j, b]).toarray()
            out[b] += (self._sparse(on_y[j, b]).T.tocsr() @ right).ravel()
        return out

    def spread(self, G: Array, post: Posterior, inverse: Array) -> Spread:
        white, Y, on_y = self._white(G, post)
        for j, b in np.ndindex(on_y.shape[:2]):
            solved = self._sparse(on_y[j, b]) @ inverse[b].reshape(self.links.size, -1)
            on_y[j, b] = solved[self.group, self.met]
        PY = np.einsum("beng,jbeng->jbng", white, on_y[..., self.pair])
        # Nyström's factor of P on the span of Y, whose columns have any sizes.
        small = np.moveaxis(over_rows(Y[:, None], PY), (0, 1), (2, 3))
        size = np.sqrt(np.abs(np.einsum("bgii->bgi", small)))[..., None] + 1e-150
        values, axes = np.linalg.eigh(np.nan_to_num(small / size / size.swapaxes(2, 3)))
        half = (
            axes / size / np.sqrt(np.where(values > 1e-10, values, np.inf))[:, :, None]
        )
        F = np.einsum("jbng,bgjk->kbng", PY, half)
        left = np.einsum("beng,bfng,befng->bng", white, white, inverse[:, self.cell])
        back = post.sigma[..., None] / (1.0 if post.gain is None else post.gain)
        return Spread(F * back, left - (F * F).sum(axis=0))


def most_met(rows: Rows) -> int:
    """Return the most outer effects that one group meets."""
    met = np.zeros(len(rows.sizes))
    for factor in rows.outer:
        levels = int(factor.code.max()) + 1
        pairs = np.unique(rows.group.astype(np.int64) * levels + factor.code)
        met += np.bincount(pairs // levels) * factor.Z.shape[1]
    return int(met.max())


def is_sparse(rows: Rows, links: Links, structured: bool) -> bool:
    """Whether to take the way of `Crossed`; ``structured`` is for the errors."""
    return not structured and links.size <= MAX_LINKED and most_met(rows) > FEW


def check_size(rows: Rows, structured: bool) -> None:
    """Refuse outer factors whose algebra would not fit in memory."""
    links = Links(rows)
    if (size := links.sizes.max()) > MAX_LINKED:
        raise ValueError(
            f"The factors above or across the groups link {size:,} effects, and the "
            f"limit is {MAX_LINKED:,}. Make the factor with the most levels the "
            "groups, by writing its term first."
        )
    met = most_met(rows)
    if (
        not is_sparse(rows, links, structured)
        and met > FEW
        and met * len(rows.y) > MAX_MET
    ):
        raise ValueError(
            f"A group meets {met} effects of crossed factors. Times the rows, that is "
            f"above the limit of {MAX_MET:,} for a model with a cov_struct, var_groups "
            "or nested components. Leave those out."
        )
