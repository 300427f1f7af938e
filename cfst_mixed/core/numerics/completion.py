"""Covariance matrices of which some entries are unknown.

Of all the ways to fill them in, one has the largest determinant. Its inverse is 0 at
the unknown entries, so that those pairs of variables are independent given the rest
(Dempster, 1972). ``known`` is a symmetric mask throughout, with a true diagonal.
"""

from __future__ import annotations

import numpy as np

from .linalg import Array

_MOST_STEPS = 500  # a matrix that can be completed takes some dozens


def completed(cov: Array, known: Array) -> Array:
    """Return that matrix, or NaN if no positive definite one has the known entries.

    Its inverse K maximises log det K - tr(K cov). Newton's method, damped as below,
    keeps K positive definite and always converges on such a function.
    """
    i, j = np.nonzero(np.tril(known))
    sd, half = np.sqrt(np.diag(cov)), np.where(i == j, 0.5, 1.0)
    wanted, inverse = cov[i, j] / (sd[i] * sd[j]), np.eye(len(cov))
    for _ in range(_MOST_STEPS * bool((np.abs(wanted[i != j]) < 1).all())):
        try:
            S = np.linalg.inv(inverse)
            gradient = 2 * half * (S[i, j] - wanted)
            hessian = S[i][:, i] * S[j][:, j] + S[i][:, j] * S[j][:, i]
            step = np.linalg.solve(2 * hessian * np.outer(half, half), gradient)
        except np.linalg.LinAlgError:
            break
        size = np.sqrt(abs(step @ gradient))
        inverse[i, j] = inverse[j, i] = inverse[i, j] + step / (1 + size)
        if size < 1e-7:
            return np.where(known, cov, np.linalg.inv(inverse) * np.outer(sd, sd))
    return np.full(cov.shape, np.nan)


def with_zeros(factor: Array, known: Array) -> Array:
    """Fill in lower triangles A (batch, m, m), so that A'A is 0 where not ``known``."""
    out = factor.copy()
    for i, j in np.argwhere(np.tril(~known))[::-1]:
        below = (out[:, i + 1 :, i] * out[:, i + 1 :, j]).sum(axis=1)
        out[:, i, j] = -below / out[:, i, i]
    return out
