"""A simulated study with several levels, and the dense Gaussian likelihood of it."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize


def centres(count=6, subjects=5, seed=0, raters=4):
    """Return four visits of subjects in centres, each visit seen by one rater."""
    rng = np.random.default_rng(seed)
    subject, visit = np.divmod(np.arange(4 * count * subjects), 4)
    centre, t = subject // subjects, visit - 1.5
    rater = rng.integers(raters, size=len(t))
    b = rng.exponential(size=(count * subjects, 2))[subject]
    u = rng.normal(size=(count, 2))[centre]
    y = 1.5 * b[:, 0] + 0.4 * b[:, 1] * t + u[:, 0] + 0.3 * u[:, 1] * t
    y += 0.7 * rng.normal(size=raters)[rater] + 0.5 * rng.standard_t(6, len(t))
    data = {"centre": centre, "id": subject, "local": subject % subjects}
    data |= {"visit": visit, "t": t, "rater": rater, "arm": centre % 2, "y": y}
    data |= {"w": rng.normal(size=len(t)), "wt": rng.uniform(0.5, 2, len(t))}
    return pd.DataFrame(data)[rng.random(len(t)) > 0.04]


def shared(data, factor, columns, cov):
    """Return what a factor's effects add to the covariance of all rows."""
    Z, label = np.column_stack([np.ones(len(data)), data[columns]]), data[factor].values
    return Z @ np.atleast_2d(cov) @ Z.T * (label[:, None] == label)


def triangle(entries):
    """Return the symmetric matrix with this lower triangle, by rows."""
    k = int(np.sqrt(2 * len(entries)))
    out = np.zeros((k, k))
    out[np.tril_indices(k)] = entries
    return out + np.tril(out, -1).T


def gaussian(y, X, beta, V, reml=False):
    """Return the log-likelihood, or the restricted one, from the whole covariance."""
    e, p = np.asarray(y) - X @ beta, X.shape[1] * reml
    out = np.linalg.slogdet(V)[1] + e @ np.linalg.solve(V, e)
    out += reml * np.linalg.slogdet(X.T @ np.linalg.solve(V, X))[1]
    return -(out + (len(e) - p) * np.log(2 * np.pi)) / 2


def over_one_effect(loglike, sd, nodes=15):
    """Integrate exp(loglike(u)) over a normal u by Gauss-Hermite, and by Laplace."""

    def joint(u):
        return loglike(u) - (u / sd) ** 2 / 2 - np.log(sd * np.sqrt(2 * np.pi))

    mode = minimize(lambda u: -joint(u[0]), [0.0], tol=1e-5).x[0]
    width = 1e-2 / np.sqrt(2 * joint(mode) - joint(mode - 1e-2) - joint(mode + 1e-2))
    z, weights = np.polynomial.hermite_e.hermegauss(nodes)
    ratios = np.exp([joint(mode + width * a) - joint(mode) + a * a / 2 for a in z])
    laplace = joint(mode) + np.log(width * np.sqrt(2 * np.pi))
    return joint(mode) + np.log(width * weights @ ratios), laplace
