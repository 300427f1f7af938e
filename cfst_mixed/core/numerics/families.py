"""The four families, and the functions of ν that the likelihood needs.

A normal distribution is computed as a t with ``NORMAL_DF`` degrees of freedom. All
formulas are written with ``log1p``, so the two agree to the last digit, and the same
code serves both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

from .linalg import Array

NORMAL_DF = 1e50
# The random effects have a mean only for ν > 1, so estimates stop just above.
MIN_DF = 1.001
# Beyond this the score of ν is lost in rounding; a fit that ends here has ν = ∞.
MAX_DF = 1e7
HALF_NORMAL_VARIANCE = 1 - 2 / np.pi


class Family(NamedTuple):
    """What a family name switches on."""

    skewed: bool
    heavy: bool


FAMILIES = {
    "skew-t": Family(skewed=True, heavy=True),
    "skew-normal": Family(skewed=True, heavy=False),
    "t": Family(skewed=False, heavy=True),
    "normal": Family(skewed=False, heavy=False),
}


def stirling_error(x: Array) -> tuple[Array, Array]:
    """Return log Γ(x) less Stirling's formula, and its derivative."""
    low, inv = np.minimum(x, 40.0), 1.0 / x
    inv2, log = inv * inv, np.log(low)
    value = gammaln(low) - (low - 0.5) * log + low - 0.5 * np.log(2 * np.pi)
    slope = digamma(low) - log + 0.5 * inv
    far = inv * (1 / 12 - inv2 * (1 / 360 - inv2 * (1 / 1260 - inv2 / 1680)))
    far_slope = -inv2 * (1 / 12 - inv2 * (1 / 120 - inv2 * (1 / 252 - inv2 / 240)))
    return np.where(x < 40, value, far), np.where(x < 40, slope, far_slope)


def log_t_constant(df: Array | float, n: Array | float) -> tuple[Array, Array]:
    """Return log[Γ((df+n)/2) / Γ(df/2) / (df/2)^(n/2)] and its df-derivative.

    It is the log ratio of the n-variate t and normal constants, and stays
    accurate as it vanishes for large df.
    """
    x, h = np.asarray(df) / 2, np.asarray(n) / 2
    top = x + h
    if x.max(initial=0) < 100 and h.max(initial=0) < 100:  # little cancels yet
        value = gammaln(top) - gammaln(x) - h * np.log(x)
        return value, 0.5 * (digamma(top) - digamma(x) - h / x)
    log = np.log1p(h / x)
    value, slope = stirling_error(np.stack([top, x + 0 * h]))
    return (
        (top - 0.5) * log - h + (value[0] - value[1]),
        0.5 * (log - h / x + 0.5 * h / (x * top) + (slope[0] - slope[1])),
    )


def centring(df: Array | float) -> tuple[Array, Array]:
    """Return the paper's b(ν), which centres the random effects, and b'(ν)."""
    value, slope = log_t_constant(df, -1.0)
    b = -np.sqrt(2 / np.pi) * np.exp(value)
    return b, b * slope


def variance(scale: Array, shape: Array, df: float) -> Array:
    """Return a skew-t covariance (Proposition 7); NaN where df <= 2 leaves none."""
    if df <= 2:
        return np.full(np.shape(scale), np.nan)
    df = min(df, NORMAL_DF)
    inflation = df / (df - 2)
    total = shape.sum(axis=1)
    common = 2 / np.pi * inflation - centring(df)[0] ** 2
    spread = scale + HALF_NORMAL_VARIANCE * shape @ shape.T
    return inflation * spread + common * np.outer(total, total)


def draw_mixing(df: float, size: int, rng: np.random.Generator) -> Array:
    """Draw U^(-1/2), the factor that stretches a whole group."""
    if df >= NORMAL_DF:
        return np.ones(size)
    return rng.gamma(df / 2, 2 / df, size) ** -0.5
