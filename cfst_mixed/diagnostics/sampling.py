"""Checks and notes for censored rows, separate tails and stray rows."""

from __future__ import annotations

import numpy as np

from ..base.view import View
from ..core.fitted.sampled import distance
from ..core.fitted.sampled.stray import stray_evidence
from ..core.numerics.linalg import Array

_STRAY = np.log(100)  # so that at most 1% of fits to the right model get the note
_ROUGH = 0.5  # an integration error, in a few hundred groups


def reference(view: View, alpha: float) -> tuple[Array, Array]:
    """Return the simulated p-values and cut-offs of the groups' distances."""
    if alpha < distance.SMALLEST:
        raise ValueError(
            f"With error_tails={view.spec.error_tails!r} the cut-offs are simulated, "
            f"so alpha must be at least {distance.SMALLEST:g}."
        )
    keys = ["pvalue", f"cutoff {alpha}"]
    if keys[1] not in view.stored:
        seen = view.per_group("distance")
        with np.errstate(all="ignore"):
            found = distance.reference(view.problem, view.inner, seen, alpha)
        view.stored.update(zip(keys, found, strict=True))
    return view.stored[keys[0]].copy(), view.stored[keys[1]].copy()


def has_stray_rows(view: View) -> bool:
    """Whether a robust fit with one weight for each group would gain from "rows"."""
    layout = view.layout
    errors = layout.errors
    if (
        layout.normal
        or layout.error_tails
        or layout.outer
        or any(view.design.censored or ())
    ):
        return False
    if errors.correlation is not None or errors.components is not None:
        return False
    if "stray" not in view.stored and view.design.rows is not None:
        with np.errstate(all="ignore"):
            view.stored["stray"] = np.array([stray_evidence(view.problem, view.inner)])
    # In very large data, a slight excess is certain and not worth a slower fit.
    least = max(_STRAY, 0.001 * view.design.sizes.sum())
    return bool(view.stored.get("stray", [0.0])[0] > least)


def keep(view: View) -> None:
    """Store what the summary and the default cut-offs need of the rows."""
    has_stray_rows(view)
    if view.layout.error_tails is not None:
        reference(view, 0.01)


def caution(view: View) -> str | None:
    """Warn of an integral that the most points could not settle."""
    error = view.fit.integration_error
    if error <= _ROUGH * np.sqrt(max(len(view.design.sizes) / 500, 1)):
        return None
    return (
        f"The log-likelihood has an integration error of {error:.2g}, so small "
        "differences in it mean nothing. Look for gross errors in very short groups, "
        "or hold nu_error at a larger value."
    )


def notes(view: View) -> list[str]:
    """Return the lines under the summary."""
    found = []
    if (censored := view.design.censored) is not None:
        found.append(
            f"Censored rows: {sum(censored)} of {view.design.sizes.sum()} "
            f"({censored[0]} at the lower limit, {censored[1]} at the upper)."
        )
    if view.fit.integration_error > 0:
        found.append(
            f"The log-likelihood has an integration error of "
            f"{max(view.fit.integration_error, 1e-3):.3f}."
        )
    if view.fit.converged and has_stray_rows(view):
        found.append(
            "Single rows stray from their groups, and each discounts its whole group. "
            "error_tails='rows' discounts them alone."
        )
    return found
