"""Fits at a limit of the model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.climb import rounding
from ..numerics.linalg import Array
from ..parts.parameters import Parameters
from .chart import Chart


@dataclass(frozen=True, eq=False)
class Boundary:
    """Which parameters stand at a limit."""

    kinds: tuple[str, ...]  # "sigma2", "D", "Delta", "nu", or another part's word
    fixed: Array  # (size,): true where the limit leaves no standard error

    @classmethod
    def of(cls, chart: Chart, params: Parameters) -> Boundary:
        """Find the limits that these parameters have reached."""
        kinds, fixed = list[str](), np.zeros(chart.layout.size, bool)
        for part, at in chart.layout.free:
            own, fixed[at] = part.at_limit(
                chart.geometry, params, chart.likelihood.values
            )
            kinds += own
        fixed[chart.layout.at["sigma2"]] = "sigma2" in kinds
        return cls(tuple(sorted(kinds, key=lambda kind: kind != "sigma2")), fixed)


def snap(chart: Chart, params: Parameters, value: float) -> tuple[Parameters, float]:
    """Move parameters that have all but reached a limit onto it.

    A move is kept only if the likelihood does not fall.
    """
    floor = value - 1e-7 - rounding(value) - chart.likelihood.tolerance
    # From the end, since Δ may hand its spread to D.
    for part, _ in reversed(chart.layout.free):
        for trial in part.limits(chart.geometry, params):
            if (reached := float(chart.likelihood.values(trial)[0])) >= floor:
                params, value = trial, reached
                break
    return params, value
