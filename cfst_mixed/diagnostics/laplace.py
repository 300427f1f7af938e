"""Whether the outer factors' levels have enough groups for Laplace's approximation."""

from __future__ import annotations

import numpy as np

from ..base.view import View
from ..core.likelihood.outer.accuracy import laplace_errors
from ..core.likelihood.outer.laplace import Laplace
from ..core.numerics.linalg import Array

_ENOUGH = 20  # groups for each level, beyond which a level's error is about 0.01
# One unit's value is too low if it has a second mode, and too high if its top is flat.
_LOW, _HIGH = -0.5, 0.15


def _thin(view: View) -> tuple[str, float] | None:
    """Return the factor whose levels meet the fewest groups, if they are few."""
    design = view.design
    if view.layout.normal or not design.outer:
        return None
    each = {
        f.name: (design.sizes.sum() if f.crossed else len(design.sizes)) / len(f.labels)
        for f in design.outer
    }
    name = min(each, key=each.__getitem__)
    return (name, each[name]) if each[name] < _ENOUGH else None


def errors(view: View) -> Array:
    """Return each independent unit's error, which outlives the data."""
    if "laplace" not in view.stored and _thin(view) and view.design.rows is not None:
        with np.errstate(all="ignore"):
            view.stored["laplace"] = laplace_errors(Laplace(view.problem), view.inner)
    return view.stored.get("laplace", np.zeros(0))


def has_failed(view: View) -> bool:
    """Whether some unit's likelihood is far from Laplace's value."""
    found = errors(view)
    return not ((found > _LOW) & (found < _HIGH)).all()


def cause(view: View) -> str | None:
    """Name a factor with few groups for each level, and the way out."""
    if (thin := _thin(view)) is None:
        return None
    return (
        f"With about {thin[1]:.0f} groups for each level of {thin[0]}, its effects can "
        f"have two modes, and Laplace's approximation fails. Make {thin[0]} the robust "
        "unit, by writing its term first and leaving out groups, or use "
        "family='normal'."
    )


def caution(view: View) -> str | None:
    """Warn of a fit that converged, but on a poor approximation."""
    if not (view.fit.converged and has_failed(view)):
        return None
    return f"The log-likelihood and the standard errors are not reliable. {cause(view)}"


def note(view: View) -> str:
    """Say how the likelihood is found, and how far off it is."""
    said = "Those effects are Gaussian, and the likelihood is Laplace's approximation"
    if view.fit.converged and len(found := errors(view)):
        way = "high" if found.sum() > 0 else "low"
        return f"{said}, which quadrature finds {abs(found.sum()):.2f} too {way}."
    return f"{said}, which is rough with so few groups." if _thin(view) else f"{said}."
