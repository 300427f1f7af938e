"""The covariance matrix V of the response under the normal family.

The Kenward-Roger and CR2 corrections need V itself, which no likelihood forms. It is
held as V = B + U C U'. Here B is block diagonal by group, U is the sparse design of
the random effects that B leaves out, and C is their covariance. The effects of centres
and crossed factors always stand in U, so that time and memory are linear in the number
of groups. Everything is in inner units.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..data.rows import Outer, Rows
from ..likelihood.base import Likelihood
from ..numerics.linalg import Array, matrix_power
from ..parts.parameters import Parameters
from ..parts.row_variance import RowVariance

Sparse = Any  # SciPy's sparse arrays have no type annotations

# The most rows or effects in one dense block. Its algebra then takes a few seconds.
MAX_BLOCK = 2000
_NUMBERS_AT_ONCE = 4_000_000  # in the arrays of one batch of independent units


class BlockPattern:
    """The entries of a square matrix whose row and column have the same label.

    Such a matrix is block diagonal, once its rows are sorted by label. It can be held
    in three ways: as a sparse matrix, as a flat vector of those entries, or as stacks
    of dense blocks, with one stack for each size of block.

    Attributes
    ----------
    indices : list of ndarray
        For each stack, the rows of its blocks, (blocks, size).
    first, second : ndarray
        The row and the column of each entry of the flat vector.
    """

    def __init__(self, label: Array) -> None:
        size = np.bincount(label)[label]
        order = np.lexsort((label, size))
        sizes, starts = np.unique(size[order], return_index=True)
        pieces = zip(np.split(order, starts[1:]), sizes, strict=False)
        self.indices = [rows.reshape(-1, n) for rows, n in pieces]
        self._start, self._place = np.empty((2, len(label)), int)
        self._start[order] = np.cumsum(size[order]) - size[order]
        for rows in self.indices:
            self._place[rows] = np.arange(rows.shape[1])
        self.first = np.repeat(order, size[order])
        columns = [rows.repeat(rows.shape[1], axis=0).ravel() for rows in self.indices]
        self.second = np.concatenate([order[:0], *columns])

    def flat(self, matrix: Sparse) -> Array:
        """Return the entries of a sparse matrix that has none outside the blocks."""
        entries = sparse.coo_array(matrix)
        at = self._start[entries.row] + self._place[entries.col]
        return np.bincount(at, entries.data, len(self.first)).astype(float, copy=False)

    def sparse(self, flat: Array) -> Sparse:
        """Return the sparse matrix with these entries."""
        shape = (len(self._start),) * 2
        return sparse.csr_array((flat, (self.first, self.second)), shape)

    def stacks(self, flat: Array) -> list[Array]:
        """Return the dense blocks, as an array (blocks, size, size) for each size."""
        shapes = [(*rows.shape, rows.shape[1]) for rows in self.indices]
        pieces = np.split(flat, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        return [a.reshape(shape) for a, shape in zip(pieces, shapes, strict=False)]

    def apply(self, function: Any, *flats: Array) -> Array:
        """Apply a function of stacks of matrices, such as ``np.matmul``, by block."""
        stacks = zip(*map(self.stacks, flats), strict=True)
        return np.concatenate([flats[0][:0], *(function(*a).ravel() for a in stacks)])

    def traces(self, left: list[Array], right: list[Array]) -> Array:
        """Return the trace of the product of each left with each right matrix."""
        mirrored = self._start[self.second] + self._place[self.first]
        return np.array(left) @ np.array(right)[:, mirrored].T


class RandomTerm(NamedTuple):
    """Sets of k random effects. The sets are independent and share one covariance."""

    design: Sparse  # (rows, sets * k)
    unit: Array  # (sets * k,): the independent unit that each effect belongs to
    cov: Array  # (k, k)
    free: Array  # (k, k): which entries of the covariance are estimated

    @classmethod
    def of(
        cls, Z: Array, level: Array, unit: Array, cov: Array, free: Array
    ) -> RandomTerm:
        """Make it from Z (rows, sets in a level, k), and each row's level and unit."""
        (row, own), k = np.nonzero(Z.any(axis=2)), len(cov)
        key = level[row].astype(np.int64) * Z.shape[1] + own
        _, first, number = np.unique(key, return_index=True, return_inverse=True)
        at = row.repeat(k), (k * number[:, None] + np.arange(k)).ravel()
        design = sparse.csr_array((Z[row, own].ravel(), at), (len(Z), k * len(first)))
        return cls(design, unit[row[first]].repeat(k), cov, free)

    def repeated(self, matrix: Array) -> Sparse:
        """Return the block-diagonal matrix that has this (k, k) block for each set."""
        sets = len(self.unit) // len(matrix)
        blocks = np.tile(matrix, (sets, 1, 1)), np.arange(sets), np.arange(sets + 1)
        return sparse.bsr_array(blocks, (len(self.unit),) * 2).tocsr()

    def slopes(self) -> Iterator[Sparse]:
        """Yield the derivative of the effects' covariance in each free entry."""
        for i, j in zip(*np.nonzero(np.tril(self.free)), strict=True):
            entry = np.zeros(self.cov.shape)
            entry[i, j] = entry[j, i] = 1.0
            yield self.repeated(entry)


