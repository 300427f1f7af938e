"""Which `Conditional` a model has."""

from __future__ import annotations

from ..likelihood.packed import PackedData
from ..parts.parameters import Parameters
from .conditional import Conditional
from .outer import GivenOuter
from .sampled.conditional import SampledConditional
from .strata import ByStratum


def conditional_of(packed: PackedData, params: Parameters) -> Conditional:
    """Return what one point of inner parameters says, given these rows."""
    if packed.layout.outer:
        return GivenOuter(packed, params, conditional_of)
    if packed.layout.stratified:
        return ByStratum(packed, params, conditional_of)
    return (SampledConditional if packed.sampled else Conditional)(packed, params)
