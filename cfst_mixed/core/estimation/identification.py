"""Whether the data can tell the error parameters from one another and from D."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..likelihood.closed import ClosedForm
from ..likelihood.packed import PackedData
from ..numerics.linalg import Array


def confounded(packed: PackedData) -> Array:
    """Mark the parameters that can change together while no covariance does.

    Along such a direction the score is zero for every response, so the scores of
    random responses reveal it. Directions within the random effects' covariance alone
    are not marked, since the model can still be fitted. They get a warning elsewhere.
    """
    normal = packed.one_level().gaussian().shared()
    layout, rng = normal.layout, np.random.default_rng(0)
    start = layout.starts()[0]
    # Away from the start, which may be special: no correlation, or a constant factor.
    moved = {part.key: start.get(part.key) + 0.1 for part in layout.factors}
    params = start.set(psi=start.psi + 0.1 / (1 + start.psi.size // 10), **moved)
    products = np.zeros((layout.size, layout.size))
    out = np.zeros(packed.layout.size, bool)
    # One response is enough, unless a few groups alone inform several parameters.
    for _ in range(layout.size - layout.p + 3):
        blocks = [
            replace(block, y=rng.standard_normal(block.y.shape) * block.present)
            for block in packed.blocks
        ]
        found = ClosedForm(replace(normal, blocks=blocks)).evaluate(
            params, products=True
        )
        products += found.products[0]
        marked = np.r_[
            np.zeros(layout.p, bool), _tied(products[layout.p :, layout.p :])
        ]
        if not (marked & ~layout.marked("D")).any():
            return out
    for part, at in layout.free:
        out[packed.layout.at[part.key]] = marked[at]
    return out


def _tied(products: Array) -> Array:
    """Mark the parameters that take part in a null direction."""
    products = np.nan_to_num(products)
    size = np.sqrt(np.diag(products)) + 1e-300
    values, axes = np.linalg.eigh(products / size / size[:, None])
    return (axes[:, values < 1e-12] ** 2).sum(axis=1) > 1e-6
