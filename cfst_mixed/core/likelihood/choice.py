"""Which likelihood a problem has."""

from __future__ import annotations

from .base import Likelihood
from .closed import ClosedForm
from .gaussian.normal import Normal
from .gaussian.plain import PlainNormal
from .outer.laplace import Laplace
from .packed import PackedData
from .sampled.likelihood import Sampled


def likelihood_of(packed: PackedData) -> Likelihood:
    """Return the likelihood of these rows under these parts."""
    layout = packed.layout
    if layout.outer:
        return Laplace(packed)
    if packed.sampled:
        return Sampled(packed)
    if not layout.normal:
        return ClosedForm(packed)
    plain = not layout.errors.size and packed.rows.scale_design is None
    return PlainNormal(packed) if plain else Normal(packed)
