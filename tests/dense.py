"""A slow reference, written straight from the paper.

It shares no code and no numerical method with the package: n x n algebra, a loop
over groups, and double-exponential quadrature. ``params`` is a mapping with
``beta``, ``sigma2``, ``D``, ``Delta`` (q x r; absent for r = 0) and ``nu`` (absent or
inf for the normal families). The error scale of a group is ``sigma2 * group.R``.

D may be singular, except in a masked update of Δ. Dense algebra loses about
log10(cond Σ) digits, so this is no reference at extreme variance ratios.
"""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import log_ndtr, logsumexp, poch, stdtr

# Quadrature. Each rule returns nodes and log weights along a new last axis.

_STEP = 1 / 32


def _between(low, high, step=_STEP):
    t = np.arange(-3.2, 3.2, step)
    u = np.pi * np.sinh(t)
    width = np.asarray(high - low)[..., None]
    weights = step * np.pi * np.cosh(t) / (2 + 2 * np.cosh(u))
    with np.errstate(divide="ignore"):
        log_weights = np.log(width) + np.log(weights)
    return np.asarray(low)[..., None] + width / (1 + np.exp(-u)), log_weights


def _beyond(low, scale, step=_STEP):
    t = np.arange(-3.8, 5.0, step)
    offset = np.asarray(scale)[..., None] * np.exp(np.pi / 2 * np.sinh(t))
    log_weights = np.log(offset * step * np.pi / 2 * np.cosh(t))
    return np.asarray(low)[..., None] + offset, log_weights


def _pieces(cuts, scale, step=_STEP):
    """Cover (cuts[0], inf), crowding the nodes at each of the sorted cuts."""
    rules = [_between(cuts[i], cuts[i + 1], step) for i in range(len(cuts) - 1)]
    rules.append(_beyond(cuts[-1], scale, step))
    return tuple(np.concatenate(part, axis=-1) for part in zip(*rules, strict=True))


# The t distribution. m = inf is the normal.


def _log_kernel(d, power, m):
    """Return log (1 + d/m)^(-(m + power)/2)."""
    return -d / 2 if np.isinf(m) else -(m + power) / 2 * np.log1p(d / m)


def _log_density(d, n, m):
    """Return the log density of a standard n-variate t at squared distance d."""
    constant = -n / 2 * np.log(2 * np.pi)
    if np.isfinite(m):
        # Γ((m+n)/2) / Γ(m/2), a factor at a time, so that a large m does no harm.
        constant += n % 2 * np.log(poch(m / 2, 0.5) / np.sqrt(m / 2))
        constant += np.log1p(np.arange(n % 2, n, 2) / m).sum()
    return constant + _log_kernel(d, n, m)


def _spread(d, n, m):
    """Return (m + d) / (m + n): conditioning multiplies a scale matrix by it."""
    return np.ones_like(d) if np.isinf(m) else (m + d) / (m + n)


def _decay(x, m):
    """Return the length over which the density falls, going up from x."""
    x = np.maximum(x, 0.0)
    return _spread(x * x, 1, m) / (1 + x)


def _logcdf1(x, m):
    if np.isinf(m):
        return log_ndtr(x)
    p = stdtr(m, x)
    out, deep = np.log(np.maximum(p, 1e-300)), p < 1e-290
    if deep.any():
        s, log_weights = _beyond(-x[deep], _decay(-x[deep], m), 1 / 12)
        out[deep] = logsumexp(log_weights + _log_density(s * s, 1, m), axis=-1)
    return out


def _logcdf2(x, y, rho, m):
    """Integrate the derivative in the correlation, from -1 up to rho."""
    a, b = np.minimum(x, y), np.maximum(x, y)
    end = np.full(a.shape, np.arccos(-rho))
    peak = np.minimum(2 * np.arctan2(np.sqrt(abs(a + b)), np.sqrt(b - a)), end)
    rules = _between(0 * end, peak), _between(peak, end)
    angle, log_weights = (np.hstack(part) for part in zip(*rules, strict=True))
    tau = np.maximum(np.tan(angle / 2) ** 2, 1e-100)
    d = (1 + tau) * ((a + b)[:, None] ** 2 / tau + (a - b)[:, None] ** 2) / 4
    out = logsumexp(log_weights + _log_kernel(d, 0, m), axis=-1) - np.log(2 * np.pi)
    upper, lower = _logcdf1(a, m), _logcdf1(-b, m)
    some = upper > lower
    start = upper[some] + np.log(-np.expm1(lower[some] - upper[some]))
    out[some] = np.logaddexp(out[some], start)
    return out


