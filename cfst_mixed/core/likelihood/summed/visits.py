"""Sums within each pattern of missed visits, for groups that follow one schedule."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...data.blocks import Block
from ...numerics.linalg import Array, diagonal, flip, mm, transpose
from ...numerics.threads import unlocked_property
from ...parts.error_model import ErrorModel
from ...parts.parameters import Parameters
from ...parts.random_effects import Effects
from ..packed import PackedData
from .sums import Covariance, Factor, Sums, Terms

MOST_VISITS = 30  # The second derivatives grow as the fourth power of their number.
_MOST_PRODUCTS = 20_000_000  # numbers that are stored
# If the earlier rows leave a smaller share of a row's variance unexplained, the factor
# of V has too few digits for the rule of convergence.
_NEARLY_SINGULAR = 1e-5
# As measured, in the multiplications that `_pays` counts: what a row costs `Normal`,
# and what it costs to form the sums.
_OPERATIONS_A_ROW, _OVERHEAD = 15, 15_000


@dataclass(frozen=True, eq=False)
class VisitSums(Sums):
    """σ² Γ is the covariance over the M visits, and T picks a pattern's.

    A visit is any distinct kind of row: a time, a level of ``var_groups`` and a row of
    Z. N is 0, but for the rows that pad a pattern to length m.
    """

    errors: ErrorModel
    visits: Array  # (m, patterns): each pattern's, with M as padding
    groups: Array  # (groups,): the code of each
    time: Array | None  # (M,)
    level: Array | None  # (M,)

    @classmethod
    def of(cls, packed: PackedData, blocks: list[Block]) -> Sums | None:
        m = max(len(block.y) for block in blocks)
        n_rows = sum(int(block.size.sum()) for block in blocks)
        if m > MOST_VISITS or not _pays(packed, m**3, n_rows):
            return None

        def joined(name: str) -> Array:
            own = [getattr(block, name) for block in blocks]
            wide = (np.insert(a, [a.shape[-2]] * (m - a.shape[-2]), 0, -2) for a in own)
            return np.concatenate(list(wide), axis=-1) if own[1:] else own[0]

        rows, index, present = packed.rows, joined("index"), joined("present")
        code, first = _visits(packed, index, present)
        if (M := len(first)) > MOST_VISITS:
            return None
        bits, order = ((1 << code) * present).sum(axis=0), np.argsort(code, axis=0)
        _, one, count = np.unique(bits, return_index=True, return_counts=True)
        if not _pays(packed, len(count) * m * M * M, n_rows):
            return None
        places, visits = np.argsort(bits, kind="stable"), code[order[:, one], one]
        A = np.concatenate([joined("X"), joined("y")[None]])
        A = A[:, order[:, places], places]
        T = 1.0 * (visits[:, None] == np.arange(M)[:, None])
        seen, row = T.sum(axis=0), index[present][first]
        return cls(
            *(transpose(A).copy(), np.zeros((0, len(A))), T, count),
            joined("Z")[:, present][:, first].T,
            Effects(("",) * M, seen @ seen.T > 0),
            *(n_rows, packed.layout.errors, visits),
            np.concatenate([block.groups for block in blocks])[places],
            *(None if a is None else a[row] for a in (rows.time, rows.level)),
        )

    def covariance(self, params: Parameters) -> Covariance:
        errors, psi, serial = self.errors, params.psi, self.errors.correlation
        gamma: Any = np.eye(len(self.Z))
        scaled: Any = 1.0
        if serial is not None:
            own = errors.of("correlation", psi)
            gamma, back = serial.over_visits(own, self.time, self.entries.mask)
        if errors.scales is not None:
            sd = errors.scales.sd(errors.of("scales", psi), self.level)
            gamma = gamma * (scaled := sd[:, :, None] * sd[:, None])

        def pullback(on_gamma: Array) -> Array:
            out = [psi[:, :0] if serial is None else back(on_gamma * scaled)]
            if errors.scales is not None:
                others = np.arange(1, len(errors.scales.levels))[:, None] == self.level
                out.append((on_gamma * gamma).sum(axis=2) @ others.T)
            return np.concatenate(out, axis=1)

        return gamma + self.Z @ super().covariance(params)[0] @ self.Z.T, pullback

    def factor(self, params: Parameters | None, gamma: Array) -> Factor:
        # Gaussian elimination in [V, I], for all the patterns and points at once.
        (m, patterns), M, at = self.visits.shape, len(self.Z), self.visits
        padded = np.zeros((M + 1, M + 1, len(gamma)))
        padded[:M, :M] = gamma.transpose(1, 2, 0)
        rows = np.zeros((m, 2 * m, len(gamma), patterns))
        rows[:, :m] = flip(padded[at[:, None], at])
        pivots = diagonal(rows[:, :m])
        pivots += (at == M)[:, None]
        least, diagonal(rows[:, m:])[...] = _NEARLY_SINGULAR * np.abs(pivots), 1.0
        for j in range(m - 1):
            later, row = rows[j + 1 :, j + 1 : m + j + 1], rows[j, j + 1 : m + j + 1]
            later -= (rows[j + 1 :, j] / pivots[j])[:, None] * row
        if not (pivots > least).all():
            raise np.linalg.LinAlgError("A pattern's covariance is nearly singular.")
        return rows[:, m:] / np.sqrt(pivots)[:, None], np.log(pivots).sum(axis=0) / 2

    def factor_of_root(self, root: Array) -> Factor:
        return self.factor(None, (root @ root.T)[None])

    @cached_property
    def pairs(self) -> tuple[Array, ...]:
        """The pattern, the later row and the earlier row of each pair of rows."""
        present = len(self.Z) > self.visits.T
        return np.nonzero(present[:, :, None] * np.tri(len(self.visits), dtype=bool))

    @cached_property
    def gram_entries(self) -> Effects:
        """The lower triangle of a Gram matrix."""
        width = self.columns.shape[1]
        return Effects(("",) * width, np.ones((width, width), bool))

    @cached_property
    def products(self) -> Array:
        """Σ (a b' + b a') / 2 over a pattern's groups, for each of the `pairs` a, b."""
        (pattern, i, j), out = self.pairs, []
        if len(pattern) * self.gram_entries.size > _MOST_PRODUCTS:
            raise np.linalg.LinAlgError("The patterns' sums need too much memory.")
        for k, own in enumerate(np.split(self.columns, self.count.cumsum()[:-1], 2)):
            at = slice(*np.searchsorted(pattern, [k, k + 1]))
            sums = (own[:, None] @ flip(own))[i[at], j[at]]
            out.append(self.gram_entries.free(sums + flip(sums)) / 2)
        return np.concatenate(out)

    def terms(self, factor: Factor, left_out: Array | None = None) -> Terms:
        return _PatternTerms(self, factor, left_out)

    def memory(self, columns: int) -> int:
        return self.T.size // 8  # more points share a pass over the products


