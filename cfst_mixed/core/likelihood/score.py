"""The score of the closed form (Section 3.3 of the paper).

By Louis' identity a group's score is the expectation, given y, of its complete-data
score. The paper counts the effects b among the missing data, which puts D⁻¹ into its
formulas. Here b is integrated out, so the missing data are only U and S, and D may be
singular. The two give the same score. The paper's score of D omits that an entry off
the diagonal occurs in D twice, and it gives no score for ν.
"""

from __future__ import annotations

import numpy as np

from ..numerics.linalg import Array, diagonal, mm, mv, outer, transpose
from .posterior import Posterior


class Score:
    """The derivatives of each group's log-likelihood in one block.

    They are expectations of w = C⁻¹ (Q'e - R Δ (b1 + S)), the whitened residual given
    S, in the notation of `kernel`. Here b1 is b(ν) times a vector of ones. Given U and
    S, the entries of w are independent normals with variance 1 / U.

    Attributes
    ----------
    rows : (batch, rows, groups)
        The derivative in each row's mean. X' times it is the score of β.
    D, Delta : (q, q or r, batch, groups)
        The derivatives in each entry alone, whether it is free or not.
    """

    def __init__(self, post: Posterior) -> None:
        self.post = post
        s, J, A, sigma = post.moments, post.J, post.A, post.sigma
        first = s.u * post.rho - mv(A, s.us_centred)  # E[U w]
        with_s = outer(post.rho, s.us_centred) - mm(A, s.uss_centred)  # E[U w (S - q)']
        excess = outer(first, post.rho) - mm(with_s, transpose(A))
        diagonal(excess)[...] -= 1  # E[U w w'] - I
        with_s += outer(first, post.b + post.q)  # E[U w (b1 + S)']
        excess_j = mm(excess, J)
        self.D = mm(transpose(J), excess_j) * (0.5 / sigma**2)
        self.Delta = mm(transpose(J), with_s) / sigma
        inverse = post.C_inverse
        within = np.einsum("ij...,ij...->...", mm(excess, inverse), inverse)
        self.log_sigma2 = (s.u * post.squares - (post.n - len(J)) + within) / 2
        self._d_centre = np.einsum("ij...,i...->...", A, first)
        # E[U ε], in the standardised rows
        along = mv(transpose(inverse), first)
        rows = s.u[:, None] * post.remainder + post.to_rows(along)
        on_Z = None
        if post.standardised.changes_Z:
            on_Z = self._on_design(first, with_s, excess_j)
        on_e, self._of_parts = post.standardised.pullback(-rows[None], on_Z)
        self.rows = on_e[0] / -sigma[..., None]

    def _on_design(self, first: Array, with_s: Array, excess_j: Array) -> Array:
        """Return the derivative in the standardised Z, which is E[U ε b']."""
        post, s = self.post, self.post.moments
        D = post.params.D.transpose(1, 2, 0)[..., None] / post.sigma**2
        ub = mv(post.Delta, s.u * (post.b + post.q) + s.us_centred)
        ub += mv(D, mv(transpose(post.J), first))
        with_b = mm(with_s, transpose(post.Delta)) + mm(excess_j, D)  # E[U w b']
        along = mm(transpose(post.C_inverse), with_b)
        return ub[:, :, None] * post.remainder + post.to_rows(along)

    @property
    def nu(self) -> Array:
        """The derivative in ν, which also moves the centring b(ν)."""
        post, s = self.post, self.post.moments
        _, slope, log_tail = post.t_terms
        density = slope + (post.m * post.d / (post.nu * post.k) - log_tail) / 2
        limits = s.tilt * (post.d - post.n) / (2 * post.m * post.k)
        centre = self._d_centre * post.params.centring[1][:, None]
        return density + s.d_df + limits + centre

    def by_key(self) -> dict[str, Array]:
        """Return the score (size, batch, groups) of each free part but β."""
        layout = self.post.packed.layout
        out = self._of_parts | {
            "sigma2": self.log_sigma2[None],
            "D": layout.effects.score(self.D),
            "Delta": self.Delta[layout.skewness.index],
        }
        if layout.nu is None:
            out["nu"] = self.nu[None]
        return out
