"""Whether the outer factors' levels have enough groups for Laplace's approximation."""

from __future__ import annotations

import numpy as np

from ..core.likelihood.base import likelihood_of
from ..core.likelihood.outer.accuracy import MOST_SAMPLED, NODES, laplace_errors
from ..core.likelihood.outer.laplace import Laplace
from ..core.numerics.linalg import Array
from ..fitted.fitted_model import FittedModel

# With this many groups in each level, a level's error is only about 0.01.
_ENOUGH_GROUPS = 20
# A unit's value is too low if its effect has a second mode, and too high if the mode is
# flat. Sound units stay well inside these errors.
_TOO_LOW, _TOO_HIGH = -0.5, 0.15


def _is_exact(fitted: FittedModel) -> bool:
    gaussian = fitted.layout.normal and not any(fitted.design.censored or ())
    return gaussian or not fitted.design.outer


def _is_corrected(fitted: FittedModel) -> bool:
    """Whether the groups are sampled. Such a fit corrects its own log-likelihood."""
    return fitted.fit.integration_error > 0


def _thinnest(fitted: FittedModel) -> tuple[str, float] | None:
    """Return the factor whose levels meet the fewest groups, if they are few."""
    if _is_exact(fitted):
        return None
    sizes = fitted.design.sizes
    groups = {
        factor.name: (sizes.sum() if factor.crossed else len(sizes))
        / len(factor.labels)
        for factor in fitted.design.outer
    }
    name = min(groups, key=groups.__getitem__)
    return (name, groups[name]) if groups[name] < _ENOUGH_GROUPS else None


def _measure(fitted: FittedModel) -> Array:
    likelihood, fit = likelihood_of(fitted.packed), fitted.fit
    assert isinstance(likelihood, Laplace)
    size = likelihood.links.sizes.max()
    if _is_corrected(fitted):
        # Its integration error includes the square of each correction.
        if size not in NODES or fit.integration_error < _TOO_HIGH**2:
            return np.zeros(int(size <= MOST_SAMPLED))
    elif size not in NODES or not _thinnest(fitted):
        return np.zeros(0)
    with np.errstate(all="ignore"):
        found = laplace_errors(likelihood.mode(fitted.inner, rough=True))
    return np.zeros(0) if found is None else found.value


def _measured(fitted: FittedModel) -> Array:
    """Return the units' errors, which are kept when the data are not.

    The array is empty if they are not known, and 0 if they are known not to matter.
    """
    has_rows = fitted.design.rows is not None
    if "laplace" not in fitted.stored and has_rows and not _is_exact(fitted):
        fitted.stored["laplace"] = _measure(fitted)
    return fitted.stored.get("laplace", np.zeros(0))


def errors(fitted: FittedModel) -> Array:
    """Return the error that the approximation leaves in each unit's log-likelihood."""
    return _measured(fitted) * (not _is_corrected(fitted))


def has_failed(fitted: FittedModel) -> bool:
    """Whether some unit's likelihood is far from Laplace's value."""
    found = _measured(fitted)
    return not ((found > _TOO_LOW) & (found < _TOO_HIGH)).all()


def cause(fitted: FittedModel) -> str | None:
    """Name a factor with few groups in each level, and the way out."""
    if (thinnest := _thinnest(fitted)) is None:
        return None
    name, groups = thinnest
    simpler = "" if fitted.layout.normal else ", or use family='normal'"
    return (
        f"With about {groups:.0f} groups for each level of {name}, the effect of a "
        "level can be far from normal given the data, and Laplace's approximation "
        f"fails. Make the levels of {name} the groups, by writing its term first and "
        f"leaving out groups={simpler}."
    )


def caution(fitted: FittedModel) -> str | None:
    """Warn of a fit that converged, but on a poor approximation."""
    if not (fitted.fit.converged and _thinnest(fitted) and has_failed(fitted)):
        return None
    why = cause(fitted)
    return f"The log-likelihood and the standard errors are not reliable. {why}"


def note(fitted: FittedModel) -> str:
    """Say how the outer effects are integrated out, and how far off that is."""
    said = "Those effects are Gaussian, and the likelihood is Laplace's approximation"
    if fitted.fit.converged and len(found := _measured(fitted)):
        if _is_corrected(fitted):
            return f"{said}, corrected by numerical integration."
        way = "high" if found.sum() > 0 else "low"
        return f"{said}, which quadrature finds {abs(found.sum()):.2f} too {way}."
    rough = _thinnest(fitted) is not None
    return f"{said}, which is rough with so few groups." if rough else f"{said}."