class Slope(NamedTuple):
    """A derivative of V, as the derivatives of B and of C."""

    B: Sparse
    C: Sparse


class MarginalCovariance:
    """V for the rows of some independent units, under one set of parameters.

    Parameters
    ----------
    model : UnitBatches
        The model and its parameters. With its ``by_group``, B includes the groups' own
        random effects, and otherwise B is diagonal.
    rows : Rows
        The data, in inner units.
    unit : ndarray
        Each row's independent unit, from 0.
    """

    def __init__(self, model: UnitBatches, rows: Rows, unit: Array) -> None:
        self.layout, self.params, by_group = model.layout, model.params, model.by_group
        self.rows, self.unit = rows, unit
        self.in_B = BlockPattern(rows.group if by_group else np.arange(len(unit)))
        self._stratum = rows.stratum_codes
        own = list(self._own_terms())
        self._inside = own if by_group else []
        self._outside = [*self._outer_terms(), *([] if by_group else own)]
        self._own_effects = sum(
            self._between_rows(term, term.repeated(term.cov)) for term in self._inside
        )
        self._B = self._blocks(self.params)
        self.B_inverse = self.in_B.sparse(self.in_B.apply(np.linalg.inv, self._B))
        designs = [sparse.csr_array((len(unit), 0)), *(t.design for t in self._outside)]
        self.U = sparse.csr_array(sparse.hstack(designs))
        self.C = _diagonal([term.repeated(term.cov) for term in self._outside])
        units = [unit[:0], *(term.unit for term in self._outside)]
        self.in_C = BlockPattern(np.hstack(units))
        # Woodbury's identity: V⁻¹ = B⁻¹ - F M F', with F = B⁻¹U and M = (I + CH)⁻¹C.
        self.F = self.B_inverse @ self.U
        self._H, C = self.in_C.flat(self.U.T @ self.F), self.in_C.flat(self.C)
        self._N = self.in_C.apply(
            lambda C, H: np.linalg.inv(np.eye(C.shape[1]) + C @ H), C, self._H
        )
        self._M = self.in_C.apply(np.matmul, self._N, C)

    def _own_terms(self) -> Iterator[RandomTerm]:
        """Yield the groups' random effects and variance components, by stratum."""
        rows, errors = self.rows, self.layout.errors
        place = rows.group, self.unit
        for stratum, params in enumerate(self.params.by_stratum):
            inside = (self._stratum == stratum)[:, None]
            if self.layout.effects.size:
                Z, free = (rows.Z * inside)[:, None], self.layout.effects.mask
                yield RandomTerm.of(Z, *place, params.D[0], free)
            if (components := errors.components) is not None:
                entries = errors.of("components", errors.pack(params))[0]
                for j, (_, _, cov) in enumerate(components.matrices(entries)):
                    Z = rows.V[:, components.owner == j] * inside
                    Z = Z.reshape(len(Z), -1, len(cov))
                    yield RandomTerm.of(Z, *place, cov, np.ones(cov.shape, bool))

    def _outer_terms(self) -> Iterator[RandomTerm]:
        for part, factor in zip(self.layout.outer, self.rows.outer, strict=True):
            Z, cov = factor.Z[:, None], part.full(part.pack(self.params))[0]
            yield RandomTerm.of(Z, factor.code, self.unit, cov, part.mask)

    def _between_rows(self, term: RandomTerm, cov: Sparse) -> Array:
        return self.in_B.flat(term.design @ cov @ term.design.T)

    def _spread(self, params: Parameters) -> Array:
        """Return the factor by which the scale model multiplies each entry of B."""
        spread = self.layout.spread(params, self.rows) * np.ones(len(self.unit))
        return spread[self.in_B.first] * spread[self.in_B.second]

    def _blocks(self, params: Parameters) -> Array:
        """Return the entries of B, with the random effects' covariances held."""
        errors, time = self.layout.errors, self.rows.time
        out = np.empty(len(self.in_B.first))
        for stratum, own in enumerate(params.by_stratum):
            inside = self._stratum[self.in_B.first] == stratum
            i, j = self.in_B.first[inside], self.in_B.second[inside]
            variance = RowVariance(self.layout, own, self.rows).error
            cov = np.where(i == j, variance[i], 0.0)
            if (serial := errors.correlation) is not None:
                assert time is not None
                psi = errors.of("correlation", own.psi)
                sd = np.sqrt(variance / serial.variance(psi, time))
                cov += (i != j) * sd[i] * sd[j] * serial.between(psi, time[i], time[j])
            out[inside] = cov
        return (out + self._own_effects) * self._spread(params)

    @cached_property
    def _matrices(self) -> tuple[Sparse, Sparse]:
        return self.in_B.sparse(self._B), self.in_C.sparse(self._M)

    def times(self, columns: Array, slope: Slope | None = None) -> Array:
        """Multiply columns by V, or by one of its derivatives."""
        B, C = slope or (self._matrices[0], self.C)
        return B @ columns + self.U @ (C @ (self.U.T @ columns))

    def solve(self, columns: Array) -> Array:
        """Multiply columns by the inverse of V."""
        M = self._matrices[1]
        return self.B_inverse @ columns - self.F @ (M @ (self.F.T @ columns))

    def matrix(self) -> Sparse:
        """Return V, which has a dense block for each independent unit."""
        return self._matrices[0] + self.U @ self.C @ self.U.T

    def error_slope(self, ahead: Parameters, behind: Parameters, step: float) -> Slope:
        """Differentiate V through the errors and the scale model, by a difference."""
        change = (self._blocks(ahead) - self._blocks(behind)) / step
        B = self.in_B.sparse(change) if change.any() else _zero(self.B_inverse)
        return Slope(B, _zero(self.C))

    def effect_slopes(self) -> Iterator[Slope]:
        """Yield the derivative of V in each variance and covariance of the effects.

        V is linear in them, so that a variance estimated as 0 has its derivative too.
        """
        for term in self._inside:
            for slope in term.slopes():
                B = self._between_rows(term, slope) * self._spread(self.params)
                yield Slope(self.in_B.sparse(B), _zero(self.C))
        zeros = [_zero(term.repeated(term.cov)) for term in self._outside]
        for j, term in enumerate(self._outside):
            for slope in term.slopes():
                C = _diagonal([*zeros[:j], slope, *zeros[j + 1 :]])
                yield Slope(_zero(self.B_inverse), C)

    def traces(self, slopes: list[Slope]) -> Array:
        """Return tr(V⁻¹ V_i V⁻¹ V_j) for each pair of derivatives V_i and V_j."""
        in_B, in_C, M, N = self.in_B, self.in_C, self._M, self._N
        inverse = in_B.flat(self.B_inverse)
        of_B = [in_B.apply(np.matmul, inverse, in_B.flat(s.B)) for s in slopes]
        out = in_B.traces(of_B, of_B)
        if not len(M):
            return out
        # The other terms come from Woodbury's identity, by which V⁻¹U = F N.
        BF = [slope.B @ self.F for slope in slopes]
        for j, right in enumerate(BF):
            if right.nnz:
                right = self.B_inverse @ right
                out[j] -= [2 * M @ in_C.flat(left.T @ right) for left in BF]
        H = [in_C.flat(self.F.T @ own) for own in BF]
        C = [in_C.flat(slope.C) for slope in slopes]
        MH = [in_C.apply(np.matmul, M, own) for own in H]
        NHN = [in_C.apply(lambda N, H: N.swapaxes(1, 2) @ H @ N, N, own) for own in H]
        K = in_C.apply(np.matmul, self._H, N)  # U'V⁻¹U
        CK = [in_C.apply(np.matmul, own, K) for own in C]
        mixed = in_C.traces(NHN, C)
        return out + in_C.traces(MH, MH) + mixed + mixed.T + in_C.traces(CK, CK)


