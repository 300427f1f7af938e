"""The record of how `auto_mixedlm` chose a model.

The choice is the last stage of such a fit, and is kept in its history. It holds only
built-in types, so it is saved, copied and kept by ``remove_data`` with the rest.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from ..caller import warn
from ..core.fitter import Fit

_STAGE = "choice of model"


class Choice(NamedTuple):
    """What was tried, what was chosen, and why."""

    target: str
    chosen: str  # the name of a model in ``tried``
    keywords: str  # with which ``mixedlm`` gives that model
    reason: str
    widened: bool  # whether the covariance of the fixed effects allows for the choice
    tried: dict[str, dict[str, Any]]  # a row of the table for each model


def with_choice(fit: Fit, choice: Choice, n_groups: int) -> Fit:
    """Return the fit with the choice at the end of its history."""
    usual = {"groups": n_groups, "starts": len(choice.tried), "iterations": 0}
    entry = {"stage": _STAGE, **usual, "llf": fit.llf, **choice._asdict()}
    return replace(fit, history=[*fit.history, entry])


def choice_of(fit: Fit) -> Choice | None:
    """Return how the fit's model was chosen, or None if the caller chose it."""
    if not fit.history or (entry := fit.history[-1]).get("stage") != _STAGE:
        return None
    return Choice(*(entry[name] for name in Choice._fields))  # type: ignore[arg-type]


def warn_of_choice(fit: Fit, what: str) -> None:
    """Warn that a method which refits the model cannot allow for its choice."""
    if (choice := choice_of(fit)) is not None and choice.widened:
        warn(
            f"{what} takes the model as given, but auto_mixedlm chose it from these "
            "data. For the fixed effects use the Wald intervals and tests, such as "
            "conf_int() and f_test(), which allow for that choice."
        )
