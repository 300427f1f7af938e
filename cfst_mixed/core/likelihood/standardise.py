"""The one path by which optional parameters enter a likelihood."""

from __future__ import annotations

import numpy as np

from ..data.blocks import Block
from ..numerics.linalg import Array
from ..parts.layout import Layout
from ..parts.parameters import Parameters


class Standardised:
    """A block's residuals and random-effects design, with the optional parts taken out.

    The rows are divided by the factors of their errors, and then whitened by the
    errors' structure. They then follow the paper's model with independent errors of
    equal scale, so that an integrator needs to know no other model. Its log density
    gains ``-logdet / 2``.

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
        self._layout, self._block, self._params = layout, block, params
        self.changes_Z = bool(layout.errors.size or layout.error_factors)
        self.logdet: Array | float = 0.0
        Z, V = e[:0] if Z is None else Z, layout.errors.component_columns(block)
        if layout.factors:
            logs = [(p, p.in_block(params.get(p.key), block)) for p in layout.factors]
            log = np.sum([own for _, own in logs], axis=0)
            self._gain = np.exp(-log)
            e, self.logdet = e * self._gain, 2 * log.sum(axis=1)
        if layout.error_factors:  # the effects lack these, and so are divided by them
            gain = np.exp(-sum(own for part, own in logs if part.errors_only))
            Z, V = Z * gain, V * gain
        self._divided = e, Z, V
        if layout.errors.size:
            self._white = white = layout.errors.whiten(params.psi, block, e, Z, V=V)
            e, Z = white.columns[: len(e)], white.columns[len(e) :]
            self.logdet = self.logdet + white.logdet
        self.e, self.Z = e, Z

    def pullback(
        self, on_e: Array, on_Z: Array | None = None
    ) -> tuple[Array, dict[str, Array]]:
        """Carry the log-likelihood's derivatives in ``e`` and ``Z`` back.

        Returns the derivative in the residuals that came in, and the score
        (size, batch, groups) of each optional part, by its key. That score includes
        the derivative of ``-logdet / 2``.
        """
        layout, block, params = self._layout, self._block, self._params
        (e, Z, V), scores = self._divided, {}
        on_Z, on_V = on_e[:0] if on_Z is None else on_Z, on_e[:0]
        if layout.errors.size:
            back, scores["errors"] = self._white.pullback(np.concatenate([on_e, on_Z]))
            on_e, on_Z, on_V = np.split(back, [len(e), len(e) + len(Z)])
        if not layout.factors:
            return on_e, scores
        for part in layout.factors:
            on_log = -(on_e * e).sum(axis=0) - 1
            if part.errors_only:
                on_log -= (on_Z * Z).sum(axis=0) + (on_V * V).sum(axis=0)
            scores[part.key] = part.score(params, block, on_log)
        return on_e * self._gain, scores
