"""The paper's choice among families and patterns of skewness."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import pandas as pd

from ..caller import environment
from ..core import fitter
from ..core.parts.parameters import Parameters
from ..diagnostics.notes import warn_about
from ..inference.comparison import compare
from ..inference.nesting import warm_start
from ..inputs import options
from ..inputs.specification import MAX_SKEW
from ..model import CFSTMixedLM
from ..results import CFSTMixedLMResults


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The outcome of `select`. Indexing it by a model's name gives that fit.

    Attributes
    ----------
    table : DataFrame
        ``npar``, ``llf``, ``aic``, ``bic`` and ``converged`` for each model.
    fits : dict
        The results, by the names in the table.
    criterion : str
        ``"aic"`` or ``"bic"``.
    """

    table: pd.DataFrame
    fits: dict[str, CFSTMixedLMResults]
    criterion: str

    @property
    def best_name(self) -> str:
        """The name of the converged fit with the lowest criterion."""
        if not self.table["converged"].any():
            raise ValueError("No fit converged, so there is no best one.")
        return self.table.loc[self.table["converged"], self.criterion].idxmin()

    @property
    def best(self) -> CFSTMixedLMResults:
        """That fit."""
        return self.fits[self.best_name]

    def __getitem__(self, name: str) -> CFSTMixedLMResults:
        return self.fits[name]

    def __repr__(self) -> str:
        best = self.best_name if self.table["converged"].any() else "none converged"
        table = self.table.to_string(float_format="%.2f")
        return f"{table}\nBest by {self.criterion.upper()}: {best}"


def select(
    formula: str,
    data: Any,
    re_formula: str | None = None,
    *,
    criterion: str = "aic",
    **keywords: Any,
) -> Selection:
    """Fit the normal, the t and the paper's six skewed models, and compare them.

    The six are the skew-normal and the skew-t, each with r = 1, a diagonal Δ and
    r = 2. The diagonal ones are left out with one random effect, where they equal
    r = 1, and with more than four. Each fit also starts from the fits nested in it.

    Parameters
    ----------
    formula, data, re_formula, **keywords
        As for `mixedlm`, without ``family`` and ``skew``. ``nu`` applies to the t
        families.
    criterion : {"aic", "bic"}
        What chooses the best model.

    Returns
    -------
    Selection
    """
    options.choice(criterion, ("aic", "bic"), "criterion")
    if "family" in keywords or "skew" in keywords:
        raise ValueError(
            "select tries every family and skew, so leave those keywords out."
        )
    keywords["eval_env"] = environment(keywords.get("eval_env"))
    base = CFSTMixedLM.from_formula(formula, data, re_formula, family="t", **keywords)
    q, first = base.k_re, base._definition.spec
    skews = [1, *["diag"] * (1 < q <= MAX_SKEW), 2] if q else []
    skewed = product(("skew-normal", "skew-t"), skews)
    fits: dict[str, CFSTMixedLMResults] = {}
    for family, skew in [("normal", None), ("t", None), *skewed]:
        spec = first.with_family(family, skew, first.nu if family[-1] == "t" else None)
        model, given = base._variant(spec), list[Parameters]()
        packed = model._definition.packed
        for earlier in (fit._fitted for fit in fits.values() if fit.converged):
            given += warm_start(packed, earlier.packed, earlier.fit.params)
        how = fitter.Options(given=tuple(given), integer=spec.whole_nu)
        found = fitter.fit(packed, how)
        fits[spec.label] = CFSTMixedLMResults(model, found)
        if not found.converged:
            warn_about(fits[spec.label]._fitted, f"{spec.label}: ")
    chosen = Selection(compare(fits), fits, criterion)
    # The others' summaries hold their cautions, which would mostly repeat these.
    if chosen.table["converged"].any():
        warn_about(chosen.best._fitted, f"{chosen.best_name}: ")
    return chosen