def _zero(like: Sparse) -> Sparse:
    return sparse.csr_array(like.shape)


def _diagonal(blocks: list[Sparse]) -> Sparse:
    return sparse.csr_array(sparse.block_diag([sparse.csr_array((0, 0)), *blocks]))


def largest_block(likelihood: Likelihood) -> tuple[int, bool]:
    """Return the size of the largest dense block, and whether B must be by group.

    Independent errors leave a choice, since the groups' effects can stand in U. That
    is cheaper unless centres link many groups.
    """
    rows, layout = likelihood.packed.rows, likelihood.packed.layout
    unit = likelihood.unit_of_group
    outer = np.zeros(unit.max() + 1, int)
    for factor in rows.outer:
        first = np.unique(factor.code, return_index=True)[1]
        outer += factor.Z.shape[1] * np.bincount(unit[rows.group[first]])
    by_group = int(max(rows.sizes.max(), outer.max()))
    own = (layout.q + rows.V.shape[1]) * np.bincount(unit)
    apart = int((outer + own).max())
    simple = layout.errors.correlation is None and not layout.spreads
    return (apart, False) if simple and apart < by_group else (by_group, True)


class UnitBatches:
    """The independent units of a normal model, a batch at a time.

    The columns of X are transformed so that X'V⁻¹X is the identity matrix, and the
    response is replaced by its residual.

    Attributes
    ----------
    root : ndarray
        That transformation. Times its transpose it is the covariance (X'V⁻¹X)⁻¹.
    """

    def __init__(self, likelihood: Likelihood, params: Parameters) -> None:
        packed, self.params = likelihood.packed, params
        rows, rescaling, self.layout = packed.rows, packed.rescaling, packed.layout
        self.root = matrix_power(likelihood.beta_information(params)[0], -0.5)
        self.unit = likelihood.unit_of_group[rows.group]
        self.by_group = largest_block(likelihood)[1]
        X = rows.X @ rescaling.to_x
        outer = zip(rows.outer, rescaling.outer, strict=True)
        self.rows = replace(
            rows,
            y=rescaling.response(rows) - X @ params.beta[0],
            X=X @ self.root,
            Z=rows.Z @ rescaling.to_z,
            columns=rescaling.inner_columns(rows),
            outer=tuple(Outer(f.Z @ to_z, f.code) for f, (to_z, _) in outer),
        )

    def __call__(
        self, copies: int, alone: float = np.inf
    ) -> Iterator[MarginalCovariance]:
        """Yield V for each batch.

        The caller will hold about ``copies`` arrays of the size of X and B. A unit
        with more than ``alone`` rows makes a batch of its own.
        """
        rows, sizes = self.rows, np.bincount(self.unit)
        width = rows.X.shape[1] + (rows.sizes[rows.group] if self.by_group else 1)
        numbers = copies * np.bincount(self.unit, width * np.ones(len(rows.y)))
        batch = np.cumsum(numbers * (sizes <= alone)) // _NUMBERS_AT_ONCE
        batch = np.where(sizes > alone, -1 - np.arange(len(sizes)), batch)[self.unit]
        order = np.argsort(batch, kind="stable")
        for index in np.split(order, 1 + np.flatnonzero(np.diff(batch[order]))):
            group, unit = (
                np.unique(code[index], return_inverse=True)[1]
                for code in (rows.group, self.unit)
            )
            yield MarginalCovariance(self, rows.take(index, group), unit)
