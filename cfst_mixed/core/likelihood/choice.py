"""Which likelihood a model has."""

from __future__ import annotations

from .base import Likelihood
from .gaussian.plain import PlainNormal  # noqa: F401
from .outer.sampled import SampledLaplace  # noqa: F401
from .packed import PackedData


def likelihood_of(packed: PackedData) -> Likelihood:
    """Return the likelihood of these data, from the last defined class that suits.

    A special case is a subclass of the general one, and so is defined after it.
    """
    return next(kind for kind in Likelihood.kinds[::-1] if kind.suits(packed))(packed)
