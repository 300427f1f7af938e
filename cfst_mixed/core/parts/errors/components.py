"""Variance components nested in the groups.

They whiten by I + V Γ V', which gives the residuals of a ridge regression on V.

The penalty's rows are appended. That keeps all inner products and needs no
rows x rows matrix. The input has the columns of V last, and a pullback gives the
derivatives in the entries of Γ.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...data.blocks import Block
from ...data.rows import Rows
from ...numerics.linalg import (
    Array,
    diagonal,
    each,
    flip,
    matrix_power,
    mm,
    symmetric_root,
    transpose,
)
from .structure import NEAR_ZERO, Stage, Whitened, with_slopes, zero_at_edge

FEW = 4  # subgroups with more columns than this take the dense way
_STIFF = 1e4  # beyond this, the normal equations lose digits, and a second solve helps


class Tables(NamedTuple):
    """Where the entries of Γ come from; -1 for a zero. A last column is all 0."""

    entry: Array  # (c + 1, c + 1): the parameter in each entry of Γ
    root_entry: Array  # the place of each entry of its root among the flat roots
    entries: int  # the number of parameters
    sets: Array  # (c,): the first column of those that each is correlated with


def whiten_densely(tables: Tables, roots: Array, columns: Array) -> Whitened:
    """Regress on all of a group's columns at once."""
    c, n = len(tables.sets), columns.shape[2]
    L = roots[:, None, tables.root_entry[:c, :c]]
    stacked = np.ascontiguousarray(columns.transpose(1, 3, 2, 0))
    x, V = stacked[..., :-c], stacked[..., -c:]  # (batch, groups, rows, .)
    A = V @ L
    lower = each(np.linalg.cholesky, flip(A) @ A + np.eye(c))
    inverse = each(np.linalg.inv, lower)
    ridge = flip(inverse) @ (inverse @ flip(A))

    def residuals(of: Array) -> Array:
        effects = ridge @ of
        if lower.max() ** 2 > _STIFF:
            miss = flip(A) @ (of - A @ effects) - effects
            effects += flip(inverse) @ (inverse @ miss)
        return np.concatenate([of - A @ effects, -effects], axis=2)

    white = residuals(x)

    def pullback(bar: Array) -> tuple[Array, Array]:
        bar = np.ascontiguousarray(bar.transpose(1, 3, 2, 0))
        top, (i, j) = bar[:, :, :n], np.nonzero(tables.entry >= 0)
        # Through the whitened V, so that nothing cancels when the ratios are huge.
        own = flip(residuals(V))
        on_pairs = ((own @ bar)[:, :, i] * (own @ white)[:, :, j]).sum(axis=3)
        on_pairs += (own[:, :, i] * own[:, :, j]).sum(axis=3)
        on_entries = on_pairs @ np.eye(tables.entries)[tables.entry[i, j]] / -2
        on_v = (top @ flip(white[:, :, n:]) - flip(ridge)) @ flip(L)
        back = np.concatenate([top, on_v], axis=3).transpose(3, 0, 2, 1)
        return back, on_entries.transpose(2, 0, 1)

    logdet = 2 * np.log(np.einsum("bgii->bgi", lower)).sum(axis=2)
    return Whitened(np.ascontiguousarray(white.transpose(3, 0, 2, 1)), logdet, pullback)


def _linked(
    row: Array, group: Array, column: Array, sets: Array
) -> tuple[Array, Array]:
    """Split the nonzeros of V into subgroups that share no row.

    Returns the keys ``group * c + column`` that are in use, and each one's subgroup.
    """
    c = len(sets)
    keys = group.astype(np.int64) * c + sets[column]
    used, node = np.unique(keys, return_inverse=True)
    size = len(used) + row.max(initial=0) + 1
    edges = np.ones(len(row), bool), (node, len(used) + row)
    graph = sparse.coo_matrix(edges, (size, size))
    label = connected_components(graph, directed=False)[1][: len(used)]
    widths = np.bincount(sets, minlength=c)[used % c]
    within = np.arange(widths.sum()) - np.repeat(np.cumsum(widths) - widths, widths)
    label = np.unique(label, return_inverse=True)[1]
    return np.repeat(used, widths) + within, np.repeat(label, widths)


def widest(V: Array, group: Array, sets: Array) -> int:
    """Return the most columns in one subgroup."""
    row, column = np.nonzero(V)
    return int(np.bincount(_linked(row, group[row], column, sets)[1]).max())


