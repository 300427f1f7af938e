"""The paper's density of a group, and its E-step, from arrays alone.

Section 3.1 of the paper gives the density, by Propositions 4 and 5:

    f(y) = 2^r t_n(y | μ, Σ, ν) T_r(q √(m / k) | 0, Λ, m),    m = ν + n,  k = ν + d,

with Ψ = Z D Z' + Ω, Σ = Ψ + Z Δ Δ' Z', μ = X β + b Z Δ 1, q = Δ' Z' Σ⁻¹ (y - μ),
Λ = I - Δ' Z' Σ⁻¹ Z Δ and the squared Mahalanobis distance d = (y - μ)' Σ⁻¹ (y - μ).

As in the paper, q is also the number of random effects, and b is also their vector.

The code reaches the same values by other formulas. The arrays arrive with
Ω = I, in units of σ. The factorisation Z = Q R then splits a group into q coordinates
in the column space of Z, and a remainder orthogonal to it. In those coordinates
Ψ is I + R D R' = C C'. All the work is q x q, and every quadratic form is a sum of
squares. So nothing cancels when σ² is tiny beside D, and D is never inverted, which
matters because it is often singular at the maximum.

Arrays have their matrix axes first, and then (batch, groups).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.families import log_t_constant
from ..numerics.linalg import (
    Array,
    diagonal,
    dot,
    mm,
    mv,
    outer,
    over_rows,
    ridge_factor,
    transpose,
)
from ..numerics.orthant import scaled_orthant
from ..numerics.quadrature import Rule, rule_for
from ..numerics.threads import unlocked_property


@dataclass(frozen=True)
class ConditionalMoments:
    """The E-step's expectations of U and S given y (Section 3.2 of the paper).

    U is the mixing variable that makes the tails heavy, and S is the half-normal
    vector that makes the effects skewed. The moments of S are taken about q, where
    they are small and lose no digits. So the paper's us is ``u q + us_centred``.
    """

    logp: Array  # the log of the t probability T_r in the density
    d_df: Array  # its derivative in m, at fixed limits
    tilt: Array  # q' ∂logp/∂q
    u: Array  # E[U]
    us_centred: Array  # E[U (S - q)], (r, ...)
    uss_centred: Array  # E[U (S - q)(S - q)'], (r, r, ...)


def conditional_moments(
    q: Array, Lambda: Array, m: Array, k: Array, rule: Rule
) -> ConditionalMoments:
    """Return the E-step's moments, with m = ν + n and k = ν + d.

    The paper takes them from the moments of a truncated t distribution, which need
    several t probabilities. They also follow from the one probability that the density
    needs anyway. With its logarithm logp, g = ∂logp/∂q and F = 2 ∂logp/∂Λ,

        E[U] = (m + q'g) / k,  E[U (S - q)] = Λ g,  E[U (S - q)(S - q)'] = Λ + Λ F Λ.
    """
    if len(q) == 0:
        zero = np.zeros(k.shape)
        return ConditionalMoments(zero, zero, zero, m / k, q, Lambda)
    stretch = np.sqrt(m / k)
    found, sd = scaled_orthant(q * stretch, Lambda, m, rule)
    g = found.d_limits * (stretch / sd)
    F = found.d_corr / outer(sd, sd)
    diagonal(F)[...] = -(q * g + (Lambda * F).sum(axis=1)) / (sd * sd)
    tilt = dot(q, g)
    uss = Lambda + mm(mm(Lambda, F), Lambda)
    return ConditionalMoments(
        found.logp, found.d_df, tilt, (m + tilt) / k, mv(Lambda, g), uss
    )


def plain_moments(q: Array, Lambda: Array, m: Array, k: Array) -> ConditionalMoments:
    """Return moments that, divided by their ``u``, are not weighted by U.

    They give the empirical Bayes estimates of Section 3.3. Weighting by U adds 2 to
    the degrees of freedom, so these are the E-step's moments at 2 fewer, and their
    ``1 / u`` is E[1 / U].
    """
    return conditional_moments(q, Lambda, m - 2, k, rule_for(m - 2))


class Kernel:
    """The density of some groups, and the distribution of their effects given y.

    Parameters
    ----------
    e : (batch, rows, groups)
        The residuals y - X β, with Ω = I. Groups are padded with rows of zeros.
    Q, R : (q, batch or 1, rows, groups) and (q, q, batch or 1, groups)
        The factors of Z.
    sizes : two arrays
        The distinct group sizes, and the index of each group's size among them.
    root, Delta, sign : (q, q, batch, 1), (q, r, batch, 1) and (q, batch, 1) or None
        L and Δ in units of σ, where D = L diag(sign) L'.
    nu, b : (batch, 1)
        ν and b(ν).
    rule
        The quadrature rule of the t probability.
    extra : (batch, groups), optional
        An addition to each group's sum of squares.
    """

    def __init__(
        self,
        e: Array,
        Q: Array,
        R: Array,
        sizes: tuple[Array, Array],
        root: Array,
        Delta: Array,
        sign: Array | None,
        nu: Array,
        b: Array,
        rule: Rule,
        extra: Array | None = None,
    ) -> None:
        self.Q, self.R, self.sizes, self.n = Q, R, sizes, sizes[0][sizes[1]]
        self.root, self.Delta, self.nu, self.b, self.rule = root, Delta, nu, b, rule
        # One column at a time, since a very heavy row leaves Q not quite orthogonal.
        self.along = np.empty((len(Q), len(e), e.shape[2]))  # Q' e
        for i, column in enumerate(Q):
            self.along[i] = over_rows(column, e)
            e = e - column * self.along[i][:, None]
        self.remainder, self.squares = e, over_rows(e, e)
        if extra is not None:
            self.squares += extra
        self.C_inverse, _, logdet = ridge_factor(mm(R, root), sign)  # C⁻¹
        self.J = mm(self.C_inverse, R)  # Z, whitened by Ψ
        self.A = mm(self.J, Delta)  # Z Δ, whitened by Ψ
        z = mv(self.C_inverse, self.along) - b * self.A.sum(axis=1)  # y - μ, likewise
        inverse, solved, logdet_skew = ridge_factor(transpose(self.A))
        self.Lambda = mm(transpose(inverse), inverse)
        self.q = mv(transpose(inverse), mv(solved, z))
        self.rho = z - mv(self.A, self.q)  # the whitened residual at S = q
        self.d = self.squares + dot(self.rho, self.rho) + dot(self.q, self.q)
        self.logdet = 2 * (logdet + logdet_skew)  # log|Σ|
        self.m, self.k = nu + self.n, nu + self.d

    @unlocked_property
    def moments(self) -> ConditionalMoments:
        """The E-step's expectations of U and S."""
        return conditional_moments(self.q, self.Lambda, self.m, self.k, self.rule)

    @unlocked_property
    def t_terms(self) -> tuple[Array, Array, Array]:
        """The t density's constant, its derivative in ν, and log(1 + d / ν)."""
        sizes, place = self.sizes
        constant, slope = log_t_constant(self.nu, sizes)
        return constant[:, place], slope[:, place], np.log1p(self.d / self.nu)

    @property
    def log_density(self) -> Array:
        """Each group's log f(y), (batch, groups)."""
        constant, _, log_tail = self.t_terms
        penalty = self.n * np.log(2 * np.pi) + self.logdet + self.m * log_tail
        return constant - 0.5 * penalty + self.moments.logp + len(self.q) * np.log(2)

    def regression(self) -> tuple[Array, Array, Array]:
        """Return c, G and M in (b | S, U, y) ~ N(c + G (S - q), M / U).

        M is the paper's M, and G is its M D⁻¹ Δ (Section 3.2).
        """
        gain = mm(self.root, transpose(mm(self.J, self.root)))
        centre = mv(self.Delta, self.b + self.q) + mv(gain, self.rho)
        inverse = ridge_factor(transpose(mm(self.R, self.root)))[0]
        factor = mm(inverse, transpose(self.root))
        return centre, self.Delta - mm(gain, self.A), mm(transpose(factor), factor)

    def effects(self, moments: ConditionalMoments) -> tuple[Array, Array]:
        """Return the paper's ub / u, and its ub² - ub ub' / u (Section 3.2).

        These are the mean of the effects b, weighted by U, and the scatter about it.
        """
        shift = moments.us_centred / moments.u
        scatter = moments.uss_centred - outer(shift, moments.us_centred)
        centre, loading, spread = self.regression()
        mean = centre + mv(loading, shift)
        return mean, spread + mm(mm(loading, scatter), transpose(loading))

    # Products with other columns, which are standardised as the residuals are

    def to_rows(self, along: Array) -> Array:
        """Return Q times coordinates (q, ..., batch, groups)."""
        return np.einsum("ibng,i...bg->...bng", self.Q, along)

    def split(self, columns: Array) -> tuple[Array, Array]:
        """Return the columns' residuals from regression on Z, and C⁻¹ Q' columns."""
        along = over_rows(self.Q[:, None], columns)
        return columns - self.to_rows(along), mm(self.C_inverse, along)

    def gram(self, rest: Array, along: Array) -> Array:
        """Return Σ E[U] times the products of columns from `split`, (batch, ., .)."""
        weight = np.sqrt(self.moments.u)[:, None]
        out = np.zeros((len(weight), len(rest), len(rest)))
        for piece in (rest, np.moveaxis(along, 0, 2)):
            length = piece.shape[2] * piece.shape[3]
            flat = (piece * weight).reshape(len(rest), len(weight), length)
            out += flat.transpose(1, 0, 2) @ flat.transpose(1, 2, 0)
        return out

    def regress(
        self, columns: Array, places: Array | slice = slice(None)
    ) -> tuple[Array, Array]:
        """Return the inner products of the columns with the residuals and with Z."""
        on_q = over_rows(columns[:, None], self.Q[..., places])
        on_e = over_rows(columns, self.remainder[..., places])
        return on_e + mv(on_q, self.along[..., places]), mm(on_q, self.R[..., places])
