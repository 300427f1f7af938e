"""The scale on which estimates are compared: differences, ratios or the model's own.

Intervals are built on a working scale, where an estimate is nearly normal, and mapped
to the reported one. The working scale is the model's for means and quantiles, and
the probit for probabilities.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from ...base.transformation import Transformation
from ...core.numerics.linalg import Array
from ...inputs import options


class Probit:
    """The working scale of probabilities, on which no interval can leave 0 to 1."""

    kind = "probit"

    def inverse(self, z: ArrayLike) -> Array:
        """Return the probabilities."""
        return stats.norm.cdf(z)

    def inverse_derivative(self, z: ArrayLike) -> Array:
        """Return their derivatives."""
        return stats.norm.pdf(z)


Scale = Transformation | Probit
UNTRANSFORMED = Transformation("identity", "")


def is_plain_log(scale: Scale) -> bool:
    """Whether a difference on this scale is a ratio of the reported values."""
    return isinstance(scale, Transformation) and scale.kind == "log" and not scale.shift


def chosen_effect(effect: Any, scale: Scale, otherwise: str) -> str:
    """Return "difference", "ratio", or "link" for differences on the working scale."""
    if effect is None:
        effect = "ratio" if is_plain_log(scale) else otherwise
    else:
        options.choice(effect, ("difference", "ratio"), "effect")
    return "difference" if effect == "link" and scale.kind == "identity" else effect


def is_linear(effect: str, scale: Scale) -> bool:
    """Whether the contrast is linear in the working values."""
    if effect == "ratio":
        return is_plain_log(scale)
    return effect == "link" or scale.kind == "identity"


def to_compare(effect: str, scale: Scale, z: Array) -> tuple[Array, Array]:
    """Return the values whose differences are taken, and their derivatives in z."""
    if is_linear(effect, scale):
        slope = 1 / getattr(scale, "multiplier", 1.0) if effect == "ratio" else 1.0
        return slope * z, np.full(len(z), slope)
    values, slopes = scale.inverse(z), scale.inverse_derivative(z)
    if effect == "difference":
        return values, slopes
    if (values <= 0).any():
        raise ValueError(
            "effect='ratio' needs positive estimates, and one is "
            f"{np.nanmin(values):.4g}. Use effect='difference'."
        )
    return np.log(values), slopes / values
