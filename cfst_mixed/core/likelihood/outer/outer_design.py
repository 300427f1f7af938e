"""The design matrix G of the outer effects, for one block of groups."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cache

import numpy as np
from scipy import sparse
from scipy.linalg import helmert

from ...data.blocks import Block
from ...numerics.linalg import Array, diagonal, each, mm, over_rows, transpose
from ..closed import ClosedTerms
from ..packed import PackedData
from ..posterior import Posterior
from .links import Links, sum_by
from .offsets import BlockAtOffset

Factors = tuple[Array, list[sparse.csr_matrix]]  # See `OuterDesign.factorised`.


@cache
def _unit_points(k: int, symmetric: bool) -> Array:
    """Return points with mean 0 and covariance I: 2k if symmetric, or else k + 1."""
    if symmetric:
        return np.sqrt(k) * np.vstack([np.eye(k), -np.eye(k)])
    return helmert(k + 1).T * np.sqrt(k + 1)


def _moves(root: Array, step: float, symmetric: bool) -> Array:
    """Return offsets with the covariance step² F F', from the columns of F."""
    return np.tensordot(step * _unit_points(len(root), symmetric), root, 1)


class OuterDesign(ABC):
    """G is held as its nonzero entries: a row has one for each column of each Z."""

    def __init__(self, packed: PackedData, links: Links, block: Block) -> None:
        self.links, self.block = links, block
        self._Z, effects = [], []
        for j, factor in enumerate(packed.rows.outer):
            Z = factor.Z[block.index] @ packed.rescaling.outer[j][0]
            self._Z.append(np.moveaxis(Z, 2, 0) * block.root_weight)
            effects.append(links.effects_of(j)[factor.code[block.index]])
        # The effect that each entry multiplies, (entries, rows, groups).
        self.effect = np.concatenate([np.moveaxis(a, 2, 0) for a in effects])
        self._one_effect = (self.effect == self.effect[0, 0]).all()

    def entries(self, roots: list[Array]) -> Array:
        """Return G's entries (batch, entries, rows, groups), from each factor's Λ."""
        pairs = zip(roots, self._Z, strict=True)
        return np.concatenate([np.tensordot(a, Z, (1, 0)) for a, Z in pairs], axis=1)

    def times(self, G: Array, v: Array) -> Array:
        """Return G v, for v of the shape (..., batch, effects)."""
        return np.einsum("beng,...beng->...bng", G, v[..., self.effect])

    def collect(self, G: Array, rows: Array) -> Array:
        """Return G' times values (batch, rows, groups)."""
        return sum_by(self.effect, G * rows[:, None], self.links.size)

    def line(self, G: Array) -> Array | None:
        """Return G's only column (batch, rows, groups), if each group has only one."""
        return G[:, 0] if self._one_effect else None

    @abstractmethod
    def curvature(self, G: Array, at: BlockAtOffset, observed: bool) -> Array:
        """Return the stored entries of Σ G'HG."""

    @abstractmethod
    def mean_scores(
        self, G: Array, at: BlockAtOffset, inverse: Array, step: float, symmetric: bool
    ) -> Array:
        """Average the scores over moves of the offset with the covariance step² P.

        ``inverse`` holds the stored entries of the inverse curvature in v.
        """

    @abstractmethod
    def factorised(self, G: Array, at: BlockAtOffset, inverse: Array) -> Factors:
        """Return a few directions (k, rows, groups), and a matrix for each.

        At the first point, a change in v moves each group's offset along each
        direction by that matrix (groups, effects) times the change. Any other move of
        the offset leaves the group's predicted effects as they are. Each direction is
        one standard deviation long, given the data.
        """


