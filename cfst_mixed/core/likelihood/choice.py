"""Which likelihood a model has."""

from __future__ import annotations

from .base import Likelihood
from .gaussian.plain import PlainNormal  # noqa: F401
from .outer.laplace import Laplace
from .packed import PackedData
from .sampled.likelihood import Sampled


def likelihood_of(packed: PackedData) -> Likelihood:
    """Return the likelihood of these data, from the last defined class that suits.

    A special case is a subclass of the general one, and so is defined after it.
    """
    fallback = Laplace if packed.layout.outer else Sampled
    return next((k for k in Likelihood.kinds[::-1] if k.suits(packed)), fallback)(
        packed
    )
