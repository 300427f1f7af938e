"""Checks and notes for censored rows, separate tails and stray rows."""

from __future__ import annotations

import numpy as np

from ..core.conditional import sampled_outliers
from ..core.conditional.sampled_outliers import SMALLEST, stray_evidence
from ..core.numerics.linalg import Array
from ..fitted.fitted_model import FittedModel

_STRAY = np.log(100)  # With this evidence, at most 1% of right models get the note.
# An integration error above this, in up to 500 groups, could decide a test or an AIC.
_ROUGH = 0.5


def reference(fitted: FittedModel, alpha: float) -> tuple[Array, Array]:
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
                found[:, groups] = sampled_outliers.reference(*given, alpha)
        fitted.stored.update(zip(keys, found, strict=True))
    return fitted.stored[keys[0]].copy(), fitted.stored[keys[1]].copy()


def _has_stray_rows(fitted: FittedModel) -> bool:
    """Whether a robust fit with one weight for each group would gain from "rows"."""
    layout, censored = fitted.layout, any(fitted.design.censored or ())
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
    _has_stray_rows(fitted)
    if fitted.layout.error_tails is not None:
        reference(fitted, 0.01)


def caution(fitted: FittedModel) -> str | None:
    """Warn of an integral that the most points could not settle."""
    error = fitted.fit.integration_error
    if error <= _ROUGH * np.sqrt(max(len(fitted.design.sizes) / 500, 1)):
        return None
    return (
        f"The log-likelihood has an integration error of {error:.2g}, so small "
        "differences in it mean nothing. The usual causes are gross errors in very "
        "short groups, which a larger fixed nu_error tames, and groups with very many "
        "censored rows or subgroups."
    )


def notes(fitted: FittedModel) -> list[str]:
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