class DenseDesign(OuterDesign):
    """Each group's own G is a dense matrix, with a column for each effect it meets."""

    def __init__(self, packed: PackedData, links: Links, block: Block) -> None:
        super().__init__(packed, links, block)
        self._entry: list[int] = []  # the entry of G that fills each column
        met, used = [], []
        for j, effect in enumerate(self.effect):
            ordered = np.sort(effect, axis=0)
            rank = np.cumsum(np.diff(ordered, axis=0, prepend=-1) > 0, axis=0) - 1
            # A group that meets fewer effects than others repeats its first one.
            distinct = np.tile(ordered[0], (rank.max() + 1, 1))
            np.put_along_axis(distinct, rank, ordered, axis=0)
            self._entry += [j] * len(distinct)
            met.append(distinct)
            used.append(np.arange(len(distinct))[:, None] <= rank[-1])
        self._met, self._used = np.concatenate(met), np.concatenate(used)
        self._nonzero = self.effect[self._entry] == self._met[:, None]
        self._nonzero &= self._used[:, None]
        self._stored = links.entry(self._met[:, None], self._met)

    def _dense(self, G: Array) -> Array:
        return (G[:, self._entry] * self._nonzero).swapaxes(0, 1)

    def curvature(self, G: Array, at: BlockAtOffset, observed: bool) -> Array:
        own = at.curvature_along(self._dense(G), observed)
        return sum_by(self._stored, own, self.links.n_entries)

    def mean_scores(
        self, G: Array, at: BlockAtOffset, inverse: Array, step: float, symmetric: bool
    ) -> Array:
        cov = inverse[:, self._stored] * (self._used[:, None] & self._used)
        cov = cov.transpose(0, 3, 1, 2)
        np.einsum("bgii->bgi", cov)[...] += ~self._used.T
        lower = np.sqrt(cov) if len(self._met) == 1 else each(np.linalg.cholesky, cov)
        root = np.einsum("ibng,bgij->bgjn", self._dense(G), lower)
        if root.shape[2] > root.shape[3]:  # P has no higher rank than there are rows
            root = np.linalg.qr(np.nan_to_num(root), "r")
        moves = _moves(root.transpose(2, 0, 3, 1), step, symmetric)
        return np.asarray(sum(map(at.scores_at, moves))) / len(moves)

    def factorised(self, G: Array, at: BlockAtOffset, inverse: Array) -> Factors:
        sd = np.sqrt(inverse[0, self.links.entry(self._met, self._met)])
        identity = sparse.identity(self.links.size, format="csr")
        pairs = zip(sd, self._met, strict=True)
        loadings = [sparse.diags(1 / own) @ identity[met] for own, met in pairs]
        return self._dense(G)[:, 0] * sd[:, None], loadings


