"""The analytic score, as the expected complete-data score given y.

Its coordinates are the inner β, log σ², the free entries of D and Δ, ψ and ν.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..numerics.linalg import Array, diagonal, flip, mm, mv, outer, tr
from ..numerics.quadrature import FINE, Rule
from ..parts.parameters import Parameters
from .posterior import Posterior, posteriors
from .problem import Problem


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
        if post.problem.layout.errors.size:
            rows, self.psi = self._through_errors(rows, first, with_s, excess_j)
        self.rows = rows / sigma[..., None]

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

    def rest(self) -> Array:
        """Return the score of all but β, (size - p, batch, groups)."""
        layout = self.post.problem.layout
        i, j = layout.d_index
        parts = [
            self.log_sigma2[None],
            self.D[i, j] * np.where(i == j, 1.0, 2.0)[:, None, None],
            self.Delta[layout.skew_index],
            self.psi,
        ]
        return np.concatenate(parts if layout.nu else [*parts, self.nu[None]])

    def beta(self) -> Array:
        """Return the block's total for β, (batch, p)."""
        X, rows = self.post.block.X, self.rows.reshape(len(self.rows), -1)
        return rows @ X.reshape(len(X), rows.shape[1]).T

    def total(self) -> Array:
        """Return the block's total, (batch, size)."""
        return np.concatenate([self.beta(), self.rest().sum(axis=2).T], axis=1)

    def by_group(self) -> Array:
        """Return each group's score, (batch, groups, size)."""
        beta = np.einsum("png,bng->pbg", self.post.block.X, self.rows)
        return np.concatenate([beta, self.rest()]).transpose(1, 2, 0)


class Evaluation(NamedTuple):
    """The log-likelihood and score of each member of a batch."""

    value: Array  # (batch,)
    score: Array  # (batch, size)
    products: Array  # (batch, size, size): Σ score score' over groups, if asked for


def evaluate(
    problem: Problem, params: Parameters, rule: Rule = FINE, products: bool = False
) -> Evaluation:
    """Sum the log-likelihood and score over all groups."""
    batch, size = len(params), problem.layout.size
    wide = size if products else 0
    out = Evaluation(
        np.zeros(batch), np.zeros((batch, size)), np.zeros((batch, wide, wide))
    )
    for members, post in posteriors(problem, params, rule):
        out.value[members] += post.loglike.sum(axis=1)
        if products:
            scores = Score(post).by_group()
            out.score[members] += scores.sum(axis=1)
            out.products[members] += flip(scores) @ scores
        else:
            out.score[members] += Score(post).total()
    return out


def group_scores(problem: Problem, params: Parameters) -> Array:
    """Return each group's score, (batch, groups, size)."""
    out = np.empty((len(params), problem.n_groups, problem.layout.size))
    for members, post in posteriors(problem, params):
        out[members, post.block.groups] = Score(post).by_group()
    return out
