"""The keywords for separate tails, and what these and limits cannot go with."""

from __future__ import annotations

from numbers import Real
from typing import Any

from ..core.numerics.families import NORMAL_DF
from ..core.parts.layout import Layout
from .design import Design
from .options import choice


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


def check_combination(design: Design, layout: Layout) -> None:
    """Refuse, by name, the options that these do not work with."""
    tails = layout.error_tails
    if tails is not None and tails.by_row and layout.errors.correlation is not None:
        raise ValueError(
            "error_tails='rows' makes the errors independent, so it cannot go with a "
            "cov_struct. Use error_tails='groups', or drop the cov_struct."
        )
    if tails is not None and tails.by_row and layout.errors.components is not None:
        raise ValueError(
            "error_tails='rows' is not offered with variance components, or with a "
            "factor nested in the groups. Use error_tails='groups', or move their "
            "terms into re_formula."
        )
    if not any(design.censored or ()):
        return
    if layout.errors.correlation is not None:
        raise ValueError(
            "limits are not offered with a cov_struct, since censored rows must be "
            "independent given the random effects. Drop the cov_struct; a random "
            "slope can take up some of the serial correlation."
        )
    if layout.errors.components is not None:
        raise ValueError(
            "limits are not offered with variance components, or with a factor nested "
            "in the groups. Move their terms into re_formula."
        )
