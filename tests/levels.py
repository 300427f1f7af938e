"""A simulated study with several levels, and the dense Gaussian likelihood of it."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import minimize
from scipy.special import gamma, logsumexp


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


def given_offsets(data, params, limit=-np.inf):
    """Return the log-likelihood of ``y ~ t + (1 | id)`` as a function of row offsets.

    Each subject's integral is a sum over a grid of its intercept and its mixing
    variable. With ``nu_error`` among the parameters, the errors are independent t's.
    Rows at or below ``limit`` are censored.
    """
    nu, rows = params.get("nu", np.inf), "nu_error" in params
    D, delta = params["D[id,id]"], params.get("Delta[id,1]", 0.0)
    weight, mass, centring = np.ones(1), np.ones(1), -np.sqrt(2 / np.pi)
    if np.isfinite(nu):
        weight = np.exp(np.linspace(-5, 2, 15))
        mass = stats.gamma.pdf(weight, nu / 2, scale=2 / nu) * weight * 0.5
        centring = -np.sqrt(nu / np.pi) * gamma((nu - 1) / 2) / gamma(nu / 2)
    s, step = np.linspace(-3.2, 3.2, 101, retstep=True)
    b, root = np.sinh(s), np.sqrt(weight)[:, None]
    effects = stats.skewnorm(
        delta / np.sqrt(D), centring * delta, np.sqrt(D + delta**2) / root
    )
    prior = effects.pdf(b) * np.cosh(s) * step * mass[:, None]
    sd = np.sqrt(params["sigma2"]) / (np.ones((1, 1)) if rows else root)
    errors = stats.t(params["nu_error"]) if rows else stats.norm()
    hidden = (data.y <= limit).to_numpy()
    left = np.maximum(data.y, limit) - params["Intercept"] - params["t"] * data.t
    subjects = pd.get_dummies(data.id).to_numpy(float).T

    def loglike(offsets):
        z = ((left.to_numpy() - offsets)[:, None, None] - b) / sd
        each = errors.logpdf(z) - np.log(sd)
        each[hidden] = errors.logcdf(z[hidden])
        return np.log(
            (np.exp(np.tensordot(subjects, each, 1)) * prior).sum((1, 2))
        ).sum()

    return loglike


def over_levels(loglike, code, sd, nodes):
    """Integrate over the normal effects of a few levels, by adaptive Gauss-Hermite."""
    k = code.max() + 1

    def joint(u):
        return loglike(u[code]) + stats.norm.logpdf(u, 0, sd).sum()

    found = minimize(lambda u: -joint(u), np.zeros(k), tol=1e-3)
    root = np.linalg.cholesky(found.hess_inv)
    z, weights = np.polynomial.hermite_e.hermegauss(nodes)
    grid = np.array(list(product(range(nodes), repeat=k)))
    logs = [joint(found.x + root @ a) + a @ a / 2 for a in z[grid]]
    return logsumexp(logs, b=weights[grid].prod(axis=1)) + np.log(np.diag(root)).sum()