def _logcdf3(x, corr, m):
    """Condition on the variable with the lowest limit, which equals -s."""
    first, *rest = np.argsort(x)
    rho = corr[rest, first]
    sine = np.sqrt(1 - rho**2)
    partial = np.clip((corr[rest[0], rest[1]] - rho.prod()) / sine.prod(), -1, 1)
    level, slope = x[rest] / sine, rho / sine
    # The integrand bends where a limit, or their sum or difference, changes sign.
    mixes = np.array([[1, 0], [0, 1], [1, -np.sign(partial)]])
    with np.errstate(divide="ignore", invalid="ignore"):
        bends = np.append(-(mixes @ level) / (mixes @ slope), 0.0)
    low = -x[first]
    cuts = np.unique([low, *bends[(bends > low) & (bends < 1e3 * (1 + abs(low)))]])
    s, log_weights = _pieces(cuts, _decay(cuts[-1], m))
    limits = (level[:, None] + slope[:, None] * s) / np.sqrt(_spread(s * s, 1, m))
    inner = _logcdf2(*limits, partial, m + 1)
    return logsumexp(log_weights + _log_density(s * s, 1, m) + inner)


def t_logcdf(x, scale, m):
    """Return log P(T <= x) for T ~ t_r(0, scale, m), with r from 0 to 3."""
    x, scale = np.asarray(x, float), np.asarray(scale, float)
    if len(x) == 0:
        return 0.0
    if len(x) > 3:
        raise ValueError("The dense reference has t probabilities up to r = 3.")
    sd = np.sqrt(np.diag(scale))
    x, corr = x / sd, scale / np.outer(sd, sd)
    if len(x) == 1:
        return float(_logcdf1(x, m)[0])
    if len(x) == 2:
        return float(_logcdf2(x[:1], x[1:], np.clip(corr[0, 1], -1, 1), m)[0])
    return float(_logcdf3(x, corr, m))


def truncated_t_moments(loc, scale, m):
    """Return the mean and covariance of t_r(loc, scale, m) given that it is positive.

    They are sums over a grid on the orthant, for r from 0 to 2.
    """
    loc, scale = np.asarray(loc, float), np.asarray(scale, float)
    if len(loc) == 0:
        return np.zeros(0), np.zeros((0, 0))
    if len(loc) > 2:
        raise ValueError("The dense reference has truncated moments up to r = 2.")
    root = np.linalg.cholesky(scale)
    whiten, sd = np.linalg.inv(root), root[0, 0]
    mode = nnls(whiten, whiten @ loc)[0][0]
    cuts = [0.0, mode, mode - 7 * sd, mode + sd]
    if len(loc) == 2 and root[1, 0] != 0:
        # Where the centre of the second variable crosses zero.
        cuts.append(min(loc[0] - loc[1] * sd / root[1, 0], mode + 1e3 * sd))
    cuts = np.unique(np.maximum(cuts, 0))
    w, log_mass = _pieces(cuts, sd * _decay((cuts[-1] - loc[0]) / sd, m))
    z = (w - loc[0]) / sd
    log_mass = log_mass + _log_density(z * z, 1, m)
    points = w[None]
    if len(loc) == 2:
        centre, sd = loc[1] + root[1, 0] * z, root[1, 1] * np.sqrt(_spread(z * z, 1, m))
        low = -centre / sd
        cuts = [low, np.maximum(low, -7.0), np.maximum(low, 0.0)]
        v, log_weights = _pieces(cuts, _decay(low, m + 1), 1 / 16)
        log_mass = log_mass[:, None] + log_weights + _log_density(v * v, 1, m + 1)
        second = (v - low[:, None]) * sd[:, None]
        points = np.array([np.repeat(w, v.shape[1]), second.ravel()])
    mass = np.exp(log_mass - log_mass.max()).ravel()
    mass /= mass.sum()
    mean = points @ mass
    centred = points - mean[:, None]
    return mean, centred * mass @ centred.T


# The model.


class Group(NamedTuple):
    """One group's data. Its error scale is sigma2 * R; None is the identity."""

    y: np.ndarray
    X: np.ndarray
    Z: np.ndarray
    R: np.ndarray | None = None


class Moments(NamedTuple):
    """The E-step: expectations given y."""

    u: float  # E[U]
    us: np.ndarray  # E[U S]
    uss: np.ndarray  # E[U S S']
    ub: np.ndarray  # E[U b]
    ubs: np.ndarray  # E[U b S']
    ubb: np.ndarray  # E[U b b']


