"""Variance components nested in the groups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...data.blocks import Block
from ...data.rows import Rows
from ...numerics.linalg import Array, flip, matrix_power, symmetric_root
from ..effects import covariance_names
from . import ridge
from .stage import NEAR_ZERO, Stage, Whitened, with_slopes, zero_at_edge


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
        width = ridge.widest(V, rows.group, found.sets) if independent else 0
        return replace(found, width=width if width <= ridge.FEW else 0)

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
    def _tables(self) -> ridge.Tables:
        c, first = len(self.owner), 0
        entry, root_entry = np.full((2, c + 1, c + 1), -1)
        for j, (_, index) in enumerate(self._places):
            own = np.flatnonzero(self.owner == j).reshape(-1, len(index))
            at = (own[:, :, None], own[:, None])
            entry[at] = index
            root_entry[at] = first + np.arange(index.size).reshape(index.shape)
            first += index.size
        return ridge.Tables(entry, root_entry, len(self.names), self.sets)

    @property
    def names(self) -> list[str]:
        return [
            name
            for label, terms in zip(self.labels, self.terms, strict=True)
            for name in covariance_names(label, terms, *np.tril_indices(len(terms)))
        ]

    @cached_property
    def signed(self) -> Any:  # type: ignore[override]
        return np.concatenate(
            [np.not_equal(*np.tril_indices(len(t))) for t in self.terms]
        )

    def starts(self) -> Array:
        return 0.7 * ~self.signed[None]

    def _roots(self, psi: Array) -> list[Array]:
        """Return a root (batch, k, k) of each component's Γ."""
        return [
            self.bases[j] @ psi[:, index]
            if len(index) > 1
            else np.sqrt(self.unit[j])
            * zero_at_edge(np.sinh(psi[:, index]), psi[:, index])
            for j, (_, index) in enumerate(self._places)
        ]

    def natural(self, psi: Array) -> Array:
        out = np.empty(psi.shape, psi.dtype)
        for j, (at, index) in enumerate(self._places):
            if len(index) == 1:
                out[:, at] = zero_at_edge(
                    self.unit[j] * np.sinh(psi[:, at]) ** 2, psi[:, at]
                )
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
            out[:, index] = np.where(
                np.abs(root @ root - square) <= 1e-7 * size, root, np.nan
            )
        return out

    def range_ends(self, psi: Array) -> Array:
        alone = [
            len(index) == 1
            for at, index in self._places
            for _ in range(at.start, at.stop)
        ]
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
        roots = [root.reshape(len(psi), -1) for root in self._roots(psi)]
        return np.hstack([*roots, np.zeros((len(psi), 1))])

    def root(self, psi: Array) -> Array:
        """Return a root (c, c) of the whole Γ, for one ψ."""
        return self._flat_roots(psi)[0, self._tables.root_entry[:-1, :-1]]

    def memory(self, rows: Array | int) -> Array | int:
        c = len(self.owner)
        return (rows + c) * (1 + (self.width or c) // 4)

    def _subgroups(self, block: Block) -> ridge.Subgroups:
        return block.remember("subgroups", lambda b: ridge.Subgroups(b, self._tables))

    def columns(self, block: Block) -> Array:
        """Return the columns that ``whiten`` takes last among its input."""
        return self._subgroups(block).V if self.width else block.V

    def whiten(self, psi: Array, block: Block, columns: Array) -> Whitened:
        roots, slopes = self._flat_roots(psi), with_slopes(self.natural, psi)[1]
        if self.width:
            found = self._subgroups(block).whiten(roots, columns)
        else:
            found = ridge.whiten_densely(self._tables, roots, columns)

        def pullback(bar: Array) -> tuple[Array, Array]:
            back, on_entries = found.pullback(bar)
            return back, np.einsum("kbe,ebg->kbg", slopes, on_entries)

        return found._replace(pullback=pullback)
