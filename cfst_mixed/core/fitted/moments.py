"""Tests of whether a robust fit's Xβ is the mean.

It is, if the law of Zb + ε is the same for all rows. Each test asks whether some
moments, which are then 0 on average, are 0 over the groups. The part of them that the
fit's own scores explain is taken out of their covariance (Newey, 1985).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from ..likelihood.choice import likelihood_of
from ..likelihood.packed import PackedData
from ..likelihood.posterior import posteriors
from ..likelihood.score import Score
from ..numerics.families import NORMAL_DF
from ..numerics.linalg import Array, symmetric_root
from ..parts.layout import Layout
from ..parts.parameters import Parameters
from ..parts.scale import LogScale

MAX_COLUMNS = 30  # with more, the test of all columns has no power left
_MOST_GROUPS = 20_000
# No family is exactly right. A difference of half a standard error is let through.
_SLACK = 0.25
_SPARE = 5  # the fewest degrees of freedom that a test may have


class MeanTests(NamedTuple):
    """The rows of ``table`` are the spread by column and by mean, and the contrast."""

    table: (
        Array  # (3, 3): F, its numerator's degrees of freedom, and p; NaN if untested
    )
    by_column: Array  # (p,): the z of each column's effect on the spread
    # The most that a coefficient would move, in its standard errors: under a scale
    # model of the columns, under one of the mean, and in the Gaussian estimate.
    shift: Array  # (3,)
    move: Array  # (p,): from the caller's β to the Gaussian estimate


def _basis(columns: Array) -> tuple[Array, Array]:
    """Return orthonormal columns for the span of unit columns, and the map to them."""
    values, axes = np.linalg.eigh(columns.T @ columns)
    back = axes[:, values > 1e-10] / np.sqrt(values[values > 1e-10])
    return columns @ back, back


def _scaled(columns: Array) -> tuple[Array, Array]:
    centred = columns - columns.mean(axis=0)
    size = np.sqrt((centred * centred).sum(axis=0)) + 1e-150
    return centred / size, size


def _test(moments: Array, scores: Array, slack: float = 0.0) -> tuple[Array, Array]:
    """Return Hotelling's test that the moments sum to 0, and each one's own z.

    ``slack`` is the share of their variance that the scores explain and that stays in.
    """
    own, size = _scaled(moments)
    explained, total = scores.T @ own, moments.sum(axis=0) / size
    cov = own.T @ own - (1 - slack) * explained.T @ explained
    spare = len(own) - scores.shape[1] - 1
    values, axes = np.linalg.eigh(cov)
    kept = values > 1e-4  # the fit itself sets the others to 0
    df, z = int(kept.sum()), total / np.sqrt(np.maximum(np.diag(cov), 1e-4))
    if df == 0 or spare - df + 1 < _SPARE:
        return np.full(3, np.nan), 0 * z
    squares = ((total @ axes[:, kept]) ** 2 / values[kept]).sum()
    F = squares / len(own) * (spare - df + 1) / df
    return np.array([F, df, fdtrc(df, spare - df + 1, F)]), z * np.sqrt(
        spare / len(own)
    )


def _spread_scores(
    packed: PackedData, params: Parameters, W: Array
) -> tuple[Array, Array]:
    """Return each group's scores for more columns of the scale model, and the rest."""
    layout, own = packed.layout, params.more.get("log_scale", np.zeros((1, 0)))
    blocks = []
    for block in packed.blocks:
        more = np.moveaxis(W[block.index], 2, 0) * block.present
        both = (
            more
            if block.scale_design is None
            else np.concatenate([block.scale_design, more])
        )
        blocks.append(replace(block, scale_design=np.ascontiguousarray(both)))
    wider = LogScale(("",) * (own.size + W.shape[1]))
    parts = [p for p in layout.parts if p.key != wider.key]
    wide = replace(packed, blocks=blocks, layout=Layout((*parts, wider)))
    params = params.set(log_scale=np.append(own, np.zeros((1, W.shape[1])), axis=1))
    scores = likelihood_of(wide).adapted(params).unit_scores(params)[0]
    return scores[:, -W.shape[1] :], scores[:, : -W.shape[1]]


def _gaussian_scores(packed: PackedData, params: Parameters) -> tuple[Array, Array]:
    """Return each group's X'V⁻¹(y - Xβ), and Σ X'V⁻¹X, for a V like the fit's.

    V has no scale model, whose weights can magnify a wrong formula for the mean.
    """
    root, p = symmetric_root(params.total_scale), packed.layout.p
    plain = params.symmetric().set(root=root, nu=np.array([NORMAL_DF]))
    if "log_scale" in plain.more:
        plain = plain.set(log_scale=0 * plain.more["log_scale"])
    scores, information = np.empty((packed.n_groups, p)), np.zeros((p, p))
    for _, post in posteriors(packed.gaussian(), plain):
        rows = Score(post).rows[0]
        scores[post.block.groups] = np.einsum("png,ng->gp", post.block.X, rows)
        information += post.beta_information(marginal=True)[0]
    return scores, information


def mean_tests(packed: PackedData, params: Parameters) -> MeanTests:
    """Test one member of inner parameters, under a model with no outer factors."""
    if packed.n_groups > _MOST_GROUPS:
        chosen = np.random.default_rng(0).permutation(packed.n_groups)[:_MOST_GROUPS]
        packed = packed.with_groups(np.sort(chosen))
    rows, p = packed.rows, packed.layout.p
    shift, move = np.full(3, np.nan), np.full(p, np.nan)
    out = MeanTests(np.full((3, 3), np.nan), np.zeros(p), shift, move)
    listed = np.flatnonzero((np.ptp(rows.X, axis=0) > 0) & (p <= MAX_COLUMNS))
    predicted = rows.X @ packed.to_user(params).beta[0]
    W = _scaled(np.column_stack([rows.X[:, listed], predicted]))[0]
    spreads, scores = _spread_scores(packed, params, W * np.sqrt(len(W)))
    if not np.isfinite(spreads).all():
        return out
    scores, size = _scaled(np.nan_to_num(scores))
    basis, back = _basis(scores)
    # Each group's influence on the caller's β, in the coordinates of the basis.
    influence = packed.units.to_x @ (back[:p] / size[:p, None])
    errors = np.linalg.norm(influence, axis=1)
    # Under the normal family, a wrong spread does not move the mean.
    tried = bool(np.ptp(predicted)) and not packed.layout.normal
    for j, own in enumerate((spreads[:, :-1], spreads[:, -1:]) * tried):
        out.table[j], z = _test(own, basis)
        out.by_column[listed] += z if j == 0 else 0.0
        explained, centred = basis.T @ own, own - own.mean(axis=0)
        inverse = np.linalg.pinv(centred.T @ centred - explained.T @ explained, 1e-8)
        out.shift[j] = np.abs(
            influence @ explained @ inverse @ own.sum(axis=0) / errors
        ).max()
    if 0 < p <= 10 * MAX_COLUMNS and not rows.censored.any():
        moments, information = _gaussian_scores(packed, params)
        out.table[2] = _test(moments, basis, _SLACK)[0]
        move[:] = packed.units.to_x @ np.linalg.solve(information, moments.sum(axis=0))
        shift[2] = np.abs(move / errors).max()
        move *= packed.units.scale
    shift[np.isnan(out.table[:, 2])] = np.nan  # too few scores to give the errors
    return out
