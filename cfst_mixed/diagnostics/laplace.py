"""Whether the outer factors' levels have enough groups for Laplace's approximation."""

from __future__ import annotations

import numpy as np

from ..base.fitted_model import FittedModel
from ..core.likelihood.outer.accuracy import laplace_errors
from ..core.likelihood.outer.laplace import Laplace
from ..core.numerics.linalg import Array

_ENOUGH = 20  # groups for each level, beyond which a level's error is about 0.01
# One unit's value is too low if it has a second mode, and too high if its top is flat.
_LOW, _HIGH = -0.5, 0.15


def _thin(fitted: FittedModel) -> tuple[str, float] | None:
    """Return the factor whose levels meet the fewest groups, if they are few."""
    design = fitted.design
    if fitted.layout.normal or not design.outer:
        return None
    each = {
        f.name: (design.sizes.sum() if f.crossed else len(design.sizes)) / len(f.labels)
        for f in design.outer
    }
    name = min(each, key=each.__getitem__)
    return (name, each[name]) if each[name] < _ENOUGH else None


def errors(fitted: FittedModel) -> Array:
    """Return each independent unit's error, which outlives the data."""
    if (
        "laplace" not in fitted.stored
        and _thin(fitted)
        and fitted.design.rows is not None
    ):
        with np.errstate(all="ignore"):
            fitted.stored["laplace"] = laplace_errors(
                Laplace(fitted.packed), fitted.inner
            )
    return fitted.stored.get("laplace", np.zeros(0))


def has_failed(fitted: FittedModel) -> bool:
    """Whether some unit's likelihood is far from Laplace's value."""
    found = errors(fitted)
    return not ((found > _LOW) & (found < _HIGH)).all()


def cause(fitted: FittedModel) -> str | None:
    """Name a factor with few groups for each level, and the way out."""
    if (thin := _thin(fitted)) is None:
        return None
    return (
        f"With about {thin[1]:.0f} groups for each level of {thin[0]}, its effects can "
        f"have two modes, and Laplace's approximation fails. Make {thin[0]} the robust "
        "unit, by writing its term first and leaving out groups, or use "
        "family='normal'."
    )


def caution(fitted: FittedModel) -> str | None:
    """Warn of a fit that converged, but on a poor approximation."""
    if not (fitted.fit.converged and has_failed(fitted)):
        return None
    return (
        f"The log-likelihood and the standard errors are not reliable. {cause(fitted)}"
    )


def note(fitted: FittedModel) -> str:
    """Say how the likelihood is found, and how far off it is."""
    said = "Those effects are Gaussian, and the likelihood is Laplace's approximation"
    if fitted.fit.converged and len(found := errors(fitted)):
        way = "high" if found.sum() > 0 else "low"
        return f"{said}, which quadrature finds {abs(found.sum()):.2f} too {way}."
    return (
        f"{said}, which is rough with so few groups." if _thin(fitted) else f"{said}."
    )
