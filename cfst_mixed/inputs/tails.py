"""The keywords for the errors' distribution, and the models that cannot be sampled."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np

from ..core.likelihood.sampled.blocks import (
    MOST_COMPONENTS,
    MOST_DISTANCES,
    as_correlated,
)
from ..core.numerics.families import NORMAL_DF
from ..core.parts.layout import Layout
from .design import Design
from .options import choice, flag


def check_error_tails(error_tails: Any, nu_error: Any) -> tuple[str, float | None]:
    """Return the two keywords, checked."""
    choice(error_tails, ("shared", "groups", "rows"), "error_tails")
    if nu_error is None:
        return error_tails, None
    if error_tails == "shared":
        raise ValueError(
            "nu_error has no meaning while the errors share the effects' nu. Add "
            "error_tails='rows' or 'groups'."
        )
    if isinstance(nu_error, bool) or not (
        isinstance(nu_error, Real) and float(nu_error) > 0
    ):
        raise ValueError(
            f"nu_error must be None or a positive number, not {nu_error!r}."
        )
    return error_tails, min(float(nu_error), NORMAL_DF)


def check_error_skew(error_skew: Any, error_tails: str, nu_error: float | None) -> bool:
    """Return the keyword, checked against the two that `check_error_tails` passed."""
    if not flag(error_skew, "error_skew"):
        return False
    if error_tails != "rows":
        raise ValueError(
            "error_skew=True gives each row an independent skew-t error, so it needs "
            f"error_tails='rows', not {error_tails!r}. For skew-normal errors, add "
            "nu_error=np.inf as well."
        )
    if nu_error is not None and nu_error <= 1:
        raise ValueError(
            f"With error_skew=True, nu_error must be above 1, not {nu_error!r}: the "
            "errors are shifted to have mean 0, and have no mean otherwise."
        )
    return True


def check_combination(design: Design, layout: Layout) -> None:
    """Refuse what has no meaning, and the groups whose integral would be too hard."""
    errors, rows = layout.errors, design.require_rows()
    by_row = layout.error_tails is not None and layout.error_tails.by_row
    if by_row and errors.correlation is not None:
        raise ValueError(
            "error_tails='rows' makes the errors independent, so it cannot go with a "
            "cov_struct. Use error_tails='groups', or drop the cov_struct."
        )
    smaller = "Make the nested factor the groups, as in (1 | id) + (1 | centre)"
    if by_row and rows.V.shape[1] > MOST_COMPONENTS:
        raise ValueError(
            f"With error_tails='rows', a group can have at most {MOST_COMPONENTS} "
            "effects of variance components or nested factors, since all are sampled "
            f"together, but one has {rows.V.shape[1]}. {smaller}, or use "
            "error_tails='groups'."
        )
    censored = np.bincount(rows.group, rows.censored != 0).astype(int)
    censored *= as_correlated(layout, censored)
    if censored.max() > MOST_DISTANCES:
        cause, advice = "a cov_struct", "Drop the cov_struct, or shorten the series"
        if errors.correlation is None:
            cause = (
                f"more than {MOST_COMPONENTS} effects of variance components in a group"
            )
            advice = smaller
        row = int((rows.group == censored.argmax()).argmax())
        raise ValueError(
            f"With limits and {cause}, a group can have at most {MOST_DISTANCES} "
            "censored rows, since their joint probability is one integral. The group "
            f"of {design.where(row)} has {censored.max()}. {advice}."
        )
