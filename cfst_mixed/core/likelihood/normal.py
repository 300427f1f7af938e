"""The normal family, by maximum likelihood or by REML.

REML adds -log|X'V⁻¹X| / 2 to the likelihood. That leaves β a parameter, whose
maximum is the generalised least-squares estimate.
"""

from __future__ import annotations

import numpy as np

from ..numerics.linalg import Array, each, mm, over_rows, transpose
from ..parts.parameters import Parameters
from .base import Evaluation, Rough
from .closed import ClosedForm
from .packed import PackedData
from .posterior import Posterior, posteriors

_MOST_SCORES = 2**22  # in memory at once


def restriction(packed: PackedData, information: Array) -> tuple[Array, Array]:
    """Return what REML adds, and a root (batch, p, p) of the inner β's covariance."""
    rescaling, p = packed.rescaling, packed.layout.p
    lower = each(np.linalg.cholesky, information)
    logdet = np.log(np.einsum("bii->bi", lower) * rescaling.from_x.diagonal()).sum(
        axis=1
    )
    value = p * np.log(np.sqrt(2 * np.pi) * rescaling.scale) - logdet
    return value, each(np.linalg.inv, lower).swapaxes(1, 2)


def quadratic_scores(post: Posterior, columns: Array) -> dict[str, Array]:
    """Differentiate -Σ f'Ψ⁻¹f / 2 over columns f (columns, batch, rows, groups)."""
    layout = post.packed.layout
    white = post.whitened(columns, post.block.Z[:, None])
    rest, along = post.split(white.e)
    on_q, on_z = mm(transpose(post.C_inverse), along), mm(transpose(post.J), along)
    on_d = mm(on_z, transpose(on_z)) * (0.5 / post.sigma**2)
    squares = over_rows(rest, rest).sum(axis=0) + (on_q * on_q).sum(axis=(0, 1))
    out = {"sigma2": squares[None] / 2, "D": layout.effects.score(on_d)}
    if layout.acting:
        D = post.params.D.transpose(1, 2, 0)[..., None] / post.sigma**2
        on_e = -(rest + post.to_rows(on_q))
        on_Z = -np.einsum("kbng,ikbg->ibng", on_e, mm(D, on_z))
        # A pullback includes the log determinant's share, which has no place here.
        whole, share = (white.pullback(a * on_e, a * on_Z)[1] for a in (1, 0))
        out |= {key: whole[key] - share[key] for key in whole}
    return out


class Normal(ClosedForm):
    """Any error structure. REML's term is shared evenly among the groups."""

    @classmethod
    def suits(cls, packed: PackedData) -> bool:
        return super().suits(packed) and packed.layout.normal

    def beta_curvature(self, params: Parameters) -> Array | None:
        return self.beta_information(params)[0]

    def _weighted_information(self, params: Parameters, weights: Array) -> Array:
        """Return X'V⁻¹X, with each group counted so often, (batch, groups)."""
        p = self.packed.layout.p
        out = np.zeros((len(params), p, p))
        for points, post in posteriors(self.packed, params):
            root = np.sqrt(weights[points][:, None, post.block.groups])
            out[points] += post.gram(
                *post.split(post.whitened(root * post.block.X[:, None]).e)
            )
        return out

    def _restriction(
        self, params: Parameters, weights: Array | None = None
    ) -> tuple[Array, Array]:
        """Return REML's term, and its score by group, (batch, groups, size)."""
        packed, layout = self.packed, self.packed.layout
        if weights is None:
            information = self.beta_information(params)
        else:
            information = self._weighted_information(params, weights)
        value, root = restriction(packed, information)
        scores = np.zeros((len(params), packed.n_groups, layout.size))
        for points, post in posteriors(packed, params):
            columns = np.tensordot(root[points], post.block.X, (1, 0)).swapaxes(0, 1)
            own = layout.stacked(quadratic_scores(post, columns), post.block.stratum)
            scores[points, post.block.groups, layout.p :] = own.transpose(1, 2, 0)
        return value, scores if weights is None else scores * weights[..., None]

    def evaluate(
        self,
        params: Parameters,
        rough: bool = False,
        products: bool = False,
        weights: Array | None = None,
    ) -> Evaluation:
        found = super().evaluate(params, rough, products, weights)
        if self.packed.reml:
            entries = self.packed.n_groups * self.packed.layout.size
            for j in range(0, len(params), step := max(_MOST_SCORES // entries, 1)):
                own = None if weights is None else weights[j : j + step]
                value, scores = self._restriction(params[j : j + step], own)
                found.value[j : j + step] += value
                found.score[j : j + step] += scores.sum(axis=1)
        return found

    def unit_values(self, params: Parameters) -> Array:
        out = super().unit_values(params)
        if self.packed.reml:
            value = restriction(self.packed, self.beta_information(params))[0]
            out += value[:, None] / self.packed.n_groups
        return out

    def unit_scores(self, params: Parameters) -> Array:
        out = super().unit_scores(params)
        return out + self._restriction(params)[1] if self.packed.reml else out

    def starts(self, rough: Rough) -> Parameters | None:
        packed = self.packed
        return rough(packed.by_ml(), []) if packed.reml else None
