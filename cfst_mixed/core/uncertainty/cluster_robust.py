"""Two covariances of β that hold under a wrong model: CR2 and the jackknife.

Residuals are smaller than errors, so the plain sandwich is too small in few clusters.
CR2 (Bell and McCaffrey, 2002) first multiplies each cluster's residuals by a matrix
that makes the sandwich unbiased if the fitted covariance V is right. That matrix, the
degrees of freedom and the F test are those of R's clubSandwich (Pustejovsky and Tipton,
2018). The clusters are the model's independent units.

The jackknife leaves out one of those units at a time.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..estimation.information import LocalQuadratic
from ..estimation.nearby import FULL_LEVERAGE, Nearby
from ..likelihood.base import likelihood_of
from ..numerics.linalg import Array, flip
from .freedom import CoefficientFreedom, Freedom, JointTest, between
from .response_covariance import BlockPattern, MarginalCovariance, UnitBatches

MAX_STORED = 30_000_000  # numbers in each array of the degrees of freedom
_DENSE_ROWS = 100  # a larger cluster is first reduced to the directions that matter
_MOST_DIRECTIONS = 300  # and this many of them give the standard errors to four digits
_CONTRASTS_AT_ONCE = 256

# With more units than this, only the most influential are refitted. One Newton step
# from the fit stands in for the others, which keeps the time linear in the units.
MOST_REFITS = 300
# That step is accurate enough when it expects to gain less log-likelihood than this.
_SMALL_GAIN = 0.02
_WEIGHTS_AT_ONCE = 4_000_000  # refits times units, in one batch


@dataclass(frozen=True, eq=False, kw_only=True)
class ClusterFreedom(Freedom):
    """The degrees of freedom of a sandwich, from its variance under the fitted model.

    The sandwich is Σ u_j u_j', where u_j is cluster j's adjusted influence on the fixed
    effects. ``shares`` holds the covariance of each u_j, and ``whole`` their sum. Two
    clusters are linked by the estimation of β: Cov(u_j, u_k) = -H_j H_k'. Each stack of
    matrices is used only through sums of products of two of its entries, so a shorter
    stack with the same sums may stand for it.
    """

    links: Array  # each H_j, (clusters, p, p)
    squares: Array  # each H_j H_j'

    def without_data(self) -> Freedom:
        """Drop the stacks, from which each cluster's covariates could be worked out."""
        each = self.df(np.eye(len(self.whole)))
        return CoefficientFreedom(self.whole, self.shares[:0].copy(), each=each)

    def mapped(self, matrix: Array) -> Freedom:
        return replace(
            super().mapped(matrix),  # type: ignore[call-arg]
            links=matrix @ self.links,
            squares=matrix @ self.squares @ matrix.T,
        )

    def _half_variance(self, contrasts: Array) -> Array:
        out = np.empty(len(contrasts))
        for start in range(0, len(contrasts), _CONTRASTS_AT_ONCE):
            rows = contrasts[start : start + _CONTRASTS_AT_ONCE]
            own, squares = (
                (((rows @ stack) * rows).sum(axis=2) ** 2).sum(axis=0)
                for stack in (self.shares, self.squares)
            )
            h = (rows @ self.links).swapaxes(0, 1)
            pairs = ((flip(h) @ h) ** 2).sum(axis=(1, 2))
            out[start : start + len(rows)] = own + pairs - squares
        return out

    def joint(self, contrasts: Array, cov: Array) -> JointTest:
        """Return the approximate Hotelling test that clubSandwich calls HTZ.

        It takes the sandwich for a Wishart matrix with the same total variance.
        """
        rows = self.standardised(contrasts)
        q, h = len(rows), rows @ self.links
        own, squares = (
            (a**2).sum() + (np.einsum("jss->j", a) ** 2).sum()
            for a in (rows @ self.shares @ rows.T, rows @ self.squares @ rows.T)
        )
        pairs = 0.0
        for row in h.swapaxes(0, 1):
            sums = np.tensordot(row, h, (0, 0))
            pairs += (sums**2).sum() + (sums * sums.swapaxes(0, 2)).sum()
        wishart = q * (q + 1) / (own + pairs - squares)
        if not (df := float(wishart - q + 1)) > 0:
            return JointTest(np.nan, np.nan)
        return JointTest(df / float(wishart), df)


def stored_numbers(clusters: int, p: int) -> int:
    """Return the size of each array that `ClusterFreedom` holds at most."""
    return min(clusters, 2 * p * p) * p * p


def cr2(quadratic: LocalQuadratic) -> tuple[Array, Freedom]:
    """Return the CR2 covariance of the inner β, and its degrees of freedom."""
    reparam, p = quadratic.reparam, quadratic.reparam.layout.p
    batches = UnitBatches(reparam.likelihood, quadratic.params)
    cov, whole = np.zeros((2, p, p))
    stacks = [np.zeros((0, p, p))] * 3
    for V in batches(copies=8 + p, alone=_DENSE_ROWS):
        for clusters in _dense_clusters(V):
            influence, variance, links = _adjusted(*clusters)
            squares = links @ flip(links)
            cov += influence.T @ influence
            whole += (variance - squares).sum(axis=0)
            new = zip(stacks, (variance - squares, links, squares), strict=True)
            stacks = [_shortened(np.concatenate(both)) for both in new]
    freedom = ClusterFreedom(whole, stacks[0], links=stacks[1], squares=stacks[2])
    return batches.root @ cov @ batches.root.T, freedom.mapped(batches.root)