def split(y, X, Z, labels, matrix=None):
    """Return the groups by sorted label. ``matrix(rows)`` gives R from row numbers."""
    y, X, Z = (np.asarray(a, float) for a in (y, X, Z))
    labels = np.asarray(labels)
    members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    return [Group(y[i], X[i], Z[i], matrix(i) if matrix else None) for i in members]


def centring(nu):
    """Return the paper's b."""
    if np.isinf(nu):
        return -np.sqrt(2 / np.pi)
    return -np.sqrt(nu / np.pi) / poch((nu - 1) / 2, 0.5)


def _unpack(params):
    D = np.atleast_2d(np.asarray(params["D"], float))
    Delta = np.asarray(params.get("Delta", np.zeros((len(D), 0))), float)
    beta = np.asarray(params["beta"], float)
    return beta, float(params["sigma2"]), D, Delta, float(params.get("nu", np.inf))


def _relative_scale(group):
    return np.eye(len(group.y)) if group.R is None else group.R


def _marginal(group, params):
    """Return the quantities that the paper defines with the density of y."""
    beta, sigma2, D, Delta, nu = _unpack(params)
    y, X, Z, _ = group
    n, r = len(y), Delta.shape[1]
    shift = centring(nu) * Delta.sum(axis=1) if r else np.zeros(len(D))
    e = y - X @ beta - Z @ shift
    Psi = Z @ D @ Z.T + sigma2 * _relative_scale(group)
    shape = Z @ Delta
    Sigma = Psi + shape @ shape.T
    d = e @ np.linalg.solve(Sigma, e)
    # D Z' Ψ^-1 = M Z' Ω^-1, which gives M and M D^-1 without inverting D.
    gain = np.linalg.solve(Psi, Z @ D).T
    shrink = np.eye(len(D)) - gain @ Z
    return SimpleNamespace(
        n=n,
        r=r,
        nu=nu,
        d=d,
        logdet=np.linalg.slogdet(Sigma)[1],
        q=shape.T @ np.linalg.solve(Sigma, e),
        # I - Δ'Z'Σ^-1 ZΔ, without the cancellation.
        Lambda=np.linalg.inv(np.eye(r) + shape.T @ np.linalg.solve(Psi, shape)),
        M=shrink @ D,
        centre=shift + gain @ e,  # the paper's r_i
        pull=shrink @ Delta,  # M D^-1 Δ
    )


def _skew_law(t, extra):
    """Return the location, scale and df of W* (extra = 0) or W (extra = 2)."""
    return t.q, _spread(t.d, t.n + extra, t.nu) * t.Lambda, t.nu + t.n + extra


def loglike(group, params):
    """Return one group's log-likelihood."""
    t = _marginal(group, params)
    symmetric = _log_density(t.d, t.n, t.nu) - t.logdet / 2
    return t.r * np.log(2) + symmetric + t_logcdf(*_skew_law(t, 0))


def loglikeobs(groups, params):
    """Return every group's log-likelihood."""
    return np.array([loglike(group, params) for group in groups])


def mahalanobis(group, params):
    """Return the paper's d, the squared distance of y from its location."""
    return _marginal(group, params).d


def mixing_weight(group, params):
    """Return E[U | y]."""
    t = _marginal(group, params)
    ratio = np.exp(t_logcdf(*_skew_law(t, 2)) - t_logcdf(*_skew_law(t, 0)))
    return float(ratio / _spread(t.d, t.n, t.nu))


def e_step(group, params):
    """Return one group's E-step moments."""
    t, u = _marginal(group, params), mixing_weight(group, params)
    mean, cov = truncated_t_moments(*_skew_law(t, 2))
    us, uss = u * mean, u * (cov + np.outer(mean, mean))
    ub = t.centre * u + t.pull @ us
    ubs = np.outer(t.centre, us) + t.pull @ uss
    return Moments(u, us, uss, ub, ubs, t.M + np.outer(ub, t.centre) + ubs @ t.pull.T)


def random_effects(group, params):
    """Return the mean and the covariance of b given y. The latter needs nu + n > 2."""
    t = _marginal(group, params)
    mean, cov = truncated_t_moments(*_skew_law(t, 0))
    # U given y and S is a gamma variable whose rate is quadratic in S.
    square = np.trace(np.linalg.solve(t.Lambda, cov + np.outer(mean - t.q, mean - t.q)))
    inverse_u = _spread(t.d + square, t.n + t.r - 2, t.nu)
    return t.centre + t.pull @ mean, inverse_u * t.M + t.pull @ cov @ t.pull.T


