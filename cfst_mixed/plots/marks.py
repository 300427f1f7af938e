"""Marks on the rows that are censored, and on those that the fit discounts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..base.estimates import Estimates
from ..core.numerics.linalg import Array
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DISCOUNTED = 0.25  # a weight
_SIDES = {-1: ("v", "Below the limit"), 1: ("^", "Above the limit")}


def discounted(self: Estimates) -> Array:
    """Mark the rows of small weight, if the errors have their own tails."""
    if self._fitted.layout.error_tails is None:
        return np.zeros(self.nobs, bool)
    return self.row_weights.to_numpy() < DISCOUNTED


def drawn_note(self: Estimates) -> list[str]:
    """Return the note for a picture in which censored rows have drawn values."""
    censored = any(self._fitted.design.censored or ())
    return ["A censored row counts with a value drawn from the fit."] * censored


def _size(count: int) -> float:
    return float(np.clip(9 / max(count, 1) ** 0.15, 2, 6))


def mark_censored(ax: Axes, x: Array, y: Array, side: Array) -> None:
    """Draw triangles that point to where the true values lie."""
    for code, (marker, name) in _SIDES.items():
        if count := int((own := side == code).sum()):
            ax.plot(
                x[own],
                y[own],
                marker,
                color="0.15",
                markerfacecolor="white",
                markeredgewidth=0.7,
                markersize=_size(count),
                rasterized=count > canvas.VECTOR_POINTS,
                label=name,
                gid="censored",
            )


def mark_discounted(ax: Axes, x: Array, y: Array, own: Array) -> None:
    """Draw crosses on the marked points."""
    if count := int(own.sum()):
        ax.plot(
            x[own],
            y[own],
            "x",
            color=canvas.FLAG,
            markersize=_size(count),
            rasterized=count > canvas.VECTOR_POINTS,
            label=f"Weight under {DISCOUNTED}",
            gid="discounted",
        )
