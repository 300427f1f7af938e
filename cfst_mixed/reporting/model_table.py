"""Several fitted models side by side, as a paper would print them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.parts.errors.unstructured import Unstructured
from ..fitted.estimates import Estimates, criteria
from ..inference.coefficients import cautions
from ..inference.comparison import compare
from ..inference.intervals import conf_int
from ..inputs import options
from ..tables import ReportFrame
from .summary import term_label, written
from .variances import reading_notes, variance_table

_BLOCKS = FIXED, SD, CORRELATION, SHAPE, ERRORS, FIT = (
    "Fixed effects",
    "Standard deviations",
    "Correlations",
    "Shape",
    "Error model",
    "Fit",
)
_MOST_DIGITS = 15  # a float has no more


@dataclass(frozen=True, eq=False)
class _Column:
    """Writes one fit's entries, each under its block and its term."""

    fit: Estimates
    digits: int

    def number(self, value: float) -> str:
        return written(value, self.digits) or "NaN"

    def fixed(self, uncertainty: str, alpha: float) -> dict[str, str]:
        fit, design = self.fit, self.fit._fitted.design
        if uncertainty == "se":
            beside = [f"({self.number(se)})" for se in fit.bse_fe]
        else:
            ends = np.asarray(conf_int(fit, alpha))[: fit.k_fe]
            beside = [f"[{self.number(a)}, {self.number(b)}]" for a, b in ends]
        rows = zip(design.x_names, fit.fe_params, beside, strict=True)
        found = {name: f"{self.number(value)} {more}" for name, value, more in rows}
        return found | dict.fromkeys(design.aliased, "aliased")

    def variation(self) -> dict[str, dict[str, str]]:
        table, sds, correlations = variance_table(self.fit), {}, {}
        for key, row in zip(table.index, table.to_dict("records"), strict=True):
            sds[term_label(self.fit, key)] = self.number(row["sd"])
            for name in table.columns[2:]:
                if not np.isnan(row[name]):
                    pair = f"{name[len('corr[') : -1]}, {key[-1]}"
                    label = term_label(self.fit, (*key[:-1], pair))
                    correlations[label] = self.number(row[name])
        return {SD: sds, CORRELATION: correlations}

    def other_parameters(self) -> dict[str, dict[str, str]]:
        """Return the parameters that the standard deviations do not stand for."""
        fitted, found = self.fit._fitted, {SHAPE: dict[str, str](), ERRORS: {}}
        for stratum in fitted.strata:
            layout, serial = stratum.layout, stratum.layout.errors.correlation
            for part, at in layout.free:
                for own, j in zip(part.names, stratum.places[at], strict=True):
                    value = self.number(fitted.fit.vector[j])
                    if part.key in ("Delta", "nu", "nu_error", "delta_error"):
                        found[SHAPE][fitted.names[j]] = value
                    elif part in layout.factors or (
                        part.key == "errors"
                        and not isinstance(serial, Unstructured | None)
                        and own in serial.names
                    ):
                        found[ERRORS][fitted.names[j]] = value
        for name in ("nu", "nu_error"):
            if isinstance(held := getattr(fitted.spec, name), float):
                found[SHAPE][name] = f"{held:g} (held)"
        return found

    def facts(self, measures: Mapping[str, float]) -> dict[str, str]:
        fit, fitted = self.fit, self.fit._fitted
        names = {"llf": "Log-likelihood", "aic": "AIC", "bic": "BIC"}
        return {
            "Response": fitted.design.y_name,
            "Family": fitted.spec.label,
            "Method": fit.method,
            "Standard errors": str(fit.cov_type),
            "Rows": str(fit.nobs),
            "Groups": str(len(fitted.design.sizes)),
            "Parameters": str(fit.df_modelwc),
            **{name: written(measures[key], 2) for key, name in names.items()},
            "Converged": "yes" if fit.converged else "NO",
        }


