"""The table of the models that `auto_mixedlm` tried."""

from __future__ import annotations

from typing import ClassVar

import pandas as pd

from ..base.choice import choice_of
from ..base.estimates import Estimates
from .frames import ReportFrame


class ModelChoice(ReportFrame):
    """The models that `auto_mixedlm` tried, as a data frame with a row for each.

    The columns are ``npar``, ``llf``, ``aic``, ``bic`` and ``converged``, all by
    maximum likelihood; ``outcome``, in words; and ``keywords``, with which `mixedlm`
    gives that model.

    Attributes
    ----------
    chosen : str
        The name of the model that was chosen.
    reason : str
        Why it was chosen, in a sentence.
    target : str
        ``"effects"`` or ``"prediction"``.
    """

    _metadata: ClassVar[list[str]] = ["chosen", "reason", "target"]
    chosen: str
    reason: str
    target: str

    @property
    def table(self) -> pd.DataFrame:
        """The table without the reason, as `select` has it."""
        return ReportFrame(pd.DataFrame(self))

    def _notes(self) -> list[str]:
        return [self.reason]


def selection(self: Estimates) -> ModelChoice | None:
    """The models that `auto_mixedlm` tried, with the ``reason`` for its choice.

    It is None if the fit did not come from `auto_mixedlm`.
    """
    if (choice := choice_of(self._fitted.fit)) is None:
        return None
    out = ModelChoice(list(choice.tried.values()), pd.Index(choice.tried, name="model"))
    out.chosen, out.reason, out.target = choice.chosen, choice.reason, choice.target
    return out