def _ranks(label: Array) -> Array:
    """Number the entries within each label, in their order."""
    order, counts = np.argsort(label, kind="stable"), np.bincount(label)
    out = np.empty(len(label), int)
    out[order] = np.arange(len(label)) - np.repeat(np.cumsum(counts) - counts, counts)
    return out


def _inverse(matrix: Array) -> tuple[Array, Array]:
    """Invert positive definite matrices over the leading axes; add their log det."""
    out, logdet = matrix.copy(), np.zeros(matrix.shape[2:])
    for i in range(len(out)):
        pivot, column = out[i, i].copy(), out[:, i].copy()
        logdet += np.log(pivot)
        out[:, i], out[i, i], column[i] = 0.0, 1.0, 0.0
        out[i] /= pivot
        out -= column[:, None] * out[i]
    return out, logdet


class Subgroups:
    """A block whose groups fall into subgroups with a few columns each.

    Arrays for the subgroups end in (subgroups, groups). Time and memory are then
    linear in a group's rows, however many subgroups it has.
    """

    def __init__(self, block: Block, tables: Tables) -> None:
        (c, n, count), self.tables = block.V.shape, tables
        column, row, group = np.nonzero(block.V)
        keys, label = _linked(row * count + group, group, column, tables.sets)
        home = np.zeros(label.max(initial=-1) + 1, int)
        home[label] = keys // c
        subgroup, place = _ranks(home)[label], _ranks(label)
        self.shape = (subgroup.max(initial=0) + 1, count)
        columns = np.full((place.max(initial=0) + 1, *self.shape), -1)
        columns[place, subgroup, keys // c] = keys % c
        self.pairs = (columns[:, None], columns)
        own = np.searchsorted(keys, group * c + column)
        self.V = np.zeros((len(columns), n, count))
        self.of_row = np.zeros((n, count), int)
        self.V[place[own], row, group] = block.V[column, row, group]
        self.of_row[row, group] = subgroup[own]
        self.of_row = self.of_row * count + np.arange(count)
        entries = np.ones(n * count), (self.of_row.ravel(), np.arange(n * count))
        self.sums = sparse.csr_matrix(entries, (math.prod(self.shape), n * count))
        self.chosen = np.equal.outer(range(tables.entries), tables.entry[self.pairs])

    def _products(self, a: Array, b: Array) -> Array:
        """Return each subgroup's inner products of two sets of columns."""
        each = a[:, None] * b
        sums = self.sums @ each.reshape(-1, self.of_row.size).T
        return np.ascontiguousarray(sums.T).reshape(*each.shape[:3], *self.shape)

    def _by_row(self, values: Array) -> Array:
        flat = values.reshape(*values.shape[:3], math.prod(self.shape))
        return flat.take(self.of_row, axis=3, mode="clip")

    def _times(self, V: Array, effects: Array) -> Array:
        return np.einsum("kbng,kcbng->cbng", V, self._by_row(effects))

    def whiten(self, roots: Array, columns: Array) -> Whitened:
        """Regress on each subgroup's own columns."""
        k, n = len(self.V), columns.shape[2]
        x, V = columns[:-k], columns[-k:]
        products = self._products(V, columns)
        L = np.moveaxis(roots[:, self.tables.root_entry[self.pairs]], 0, 2)
        on_a = mm(transpose(L), products)
        square = mm(on_a[:, -k:], L)
        diagonal(square)[...] += 1
        inverse, logdet = _inverse(square)
        solved = mm(inverse, on_a)  # the effects of x, and then those of V
        if square.max() > _STIFF:
            rest = columns - self._times(V, mm(L, solved))
            miss = mm(transpose(L), self._products(V, rest)) - solved
            solved += mm(inverse, miss)
        moved = mm(L, solved)
        rest = x - self._times(V, moved[:, :-k])
        below = np.moveaxis(-solved[:, :-k], 0, 2)
        below = below.reshape(*x.shape[:2], k * self.shape[0], x.shape[3])

        def pullback(bar: Array) -> tuple[Array, Array]:
            top, bottom = bar[:, :, :n], bar[:, :, n:]
            bottom = np.moveaxis(bottom.reshape(*x.shape[:2], k, *self.shape), 2, 0)
            # Through the whitened V, which is V N above -M, so that nothing cancels.
            N, M = -moved[:, -k:], solved[:, -k:]
            diagonal(N)[...] += 1
            on_bar = mm(transpose(N), self._products(V, top))
            on_bar -= mm(transpose(M), bottom)
            on_rest = products[:, :-k] - mm(products[:, -k:], moved[:, :-k])
            on_white = mm(transpose(N), on_rest) + mm(transpose(M), solved[:, :-k])
            on_pairs = mm(on_bar, transpose(on_white)) + mm(transpose(M), M)
            on_pairs += mm(transpose(N), mm(products[:, -k:], N))
            on_entries = np.einsum("eijsg,ijbsg->ebg", self.chosen, on_pairs) / -2
            of_effects = mm(L, mm(inverse, transpose(L)))
            gain = self._by_row(-np.concatenate([moved[:, :-k], of_effects], axis=1))
            on_v = np.einsum("kcbng,cbng->kbng", gain, np.concatenate([top, V]))
            return np.concatenate([top, on_v]), on_entries

        white = np.concatenate([rest, below], axis=2)
        return Whitened(white, logdet.sum(axis=1), pullback)


@dataclass(frozen=True, eq=False)
class Components(Stage):
    """Symmetric effects with scale σ² Γ; ``natural`` gives the entries of Γ.

    A component's effects are independent with one variance, or come in sets of k
    correlated slopes. The second kind is U S² U', with S symmetric and free.
    """

    labels: tuple[str, ...]
    owner: Array  # (c,): the component of each column of V
    unit: Array  # the ratio at which each component adds as much as the errors
    slopes: tuple[tuple[str, ...], ...] = ()  # of each; none for the first kind
    bases: tuple[Array, ...] = ()  # U, for each component
    width: int = 0  # the most columns that share a row, if they are few; else 0

    @classmethod
    def of(
        cls,
        labels: tuple[str, ...],
        owner: Array,
        slopes: tuple[tuple[str, ...], ...],
        rows: Rows,
        independent: bool,
    ) -> Components:
        """Return the components that own the columns of V.

        ``independent`` says that no correlation mixes the rows before they do.
        """
        V, bases = rows.V, []
        for j, own in enumerate(slopes):
            flat = V[:, owner == j].reshape(-1, max(len(own), 1))
            bases.append(matrix_power(flat.T @ flat / len(V), -0.5))
        unit = len(V) / np.bincount(owner, np.einsum("nc,nc->c", V, V))
        found = cls(labels, owner, unit, slopes, tuple(bases))
        width = widest(V, rows.group, found.sets) if independent else 0
        return replace(found, width=width if width <= FEW else 0)

    @cached_property
    def terms(self) -> list[tuple[str, ...]]:
        """The effects of a subgroup, for each component."""
        slopes = self.slopes or [()] * len(self.labels)
        return [own or ("Intercept",) for own in slopes]

    @cached_property
    def _places(self) -> list[tuple[slice, Array]]:
        """Each component's parameters, and the one in each entry of its matrix."""
        out, start = [], 0
        for terms in self.terms:
            i, j = np.tril_indices(len(terms))
            index = np.empty((len(terms),) * 2, int)
            index[i, j] = index[j, i] = start + np.arange(len(i))
            out.append((slice(start, start := start + len(i)), index))
        return out

    @cached_property
    def sets(self) -> Array:
        """The first column of each column's set of correlated effects."""
        column = np.arange(len(self.owner))
        k = np.array([len(terms) for terms in self.terms])[self.owner]
        return column - (column - np.searchsorted(self.owner, self.owner)) % k

    @cached_property
    def _tables(self) -> Tables:
        c, first = len(self.owner), 0
        entry, root_entry = np.full((2, c + 1, c + 1), -1)
        for j, (_, index) in enumerate(self._places):
            own = np.flatnonzero(self.owner == j).reshape(-1, len(index))
            at = (own[:, :, None], own[:, None])
            entry[at] = index
            root_entry[at] = first + np.arange(index.size).reshape(index.shape)
            first += index.size
        return Tables(entry, root_entry, len(self.names), self.sets)

    @property
    def names(self) -> list[str]:
        return [
            name
            for label, terms in zip(self.labels, self.terms, strict=True)
            for name in covariance_names(label, terms, *np.tril_indices(len(terms)))
        ]

    @cached_property
    def signed(self) -> Any:  # type: ignore[override]
        each = (np.tril_indices(len(terms)) for terms in self.terms)
        return np.concatenate([i != j for i, j in each])

    def starts(self) -> Array:
        return 0.7 * ~self.signed[None]

    def natural(self, psi: Array) -> Array:
        out = np.empty(psi.shape, psi.dtype)
        for j, (at, index) in enumerate(self._places):
            if len(index) == 1:
                ratio = self.unit[j] * np.sinh(psi[:, at]) ** 2
                out[:, at] = zero_at_edge(ratio, psi[:, at])
            else:
                root = self.bases[j] @ psi[:, index]
                out[:, index] = root @ flip(root)
        return out

    def working(self, values: Array) -> Array:
        out = np.empty(values.shape)
        for j, (at, index) in enumerate(self._places):
            if len(index) == 1:
                own = np.arcsinh(np.sqrt(values[:, at] / self.unit[j]))
                out[:, at] = np.maximum(own, NEAR_ZERO)
                continue
            back = np.linalg.inv(self.bases[j])
            square = back @ values[:, index] @ back.T
            root = symmetric_root(square)
            size = np.abs(square).max(axis=(1, 2), keepdims=True)
            valid = np.abs(root @ root - square) <= 1e-7 * size
            out[:, index] = np.where(valid, root, np.nan)
        return out

    def range_ends(self, psi: Array) -> Array:
        k = np.array([len(terms) for terms in self.terms])
        alone = np.repeat(k == 1, k * (k + 1) // 2)
        return np.where(alone, NEAR_ZERO, np.nan) + np.zeros(psi.shape)

    def singular(self, psi: Array) -> list[str]:
        """Name the sets of slopes whose Γ is singular under one ψ."""
        return [
            label
            for label, (_, index) in zip(self.labels, self._places, strict=True)
            if len(index) > 1 and np.abs(np.linalg.eigvalsh(psi[0, index])).min() < 1e-4
        ]

    def matrices(self, entries: Array) -> list[tuple[str, tuple[str, ...], Array]]:
        """Return each component's label, terms and matrix, from its entries."""
        each = zip(self.labels, self.terms, self._places, strict=True)
        return [(label, terms, entries[index]) for label, terms, (_, index) in each]

    def _flat_roots(self, psi: Array) -> Array:
        """Return a root of each component's Γ, flat and end to end, and then a 0."""
        roots = []
        for j, (_, index) in enumerate(self._places):
            own = psi[:, index]
            if len(index) == 1:
                root = np.sqrt(self.unit[j]) * zero_at_edge(np.sinh(own), own)
            else:
                root = self.bases[j] @ own
            roots.append(root.reshape(len(psi), -1))
        return np.hstack([*roots, np.zeros((len(psi), 1))])

    def root(self, psi: Array) -> Array:
        """Return a root (c, c) of the whole Γ, for one ψ."""
        return self._flat_roots(psi)[0, self._tables.root_entry[:-1, :-1]]

    def memory(self, rows: Array | int) -> Array | int:
        c = len(self.owner)
        return (rows + c) * (1 + (self.width or c) // 4)

    def _subgroups(self, block: Block) -> Subgroups:
        return block.remember("subgroups", lambda b: Subgroups(b, self._tables))

    def columns(self, block: Block) -> Array:
        """Return the columns that ``whiten`` takes last among its input."""
        return self._subgroups(block).V if self.width else block.V

    def whiten(self, psi: Array, block: Block, columns: Array) -> Whitened:
        roots, slopes = self._flat_roots(psi), with_slopes(self.natural, psi)[1]
        if self.width:
            found = self._subgroups(block).whiten(roots, columns)
        else:
            found = whiten_densely(self._tables, roots, columns)

        def pullback(bar: Array) -> tuple[Array, Array]:
            back, on_entries = found.pullback(bar)
            return back, np.einsum("kbe,ebg->kbg", slopes, on_entries)

        return found._replace(pullback=pullback)


def covariance_names(
    factor: str, terms: tuple[str, ...], rows: Array, columns: Array
) -> list[str]:
    """Name entries of the covariance of a factor's effects, in MixedLM's manner."""
    own = [factor if term == "Intercept" else f"{factor}:{term}" for term in terms]
    return [
        f"{own[i]} Var" if i == j else f"{own[j]} x {terms[i]} Cov"
        for i, j in zip(rows, columns, strict=True)
    ]
