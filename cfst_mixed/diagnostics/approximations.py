"""Checks and notes for the likelihoods that have no closed form.

Laplace's approximation needs enough groups in each level of the outer factors. Censored
rows and separate tails need sampling, and stray rows suggest such tails.
"""

from __future__ import annotations

import numpy as np

from ..core.conditional.sampled_outliers import SMALLEST, reference, stray_evidence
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

_STRAY = np.log(100)  # With this evidence, at most 1% of right models get the note.
# An integration error above this, in up to 500 groups, could decide a test or an AIC.
_ROUGH = 0.5


def _is_exact(fitted: FittedModel) -> bool:
    gaussian = fitted.layout.normal and not fitted.design.is_censored
    return gaussian or not fitted.design.outer


def _is_corrected(fitted: FittedModel) -> bool:
    """Whether the groups are sampled. Such a fit corrects its own log-likelihood."""
    return fitted.fit.integration_error > 0


def _thinnest(fitted: FittedModel) -> tuple[str, float] | None:
    """Return the factor whose levels meet the fewest groups, if they are few."""
    if _is_exact(fitted):
        return None
    sizes, outer = fitted.design.sizes, fitted.design.outer
    met = {f.name: sizes.sum() if f.crossed else len(sizes) for f in outer}
    groups = {f.name: met[f.name] / len(f.labels) for f in outer}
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


def laplace_error(fitted: FittedModel) -> Array:
    """Return the error that the approximation leaves in each unit's log-likelihood."""
    return _measured(fitted) * (not _is_corrected(fitted))


def laplace_failed(fitted: FittedModel) -> bool:
    """Whether some unit's likelihood is far from Laplace's value."""
    found = _measured(fitted)
    return not ((found > _TOO_LOW) & (found < _TOO_HIGH)).all()


def laplace_cause(fitted: FittedModel) -> str | None:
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


def laplace_note(fitted: FittedModel) -> str:
    """Say how the outer effects are integrated out, and how far off that is."""
    said = "Those effects are Gaussian, and the likelihood is Laplace's approximation"
    if fitted.fit.converged and len(found := _measured(fitted)):
        if _is_corrected(fitted):
            return f"{said}, corrected by numerical integration."
        way = "high" if found.sum() > 0 else "low"
        return f"{said}, which quadrature finds {abs(found.sum()):.2f} too {way}."
    rough = _thinnest(fitted) is not None
    return f"{said}, which is rough with so few groups." if rough else f"{said}."


def simulated_reference(fitted: FittedModel, alpha: float) -> tuple[Array, Array]:
    """Return the simulated p-values and cut-offs of the groups' distances."""
    if alpha < SMALLEST:
        raise ValueError(
            f"With error_tails={fitted.spec.error_tails!r} the cut-offs are simulated, "
            f"so alpha must be at least {SMALLEST:g}."
        )
    keys = ["pvalue", f"cutoff {alpha}"]
    if keys[1] not in fitted.stored:
        seen = fitted.per_group("distance")
        found = np.empty((2, len(seen)))
        with np.errstate(all="ignore"):
            for groups, _, own in fitted.conditional.pieces():
                given = own.packed, own.params, seen[groups]
                found[:, groups] = reference(*given, alpha)
        fitted.stored.update(zip(keys, found, strict=True))
    return fitted.stored[keys[0]].copy(), fitted.stored[keys[1]].copy()


def _has_stray_rows(fitted: FittedModel) -> bool:
    """Whether a robust fit with one weight for each group would gain from "rows"."""
    layout, censored = fitted.layout, fitted.design.is_censored
    if layout.normal or layout.error_tails or layout.outer or censored:
        return False
    if layout.errors.correlation is not None or layout.errors.components is not None:
        return False
    if "stray" not in fitted.stored and fitted.design.rows is not None:
        with np.errstate(all="ignore"):
            evidence = stray_evidence(fitted.packed, fitted.inner)
        fitted.stored["stray"] = np.array([evidence])
    # In very large data, a slight excess is certain and not worth a slower fit.
    least = max(_STRAY, 0.001 * fitted.design.sizes.sum())
    return bool(fitted.stored.get("stray", [0.0])[0] > least)


def keep(fitted: FittedModel) -> None:
    """Store what the summary and the default cut-offs need of the rows."""
    _measured(fitted)
    _has_stray_rows(fitted)
    if fitted.layout.error_tails is not None:
        simulated_reference(fitted, 0.01)


def numerical_cautions(fitted: FittedModel) -> list[str]:
    """Say where an approximation to the likelihood is too rough."""
    found, error = [], fitted.fit.integration_error
    if not error <= _ROUGH * np.sqrt(max(len(fitted.design.sizes) / 500, 1)):
        found.append(
            f"The log-likelihood has an integration error of {error:.2g}, so small "
            "differences in it mean nothing. The usual causes are gross errors in very "
            "short groups, which a larger fixed nu_error tames, and groups with very "
            "many censored rows or subgroups."
        )
    if fitted.fit.converged and _thinnest(fitted) and laplace_failed(fitted):
        said = "The log-likelihood and the standard errors are not reliable."
        found.append(f"{said} {laplace_cause(fitted)}")
    return found


def sampling_notes(fitted: FittedModel) -> list[str]:
    """Return the lines under the summary."""
    found = []
    if (censored := fitted.design.censored) is not None:
        found.append(
            f"Censored rows: {sum(censored)} of {fitted.design.sizes.sum()} "
            f"({censored[0]} at the lower limit, {censored[1]} at the upper)."
        )
    if fitted.fit.integration_error > 0:
        error = max(fitted.fit.integration_error, 1e-3)
        found.append(f"The log-likelihood has an integration error of {error:.3f}.")
    if fitted.fit.converged and _has_stray_rows(fitted):
        found.append(
            "Some single rows lie far from the rest of their group, and each lowers "
            "the weight of its whole group. With error_tails='rows', only those rows "
            "lose weight."
        )
    return found
