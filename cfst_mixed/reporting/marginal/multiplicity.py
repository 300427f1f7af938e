"""P-values and critical values for a family of t statistics."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import interpolate, optimize, stats
from statsmodels.stats.multitest import multipletests

from ...core.numerics.linalg import Array
from ...inputs.sizes import Limit

_INSTEAD = "Use adjust='holm', or ask for fewer levels with at=."
LIMITS = {
    "tukey": Limit(5_000, "contrasts under Tukey's method", _INSTEAD),
    "dunnett": Limit(100, "contrasts under the multivariate t", _INSTEAD),
}
NAMES = {
    "tukey": "Tukey's method",
    "dunnett": "Dunnett's method (the multivariate t)",
    "holm": "Holm's method, and intervals by Bonferroni's,",
    "bonferroni": "Bonferroni's method",
    "none": "",
}
_LARGE_DF = 1e6  # SciPy's integrals need a finite number
_POINTS = 20_000  # of the multivariate t integral, which then errs by under 0.0001
_NODES = 5  # degrees of freedom at which a critical value is solved for

# The probability that the largest statistic exceeds t, given t and the df.
Tail = Callable[[float, float], float]


def quantile(tail: Array | float, df: Array, sides: int = 2) -> Array:
    """Return the t that is exceeded with this probability, on one side or on either."""
    return stats.t.isf(np.asarray(tail) / sides, df)


def tukey(means: int) -> Tail:
    """Return the tail of the largest t among all pairs of these many means."""
    return lambda t, df: stats.studentized_range.sf(np.sqrt(2) * t, means, df)


def dunnett(cov: Array, sides: int = 2) -> Tail:
    """Return the tail of the largest t among estimates with this covariance."""
    sd = np.sqrt(np.diag(cov))
    # Rounded, since the integral orders its variables and a tie could fall either way.
    shape = np.round(cov / sd / sd[:, None], 12) + 1e-10 * np.eye(len(sd))
    # Contrasts that depend on each other leave a rough integrand.
    points = _POINTS * (5 if np.linalg.eigvalsh(shape)[0] < 1e-6 else 1)

    def tail(t: float, df: float) -> float:
        ends = np.full(len(sd), t)
        return 1 - stats.multivariate_t.cdf(
            ends,
            shape=shape,
            df=df,
            allow_singular=True,
            lower_limit=-ends if sides == 2 else None,
            maxpts=points,
            random_state=np.random.default_rng(0),
        )

    return tail


@dataclass(frozen=True, eq=False)
class Family:
    """Tests that are adjusted together."""

    adjust: str
    df: Array
    tail: Tail | None = None  # for the methods that use the largest statistic
    sides: int = 2  # one-sided tests reject for a large t

    def pvalues(self, t: Array) -> Array:
        """Return the adjusted p-values."""
        t, count = np.abs(t) if self.sides == 2 else t, len(t)
        raw = self.sides * stats.t.sf(t, self.df)
        if self.adjust == "none" or count == 1:
            return raw
        if self.tail is None:
            return multipletests(raw, method=self.adjust)[1]
        # The integrals' error is absolute, so in the far tail an upper bound is nearer:
        # Šidák's, or Bonferroni's for one side, where Šidák's may not hold.
        with np.errstate(divide="ignore"):
            bound = -np.expm1(count * np.log1p(-raw))
        bound = bound if self.sides == 2 else np.minimum(count * raw, 1)
        near = bound > (1e-9 if self.adjust == "tukey" else 1e-4)
        out, df = bound.copy(), np.minimum(self.df, _LARGE_DF)
        out[near] = list(map(self.tail, t[near], df[near]))
        return np.clip(out, raw, bound)

    def critical(self, alpha: float) -> Array:
        """Return the multiples of the errors that give simultaneous intervals."""
        count = 1 if self.adjust == "none" else len(self.df)
        if self.tail is None or count == 1:
            return quantile(alpha / count, self.df, self.sides)
        # The level of one comparison changes slowly with 1 / df, so a few roots serve.
        x = 1 / np.minimum(self.df, _LARGE_DF)
        nodes = np.unique(x.round(9))
        if len(nodes) > _NODES:
            ends = (1 - np.cos(np.linspace(0, np.pi, _NODES))) / 2
            nodes = x.min() + np.ptp(x) * ends
        logs = [self._log_level(self.tail, alpha, 1 / node) for node in nodes]
        if len(nodes) > 1:
            logs = interpolate.CubicSpline(nodes, logs)(x)
        return quantile(np.exp(logs), self.df, self.sides)

    def _log_level(self, tail: Tail, alpha: float, df: float) -> float:
        """Return the log level of each test that gives the family the level alpha."""

        @cache
        def excess(log: float) -> float:
            found = tail(float(quantile(np.exp(log), np.array(df), self.sides)), df)
            return np.log(max(found, 1e-300) / alpha)

        low, high = np.log(alpha / len(self.df)), np.log(alpha)
        if excess(low) >= 0 or excess(high) <= 0:
            return low if excess(low) >= 0 else high
        return optimize.brentq(excess, low, high, xtol=1e-6)