def _dense_clusters(V: MarginalCovariance) -> Iterator[tuple[Array, Array, Array]]:
    """Yield V, X and the residuals of a batch's clusters, stacked by their size."""
    X, residuals = V.rows.X, V.rows.y
    if len(X) > _DENSE_ROWS and not V.unit.any():
        if (Q := _directions(V)).size:
            yield (Q.T @ V.times(Q))[None], (Q.T @ X)[None], (residuals @ Q)[None]
        return
    clusters = BlockPattern(V.unit)
    blocks = clusters.stacks(clusters.flat(V.matrix()))
    for block, rows in zip(blocks, clusters.indices, strict=True):
        yield block, X[rows], residuals[rows]


def _directions(V: MarginalCovariance) -> Array:
    """Return an orthonormal basis of V⁻¹X, X, VX, V²X, ... for one large cluster.

    The adjustment acts within that space, which is often small. If the sequence has to
    be cut short, the sandwich is still unbiased, because V⁻¹X is in the basis.
    """
    basis, new = np.zeros((len(V.unit), 0)), V.solve(V.rows.X)
    while new.size and basis.shape[1] < _MOST_DIRECTIONS:
        new = new / (np.linalg.norm(new, axis=0) + 1e-300)
        new = new - basis @ (basis.T @ new)
        axes, sizes, _ = np.linalg.svd(new, full_matrices=False)
        new = axes[:, sizes > 1e-9]
        # Once more, since a short remainder is mostly rounding error.
        new = np.linalg.qr(new - basis @ (basis.T @ new))[0]
        basis, new = np.hstack([basis, new]), V.times(new)
    return basis


def _adjusted(V: Array, X: Array, residuals: Array) -> tuple[Array, Array, Array]:
    """Return each cluster's influence u_j, its covariance were β known, and H_j.

    X'V⁻¹X, summed over all clusters, is the identity matrix. With V = LL', the matrix
    that adjusts the residuals is L G^(-1/2) L', where G = L'(V - XX')L.
    """
    L = np.linalg.cholesky(V)
    white, LL = np.linalg.solve(L, X), flip(L) @ L
    axes, sizes, _ = np.linalg.svd(white, full_matrices=False)
    full = sizes**2 > FULL_LEVERAGE
    shrink = 1 - np.sqrt(np.where(full, 0.0, 1 - sizes**2))
    # From a root of G, since forming G would lose twice as many digits. A fixed effect
    # that this cluster alone determines leaves no residual, and G is singular there.
    axes, sizes, _ = np.linalg.svd(LL - LL @ axes * shrink[:, None] @ flip(axes))
    rank = V.shape[1] - full.sum(axis=1, keepdims=True)
    inverse = 1 / np.where(np.arange(V.shape[1]) < rank, sizes, np.inf)
    weights = L @ (axes * inverse[:, None] @ (flip(axes) @ white))
    influence = np.einsum("gnp,gn->gp", weights, residuals)
    return influence, flip(weights) @ V @ weights, flip(weights) @ X


def _shortened(stack: Array) -> Array:
    """Return at most 2p² matrices with the same sums of products of their entries.

    The cost of a test then does not grow with the number of clusters.
    """
    flat = stack.reshape(len(stack), -1)
    if len(flat) <= 2 * flat.shape[1]:
        return stack
    return np.reshape(np.linalg.qr(flat, mode="r"), (-1, *stack.shape[1:]))


def jackknife(quadratic: LocalQuadratic) -> tuple[Array, Freedom]:
    """Return the covariance of the inner β, and its degrees of freedom.

    Those are the number of units, less that of the fixed effects between units.
    """
    reparam, x = quadratic.reparam, quadratic.x[None]
    if reparam.packed.reml:  # the refits are by maximum likelihood
        reparam = replace(reparam, likelihood=likelihood_of(reparam.packed.by_ml()))
    nearby = Nearby(quadratic := replace(quadratic, reparam=reparam))
    scores, units = quadratic.unit_gradients, reparam.likelihood.unit_of_group
    count, steps = len(scores), -scores @ quadratic.inverse
    gains = -(steps * scores).sum(axis=1) / 2
    betas = reparam.parameters(x + steps).beta
    chosen = np.argsort(-gains)[:MOST_REFITS]
    if count > MOST_REFITS:
        chosen = chosen[gains[chosen] > _SMALL_GAIN]
    batch = max(_WEIGHTS_AT_ONCE // count, 1)
    for start in range(0, len(chosen), batch):
        left_out = chosen[start : start + batch]
        betas[left_out] = nearby.without(left_out)[0].beta
    betas = betas - betas.mean(axis=0)
    spent = between(reparam.packed, units[reparam.packed.rows.group]).shape[1]
    df, identity = max(count - max(spent, 1), 1), np.eye(betas.shape[1])
    freedom = Freedom(identity, identity[None] / np.sqrt(df))
    return betas.T @ betas * (count - 1) / count, freedom
