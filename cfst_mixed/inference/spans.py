"""Whether one model's covariances are among another's, where both are linear.

Each free entry of a covariance adds a matrix of all the rows. Applied to one random
vector, that matrix becomes a column, and matrices combine as those columns do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import Array
from ..core.parts.errors.unstructured import Unstructured


class Span(NamedTuple):
    """A column for each free entry, and how many of the entries are variances."""

    columns: list[Array]
    variances: int

    def __add__(self, other: Span) -> Span:  # type: ignore[override]
        return Span(self.columns + other.columns, self.variances + other.variances)

    def holds(self, other: Span) -> bool:
        """Whether the other's columns are combinations of these."""
        if not (self.columns and other.columns):
            return not other.columns
        own, more = (np.array(a.columns).T for a in (self, other))
        own, more = (a / np.linalg.norm(a, axis=0) for a in (own, more))
        return bool(
            np.abs(more - own @ np.linalg.lstsq(own, more, None)[0]).max() < 1e-9
        )


def _by_stratum(span: Span, packed: PackedData) -> Span:
    """Give each stratum its own entries. The variances are counted once."""
    if (stratum := packed.rows.stratum) is None:
        return span
    each = (c * (stratum == s) for s in range(stratum.max() + 1) for c in span.columns)
    return Span([column for column in each if column.any()], span.variances)


def _probe(packed: PackedData) -> Array:
    return np.random.default_rng(0).standard_normal(packed.n_rows)


def _factor(code: Array, Z: Array, mask: Array, probe: Array) -> Span:
    sums = [np.bincount(code, z * probe)[code] for z in Z.T]
    pairs = zip(*np.nonzero(np.tril(mask)), strict=True)
    return Span([Z[:, i] * sums[j] + Z[:, j] * sums[i] for i, j in pairs], mask.trace())


def of_outer(packed: PackedData) -> Span:
    """Return the span of the outer factors."""
    pairs = zip(packed.rows.outer, packed.layout.outer, strict=True)
    each = (_factor(f.code, f.Z, part.mask, _probe(packed)) for f, part in pairs)
    return sum(each, Span([], 0))


def of_components(packed: PackedData) -> Span:
    """Return the span of the variance components."""
    rows, parts, out = packed.rows, packed.layout.errors.components, Span([], 0)
    probe = _probe(packed)
    for j, terms in enumerate(parts.terms if parts else ()):
        assert parts is not None
        sets = rows.V[:, parts.owner == j].reshape(len(probe), -1, len(terms))
        mask = np.ones((len(terms),) * 2, bool)
        each = [
            _factor(rows.group, Z, mask, probe).columns for Z in sets.swapaxes(0, 1)
        ]
        out += Span(list(np.sum(each, axis=0)), len(terms))
    return _by_stratum(out, packed)


def of_all(packed: PackedData) -> Span:
    """Return the span of a Gaussian model, leaving out a serial correlation."""
    rows, layout, probe = packed.rows, packed.layout, _probe(packed)
    root = np.ones(len(probe)) if rows.weights is None else rows.weights**-0.5
    out = _factor(rows.group, rows.Z, layout.effects.mask, probe)
    serial = layout.errors.correlation
    if isinstance(serial, Unstructured):
        assert rows.time is not None
        visits = (rows.time[:, None] == np.unique(rows.time)) * root[:, None]
        errors = _factor(rows.group, visits, serial.estimated, probe).columns
    else:
        level = np.zeros(len(probe), int) if rows.level is None else rows.level
        errors = [probe * root**2 * (level == j) for j in range(level.max() + 1)]
    own = _by_stratum(out + Span(errors, 0), packed)
    return own + of_components(packed) + of_outer(packed)
