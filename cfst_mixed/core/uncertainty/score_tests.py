"""Score tests of the assumption that every row has the same spread and shape.

A robust fit's fixed effects are means only if it holds. Each test asks whether some
moments, which then have expectation 0, sum to about 0 over the groups. None of them
needs another fit.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, fdtrc

from ..likelihood.base import likelihood_of
from ..likelihood.packed import PackedData
from ..numerics.linalg import Array
from ..parts.parameters import Parameters
from ..parts.row_factors import LogLinear

MAX_COLUMNS = 30  # with more, the test of all columns has no power left
_SPARE = 5  # the fewest degrees of freedom that a test may have in its denominator
_VARIANCES = ("sigma2", "D", "errors")  # the other parts are about skewness and tails
# A group's inner scores are of order 1. One that varies by less than this is truly 0,
# as that of an infinite ν is, or that of a parameter on which nothing depends.
_ROUNDING = 1e-10


class _TestedSpread(LogLinear):
    """The scale model whose coefficients are tested for being 0."""

    key = "tested_spread"


def _basis(columns: Array) -> tuple[Array, Array]:
    """Return orthonormal columns for the span of unit columns, and the map to them."""
    values, axes = np.linalg.eigh(columns.T @ columns)
    back = axes[:, values > 1e-10] / np.sqrt(values[values > 1e-10])
    return columns @ back, back


def _scaled(columns: Array) -> tuple[Array, Array]:
    """Return the columns centred and of length 1, and their lengths before."""
    centred = columns - columns.mean(axis=0)
    size = np.sqrt((centred * centred).sum(axis=0)) + 1e-150
    return centred / size, size


def _informative(scores: Array) -> Array:
    """Drop the scores that are only rounding error, which `_scaled` would magnify."""
    scores = np.nan_to_num(scores)
    return scores[:, scores.std(axis=0) > _ROUNDING]


def _test(moments: Array, scores: Array) -> tuple[Array, Array]:
    """Return Hotelling's test that the moments sum to 0, and each one's own z.

    The part of the moments that the fit's own scores explain is taken out of their
    covariance (Newey, 1985). ``scores`` has orthonormal columns.
    """
    own, size = _scaled(moments)
    explained, total = scores.T @ own, moments.sum(axis=0) / size
    cov = own.T @ own - explained.T @ explained
    spare = len(own) - scores.shape[1] - 1
    values, axes = np.linalg.eigh(cov)
    kept = values > 1e-4  # the fit itself sets the others to 0
    df, z = int(kept.sum()), total / np.sqrt(np.maximum(np.diag(cov), 1e-4))
    if df == 0 or spare - df + 1 < _SPARE:
        return np.full(3, np.nan), 0 * z
    squares = ((total @ axes[:, kept]) ** 2 / values[kept]).sum()
    F = squares / len(own) * (spare - df + 1) / df
    pvalue = fdtrc(df, spare - df + 1, F)
    return np.array([F, df, pvalue]), z * np.sqrt(spare / len(own))


def group_scores(packed: PackedData, params: Parameters) -> tuple[Array, Array]:
    """Return each group's scores, for the model's parameters and for a scale model.

    The scale model has the columns of X that vary, and last the fitted mean. The
    parameters are inner ones, and the model has no outer factors.
    """
    rows, layout = packed.rows, packed.layout
    predicted = rows.X @ packed.to_user(params).beta[0]
    columns = _scaled(np.column_stack([rows.X[:, _listed(rows.X)], predicted]))[0]
    columns *= np.sqrt(len(columns))
    tested = _TestedSpread(("",) * columns.shape[1])
    blocks = [
        replace(b, columns=b.columns | {tested.key: columns.T.take(b.index, axis=1)})
        for b in packed.blocks
    ]
    wide = replace(layout, parts=(*layout.parts, tested))
    params = params.set(**tested.starts())
    likelihood = likelihood_of(replace(packed, blocks=blocks, layout=wide))
    scores = likelihood.adapted(params).unit_scores(params)[0]
    added = wide.marked(tested.key)
    return scores[:, ~added], scores[:, added]


def _listed(X: Array) -> Array:
    """Return the columns whose effect on the spread is tested."""
    return np.flatnonzero((np.ptp(X, axis=0) > 0) & (X.shape[1] <= MAX_COLUMNS))


def spread_tests(
    packed: PackedData, scores: Array, spreads: Array
) -> tuple[Array, Array]:
    """Test the scale model of `group_scores`, given its two results.

    The table has a row for a spread that changes with the columns of X, and one for the
    mean. Each holds F, its numerator's degrees of freedom, the p-value, and the most
    that a scale model would move a coefficient, in standard errors; NaN if untested.
    The z statistics of each column's effect on the spread follow it.
    """
    p, listed = packed.layout.p, _listed(packed.rows.X)
    table, by_column = np.full((2, 4), np.nan), np.zeros(p)
    if not (np.isfinite(spreads).all() and np.ptp(packed.rows.X, axis=0).any()):
        return table, by_column
    of_beta, others = np.nan_to_num(scores[:, :p]), _informative(scores[:, p:])
    scores, size = _scaled(np.hstack([of_beta, others]))
    basis, back = _basis(scores)
    # Each group's influence on the caller's β, in the coordinates of the basis.
    influence = packed.rescaling.to_x @ (back[:p] / size[:p, None])
    errors = np.linalg.norm(influence, axis=1)
    for j, own in enumerate((spreads[:, :-1], spreads[:, -1:])):
        table[j, :3], z = _test(own, basis)
        if np.isnan(table[j, 2]):
            continue
        if j == 0:
            by_column[listed] = z
        explained, centred = basis.T @ own, own - own.mean(axis=0)
        inverse = np.linalg.pinv(centred.T @ centred - explained.T @ explained, 1e-8)
        move = influence @ explained @ inverse @ own.sum(axis=0)
        table[j, 3] = np.abs(move / errors).max()
    return table, by_column


def shape_test(packed: PackedData, scores: Array, covariate: Array) -> Array:
    """Test whether the distribution differs with a covariate of whole groups.

    For the indicators of the arms, this is the score test of ``strata``. It is made
    once for the variances and once for the skewness and tails, and the more significant
    one counts, with Bonferroni's correction. The result is the statistic over its
    degrees of freedom, those, and the p-value.

    The covariance of the moments is not reduced for what the fit has estimated. When D
    is singular, as it often is, that reduction makes the test reject far too often.
    """
    layout, rows = packed.layout, packed.rows
    # Take out what the model allows for already.
    known = np.ones((len(scores), 1))
    if layout.stratified and rows.stratum is not None:
        known = np.eye(len(layout.strata))[rows.stratum[rows.first_rows]]
    left = covariate - known @ np.linalg.lstsq(known, covariate, rcond=None)[0]
    covariate = _basis(left / (np.linalg.norm(covariate, axis=0) + 1e-150))[0]
    found = []
    own = [part.key for part in layout.parts if not part.shared]
    for keys in (_VARIANCES, [key for key in own if key not in _VARIANCES]):
        marked = sum((layout.marked(key) for key in keys), np.zeros(layout.size)) > 0
        centred = _scaled(_informative(scores[:, marked]))[0]
        if not 0 < centred.shape[1] * covariate.shape[1] <= len(scores) - _SPARE:
            continue
        moments = (covariate[:, :, None] * centred[:, None]).reshape(len(scores), -1)
        basis = _basis(moments / (np.linalg.norm(moments, axis=0) + 1e-150))[0]
        statistic, df = (basis.sum(axis=0) ** 2).sum(), basis.shape[1]
        if df:
            found.append([statistic / df, df, chdtrc(df, statistic)])
    if not found:
        return np.full(3, np.nan)
    ratio, df, pvalue = min(found, key=lambda row: row[2])
    return np.array([ratio, df, min(pvalue * len(found), 1.0)])
