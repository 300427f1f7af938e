"""Measure the absolute error of log P(T <= x) under the FINE rule.

    python -m benchmarks.orthant_error [--cases 300]

Dimensions 1 to 3 are compared with reference/t_logcdf.csv in the folder that
CFST_SHARED names. Dimension 4 is compared with a 960-node integral over one
variable, with three-dimensional probabilities inside. That integral is done in two
variable orders, and their disagreement is printed as the error of the reference.
"""

from __future__ import annotations

import argparse
import os
from pathlib import Path

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import stats
from scipy.special import logsumexp

from cfst_mixed.core.numerics.families import NORMAL_DF
from cfst_mixed.core.numerics.linalg import Array
from cfst_mixed.core.numerics.orthant import orthant

CONDITIONS = {"moderate": (2.0, 30.0), "bad": (1e2, 1e4)}
DEGREES = [3.0, 5.5, 10.0, 30.0, np.inf]


def logcdf(x: Array, corr: Array, df: float) -> Array:
    """Evaluate limits (r, vectors) under one correlation matrix."""
    n = x.shape[1]
    stacked = np.repeat(corr[:, :, None], n, axis=2)
    return orthant(x, stacked, np.full(n, min(df, NORMAL_DF))).logp


def reference(x: Array, corr: Array, df: float, first: int) -> float:
    """Integrate variable ``first`` over panels that widen away from its limit."""
    nodes, weights = leggauss(8)
    edges = (3.5 if np.isinf(df) else 12.0) * np.linspace(0, 1, 121) ** 2
    half = np.diff(edges)[:, None] / 2
    v = (edges[:-1, None] + half * (1 + nodes)).ravel()
    s = x[first] - np.sinh(v)
    rest = np.arange(4) != first
    rho = corr[rest, first]
    sine = np.sqrt(1 - rho**2)
    partial = (corr[np.ix_(rest, rest)] - np.outer(rho, rho)) / np.outer(sine, sine)
    limits = (x[rest, None] - rho[:, None] * s) / sine[:, None]
    limits /= np.sqrt(1 + (s * s - 1) / (df + 1))
    terms = stats.t.logpdf(s, df) + logcdf(limits, partial, df + 1)
    return float(logsumexp(terms, b=(half * weights).ravel() * np.cosh(v)))


def draw_correlation(low: float, high: float, rng: np.random.Generator) -> Array:
    """Draw a 4 x 4 correlation matrix with a condition number in a range."""
    while True:
        axes = np.linalg.qr(rng.standard_normal((4, 4)))[0]
        scale = axes * high ** rng.random(4) @ axes.T
        sd = np.sqrt(np.diag(scale))
        corr = scale / np.outer(sd, sd)
        if low <= np.linalg.cond(corr) <= high:
            return corr


def report_file() -> None:
    """Print the largest error in each dimension of the reference file."""
    path = Path(os.environ.get("CFST_SHARED", "")) / "reference" / "t_logcdf.csv"
    if not path.is_file():
        print("r = 1 to 3: skipped; set CFST_SHARED to the reference folder")
        return
    table = np.genfromtxt(path, delimiter=",", skip_header=1)
    for r in (1, 2, 3):
        errors = []
        for _, df, *x, a, b, c, expected in table[table[:, 0] == r]:
            corr = np.array([[1, a, b], [a, 1, c], [b, c, 1]])[:r, :r]
            errors.append(abs(logcdf(np.array(x)[:r, None], corr, df)[0] - expected))
        print(f"r = {r}: {len(errors)} cases, max {max(errors):.1e}")


def report_four(cases: int) -> None:
    """Print the errors for limits drawn from N(0, 1.5²)."""
    rng = np.random.default_rng(0)
    for name, (low, high) in CONDITIONS.items():
        errors, doubts = [], []
        for _ in range(cases):
            corr, df = draw_correlation(low, high, rng), rng.choice(DEGREES)
            x = 1.5 * rng.standard_normal(4)
            one, other = (reference(x, corr, df, j) for j in np.argsort(x)[:2])
            errors.append(abs(logcdf(x[:, None], corr, df)[0] - one))
            doubts.append(abs(one - other))
        median, tail, worst = np.percentile(errors, [50, 99, 100])
        print(
            f"r = 4, {name} (condition {low:g} to {high:g}): {cases} cases, "
            f"median {median:.1e}, 99% {tail:.1e}, max {worst:.1e} "
            f"(reference: max {max(doubts):.1e})"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Errors of the t probabilities.")
    parser.add_argument("--cases", type=int, default=300, help="for each r = 4 row")
    cases = parser.parse_args().cases
    report_file()
    report_four(cases)
