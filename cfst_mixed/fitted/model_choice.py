"""The record of how `auto_mixedlm` chose a model, and its table.

The choice is the last stage of such a fit, and is kept in its history. It holds only
built-in types, so it is saved, copied and kept by ``remove_data`` with the rest.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import pandas as pd

from ..caller import warn
from ..core.fitter import Fit
from ..tables import TextSafeFrame, in_full
from .estimates import Estimates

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


class ModelChoice(TextSafeFrame):
    """The models that `auto_mixedlm` tried, as a data frame with a row for each.

    The columns are ``npar``, ``llf``, ``aic``, ``bic`` and ``converged``, all by
    maximum likelihood; and ``outcome``, in words.

    Attributes
    ----------
    chosen : str
        The name of the model that was chosen.
    keywords : str
        The keywords to add to the call of `mixedlm` to get that model.
    reason : str
        Why it was chosen, in a sentence.
    target : str
        ``"effects"`` or ``"prediction"``.
    """

    _metadata: ClassVar[list[str]] = ["chosen", "keywords", "reason", "target"]
    chosen: str
    keywords: str
    reason: str
    target: str

    @property
    def table(self) -> pd.DataFrame:
        """The table without the reason, as `select` has it."""
        return TextSafeFrame(pd.DataFrame(self))

    def _rounded(self) -> pd.DataFrame:
        return pd.DataFrame(self).round(1)

    def _notes(self) -> list[str]:
        return [self.reason]

    def __repr__(self) -> str:
        with in_full(), pd.option_context("display.max_colwidth", None):
            return super().__repr__()


def selection(self: Estimates) -> ModelChoice | None:
    """The models that `auto_mixedlm` tried, with the ``reason`` for its choice.

    It is None if the fit did not come from `auto_mixedlm`.
    """
    if (choice := choice_of(self._fitted.fit)) is None:
        return None
    out = ModelChoice(list(choice.tried.values()), pd.Index(choice.tried, name="model"))
    for name in ModelChoice._metadata:
        setattr(out, name, getattr(choice, name))
    return out
