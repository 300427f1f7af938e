"""The summary table, as text, HTML and LaTeX."""

from __future__ import annotations

import copy
import html
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from .. import tables
from ..core.parts.layout import Layout
from ..diagnostics.notes import notes
from ..fitted.estimates import Estimates, criteria
from ..inference.intervals import conf_int
from ..inputs.reading.text import few
from ..tables import TextSafeFrame, escaped_copy
from . import text_layout
from .variances import reading_notes, variance_table

_HEADING = "\0"  # marks the row of a heading while the text is laid out
_STATSMODELS_ESCAPES = "#$%&_>|"  # in the cells of a LaTeX table
_VARIANCES = "Standard deviations and correlations"


def _inserted(table: pd.DataFrame, row: int, heading: str) -> pd.DataFrame:
    line = pd.DataFrame("", [heading], table.columns)
    return pd.concat([table.iloc[:row], line, table.iloc[row:]])


def _aligned(variances: pd.DataFrame) -> list[str]:
    """Return the lines of the table of variances, with a triangle of correlations."""
    lines = variances.iloc[:, :-1].to_string().split("\n")
    last = [f" {variances.columns[-1]}" * any(variances.iloc[:, -1])]
    last += list(variances.iloc[:, -1])
    return [f"{a} {b}".rstrip() for a, b in zip(lines, last, strict=True)]


class Summary(summary2.Summary):
    """A statsmodels summary with headed blocks, whose names stay text.

    ``tables`` holds the facts of the fit, the parameters, and the standard deviations
    and correlations of the random effects and the errors.
    """

    headings: dict[int, str]  # by the row of the second table that they stand above
    _has_variances = False  # summaries that earlier versions pickled have two tables

    def _with_headings(self, label: Callable[[str], str]) -> Summary:
        """Return a copy whose table of parameters has a row for each heading."""
        out = copy.copy(self)
        out.tables, out.settings = (
            list(map(pd.DataFrame, self.tables)),
            [*self.settings],
        )
        for row, heading in sorted(self.headings.items(), reverse=True):
            out.tables[1] = _inserted(out.tables[1], row, label(heading))
        return out

    def as_text(self) -> str:
        out, last = self._with_headings(lambda heading: _HEADING), []
        headings = [heading for _, heading in sorted(self.headings.items())]
        if self._has_variances and len(out.tables) > 2:
            # statsmodels would stretch so few columns beyond the other tables.
            last = [_HEADING, *_aligned(out.tables.pop(2))]
            headings.append(_VARIANCES)
            del out.settings[2]
        lines = text_layout.as_text(out).split("\n")
        end = max(i for i, line in enumerate(lines) if set(line) == {"="})
        lines[end:end] = last
        width = max(map(len, lines[1 : end + len(last)]))
        for i, line in enumerate(lines):
            if line.strip() == _HEADING:
                lines[i] = f"-- {headings.pop(0)} ".ljust(width, "-")
            elif set(line) in ({"="}, {"-"}):
                lines[i] = line[0] * width
        return "\n".join(lines)

    def _escaped(
        self, cell: Callable[[str], str], text: Callable[[str], str]
    ) -> Summary:
        out = self._with_headings(str)
        if self._has_variances and len(out.tables) > 2:
            out.tables[2] = _inserted(out.tables[2], 0, _VARIANCES)
        out.tables = [escaped_copy(table, cell) for table in out.tables]
        out.title = text(self.title)
        out.extra_txt = [text(line) for line in self.extra_txt]
        return out

    def as_html(self) -> str:
        page = summary2.Summary.as_html(self._escaped(html.escape, html.escape))
        return page.replace('<table class="', f'<table class="{tables.NO_MATH} ')

    def as_latex(self, label: str = "") -> str:
        cell = partial(tables.for_latex, but=_STATSMODELS_ESCAPES)
        escaped = self._escaped(cell, tables.latex_note)
        return summary2.Summary.as_latex(escaped, label)


def written(value: float, digits: int = 3) -> str:
    """Write a number with these decimals, or in powers of ten if it would get lost."""
    if np.isnan(value):
        return ""
    fixed = value == 0 or 1e-3 <= abs(value) < 1e7
    return f"{value:.{digits}f}" if fixed else f"{value:.{max(digits - 1, 0)}e}"


def _information(self: Estimates, yname: str | None) -> dict[str, Any]:
    design, spec = self._fitted.design, self._fitted.spec
    errors = [repr(spec.cov_struct)] if spec.cov_struct is not None else []
    errors += [role for role in ("weights", "var_groups") if role in design.given]
    errors += [part.title for part in self._fitted.layout.factors]
    errors += [f"tails by {spec.error_tails}"] * (spec.error_tails != "shared")
    errors += ["skewed"] * spec.error_skew
    return {
        "Model:": "CFSTMixedLM",
        "No. Observations:": str(self.nobs),
        "No. Groups:": str(len(design.sizes)),
        "Min. group size:": str(design.sizes.min()),
        "Max. group size:": str(design.sizes.max()),
        "Mean group size:": f"{design.sizes.mean():.1f}",
        "Family:": spec.label,
        "Errors:": ", ".join(errors) or "independent",
        "Dependent Variable:": design.y_name if yname is None else yname,
        "Method:": self.method + " (plain ECME)" * (self._fitted.fit.method == "ecme"),
        "Scale:": written(self.scale, 4),
        "Log-Likelihood:": f"{self.llf:.4f}",
        "Converged:": "Yes" if self.converged else "No",
        "AIC:": f"{criteria(self)['aic']:.4f}",
        "BIC:": f"{criteria(self)['bic']:.4f}",
        "Covariance Type:": self.cov_type,
    }