class _PatternTerms(Terms):
    """The terms from `VisitSums.products`, whatever the number of groups.

    Each point may leave out one group, whose own term is then subtracted.
    """

    sums: VisitSums

    def __init__(self, sums: VisitSums, factor: Factor, left_out: Array | None) -> None:
        super().__init__(sums, factor)
        points = places = np.zeros(0, int)
        if left_out is not None:
            points, places = np.nonzero(left_out[:, None] == sums.groups)
        pattern = np.searchsorted(sums.count.cumsum(), places, "right")
        white = mm(self.inverse[:, :, points, pattern], sums.columns[..., places])
        self._left = points, pattern, white.transpose(2, 0, 1)
        self.count = self.count.repeat(len(self.logdet), axis=0)
        self.count[points, pattern] -= 1
        self.n_rows = self.count @ sums.T.sum(axis=(0, 1))

    @unlocked_property
    def gram(self) -> Array:
        sums, (pattern, i, j) = self.sums, self.sums.pairs
        points, _, white = self._left
        weights = mm(transpose(self.inverse), self.inverse)[i, j, :, pattern].T
        out = sums.gram_entries.full(weights * (1 + (i != j)) @ sums.products)
        out[points] -= flip(white) @ white
        return out

    def _moments(self, mix: Array) -> tuple[Array, Array]:
        (pattern, i, j), entries = self.sums.pairs, self.sums.gram_entries
        weights = entries.free(flip(mix) @ mix) * entries.both_sides
        out = np.zeros(self.inverse.shape)
        out[i, j, :, pattern] = out[j, i, :, pattern] = self.sums.products @ weights.T
        out = mm(mm(self.inverse, out), transpose(self.inverse))
        points, own, white = self._left
        f = white @ flip(mix[points])
        out[:, :, points, own] -= (f @ flip(f)).transpose(1, 2, 0)
        return out, (mix[:, :1] @ self.gram)[:, 0]


def _pays(packed: PackedData, operations: int, n_rows: int) -> bool:
    """Whether the patterns' dense algebra costs less than whitening the rows does."""
    errors = packed.layout.errors
    serial, cost = errors.correlation, _OPERATIONS_A_ROW * n_rows
    if serial is not None and serial.dense:
        cost *= errors.size
    cost *= 1 + packed.reml * packed.layout.p // 4
    return operations + _OVERHEAD < cost or (serial is not None and serial.by_visit)


def _visits(packed: PackedData, index: Array, present: Array) -> tuple[Array, Array]:
    """Return each row's visit, (rows, groups), and one present row of each visit.

    The padding has the number after the last.
    """
    rows, serial = packed.rows, packed.layout.errors.correlation
    timed = serial is not None and serial.uses_time  # and then no two rows are equal
    keys = [rows.time if timed else None, rows.level]
    if packed.layout.effects.size:
        keys += [*rows.Z.T, rows.weights]
    code, row, count = np.zeros(index.shape, int), index[present], 1
    for key in (*(key[row] for key in keys if key is not None), *[None] * (not timed)):
        if key is None:  # Equal rows of one group are different visits.
            earlier = np.tri(len(code), k=-1, dtype=bool)[..., None]
            key = ((code[:, None] == code) & earlier).sum(axis=1)[present]
        both = code[present] * len(values := np.unique(key)) + values.searchsorted(key)
        used = np.bincount(both) > 0
        code[present] = used.cumsum()[both] - 1
        if (count := used.sum()) > MOST_VISITS:
            break
    first = np.empty(count, int)
    first[code[present]] = np.arange(len(row))
    return np.where(present, code, count), first