def cm_steps(groups, params, mask=None, delta_first=False):
    """Return the parameters after one E-step and the CM steps, with nu held.

    The paper's order is beta, sigma2, D at the old Δ, then Δ. With ``delta_first``
    Δ is updated at the old D, then D at the new Δ. ``mask`` marks the free entries
    of Δ: the identity gives the SDB model.
    """
    _, _, D, Delta, nu = _unpack(params)
    steps = [(g, np.linalg.inv(_relative_scale(g)), e_step(g, params)) for g in groups]
    beta = np.linalg.solve(
        sum(m.u * g.X.T @ W @ g.X for g, W, m in steps),
        sum(g.X.T @ W @ (m.u * g.y - g.Z @ m.ub) for g, W, m in steps),
    )
    squares = 0.0
    for g, W, m in steps:
        e = g.y - g.X @ beta
        squares += m.u * e @ W @ e - 2 * e @ W @ g.Z @ m.ub
        squares += np.trace(W @ g.Z @ m.ubb @ g.Z.T)
    sigma2 = squares / sum(len(g.y) for g in groups)

    total = Moments(*map(sum, zip(*(m for _, _, m in steps), strict=True)))
    b1 = np.array([centring(nu) for _ in Delta.T])
    C = np.outer(total.ub, b1) + total.ubs
    B = total.uss + total.u * np.outer(b1, b1)
    B += np.outer(b1, total.us) + np.outer(total.us, b1)

    def update_d(Delta):
        K = total.ubb - 2 * Delta @ C.T + Delta @ B @ Delta.T
        return (K + K.T) / (2 * len(groups))

    def update_delta(D):
        if mask is None:
            return C @ np.linalg.inv(B)
        free, precision = np.asarray(mask, bool), np.linalg.inv(D)
        system = np.kron(precision, B)[np.ix_(free.ravel(), free.ravel())]
        out = np.zeros(C.shape)
        out[free] = np.linalg.solve(system, (precision @ C)[free])
        return out

    if delta_first:
        Delta = update_delta(D)
        D = update_d(Delta)
    else:
        D = update_d(Delta)
        Delta = update_delta(D)
    return {"beta": beta, "sigma2": sigma2, "D": D, "Delta": Delta, "nu": nu}


# Error structures: each returns a group's R.


def _lags(times):
    times = np.asarray(times, float)
    return abs(times[:, None] - times)


def ar(times, coefficients):
    """Return the correlations of a stationary AR(p) at whole-number times."""
    lags, phi = np.rint(_lags(times)).astype(int), np.atleast_1d(coefficients)
    p = len(phi)
    yule_walker = np.eye(p + 1)
    for k in range(1, p + 1):
        for j in range(1, p + 1):
            yule_walker[k, abs(k - j)] -= phi[j - 1]
    rho = list(np.linalg.solve(yule_walker, np.eye(p + 1)[0]))
    while len(rho) <= lags.max():
        rho.append(phi @ rho[: -p - 1 : -1])
    return np.array(rho)[lags]


def car1(times, phi):
    """Return phi^|t - s|."""
    return phi ** _lags(times)


def dec(times, phi1, phi2):
    """Return phi1^(|t - s|^phi2), with ones on the diagonal."""
    lags = _lags(times)
    return np.where(lags == 0, 1.0, phi1 ** (lags**phi2))


def toeplitz(visits, correlations):
    return np.append(1.0, correlations)[_lags(visits).astype(int)]


def exchangeable(n, rho):
    """Return n x n equal correlations."""
    return (1 - rho) * np.eye(n) + rho


def weighted(weights, corr=None):
    """Give each row the scale sigma2 / weight, with an optional correlation."""
    sd = np.asarray(weights, float) ** -0.5
    return np.outer(sd, sd) * (np.eye(len(sd)) if corr is None else corr)


def by_level(levels, ratios, corr=None):
    """Give each row the scale sigma2 * ratios[level]: ratios of variances."""
    return weighted([1 / ratios[level] for level in levels], corr)


def with_components(V, vcomp, sigma2, base=None):
    """Return R such that sigma2 R = sigma2 base + V diag(vcomp) V'.

    ``vcomp`` has one variance for each column of V, or one for them all.
    """
    V = np.asarray(V, float)
    return (np.eye(len(V)) if base is None else base) + V * vcomp @ V.T / sigma2