def _named(results: Any, more: tuple[Any, ...]) -> dict[Any, Estimates]:
    if isinstance(results, Mapping):
        if more:
            raise ValueError("Give model_table a dict of fits, or fits, but not both.")
        fits = dict(results)
    else:
        several = pd.api.types.is_list_like(results) and not more
        listed = results if several else [results, *more]
        fits = {f"Model {k}": fit for k, fit in enumerate(listed, 1)}
    if not fits:
        raise ValueError("model_table needs at least one fit.")
    for name, fit in fits.items():
        if not isinstance(fit, Estimates):
            raise ValueError(
                f"{name!r} is a {type(fit).__name__}, but model_table needs results "
                "of this package's fit(). For a Gaussian model use family='normal'."
            )
    return fits


def _criteria(fits: dict[Any, Estimates]) -> tuple[list[dict[str, float]], list[str]]:
    """Return `compare`'s criteria, or each fit's own with the reason why."""
    try:
        table = compare(fits)
    except ValueError as error:
        own = list(map(criteria, fits.values()))
        note = f"Do not compare the log-likelihoods, AIC or BIC: {error}"
        return own, [note] * (len(fits) > 1)
    return table.to_dict("records"), table.attrs.get("notes", [])


def model_table(
    results: Any,
    *more: Any,
    uncertainty: str = "se",
    alpha: float = 0.05,
    digits: int = 3,
) -> pd.DataFrame:
    """Put several fits side by side, for a report.

    The table has the fixed effects, the standard deviations and correlations of
    `variance_table`, the parameters of the shape and of the error model, and the
    criteria of `compare`. If the fits cannot be compared by those, a note says why.

    Parameters
    ----------
    results : list or dict
        Fits of this package. The keys of a dict name the columns.
    *more
        Further fits, so that ``model_table(a, b)`` works too.
    uncertainty : {"se", "ci"}
        Whether a standard error or a confidence interval follows each fixed effect.
    alpha : float
        The intervals have level 1 - alpha.
    digits : int
        The number of decimals.

    Returns
    -------
    DataFrame
        Text, with a column for each fit, indexed by block and term. An entry is
        empty if that model lacks the term. Print it, or use ``to_html``,
        ``to_latex`` or ``to_csv``.

    Examples
    --------
    >>> import cfst_mixed as cm
    >>> data = cm.datasets.study1(50, rng=0)
    >>> fits = {
    ...     family: cm.mixedlm("y ~ x + (1 | id)", data, family=family).fit()
    ...     for family in ("normal", "skew-t")
    ... }
    >>> latex = cm.model_table(fits).to_latex()
    """
    fits = _named(results, more)
    options.choice(uncertainty, ("se", "ci"), "uncertainty")
    level = f"{100 * (1 - options.level(alpha)):g}%"
    digits = options.count(digits, "digits", 0, _MOST_DIGITS)
    measures, notes = _criteria(fits)
    columns, remarks = [], dict[str, list[str]]()
    for (name, fit), own in zip(fits.items(), measures, strict=True):
        column = _Column(fit, digits)
        blocks = {FIXED: column.fixed(uncertainty, alpha), FIT: column.facts(own)}
        columns.append(blocks | column.variation() | column.other_parameters())
        for remark in reading_notes(fit._fitted) + cautions(fit._fitted):
            remarks.setdefault(remark, []).append(str(name))
    labels = [
        (block, term)
        for block in _BLOCKS
        for term in dict.fromkeys(term for column in columns for term in column[block])
    ]
    first = {
        "se": "Standard errors are in parentheses.",
        "ci": f"{level} confidence intervals are in brackets.",
    }[uncertainty]
    table = ReportFrame.of(
        [[column[block].get(term, "") for column in columns] for block, term in labels],
        pd.MultiIndex.from_tuples(labels),
        [
            first,
            *notes,
            *(f"{', '.join(who)}: {what}" for what, who in remarks.items()),
        ],
    )
    table.columns = pd.Index(list(fits), tupleize_cols=False)
    return table
