"""The analytic score, as the expected complete-data score given y.

Its coordinates are the inner β, log σ², the free entries of D and Δ, ψ, γ and ν.
"""

from __future__ import annotations

import numpy as np

from ..numerics.linalg import Array, diagonal, mm, mv, outer, tr
from .posterior import Posterior


class Score:
    """The derivatives of each group's log-likelihood in one block.

    They rest on α = C^-1 (Q'e - R Δ (b1 + S)), which is white noise given U and S.
    """

    def __init__(self, post: Posterior) -> None:
        self.post = post
        s, J, W, sigma = post.moments, post.J, post.W, post.sigma
        first = s.u * post.rho - mv(W, s.us)  # E[U α]
        with_s = outer(post.rho, s.us) - mm(W, s.uss)  # E[U α (S - q)']
        excess = outer(first, post.rho) - mm(with_s, tr(W))
        diagonal(excess)[...] -= 1  # E[U α α'] - I
        with_s += outer(first, post.b + post.q)  # E[U α (b1 + S)']
        excess_j = mm(excess, J)
        self.D = mm(tr(J), excess_j) * (0.5 / sigma**2)  # every entry moves alone
        self.Delta = mm(tr(J), with_s) / sigma
        within = np.einsum("ij...,ij...->...", mm(excess, post.unmix), post.unmix)
        self.log_sigma2 = (s.u * post.squares - (post.block.size - len(J)) + within) / 2
        self._d_centre = np.einsum("ij...,i...->...", W, first)
        # E[U ε] / σ: first whitened, then the derivative in the rows' mean.
        rows = s.u[:, None] * post.remainder + post.to_rows(mv(tr(post.unmix), first))
        self.psi = np.zeros((0, *s.u.shape))
        if post.packed.layout.errors.size:
            rows, self.psi = self._through_errors(rows, first, with_s, excess_j)
        self._on_e = rows
        rows = rows / sigma[..., None]
        self.rows = rows if post.gain is None else rows * post.gain

    @property
    def spreads(self) -> Array:
        """The derivative in the log of each row's spread, but for the padding."""
        return self._on_e * self.post.e - 1

    def _through_errors(
        self, rows: Array, first: Array, with_s: Array, excess_j: Array
    ) -> tuple[Array, Array]:
        post, s = self.post, self.post.moments
        D = post.params.D.transpose(1, 2, 0)[..., None] / post.sigma**2
        ub = mv(post.Delta, s.u * (post.b + post.q) + s.us)
        ub += mv(D, mv(tr(post.J), first))
        along = mm(tr(post.unmix), mm(with_s, tr(post.Delta)) + mm(excess_j, D))
        bar = np.empty((1 + len(ub), *rows.shape))
        bar[0] = -rows
        bar[1:] = ub[:, :, None] * post.remainder + post.to_rows(along)  # E[U ε b']
        back, psi = post.pullback(bar)
        return -back[0], psi

    @property
    def nu(self) -> Array:
        """The derivative in ν, which also moves the centring b(ν)."""
        post, s = self.post, self.post.moments
        _, slope, log_tail = post.t_terms
        density = slope + (post.m * post.d / (post.nu * post.k) - log_tail) / 2
        limits = s.tilt * (post.d - post.block.size) / (2 * post.m * post.k)
        centre = self._d_centre * post.params.centring[1][:, None]
        return density + s.d_df + limits + centre

    def by_key(self) -> dict[str, Array]:
        """Return the score (size, batch, groups) of each free part but β."""
        post, layout = self.post, self.post.packed.layout
        effects = layout.effects
        out = {
            "sigma2": self.log_sigma2[None],
            "D": self.D[effects.index] * effects.both_sides[:, None, None],
            "Delta": self.Delta[layout.skewness.index],
            "errors": self.psi,
        }
        if post.gain is not None:
            out["log_scale"] = np.einsum(
                "kng,bng->kbg", post.block.scale_design, self.spreads
            )  # type: ignore[arg-type]
        if layout.nu is None:
            out["nu"] = self.nu[None]
        return out
