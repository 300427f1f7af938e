"""The degrees of freedom of t and F tests of the fixed effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ..estimation.information import STEP, LocalQuadratic
from ..likelihood.packed import PackedData
from ..numerics.linalg import Array, each
from ..parts.layout import Layout

_RANK = 1e-14  # an eigenvalue below this share of the largest counts as 0
_REMOVED = (
    "With cov_type='cr2', a test of more than one coefficient needs each cluster's "
    "design, which remove_data() took out. Make the test before that, or refit."
)


class JointTest(NamedTuple):
    """How to refer a Wald statistic of q contrasts to the F distribution.

    The F statistic is ``scale * wald / q``, with q and ``df`` degrees of freedom.
    Both are NaN if the data are too few for the test.
    """

    scale: float
    df: float  # infinite for a chi-squared test


@dataclass(frozen=True, eq=False)
class Freedom:
    """Satterthwaite's degrees of freedom, for any contrast c of the fixed effects.

    The variance of the contrast is c'Cc. Each matrix A is the change in C along one
    independent direction of the covariance parameters, over one standard error,
    divided by √2. The degrees of freedom are (c'Cc)² / Σ (c'Ac)², and at most
    (c'Cc / c'Bc)² for each matrix B in ``caps``.
    """

    whole: Array  # C, (p, p)
    shares: Array  # A, (directions, p, p)
    caps: tuple[Array, ...] = ()
    kinds: ClassVar[dict[str, type[Freedom]]] = {}  # the subclasses, for loading

    def __init_subclass__(cls) -> None:
        Freedom.kinds[cls.__name__] = cls

    def dump(self) -> dict[str, Any]:
        """Return its state, in built-in types and arrays."""
        return {"kind": type(self).__name__, **vars(self)}

    @staticmethod
    def load(state: dict[str, Any]) -> Freedom:
        """Invert `dump`. Files of earlier releases name no kind."""
        kind = Freedom.kinds.get(state.get("kind", ""), Freedom)
        return kind(**{name: a for name, a in state.items() if name != "kind"})

    def without_data(self) -> Freedom:
        """Return what may be kept once the data are removed."""
        return self

    def mapped(self, matrix: Array) -> Freedom:
        """Return the same for the coefficients ``matrix @ β``."""
        whole, shares, *caps = (
            matrix @ a @ matrix.T for a in (self.whole, self.shares, *self.caps)
        )
        return replace(self, whole=whole, shares=shares, caps=tuple(caps))

    def standardised(self, contrasts: Array) -> Array:
        """Return rows of the same span whose covariance under C is the identity."""
        return _standardised(contrasts, contrasts @ self.whole @ contrasts.T)

    def _half_variance(self, contrasts: Array) -> Array:
        """Return half the variance of each contrast's estimated variance."""
        out = np.zeros(len(contrasts))
        for share in self.shares:
            out += _variances(contrasts, share) ** 2
        for cap in self.caps:
            out = np.maximum(out, _variances(contrasts, cap) ** 2)
        return out

    def df(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each row of (contrasts, p)."""
        square = _variances(contrasts, self.whole) ** 2
        half, out = self._half_variance(contrasts), np.full(len(contrasts), np.inf)
        return np.maximum(np.divide(square, half, out, where=half != 0), 1)

    def joint(self, contrasts: Array, cov: Array) -> JointTest:
        """Return the F test of contrasts whose estimated covariance is ``cov``.

        The F distribution matches the mean of a sum of independent squared t
        statistics (Fai and Cornelius, 1996).
        """
        df = self.df(self._uncorrelated(contrasts, cov))
        if not np.ptp(1 / df) >= 1e-12:
            return JointTest(1.0, float(df[0]))
        if (df <= 2).any():
            return JointTest(1.0, 2.0)
        mean = (1 / (1 - 2 / df)).sum()
        return JointTest(1.0, float(2 * mean / (mean - len(df))))

    def _uncorrelated(self, contrasts: Array, cov: Array) -> Array:
        """Return the principal components of the contrasts, as lmerTest does."""
        values, axes = np.linalg.eigh(cov)
        return axes.T[values > _RANK * values[-1]] @ contrasts


class RobustFreedom(Freedom):
    """The same, but an F test depends only on the hypothesis and not on its coding."""

    def _uncorrelated(self, contrasts: Array, cov: Array) -> Array:
        """Return the contrasts that separate the least and the most certain errors."""
        rows = _standardised(contrasts, cov)
        slopes = rows @ np.array([*self.shares, *self.caps]) @ rows.T
        return np.linalg.eigh((slopes @ slopes).sum(axis=0))[1].T @ rows


@dataclass(frozen=True, eq=False, kw_only=True)
class CoefficientFreedom(Freedom):
    """The degrees of freedom of each fixed effect alone, and of no other contrast."""

    each: Array  # (p,)

    def df(self, contrasts: Array) -> Array:
        used = np.nan_to_num(contrasts) != 0
        if (used.sum(axis=1) > 1).any():
            raise ValueError(_REMOVED)
        return np.where(used.any(axis=1), self.each[used.argmax(axis=1)], np.inf)

    def joint(self, contrasts: Array, cov: Array) -> JointTest:
        if np.count_nonzero(contrasts.any(axis=0)) > 1:
            raise ValueError(_REMOVED)
        return JointTest(1.0, float(self.df(contrasts).min()))


def _standardised(contrasts: Array, cov: Array) -> Array:
    """Return uncorrelated rows of variance 1, given the contrasts' covariance."""
    some = np.diag(cov) > 0
    sd = np.sqrt(np.diag(cov)[some])[:, None]
    values, axes = np.linalg.eigh(cov[some][:, some] / sd / sd.T)
    kept = values > _RANK * values.max(initial=0)
    return (axes[:, kept] / np.sqrt(values[kept])).T @ (contrasts[some] / sd)


def _variances(contrasts: Array, cov: Array) -> Array:
    return ((contrasts @ cov) * contrasts).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance of the fixed effects, with its degrees of freedom."""

    cov: Array
    freedom: Freedom | None  # None for z and chi-squared tests
    cov_type: str | None = None  # the method's name

    def df(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each row of (contrasts, p)."""
        if self.freedom is None:
            return np.full(len(contrasts), np.inf)
        return self.freedom.df(contrasts)

    def joint(self, contrasts: Array) -> JointTest:
        """Return the scale and degrees of freedom of the F test of all the rows."""
        if self.freedom is None:
            return JointTest(1.0, np.inf)
        cov = contrasts @ self.cov @ contrasts.T
        if not (np.isfinite(cov).all() and cov.any()):
            return JointTest(np.nan, np.nan)
        return self.freedom.joint(contrasts, cov)


def has_random_effects(layout: Layout) -> bool:
    """Return whether the model estimates the variance of any random effect."""
    return bool(layout.effects.size or layout.errors.components or layout.outer)


def spread_of_estimates(quadratic: LocalQuadratic) -> Array:
    """Return a root of the covariance of the optimiser's coordinates after β.

    It comes from the observed information. A direction in which the likelihood is flat
    is left out.
    """
    sharp, p = quadratic.curvatures > quadratic.flat, quadratic.reparam.layout.p
    return quadratic.axes[p:, sharp] / np.sqrt(quadratic.curvatures[sharp])


def satterthwaite(quadratic: LocalQuadratic) -> Freedom:
    """Return Satterthwaite's degrees of freedom for the inner β of a Gaussian fit.

    The covariance (X'V⁻¹X)⁻¹ is differentiated numerically, along the principal axes
    of the covariance of the other estimates.
    """
    reparam, x, half = quadratic.reparam, quadratic.x, spread_of_estimates(quadratic)
    values, axes = np.linalg.eigh(half @ half.T)
    moves = STEP * axes.T @ np.eye(len(x))[reparam.layout.p :]
    points = reparam.parameters(np.vstack([x, x + moves, x - moves]))
    cov = each(np.linalg.inv, reparam.near(x).likelihood.beta_information(points))
    ahead, behind = cov[1:].reshape(2, len(moves), *cov.shape[1:])
    size = np.sqrt(np.maximum(values, 0) / 2)[:, None, None] / (2 * STEP)
    return Freedom(cov[0], (ahead - behind) * size)


def between(packed: PackedData, label: Array) -> Array:
    """Return the directions (p, k) of the inner β that vary only between labels."""
    X, sizes = packed.rows.X @ packed.rescaling.to_x, np.bincount(label)
    sums = np.array([np.bincount(label, column) for column in X.T]) / np.sqrt(sizes)
    shares, axes = np.linalg.eigh(sums @ sums.T / len(label))
    return axes[:, shares > 1 - 1e-8]


def critical(alpha: float, df: Array | float) -> Array:
    """Return the two-sided critical value of a t test; of a z test if df is inf."""
    t = stdtrit(np.minimum(df, 1e10), alpha / 2)
    return -np.where(np.isinf(df), ndtri(alpha / 2), t)
