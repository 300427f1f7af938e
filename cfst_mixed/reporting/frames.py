"""Data frames that carry notes, and whose names stay text in LaTeX and HTML."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

_LATEX = str.maketrans(
    {c: "\\" + c for c in "#$%&_{}"}
    | {
        "\\": r"\textbackslash{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
    }
)


def _latex(label: Any) -> Any:
    if label is None:
        return None
    text = number(label) if isinstance(label, float) else str(label)
    # At the start of a row these would be read as arguments of the line break.
    return "{}" * text.startswith(("[", "*")) + text.translate(_LATEX)


def _latex_index(index: pd.Index) -> pd.Index:
    return index.map(
        lambda key: tuple(map(_latex, key)) if index.nlevels > 1 else _latex(key)
    ).set_names([_latex(name) for name in index.names])


def number(value: float) -> str:
    """Write a label's number briefly, and yet so that neighbours differ."""
    return f"{value:.10g}"


def _written(column: pd.Series) -> pd.Series:
    """Write a column's numbers alike, with four digits for one of a usual size."""
    if column.dtype.kind != "f":
        return column
    values = column.to_numpy(float, na_value=np.nan)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    digits = 3 - int(np.floor(np.log10(np.median(sizes)))) if len(sizes) else 0
    digits = 4 if column.name == "pvalue" else max(digits, 0)
    plain = digits <= 8 and sizes.max(initial=0) < 1e10
    # What the caller has rounded stays so.
    digits = next((d for d in range(5) if (sizes.round(d) == sizes).all()), digits)

    def cell(value: float) -> str:
        if np.isnan(value):  # a correlation that the model does not have is no gap
            return "" if str(column.name).startswith("corr[") else "NaN"
        shown = value == 0 or (plain and abs(value) >= 10.0**-digits)
        return f"{value:.{digits}f}" if shown else f"{value:.2e}"

    return pd.Series(list(map(cell, values)), column.index, object)


class ReportFrame(pd.DataFrame):
    """A table of a report. ``attrs["notes"]`` says how to read it."""

    @classmethod
    def of(cls, columns: Any, index: pd.Index, notes: Iterable[str]) -> ReportFrame:
        """Return the table with these notes."""
        frame = cls(columns, index)
        frame.attrs["notes"] = list(dict.fromkeys(notes))
        return frame

    @property
    def _constructor(self) -> type[ReportFrame]:
        return ReportFrame

    def _shown(self) -> pd.DataFrame:
        plain = pd.DataFrame(self)
        return plain if pd.get_option("display.float_format") else plain.apply(_written)

    def __repr__(self) -> str:
        notes = (textwrap.fill(note, 88) for note in self.attrs.get("notes", ()))
        # Else a narrow terminal would hide the columns in the middle, with the tests.
        with pd.option_context("display.max_columns", 30, "display.width", 120):
            return "\n".join([repr(self._shown()), *notes])

    def _repr_html_(self) -> str | None:
        if (table := self._shown()._repr_html_()) is None:
            return None
        notes = "<br>".join(map(html.escape, self.attrs.get("notes", ())))
        # A notebook would typeset what stands between two dollar signs.
        start = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{start}{table}<p><small>{notes}</small></p></div>"

    def to_latex(self, buf: Any = None, **options: Any) -> Any:
        """Return pandas' LaTeX, with all text escaped unless ``escape=False``."""
        plain = pd.DataFrame(self)
        if not {"float_format", "formatters", "na_rep", "decimal"} & set(options):
            plain, count = (
                plain.apply(_written),
                len(options.get("columns") or self.columns),
            )
            labels = self.index.nlevels * options.get("index", True)
            options.setdefault("column_format", "l" * labels + "r" * count)
        if options.pop("escape", None) is False:
            return plain.to_latex(buf, escape=False, **options)
        plain = plain.apply(
            lambda own: own.map(lambda x: _latex(x) if isinstance(x, str) else x)
        )
        plain.index, plain.columns = map(_latex_index, self.axes)
        if options.get("columns") is not None:
            options["columns"] = list(map(_latex, options["columns"]))
        if isinstance(given := options.get("formatters"), Mapping):
            options["formatters"] = {_latex(key): given[key] for key in given}
        options.setdefault("multirow", False)  # which needs one more LaTeX package
        return plain.to_latex(buf, escape=False, **options)
