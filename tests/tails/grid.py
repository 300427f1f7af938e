"""A slow reference for separate tails and limits: sums over a grid of b and of V.

It shares no code with the sampler. The density of b is that of `cfst_mixed.cfust`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special, stats

import cfst_mixed as cm
from tests import dense
from tests.cases import Case

SLOPE = 0.3  # of the log of a row's spread in x2, under a scale model


def mixing(df):
    """Return nodes of a Gamma(df / 2, df / 2) variable, and their log masses."""
    if np.isinf(df):
        return np.ones(1), np.zeros(1)
    log, step = np.linspace(-9, 3, 31, retstep=True)
    return np.exp(log), stats.gamma.logpdf(
        np.exp(log), df / 2, scale=2 / df
    ) + log + np.log(step)


class SkewT:
    """A skew-t error with mean 0, from Azzalini's density and the trapezoid rule."""

    def __init__(self, df, slant):
        self.df, self.slant = df, slant
        self.loc = dense.centring(df) * slant
        self.s, self.step = np.linspace(-14, 14, 40_001, retstep=True)

    @cached_property
    def grid(self):
        return np.sinh(self.s) + self.loc

    @cached_property
    def mass(self):
        return np.exp(self.logpdf(self.grid)) * np.cosh(self.s) * self.step

    def logpdf(self, e):
        df, width = min(self.df, 1e12), np.hypot(1, self.slant)
        z = (e - self.loc) / width
        limit = self.slant * z * np.sqrt((df + 1) / (df + z * z))
        below = np.maximum(special.stdtr(df + 1, limit), 1e-300)
        return np.log(2 / width * below) + stats.t.logpdf(z, df)

    def below(self, e, values=1.0):
        """Return the integral of the values on the grid times the density, up to e."""
        each = self.mass * values
        return np.interp(e, self.grid, each.cumsum() - each / 2)

    def above(self, e, values=1.0):
        each = self.mass * values
        return np.interp(e, self.grid, each[::-1].cumsum()[::-1] - each / 2)

    cdf = below

    def logcdf(self, e):
        return np.log(self.below(e) + 1e-300)

    def logsf(self, e):
        return np.log(self.above(e) + 1e-300)


@dataclass(frozen=True)
class Tails:
    """A `Case` with the further options, beside its posterior on a grid."""

    case: Case
    tails: str = "shared"
    nu_error: float = 3.0
    limits: tuple | None = None
    scaled: bool = False
    slant: float | None = None  # delta_error over σ

    @cached_property
    def model(self):
        more = {"scale_formula": "~x2"} if self.scaled else {}
        more |= {} if self.slant is None else {"error_skew": True}
        return self.case.build(error_tails=self.tails, limits=self.limits, **more)

    @property
    def vector(self):
        plain = self.case.pack()
        cut = len(plain) - self.case.family.endswith("t")
        own = [self.nu_error] * (self.tails != "shared")
        if self.slant is not None:
            own.append(self.slant * np.sqrt(self.case.truth["sigma2"]))
        return np.r_[plain[:cut], [SLOPE] * self.scaled, plain[cut:], own]

    @cached_property
    def errors(self):
        """The distribution of a row's error over its scale, given V and b."""
        if self.slant is not None:
            return SkewT(self.nu_error, self.slant)
        return stats.t(self.nu_error) if self.tails == "rows" else stats.norm()

    @cached_property
    def res(self):
        return self.model.fit(self.vector, maxiter=0, cov_type="observed")

    @cached_property
    def prior(self):
        """The nodes of b (nodes, q) and of V, and their log masses (V, b)."""
        p, q = self.case.truth, self.case.q
        s, step = np.linspace(-4.6, 4.6, 601 if q == 1 else 91, retstep=True)
        b, size = (
            np.stack(np.meshgrid(*[a] * q), -1).reshape(-1, q)
            for a in (np.sinh(s), np.cosh(s) * step)
        )
        Delta = p["Delta"] if p["Delta"].size else np.zeros((q, 1))
        loc, log_size = dense.centring(p["nu"]) * Delta.sum(axis=1), np.log(size).sum(1)
        if self.tails == "shared":
            v, mass = mixing(p["nu"])
            laws = [cm.cfusn(loc, p["D"] / u, Delta / np.sqrt(u)) for u in v]
        else:
            v, mass = mixing(self.nu_error if self.tails == "groups" else np.inf)
            heavy = np.isfinite(p["nu"])
            laws = [
                cm.cfust(loc, p["D"], Delta, p["nu"])
                if heavy
                else cm.cfusn(loc, p["D"], Delta)
            ]
        density = np.array([law.logpdf(b).ravel() for law in laws])
        return b, v, density + log_size + mass[:, None]

    @cached_property
    def groups(self):
        """Each group's `OnGrid`, in sorted order."""
        data, p = self.case.data, self.case.truth
        rows = [own for _, own in data.groupby("id")]
        pairs = zip(self.case.groups(data, p), rows, strict=True)
        return [OnGrid(self, group, own) for group, own in pairs]


class OnGrid:
    """One group's posterior over (V, b)."""

    def __init__(self, setting, group, rows):
        p, (self.b, self.v, log) = setting.case.truth, setting.prior
        low, high = setting.limits or (None, None)
        y = np.clip(
            group.y, -np.inf if low is None else low, np.inf if high is None else high
        )
        self.index, self.side = rows.index, (y == high).astype(int) - (y == low)
        spread = np.exp(SLOPE * rows["x2"].to_numpy() * setting.scaled)
        scale = p["sigma2"] * group.R * np.outer(spread, spread)
        self.fitted = group.X @ p["beta"] + self.b @ group.Z.T * spread  # (b, rows)
        self.sd, seen = np.sqrt(np.diag(scale)), self.side == 0
        self.errors = (y - self.fitted) / self.sd
        self.law = setting.errors
        root = np.sqrt(self.v)[:, None, None]
        for side, function in ((-1, self.law.logcdf), (1, self.law.logsf)):
            log = log + function(self.errors[:, self.side == side] * root).sum(axis=2)
        if setting.tails == "rows":
            log = log + (self.law.logpdf(self.errors) - np.log(self.sd))[:, seen].sum(1)
        elif seen.any():
            own, e = scale[np.ix_(seen, seen)], (y - self.fitted)[:, seen]
            squares = (e @ np.linalg.inv(own) * e).sum(axis=1)
            log = log - np.linalg.slogdet(2 * np.pi * own)[1] / 2
            log = (
                log
                + (seen.sum() * np.log(self.v)[:, None] - np.outer(self.v, squares)) / 2
            )
        self.loglike = special.logsumexp(log)
        self.mass = np.exp(log - self.loglike)

    @property
    def moments(self):
        """The mean and covariance of b."""
        mass = self.mass.sum(axis=0)
        return mass @ self.b, np.atleast_2d(np.cov(self.b.T, aweights=mass, ddof=0))
