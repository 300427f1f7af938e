"""Fits at a limit of the model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.linalg import Array
from ..parts.parameters import Parameters, in_stratum
from .quasi_newton import rounding
from .reparameterisation import Reparameterisation


@dataclass(frozen=True, eq=False)
class Boundary:
    """Which parameters stand at a limit."""

    kinds: tuple[str, ...]  # "sigma2", "D", "Delta", "nu", or another part's word
    fixed: Array  # (size,): true where the limit leaves no standard error

    @classmethod
    def of(cls, reparam: Reparameterisation, params: Parameters) -> Boundary:
        """Find the limits that these parameters have reached."""
        kinds, fixed = list[str](), np.zeros(reparam.layout.size, bool)
        for part, at in reparam.layout.free:
            own, fixed[at] = part.at_limit(
                reparam.scaling, params, reparam.likelihood.values
            )
            kinds += [kind for kind in own if kind not in kinds]
            if "sigma2" in own:
                fixed[reparam.layout.at[in_stratum("sigma2", part.stratum)]] = True
        return cls(tuple(sorted(kinds, key=lambda kind: kind != "sigma2")), fixed)


def snap(
    reparam: Reparameterisation, params: Parameters, value: float
) -> tuple[Parameters, float]:
    """Move parameters that have all but reached a limit onto it.

    A move is kept only if the likelihood does not fall.
    """
    floor = value - 1e-7 - rounding(value) - reparam.likelihood.tolerance
    # Δ is tried before D, since setting Δ to 0 may move its share of the variance to D.
    for part, _ in reversed(reparam.layout.free):
        for trial in part.limits(reparam.scaling, params):
            if (reached := float(reparam.likelihood.values(trial)[0])) >= floor:
                params, value = trial, reached
                break
    return params, value
