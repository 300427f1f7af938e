"""P-values and critical values for a family of t statistics.

Each is tested against a null value on one side or both, or for equivalence.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, optimize, stats
from statsmodels.stats.multitest import multipletests

from ..core.numerics.linalg import Array
from ..inputs import options
from ..inputs.reading.sizes import Limit
from ..tables import number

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
ALTERNATIVES = ("two-sided", "larger", "smaller")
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
    cdf = partial(stats.multivariate_t.cdf, shape=shape, allow_singular=True)

    def tail(t: float, df: float) -> float:
        upper, rng = np.full(len(sd), t), np.random.default_rng(0)
        lower = -upper if sides == 2 else None
        return 1 - cdf(upper, df=df, lower_limit=lower, maxpts=points, random_state=rng)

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


@dataclass(frozen=True)
class Alternative:
    """The values that a test tries to show the contrast to have."""

    kind: str  # "two-sided", "larger", "smaller" or "equivalence"
    bounds: tuple[float, ...]  # the null value, or the two margins
    ratio: bool  # whether they are ratios, which are tested as logs

    @classmethod
    def of(
        cls, null: Any, alternative: Any, equivalence: Any, ratio: bool
    ) -> Alternative:
        """Check the arguments of ``contrast``."""
        kind, bounds = options.choice(alternative, ALTERNATIVES, "alternative"), [null]
        if not _is_number(null):
            raise ValueError(f"null must be one finite number, not {null!r}.")
        if equivalence is not None:
            if null != 0 or kind != "two-sided":
                raise ValueError(
                    "equivalence cannot be combined with null or alternative, since "
                    "its two margins are the null values. Leave those out."
                )
            kind, bounds = "equivalence", _margins(equivalence)
        elif ratio and null == 0:
            bounds = [1]
        if ratio and bounds[0] <= 0:
            given = "null" if equivalence is None else "equivalence"
            raise ValueError(
                f"These contrasts are ratios, so {given} must be positive, as in "
                f"null=0.8 or equivalence=(0.8, 1.25). It has {bounds[0]!r}."
            )
        return cls(kind, tuple(map(float, bounds)), ratio)

    @property
    def sides(self) -> int:
        """The number of tails of each t test."""
        return 2 if self.kind == "two-sided" else 1

    def adjustment(self, wanted: str) -> str:
        """Return the nearest adjustment that holds for this alternative.

        The studentized range is two-sided. A contrast may fail equivalence at either
        margin, so the signs of the statistics' correlations are not known.
        """
        if self.kind == "equivalence" and wanted in ("tukey", "dunnett"):
            return "bonferroni"
        return "dunnett" if wanted == "tukey" and self.sides == 1 else wanted

    def test(self, estimate: Array, se: Array, family: Family, alpha: float) -> Array:
        """Return t, the p-value and the interval's ends, in rows. Ratios are logs."""
        family = replace(family, sides=self.sides)
        bounds = np.log(self.bounds) if self.ratio else self.bounds
        above, below = (estimate - bounds[0]) / se, (bounds[-1] - estimate) / se
        t, evidence = above, below if self.kind == "smaller" else above
        if self.kind == "equivalence":  # the weaker of the two tests decides
            t, evidence = np.where(above < below, above, -below), np.fmin(above, below)
        half = family.critical(alpha) * se
        lower = estimate - (np.inf if self.kind == "smaller" else half)
        upper = estimate + (np.inf if self.kind == "larger" else half)
        return np.array([t, family.pvalues(evidence), lower, upper])

    def intervals(self, alpha: float) -> str:
        """Name the intervals that match the test."""
        level = percent(2 * alpha if self.kind == "equivalence" else alpha)
        return f"{'one-sided ' * (self.kind in ('larger', 'smaller'))}{level} intervals"

    def notes(self, alpha: float) -> list[str]:
        """Say what the p-values test, unless it is the usual thing."""
        first, last = number(self.bounds[0]), number(self.bounds[-1])
        if self.kind == "equivalence":
            return [
                f"Two one-sided tests, each at {100 * alpha:g}%: a small p-value shows "
                f"that the contrast lies between {first} and {last}. t is the "
                "statistic of the nearer margin."
            ]
        if self.kind != "two-sided":
            return [
                "One-sided tests: a small p-value shows that the contrast is "
                f"{self.kind} than {first}."
            ]
        usual = self.bounds[0] == self.ratio
        return [f"The null value of the tests is {first}."] * (not usual)


def percent(alpha: float) -> str:
    """Write the level of an interval."""
    return f"{100 * (1 - alpha):g}%"


def _is_number(value: Any) -> bool:
    real = isinstance(value, Real) and not isinstance(value, bool)
    return real and bool(np.isfinite(value))


def _margins(given: Any) -> list[Any]:
    ordered = pd.api.types.is_list_like(given, allow_sets=False)
    pair = list(given) if ordered and not isinstance(given, dict) else []
    if len(pair) != 2 or not all(map(_is_number, pair)) or pair[0] >= pair[1]:
        raise ValueError(
            "equivalence must be two finite margins, the lower one first, as in "
            f"equivalence=(-2, 2). It is {given!r}."
        )
    return pair
