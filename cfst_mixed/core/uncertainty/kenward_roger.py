"""Kenward and Roger's (1997) standard errors and F tests, for a REML fit.

The usual covariance of the fixed effects, Φ = (X'V⁻¹X)⁻¹, takes the covariance V of the
response as known. The correction allows for its estimation:

    Φ + 2 Φ Σ W_ij (Q_ij - P_i Φ P_j) Φ,

where V_i is the derivative of V in its i-th parameter, P_i = X'V⁻¹V_iV⁻¹X,
Q_ij = X'V⁻¹V_iV⁻¹V_jV⁻¹X, and W is the covariance of the estimates of those
parameters. This is the linear form. It leaves out the second derivatives of V, and so
does not depend on how V is parameterised.

W is the inverse of the observed information in a model without random effects, as in
R's mmrm, and of the expected information in any other, as in R's pbkrtest.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..estimation.information import STEP, LocalQuadratic
from ..numerics.linalg import Array
from .freedom import Freedom, JointTest, has_random_effects, spread_of_estimates
from .response_covariance import MarginalCovariance, Slope, UnitBatches

# Information below this is rounding error. It is compared with that in one of the
# optimiser's coordinates, which is about the number of groups, or with a correlation.
_NO_INFORMATION = 1e-9


class KenwardRogerFreedom(Freedom):
    """A single contrast has Satterthwaite's degrees of freedom; F tests are scaled."""

    def joint(self, contrasts: Array, cov: Array) -> JointTest:
        """Match two moments of the Wald statistic, in Kenward and Roger's notation."""
        rows = self.standardised(contrasts)
        if (q := len(rows)) == 1:
            return JointTest(1.0, float(self.df(rows)[0]))
        slopes = rows @ self.shares @ rows.T
        A1, A2 = 2 * (np.einsum("kii->k", slopes) ** 2).sum(), 2 * (slopes**2).sum()
        if A2 == 0:
            return JointTest(1.0, np.inf)
        B = (A1 + 6 * A2) / (2 * q)
        g = ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        # In a balanced design the test is exact. The formulas below then give the same,
        # except that they divide 0 by 0 at 2 degrees of freedom.
        if abs(A1 - q * A2) < 1e-7 * A1:
            return JointTest(1.0, float(2 * q / A2))
        with np.errstate(all="ignore"):
            rho = ((1 - A2 / q) / (1 - c2 * B)) ** 2 * (1 + c1 * B) / (1 - c3 * B) / q
            df = 4 + (q + 2) / (q * rho - 1)
            scale = df * (1 - A2 / q) / (df - 2)
        if not (df > 0 and 0 < scale < np.inf):
            return JointTest(np.nan, np.nan)
        return JointTest(float(scale), float(df))


def kenward_roger(quadratic: LocalQuadratic) -> tuple[Array, Freedom]:
    """Return the adjusted covariance of the inner β, and its degrees of freedom."""
    derivatives = _Derivatives(quadratic)
    if has_random_effects(quadratic.reparam.layout):
        half = derivatives.root_of_expected_covariance()
    else:
        half = spread_of_estimates(quadratic)
    # Along the columns of this root of W, W is the identity matrix. So is Φ, for the
    # X of `UnitBatches`, and the double sum becomes Σ (Q_ii - P_i P_i).
    root = derivatives.batches.root
    P, Q = np.zeros((half.shape[1], *root.shape)), np.zeros(root.shape)
    for V, _, solved, moved in derivatives:
        moved = np.tensordot(half, moved, (0, 0))
        P += solved.T @ moved
        Q += sum(own.T @ V.solve(own) for own in moved)
    adjusted = np.eye(len(root)) + 2 * (Q - (P @ P).sum(axis=0))
    freedom = KenwardRogerFreedom(np.eye(len(root)), P / np.sqrt(2))
    return root @ adjusted @ root.T, freedom.mapped(root)


class _Derivatives:
    """The derivatives of V at a fit.

    Those through the errors come first, one for each of the optimiser's coordinates
    after β. Those in the variances and covariances of the random effects follow.
    """

    def __init__(self, quadratic: LocalQuadratic) -> None:
        reparam, x = quadratic.reparam, quadratic.x
        self.batches = UnitBatches(reparam.likelihood, quadratic.params)
        self.pairs = [
            (reparam.parameters(x + move), reparam.parameters(x - move))
            for move in STEP * np.eye(len(x))[reparam.layout.p :, None]
        ]

    def __iter__(
        self,
    ) -> Iterator[tuple[MarginalCovariance, list[Slope], Array, Array]]:
        """Yield V, each V_i, V⁻¹X and each V_i V⁻¹X, for each batch of units."""
        for V in self.batches(copies=2 * len(self.pairs)):
            slopes = [V.error_slope(*pair, 2 * STEP) for pair in self.pairs]
            slopes += V.effect_slopes()
            solved = V.solve(V.rows.X)
            yield V, slopes, solved, np.array([V.times(solved, s) for s in slopes])

    def root_of_expected_covariance(self) -> Array:
        """Return a root of the inverse of REML's expected information."""
        traces: Array = np.zeros(())
        P: Array = np.zeros(())
        for V, slopes, solved, moved in self:
            again = np.array([V.solve(own).ravel() for own in moved])
            crossed = moved.reshape(again.shape) @ again.T
            traces = traces + V.traces(slopes) - 2 * crossed
            P = P + solved.T @ moved
        information = (traces + np.einsum("iab,jba->ij", P, P)) / 2
        # A coordinate does not move the errors if it belongs to the random effects, or
        # if its parameter is at the end of its range.
        size = np.diag(information)
        floor = _NO_INFORMATION * (np.arange(len(size)) < len(self.pairs))
        scaling = np.where(size > floor, size, np.inf) ** -0.5
        values, axes = np.linalg.eigh(scaling * information * scaling[:, None])
        kept = values > _NO_INFORMATION
        return scaling[:, None] * axes[:, kept] / np.sqrt(values[kept])