class SparseDesign(OuterDesign):
    """For the closed form with independent errors, when groups meet many effects.

    In whitened rows, H is E[U] I plus a matrix in the span of Y = [Q, remainder]. So
    G'HG needs only the sparse Y'G, and P matters only through P Y and its diagonal.
    """

    def __init__(self, packed: PackedData, links: Links, block: Block) -> None:
        super().__init__(packed, links, block)
        # A pair is a group with an effect that it meets: a nonzero entry of Y'G.
        groups = np.arange(len(block.size))
        keys, pair = np.unique(groups * links.size + self.effect, return_inverse=True)
        self._pair = pair.reshape(self.effect.shape)
        self._group, self._met = np.divmod(keys, links.size)
        self._first = np.searchsorted(self._group, np.append(groups, len(groups)))
        self._stored = links.entry(self.effect[:, None], self.effect)

    def _whitened(self, G: Array, post: Posterior) -> tuple[Array, Array, Array]:
        """Return the whitened G, Y, and the entries (columns, batch, pairs) of Y'G."""
        white = post.whitened(G.swapaxes(0, 1)).e.swapaxes(0, 1)
        Y = np.broadcast_to(post.Q, (len(post.Q), *post.remainder.shape))
        if not post.packed.layout.normal or not len(Y):
            Y = np.concatenate([Y, post.remainder[None]])
        on_y = [sum_by(self._pair, white * y[:, None], len(self._met)) for y in Y]
        return white, Y, np.array(on_y)

    def _unwhitened(self, columns: Array, post: Posterior) -> Array:
        return columns / post.whitened(np.ones((1, 1, *self.block.y.shape))).e

    def _sparse(self, pairs: Array) -> sparse.csr_matrix:
        shape = (len(self._first) - 1, self.links.size)
        return sparse.csr_matrix((pairs, self._met, self._first), shape)

    def curvature(self, G: Array, at: BlockAtOffset, observed: bool) -> Array:
        white, Y, on_y = self._whitened(G, at.post)
        H = at.curvature
        # H - E[U] I is Y times this matrix times Y'.
        q, middle = len(at.post.Q), np.zeros((len(Y), len(Y), *H.u.shape))
        middle[:q, :q] = mm(transpose(at.post.C_inverse), at.post.C_inverse)
        diagonal(middle)[:q] -= 1
        middle *= H.u
        if observed:
            along = np.zeros((len(H.missing), *middle.shape[1:]))
            along[:, :q] = mm(transpose(H.directions), at.post.C_inverse)
            along[0, q] = 1.0
            middle -= mm(transpose(along), mm(H.missing, along))
        weighted = np.einsum("ijbp,jbp->ibp", middle[..., self._group], on_y)
        products = white[:, :, None] * (white * H.u[:, None, None])[:, None]
        out = sum_by(self._stored, products, self.links.n_entries)
        for j, b in np.ndindex(on_y.shape[:2]):
            right = self._sparse(weighted[j, b]).toarray()
            out[b] += (self._sparse(on_y[j, b]).T.tocsr() @ right).ravel()
        return out

    def _root(self, G: Array, post: Posterior, inverse: Array) -> tuple[Array, Array]:
        """Return a whitened F with F F' Y = P Y, and the diagonal of P - F F'."""
        white, Y, on_y = self._whitened(G, post)
        for j, b in np.ndindex(on_y.shape[:2]):
            solved = self._sparse(on_y[j, b]) @ inverse[b].reshape(self.links.size, -1)
            on_y[j, b] = solved[self._group, self._met]
        PY = np.einsum("beng,jbeng->jbng", white, on_y[..., self._pair])
        # F = P Y (Y'P Y)^(-1/2) is Nyström's factor. Y's columns may have any lengths.
        small = np.moveaxis(over_rows(Y[:, None], PY), (0, 1), (2, 3))
        size = np.sqrt(np.abs(np.einsum("bgii->bgi", small)))[..., None] + 1e-150
        values, axes = np.linalg.eigh(np.nan_to_num(small / size / size.swapaxes(2, 3)))
        values = np.where(values > 1e-10, values, np.inf)[:, :, None]
        root = np.einsum("jbng,bgjk->kbng", PY, axes / size / np.sqrt(values))
        cov = inverse[:, self._stored]
        whole = np.einsum("beng,bfng,befng->bng", white, white, cov)
        return root, whole - (root * root).sum(axis=0)

    def mean_scores(
        self, G: Array, at: BlockAtOffset, inverse: Array, step: float, symmetric: bool
    ) -> Array:
        post = at.post
        root, rest = self._root(G, post, inverse)
        # What F leaves of P only adds to the sum of squares, and so it adds to the
        # derivative in each row's spread as a squared residual does.
        rest *= step**2
        on_spread = rest * post.moments.u[:, None]
        by_key = {
            part.key: part.score(at.params, self.block, on_spread)
            for part in at.layout.spreads
        }
        out = at.stacked(0 * rest, by_key)
        moves = at.offset + _moves(self._unwhitened(root, post), step, symmetric)
        extra = rest.sum(axis=1)
        for to in moves:
            moved = Posterior(post.packed, self.block, at.params, post.rule, to, extra)
            out += at.stacked(*ClosedTerms(moved).scores()) / len(moves)
        return out

    def factorised(self, G: Array, at: BlockAtOffset, inverse: Array) -> Factors:
        _, Y, on_y = self._whitened(G, at.post)
        cov, directions, loadings = inverse.reshape(self.links.size, -1), [], []
        for y, pairs in zip(Y[:, 0], on_y[:, 0], strict=True):
            own = self._sparse(pairs)
            sd = np.sqrt(np.asarray(own.multiply(own @ cov).sum(axis=1))[:, 0]) + 1e-150
            # The columns of Y are orthogonal. One that is only rounding is dropped.
            squares = over_rows(y, y)
            directions.append(y * sd / np.where(squares > 1e-16, squares, np.inf))
            loadings.append(sparse.diags(1 / sd) @ own)
        return self._unwhitened(np.array(directions)[:, None], at.post)[:, 0], loadings
