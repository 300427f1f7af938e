"""Each group's likelihood, and the E-step: the moments of U and S given y.

After whitening, Z = Q R splits a group into q coordinates that the random
effects reach and a remainder that they do not. The work is then q x q, in units
of σ, and every quadratic form is a sum of squares: nothing cancels when σ² is
tiny beside D, and D is never inverted.

Arrays have their matrix axes first, then (batch, groups).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..data.blocks import Block
from ..numerics.families import log_t_constant
from ..numerics.linalg import (
    Array,
    diagonal,
    dot,
    group_qr,
    mm,
    mv,
    outer,
    over_rows,
    ridge_factor,
    tr,
)
from ..numerics.orthant import scaled_orthant
from ..numerics.quadrature import FINE, Rule, rule_for
from ..numerics.threads import mapped, unlocked_property
from ..parts.errors.stage import Whitened
from ..parts.parameters import Parameters
from .packed import PackedData

T = TypeVar("T")


@dataclass(frozen=True)
class SkewMoments:
    """Moments of the mixing variable U and the skewing vector S, given y."""

    logp: Array  # the log of the t probability in the likelihood
    d_df: Array  # its derivative in ν + n, at fixed limits
    tilt: Array  # q' ∂logp/∂q
    u: Array  # E[U]
    us: Array  # E[U (S - q)], (r, ...)
    uss: Array  # E[U (S - q)(S - q)'], (r, r, ...)


def skew_moments(
    q: Array, Lambda: Array, m: Array, k: Array, rule: Rule
) -> SkewMoments:
    """Return the moments from one t probability, with m = ν + n and k = ν + d."""
    if len(q) == 0:
        zero = np.zeros(k.shape)
        return SkewMoments(zero, zero, zero, m / k, q, Lambda)
    stretch = np.sqrt(m / k)
    found, sd = scaled_orthant(q * stretch, Lambda, m, rule)
    g = found.d_limits * (stretch / sd)
    F = found.d_corr / outer(sd, sd)
    diagonal(F)[...] = -(q * g + (Lambda * F).sum(axis=1)) / (sd * sd)
    tilt = dot(q, g)
    uss = Lambda + mm(mm(Lambda, F), Lambda)
    return SkewMoments(found.logp, found.d_df, tilt, (m + tilt) / k, mv(Lambda, g), uss)


def plain_moments(q: Array, Lambda: Array, m: Array, k: Array) -> SkewMoments:
    """Return moments that, over their ``u``, are not weighted by U.

    Weighting by U adds 2 to the degrees of freedom, so these are the E-step's at 2
    fewer, and ``1 / u`` is E[1 / U].
    """
    return skew_moments(q, Lambda, m - 2, k, rule_for(m - 2))


class Posterior:
    """One block of groups under a batch of inner parameters."""

    def __init__(
        self,
        packed: PackedData,
        block: Block,
        params: Parameters,
        rule: Rule,
        offset: Array | None = None,
        extra: Array | None = None,
    ) -> None:
        """Add ``offset`` to the rows' means, and ``extra`` to each group's squares."""
        self.packed, self.block, self.params, self.rule = packed, block, params, rule
        self.sigma = np.sqrt(params.sigma2)[:, None]
        self.root = params.root.transpose(1, 2, 0)[..., None] / self.sigma
        self.Delta = params.Delta.transpose(1, 2, 0)[..., None] / self.sigma
        self._project(offset)
        if extra is not None:
            self.squares += extra
        self._condition()

    def _project(self, offset: Array | None) -> None:
        """Split the whitened residuals into Q's coordinates and the remainder."""
        block, params, errors = self.block, self.params, self.packed.layout.errors
        mean = params.beta @ block.X.reshape(len(block.X), block.y.size)
        e = block.y - mean.reshape(-1, *block.y.shape)
        if offset is not None:
            e -= offset
        e /= self.sigma[..., None]
        self.logdet: Array | float = 0.0  # of Σ / σ², once complete
        self.gain: Array | None = None  # 1 / s, under a scale model
        if (gamma := params.more.get("log_scale")) is not None:
            log = np.tensordot(gamma, block.scale_design, 1)  # type: ignore[arg-type]
            self.gain, self.logdet = np.exp(-log), 2 * log.sum(axis=1)
            e *= self.gain
        self.e = e
        if errors.size:
            columns, logdet, self.pullback = errors.whiten(
                params.psi, block, e[None], block.Z[:, None]
            )
            e, self.logdet = columns[0], self.logdet + logdet
            self.Q, self.R = group_qr(columns[1:])
        else:
            self.Q, self.R = block.qr
        # One column at a time: a very heavy row leaves Q not quite orthogonal.
        self.along = np.empty((len(self.Q), len(e), e.shape[2]))
        for i, column in enumerate(self.Q):
            self.along[i] = over_rows(column, e)
            e = e - column * self.along[i][:, None]
        self.remainder = e
        self.squares = over_rows(self.remainder, self.remainder)

    def _condition(self) -> None:
        """Whiten by I + R D R' = C C', and regress on the columns of Δ."""
        params = self.params
        sign = None if params.sign is None else params.sign.T[..., None]
        self.unmix, _, logdet = ridge_factor(mm(self.R, self.root), sign)  # C^-1
        self.J = mm(self.unmix, self.R)
        self.W = mm(self.J, self.Delta)
        self.b = params.centring[0][:, None]
        z = mv(self.unmix, self.along) - self.b * self.W.sum(axis=1)
        inverse, solved, logdet_skew = ridge_factor(tr(self.W))
        self.Lambda = mm(tr(inverse), inverse)
        self.q = mv(tr(inverse), mv(solved, z))
        self.rho = z - mv(self.W, self.q)
        self.d = self.squares + dot(self.rho, self.rho) + dot(self.q, self.q)
        self.logdet = self.logdet + 2 * (logdet + logdet_skew)
        self.nu = params.nu[:, None]
        self.m, self.k = self.nu + self.block.size, self.nu + self.d

    def to_rows(self, along: Array) -> Array:
        """Return Q times coordinates (q, ..., batch, groups)."""
        return np.einsum("ibng,i...bg->...bng", self.Q, along)

    @unlocked_property
    def moments(self) -> SkewMoments:
        """The E-step."""
        return skew_moments(self.q, self.Lambda, self.m, self.k, self.rule)

    @unlocked_property
    def t_terms(self) -> tuple[Array, Array, Array]:
        """The t density's constant, its derivative in ν, and log(1 + d / ν)."""
        sizes, place = self.block.distinct_sizes
        constant, slope = log_t_constant(self.nu, sizes)
        return constant[:, place], slope[:, place], np.log1p(self.d / self.nu)

    @unlocked_property
    def loglike(self) -> Array:
        """Each group's log-likelihood, for the response in the caller's units."""
        constant, _, log_tail = self.t_terms
        log_scale = np.log(2 * np.pi * (self.sigma * self.packed.units.scale) ** 2)
        penalty = self.block.size * log_scale + self.logdet + self.m * log_tail
        known = self.block.log_jacobian + len(self.q) * np.log(2)
        return constant - 0.5 * penalty + self.moments.logp + known

    def whitened(self, columns: Array, *more: Array) -> Whitened:
        """Treat columns (columns, batch or 1, rows, groups) as the residuals are.

        ``more`` follow them, and are treated as Z is.
        """
        columns = columns * (1 / self.sigma[..., None])
        if self.gain is not None:
            columns *= self.gain
        if not (errors := self.packed.layout.errors).size:
            return Whitened(columns, np.zeros(1), lambda bar: (bar, bar[:0]))
        return errors.whiten(self.params.psi, self.block, columns, *more)

    def split(self, white: Array) -> tuple[Array, Array]:
        """Return what Z leaves of whitened columns, and C⁻¹ Q' times them."""
        along = over_rows(self.Q[:, None], white)
        return white - self.to_rows(along), mm(self.unmix, along)

    def gram(self, rest: Array, along: Array) -> Array:
        """Return Σ E[U] times the products of `split` columns, (batch, ., .)."""
        weight = np.sqrt(self.moments.u)[:, None]
        out = np.zeros((len(weight), len(rest), len(rest)))
        for piece in (rest, np.moveaxis(along, 0, 2)):
            flat = (piece * weight).reshape(
                len(rest), len(weight), piece.shape[2] * piece.shape[3]
            )
            out += flat.transpose(1, 0, 2) @ flat.transpose(1, 2, 0)
        return out

    def beta_information(self, marginal: bool) -> Array:
        """Return Σ E[U] X' Ω^-1 X, or with Ψ for Ω if ``marginal``, (batch, p, p)."""
        X = self.whitened(self.block.X[:, None]).columns
        if marginal:
            return self.gram(*self.split(X))
        return self.gram(X, np.zeros((0, len(X), *self.d.shape)))

    def effects(self, moments: SkewMoments) -> tuple[Array, Array]:
        """Return E[U b] / E[U] and the U-weighted scatter of b about it, over σ."""
        shift = moments.us / moments.u
        scatter = moments.uss - outer(shift, moments.us)
        centre, loading, spread = self.regression()
        mean = centre + mv(loading, shift)
        return mean, spread + mm(mm(loading, scatter), tr(loading))

    def regress(self, columns: Array, places: Any = slice(None)) -> tuple[Array, Array]:
        """Return the inner products of whitened columns with e / σ and with Z."""
        on_q = over_rows(columns[:, None], self.Q[..., places])
        on_e = over_rows(columns, self.remainder[..., places])
        return on_e + mv(on_q, self.along[..., places]), mm(on_q, self.R[..., places])

    def regression(self) -> tuple[Array, Array, Array]:
        """Return c, A and M in (b | S, U, y) ~ N(c + A (S - q), M / U), over σ."""
        through = tr(mm(self.J, self.root))
        gain = mm(self.root, through)
        centre = mv(self.Delta, self.b + self.q) + mv(gain, self.rho)
        factor = mm(ridge_factor(tr(mm(self.R, self.root)))[0], tr(self.root))
        return centre, self.Delta - mm(gain, self.W), mm(tr(factor), factor)


def over_posteriors(
    function: Callable[[slice, Posterior], T],
    packed: PackedData,
    params: Parameters,
    rule: Rule = FINE,
) -> Iterator[T]:
    """Apply a function to each block under each slice of the batch, on any threads."""

    def one(piece: tuple[Block, slice]) -> T:
        return function(piece[1], _posterior(packed, params, rule, *piece))

    return mapped(one, packed.passes(len(params)))


def posteriors(
    packed: PackedData, params: Parameters, rule: Rule = FINE
) -> Iterator[tuple[slice, Posterior]]:
    """Yield each block under each slice of the batch."""
    for block, members in packed.passes(len(params)):
        yield members, _posterior(packed, params, rule, block, members)


def _posterior(
    packed: PackedData, params: Parameters, rule: Rule, block: Block, members: slice
) -> Posterior:
    own = params if members.stop - members.start >= len(params) else params[members]
    return Posterior(packed, block, own, rule)


def loglike(packed: PackedData, params: Parameters, rule: Rule = FINE) -> Array:
    """Return the log-likelihood of each member."""
    total = np.zeros(len(params))
    for members, posterior in posteriors(packed, params, rule):
        total[members] += posterior.loglike.sum(axis=1)
    return total
