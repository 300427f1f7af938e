"""The table of the models that `auto_mixedlm` tried."""

from __future__ import annotations

from typing import ClassVar

import pandas as pd

from ..base.choice import choice_of
from ..base.estimates import Estimates
from ..reporting.frames import TextSafeFrame, in_full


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
