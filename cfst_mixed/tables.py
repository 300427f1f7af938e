"""The data frames in which the package returns its tables, with their notes.

Their text is escaped on export, so that spreadsheets and LaTeX only show it.

Labels come from the user's data, so they may hold anything. These frames keep them
as they are in Python, and escape them when the table is written for another program.
"""

from __future__ import annotations

import html
import os
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from numbers import Number
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.iolib.openfile import get_file_obj

from .inputs.options import optional_flag

# Spreadsheets skip leading blanks, and some accept the full-width signs too.
_FORMULA = re.compile(r"[\t\r\n]|[\s\ufeff]*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_VALUE = r"(?:[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|inf)|NaN)"
# A number, with any standard error or interval, is no formula.
_NUMBER = re.compile(rf" *{_VALUE}(?: \({_VALUE}\)| \[{_VALUE}, {_VALUE}\])?", re.ASCII)

# Without these HTML classes a notebook typesets what stands between dollar signs.
NO_MATH = "tex2jax_ignore mathjax_ignore"

_LATEX = {c: "\\" + c for c in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "\n": " ",
    "\r": " ",
}
# The symbols that the package's own notes use, which pdflatex cannot read.
_SYMBOLS = {
    symbol: rf"\ensuremath{{{command}}}"
    for symbol, command in {
        "β": r"\beta",
        "δ": r"\delta",
        "Δ": r"\Delta",
        "ν": r"\nu",
        "σ": r"\sigma",
        "χ": r"\chi",
        "Ω": r"\Omega",
        "√": r"\surd",
        "≤": r"\leq",
        "≥": r"\geq",
    }.items()
}

_Frame = TypeVar("_Frame", bound="TextSafeFrame")
_NUMBER_OPTIONS = {"float_format", "formatters", "na_rep", "decimal"}


def for_csv(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    # Before Python 3.13 a lone carriage return is not quoted, and would start a row.
    text = re.sub(r"\r(?!\n)", "\n", text)
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def for_excel(text: str) -> str:
    """Put an apostrophe before text that a workbook would store as a formula."""
    return "'" + text if text.startswith(("=", "{=")) else text


def for_latex(text: str, but: str = "") -> str:
    """Escape the text of a table's cell, except for the characters in ``but``."""
    table = {ord(c): code for c, code in _LATEX.items() if c not in but}
    # At the start of a row these would be read as arguments of the line break.
    return "{}" * text.lstrip().startswith(("[", "*")) + text.translate(table)


def latex_note(text: str) -> str:
    """Escape a note or a title."""
    return for_latex(text).translate(str.maketrans(_SYMBOLS))


def html_with_notes(table: str, notes: Iterable[str]) -> str:
    """Return a table's HTML with the notes below it."""
    below = "<br>".join(map(html.escape, notes))
    below = below and f"<p><small>{below}</small></p>"
    return f'<div class="{NO_MATH}">{table}{below}</div>'


def latex_with_notes(table: str, notes: Iterable[str]) -> str:
    """Return a table's LaTeX with the notes below it, inside any float."""
    below = "".join(rf"\par{{\footnotesize {latex_note(n)}\par}}" "\n" for n in notes)
    body, end, rest = table.rpartition(r"\end{table}")
    return body + below + end + rest if end else table + below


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


def _as_text(escape: Callable[[str], str]) -> Callable[[Any], Any]:
    """Extend an escape to any value. What needs none keeps its type."""

    def escaped(value: Any) -> Any:
        if value is None or isinstance(value, Number):
            return value
        text = escape(str(value))
        return value if text == str(value) else text

    return escaped


def _latex_label(label: Any) -> Any:
    if label is None:
        return None
    return for_latex(number(label) if isinstance(label, float) else str(label))


def _relabelled(index: pd.Index, escape: Callable[[Any], Any]) -> pd.Index:
    levels = []
    for level in map(index.get_level_values, range(index.nlevels)):
        labels = list(map(escape, own := list(level)))
        if any(new is not old for new, old in zip(labels, own, strict=True)):
            level = pd.Index(labels, dtype=object, tupleize_cols=False)
        levels.append(level)
    out = pd.MultiIndex.from_arrays(levels) if index.nlevels > 1 else levels[0]
    return out.set_names([escape(name) for name in index.names])


def escaped_copy(
    frame: pd.DataFrame,
    escape: Callable[[str], str],
    label: Callable[[Any], Any] | None = None,
) -> pd.DataFrame:
    """Return a plain frame whose cells, labels and axis names are escaped.

    ``label`` replaces ``escape`` for the labels and names, and gets them of any type.
    """
    cell, out = _as_text(escape), pd.DataFrame(frame).copy()
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcM":
            out.isetitem(j, np.fromiter(map(cell, out.iloc[:, j]), object, len(out)))
    out.index, out.columns = (_relabelled(axis, label or cell) for axis in frame.axes)
    return out


def _escapes(options: dict[str, Any]) -> bool:
    """Take a writer's ``escape`` out of its options. It is true unless it is false."""
    return optional_flag(options.pop("escape", None), "escape") is not False


def _deliver(text: str, buf: Any, encoding: str | None) -> str | None:
    """Return the text or write it to ``buf``, as pandas' writers do."""
    if buf is None:
        return text
    if isinstance(buf, str | os.PathLike):
        buf = os.path.expanduser(buf)
    with get_file_obj(buf, "w", encoding or "utf-8") as file:
        file.write(text)
    return None


class TextSafeFrame(pd.DataFrame):
    """A data frame whose text stays text in CSV, Excel, LaTeX and HTML.

    It prints its numbers as pandas does. The sentences in ``attrs["notes"]`` stand
    below it in print, HTML and LaTeX. Each writer takes ``escape=False``.
    """

    @classmethod
    def of(
        cls: type[_Frame], columns: Any, index: Any, notes: Iterable[str] = ()
    ) -> _Frame:
        """Return the table with these notes."""
        frame = cls(columns, index)
        frame.attrs["notes"] = list(dict.fromkeys(notes))
        return frame

    @property
    def _constructor(self) -> type[TextSafeFrame]:
        return TextSafeFrame

    def _notes(self) -> list[str]:
        """Return the sentences that stand below the table."""
        return list(self.attrs.get("notes", ()))

    def _rounded(self) -> pd.DataFrame:
        """Return a plain frame with the numbers as a reader should see them."""
        return pd.DataFrame(self)

    def _shown(self) -> pd.DataFrame:
        own_format = pd.get_option("display.float_format")
        return pd.DataFrame(self) if own_format else self._rounded()

    def __repr__(self) -> str:
        notes = (textwrap.fill(note, 88) for note in self._notes())
        return "\n".join([repr(self._shown()), *notes])

    def _repr_html_(self) -> str | None:
        table = self._shown()._repr_html_()
        return table and html_with_notes(table, self._notes())

    def _for_spreadsheet(
        self, escape: Callable[[str], str], options: dict[str, Any]
    ) -> pd.DataFrame:
        """Return the frame to write, and take the options that it has dealt with."""
        plain = pd.DataFrame(self)
        if not _escapes(options):
            return plain
        if (columns := options.pop("columns", None)) is not None:
            plain = plain.loc[:, list(columns)]
        return escaped_copy(plain, escape)

    def to_csv(self, *args: Any, **options: Any) -> Any:
        """Write pandas' CSV, with an apostrophe before text such as ``=1+1``.

        A spreadsheet would run that text as a formula. ``escape=False`` leaves it as
        it is, for a file that only a program will read. `to_clipboard` does the same.
        """
        return self._for_spreadsheet(for_csv, options).to_csv(*args, **options)

    def to_excel(self, *args: Any, **options: Any) -> None:
        """Write pandas' workbook, with an apostrophe before text such as ``=1+1``."""
        self._for_spreadsheet(for_excel, options).to_excel(*args, **options)

    def to_html(self, buf: Any = None, *args: Any, **options: Any) -> Any:
        """Write pandas' HTML, which escapes all text, with the notes below it."""
        encoding = options.pop("encoding", None)
        table = pd.DataFrame(self).to_html(None, *args, **options)
        if notes := self._notes():
            table = html_with_notes(table, notes)
        return _deliver(table, buf, encoding)

    def to_latex(self, buf: Any = None, **options: Any) -> Any:
        """Write pandas' LaTeX with the notes below it, and all text escaped.

        With ``escape=False`` the labels and cells may hold LaTeX of your own.
        """
        plain, encoding = pd.DataFrame(self), options.pop("encoding", None)
        if not _NUMBER_OPTIONS & set(options):
            plain, chosen = self._rounded(), options.get("columns")
            count = len(self.columns if chosen is None else chosen)
            labels = self.index.nlevels * options.get("index", True)
            options.setdefault("column_format", "l" * labels + "r" * count)
        if _escapes(options):
            if (chosen := options.pop("columns", None)) is not None:
                plain = plain.loc[:, list(chosen)]
            plain = escaped_copy(plain, for_latex, _latex_label)
            if isinstance(given := options.get("formatters"), Mapping):
                options["formatters"] = {_latex_label(k): given[k] for k in given}
            options.setdefault("multirow", False)  # which needs one more LaTeX package
        table = plain.to_latex(escape=False, **options)
        return _deliver(latex_with_notes(table, self._notes()), buf, encoding)


def in_full() -> Any:
    """Keep pandas from hiding the rows and columns in the middle of a short table."""
    rows = pd.get_option("display.max_rows")
    return pd.option_context(
        *("display.max_columns", 30, "display.width", 120),
        *("display.max_rows", rows and max(rows, 150)),
    )


class ReportFrame(TextSafeFrame):
    """A table of a report, which prints every column, to about four digits."""

    @property
    def _constructor(self) -> type[ReportFrame]:
        return ReportFrame

    def _rounded(self) -> pd.DataFrame:
        return pd.DataFrame(self).apply(_written)

    def __repr__(self) -> str:
        with in_full():
            return super().__repr__()

    def _repr_html_(self) -> str | None:
        with in_full():
            return super()._repr_html_()


def text(label: Any) -> str:
    """Write one level, or one level of each of several factors."""
    if isinstance(label, tuple):
        return ", ".join(map(text, label))
    return number(label) if isinstance(label, float) else str(label)