def term_label(self: Estimates, key: tuple[Any, ...]) -> str:
    """Name a row of `variance_table`. It ends in its stratum, as a parameter does."""
    *stratum, level, term = key
    labels = [own.label for own in self._fitted.strata]
    names = (self._fitted.layout.strata[labels.index(label)] for label in stratum)
    return f"{level}{': ' * bool(term)}{term}" + "".join(f" [{n}]" for n in names)


def _variances(self: Estimates) -> pd.DataFrame:
    """Return `variance_table` as text. Correlations are with the rows above."""
    table, rows = variance_table(self), []
    earlier: dict[Any, list[str]] = {}
    for key, own in zip(table.index, table.to_dict("records"), strict=True):
        terms = earlier.setdefault(key[:-1], [])
        found = (own.get(f"corr[{term}]", np.nan) for term in terms)
        listed = " ".join("     ." if np.isnan(r) else f"{r:6.3f}" for r in found)
        rows.append([written(own["variance"]), written(own["sd"]), listed.rstrip(" .")])
        terms.append(key[-1])
    labels = [term_label(self, key) for key in table.index]
    return pd.DataFrame(rows, labels, ["Variance", "Std.Dev.", "Corr."], dtype=object)


def _headings(layout: Layout) -> dict[int, str]:
    """Return the heading of each block of parameters, by its first row."""
    found = {}
    for name, places in zip(layout.strata or [""], layout.places, strict=True):
        for part, at in layout.within.free:
            if part.heading:
                own = f" [{name}]" if name and not part.shared else ""
                found[int(places[at.start])] = part.heading + own
    return found


def _own_notes(self: Estimates) -> list[str]:
    """Return the notes on reading the summary's tables."""
    fitted, found = self._fitted, []
    if aliased := fitted.design.aliased:
        found.append(
            "These columns of the fixed effects are combinations of the others, and "
            f"were dropped: {few(aliased, 10)}."
        )
    if fitted.layout.stratified:
        sizes = np.asarray(fitted.design.groups_by_stratum)
        counts = zip(fitted.layout.strata, sizes, strict=True)
        found.append(
            f"Groups in each stratum: {'; '.join(f'{s}: {n}' for s, n in counts)}. "
            "Scale is the average of the strata's sigma2."
        )
    if not fitted.layout.normal:
        found.append(
            "The scale and skewness parameters are not variances. The variances that "
            "they imply are in the last block."
        )
    return found + reading_notes(fitted)


def summary(
    self: Estimates,
    yname: str | None = None,
    xname_fe: Any = None,
    xname_re: Any = None,
    title: str | None = None,
    alpha: float = 0.05,
) -> Summary:
    """Summarise the fit, in the layout of MixedLM.

    Parameters
    ----------
    yname : str, optional
        A name for the response.
    xname_fe, xname_re : list of str, optional
        Names for the fixed effects, and for all the other parameters. As in
        MixedLM, ``xname_re`` may name only D and the variance components.
    title : str, optional
        The heading.
    alpha : float
        The intervals have level 1 - alpha.

    Returns
    -------
    statsmodels.iolib.summary2.Summary
        Only the fixed effects have tests and intervals. The last table has the
        standard deviations and correlations of `variance_table`.
    """
    layout, p = self._fitted.layout, self.k_fe
    names, every = (
        np.array(self._fitted.names, object),
        np.arange(len(self._fitted.names)),
    )
    like_mixedlm = np.r_[every[layout.at["D"]], self._fitted.vc_places]
    like_mixedlm = np.concatenate([own[like_mixedlm] for own in layout.places])
    for what, given, options in (
        ("xname_fe", xname_fe, [every[:p]]),
        ("xname_re", xname_re, [every[p:], like_mixedlm]),
    ):
        if given is not None:
            if not (fitting := [at for at in options if len(at) == len(given)]):
                raise ValueError(
                    f"{what} should be a list of length {len(options[0])}."
                )
            names[fitting[0]] = list(given)
    ends = np.asarray(conf_int(self, alpha))
    statistic = "z" if self._fitted.fit.freedom is None else "t"
    cells = {
        "Coef.": map(written, self._fitted.fit.vector),
        "Std.Err.": map(written, self.bse),
        **({"df": (f"{df:.1f}" for df in self._fitted.df)} if statistic == "t" else {}),
        statistic: (f"{z:.3f}" for z in self.tvalues),
        f"P>|{statistic}|": (f"{value:.3f}" for value in self.pvalues),
        f"[{alpha / 2}": map(written, ends[:, 0]),
        f"{1 - alpha / 2}]": map(written, ends[:, 1]),
    }
    table = pd.DataFrame(
        {name: list(column) for name, column in cells.items()},
        list(names),
        dtype=object,
    )
    table.iloc[p:, 2:] = ""
    out = Summary()
    out.add_dict(_information(self, yname))
    out.add_df(table.mask(table == "nan", ""), align="r")
    out.add_df(_variances(self), align="r")
    out.tables = [TextSafeFrame(table) for table in out.tables]
    out._has_variances = True
    out.add_title("Mixed Linear Model Regression Results" if title is None else title)
    out.headings = _headings(layout)
    out.extra_txt = notes(self._fitted) + _own_notes(self)
    return out
