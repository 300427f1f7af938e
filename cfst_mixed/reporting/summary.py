"""The summary table, as text, HTML and LaTeX."""

from __future__ import annotations

import copy
import html
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from ..base.estimates import Estimates
from ..inference.intervals import conf_int
from .notes import notes

# statsmodels' tables escape the other special characters themselves.
_LATEX_CELL = {
    "\\": r"\textbackslash{}",
    "{": r"\{",
    "}": r"\}",
    "<": r"\textless{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
}
_LATEX_TEXT = _LATEX_CELL | {c: "\\" + c for c in "#$%&_"} | {">": r"\textgreater{}"}


class Summary(summary2.Summary):
    """A statsmodels summary with headed blocks, whose names stay text."""

    headings: dict[int, str]  # by the row of the second table that they stand above

    def as_text(self) -> str:
        lines = super().as_text().split("\n")
        end = max(i for i, line in enumerate(lines) if line and set(line) == {"="})
        first, width = end - len(self.tables[1]), max(map(len, lines[1:end]))
        rules = ({"="}, {"-"})
        lines = [line[0] * width if set(line) in rules else line for line in lines]
        for row, heading in sorted(self.headings.items(), reverse=True):
            if len(self.tables) == 2:
                lines.insert(first + row, f"-- {heading} ".ljust(width, "-"))
        return "\n".join(lines)

    def _escaped(
        self, cell: Callable[[str], str], text: Callable[[str], str]
    ) -> Summary:
        out = copy.copy(self)
        out.tables = list(self.tables)
        table = self.tables[1]
        for row, heading in sorted(self.headings.items(), reverse=True):
            line = pd.DataFrame("", [heading], table.columns)
            table = pd.concat([table.iloc[:row], line, table.iloc[row:]])
        out.tables[1] = table

        def escape(value: Any) -> Any:
            return cell(value) if isinstance(value, str) else value

        out.tables = [
            t.apply(lambda c: c.map(escape)).rename(index=escape, columns=escape)
            for t in out.tables
        ]
        out.title = text(self.title)
        out.extra_txt = [text(line) for line in self.extra_txt]
        return out

    def as_html(self) -> str:
        return summary2.Summary.as_html(self._escaped(html.escape, html.escape))

    def as_latex(self, label: str = "") -> str:
        def cell(value: str) -> str:
            # At the start of a row these would be read as arguments of the line break.
            guard = "{}" if value.startswith(("[", "*")) else ""
            return guard + value.translate(str.maketrans(_LATEX_CELL))

        escaped = self._escaped(cell, lambda s: s.translate(str.maketrans(_LATEX_TEXT)))
        return summary2.Summary.as_latex(escaped, label)


def _number(value: float, digits: int = 3) -> str:
    if np.isnan(value):
        return ""
    fixed = value == 0 or 1e-3 <= abs(value) < 1e7
    return f"{value:.{digits}f}" if fixed else f"{value:.{digits - 1}e}"


def _information(self: Estimates, yname: str | None) -> dict[str, Any]:
    design, spec = self._fitted.design, self._fitted.spec
    errors = [repr(spec.cov_struct)] if spec.cov_struct is not None else []
    errors += [role for role in ("weights", "var_groups") if role in design.given]
    errors += ["scale model"] * bool(design.w_names)
    errors += [f"tails by {spec.error_tails}"] * (spec.error_tails != "shared")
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
        "Scale:": _number(self.scale, 4),
        "Log-Likelihood:": f"{self.llf:.4f}",
        "Converged:": "Yes" if self.converged else "No",
        "AIC:": f"{self.aic:.4f}",
        "BIC:": f"{self.bic:.4f}",
        "Covariance Type:": self.cov_type,
    }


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
        Only the fixed effects have tests and intervals.
    """
    layout, p = self._fitted.layout, self.k_fe
    names, every = (
        np.array(self._fitted.names, object),
        np.arange(len(self._fitted.names)),
    )
    like_mixedlm = np.r_[every[layout.at["D"]], self._fitted.vc_places]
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
    law = "z" if self._fitted.fit.freedom is None else "t"
    cells = {
        "Coef.": map(_number, self._fitted.fit.vector),
        "Std.Err.": map(_number, self.bse),
        **({"df": (f"{df:.1f}" for df in self._fitted.df)} if law == "t" else {}),
        law: (f"{z:.3f}" for z in self.tvalues),
        f"P>|{law}|": (f"{value:.3f}" for value in self.pvalues),
        f"[{alpha / 2}": map(_number, ends[:, 0]),
        f"{1 - alpha / 2}]": map(_number, ends[:, 1]),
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
    out.add_title("Mixed Linear Model Regression Results" if title is None else title)
    out.headings = {at.start: part.heading for part, at in layout.free if part.heading}
    out.extra_txt = notes(self._fitted)
    return out
