"""Escaping the text of a table, so that spreadsheets and LaTeX only show it."""

from __future__ import annotations

import html
import re
from collections.abc import Iterable

# Spreadsheets skip leading blanks, and some accept the full-width signs too.
_FORMULA = re.compile(r"[\t\r\n]|[\s\ufeff]*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r" *[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)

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
