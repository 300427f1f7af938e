"""The one path by which optional parameters enter a likelihood."""

from __future__ import annotations

from ..data.blocks import Block
from ..numerics.linalg import Array
from ..parts.layout import Layout
from ..parts.parameters import Parameters


class Standardised:
    """A block's residuals and random-effects design, after every part has acted.

    They follow the paper's model with independent errors of equal scale, so that an
    integrator needs to know no other model. Its log density then gains ``-logdet / 2``.

    Parameters
    ----------
    params
        The parameters of the block's own stratum.
    e : (columns, batch or 1, rows, groups)
        The residuals, or any columns that are to be treated as they are.
    Z : (q, batch or 1, rows, groups), optional
        The design of the random effects.
    """

    def __init__(
        self,
        layout: Layout,
        block: Block,
        params: Parameters,
        e: Array,
        Z: Array | None = None,
    ) -> None:
        given = Z = e[:0] if Z is None else Z
        self.logdet: Array | float = 0.0
        self._pullbacks = []
        for part in layout.acting:
            e, Z, logdet, pullback = part.act(params, block, e, Z)
            self.logdet = self.logdet + logdet
            self._pullbacks.append((part.key, pullback))
        self.e, self.Z, self.changes_Z = e, Z, Z is not given

    def pullback(
        self, on_e: Array, on_Z: Array | None = None
    ) -> tuple[Array, dict[str, Array]]:
        """Carry the log-likelihood's derivatives in ``e`` and ``Z`` back.

        Returns the derivative in the residuals that came in, and the score
        (size, batch, groups) of each part that acted, by its key.
        """
        on_Z, scores = on_e[:0] if on_Z is None else on_Z, {}
        for key, pullback in reversed(self._pullbacks):
            on_e, on_Z, scores[key] = pullback(on_e, on_Z)
        return on_e, scores
