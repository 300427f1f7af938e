"""The likelihoods of several data sets, in the coordinates of one fit.

A pass over a few hundred groups costs mostly Python's overhead, so data sets that
differ only in their response, or in how often each unit counts, share one pass.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from ..data.blocks import Block
from ..data.rows import Outer, Rows
from ..likelihood.base import Terms
from ..likelihood.choice import likelihood_of
from ..likelihood.closed import ClosedForm, ClosedTerms
from ..likelihood.packed import PackedData
from ..likelihood.posterior import Posterior
from ..numerics.linalg import Array
from ..numerics.quadrature import COARSE, FINE
from ..optimiser.reparameterisation import Reparameterisation
from ..parts.parameters import Parameters

# Takes points, the data set of each, and whether rough values will do. Returns the
# log-likelihoods and their gradients.
Evaluate = Callable[[Array, Array, bool], tuple[Array, Array]]


def on_sample(reparam: Reparameterisation, sample: PackedData) -> Reparameterisation:
    """Return a sample's likelihood in the coordinates of the fit."""
    likelihood = likelihood_of(replace(sample, layout=reparam.layout))
    return replace(reparam, likelihood=likelihood)


def one_by_one(reparam: Reparameterisation, samples: Sequence[PackedData]) -> Evaluate:
    """Evaluate any data sets, each in a pass of its own."""
    each = [on_sample(reparam, sample) for sample in samples]

    def evaluate(x: Array, ids: Array, rough: bool) -> tuple[Array, Array]:
        value, gradient = np.empty(len(x)), np.empty(x.shape)
        for j in np.unique(ids):
            at = ids == j
            value[at], gradient[at] = each[j].evaluate(x[at], rough)[:2]
        return value, gradient

    return evaluate


def reweighted(reparam: Reparameterisation, weights: Array) -> Evaluate:
    """Evaluate the data sets that count each unit so often, (data sets, units)."""
    return lambda x, ids, rough: reparam.evaluate(x, rough, False, weights[ids])[:2]


@dataclass(frozen=True, eq=False)
class _OtherResponses(ClosedForm):
    """The closed form, where each point has its own response.

    Lowering a response is the same as raising its mean by an offset.
    """

    offsets: dict[int, Array]  # (data sets, rows, groups), by each block's first group

    def integrate(self, block: Block, params: Parameters, rough: bool) -> Terms:
        offset = self.offsets[block.groups[0]][params.get("data_set")]
        rule = COARSE if rough else FINE
        return ClosedTerms(Posterior(self.packed, block, params, rule, offset))


def with_responses(
    reparam: Reparameterisation, samples: Sequence[PackedData]
) -> Evaluate:
    """Evaluate data sets with the fit's design, whose likelihood has a closed form."""
    if reparam.packed.reml:
        return one_by_one(reparam, samples)
    offsets = {
        block.groups[0]: block.y - np.array([own.blocks[j].y for own in samples])
        for j, block in enumerate(reparam.packed.blocks)
    }
    likelihood = _OtherResponses(reparam.packed, offsets)

    def evaluate(x: Array, ids: Array, rough: bool) -> tuple[Array, Array]:
        params = reparam.parameters(x)
        value, score, _ = likelihood.evaluate(params.set(data_set=ids), rough)
        gradient = reparam.free_gradient(x, params, score[:, None])[:, 0]
        finite = np.isfinite(value + gradient.sum(axis=1))
        return np.where(finite, value, -np.inf), np.where(finite[:, None], gradient, 0)

    return evaluate


def without_units(reparam: Reparameterisation, units: Array) -> Evaluate:
    """Evaluate the data without each of these independent units."""
    packed, unit_of_group = reparam.packed, reparam.likelihood.unit_of_group
    if packed.reml:
        rows, unit_of_row = packed.rows, unit_of_group[packed.rows.group]
        X = rows.X @ packed.units.to_x / np.sqrt(packed.n_rows)
        spared = [_spared_rows(X, np.flatnonzero(unit_of_row == u)) for u in units]
        if packed.layout.outer or any(map(len, spared)):
            pairs = zip(units, spared, strict=True)
            kept = (np.r_[np.flatnonzero(unit_of_row != u), own] for u, own in pairs)
            taken = (renumbered(rows.take(at, rows.group[at])) for at in kept)
            return one_by_one(reparam, list(map(packed.with_rows, taken)))
    return reweighted(
        reparam, 1.0 * (np.arange(unit_of_group.max() + 1) != units[:, None])
    )


def _spared_rows(X: Array, own: Array) -> Array:
    """Return the rows of a unit that must stay for REML to be defined without it.

    A unit that alone informs some fixed effects, such as the only subject of a site,
    keeps one row for each. Those rows are fitted exactly, and so add nothing.
    """
    # X has orthonormal columns, so the squared singular values are leverages.
    axes, sizes, _ = np.linalg.svd(X[own], full_matrices=False)
    if (alone := axes[:, sizes**2 > 1 - 1e-8]).size == 0:
        return own[:0]
    return own[qr(alone.T, mode="r", pivoting=True)[1][: alone.shape[1]]]


def renumbered(rows: Rows) -> Rows:
    """Return some of a fit's rows, with their groups and levels numbered from 0."""
    group, *levels = (
        np.unique(code, return_inverse=True)[1]
        for code in (rows.group, *(factor.code for factor in rows.outer))
    )
    outer = tuple(Outer(f.Z, code) for f, code in zip(rows.outer, levels, strict=True))
    return replace(rows, group=group, outer=outer)
