"""A summary as text, exactly as statsmodels lays it out, in a tenth of the time.

statsmodels formats each cell four times, which takes longer than a small fit does.
"""

from __future__ import annotations

import textwrap
from typing import Any

import pandas as pd
from statsmodels.iolib import summary2

_ALIGNED = {"l": str.ljust, "c": str.center, "r": str.rjust}


def _cell(value: Any, float_format: str) -> str:
    try:
        return (float_format % value).strip()
    except (ValueError, TypeError):
        return str(value).strip()


def _lines(
    table: pd.DataFrame, cells: Any, setting: dict[str, Any], between: int, after: int
) -> list[str]:
    """Add so many spaces ``between`` the columns, and ``after`` the first one."""
    align, columns = setting["align"], []
    for j, (name, own) in enumerate(zip(table.columns, cells, strict=True)):
        columns.append((str(name), own, _ALIGNED[align[j % len(align)]]))
    if setting["index"]:
        columns.insert(0, ("", list(map(str, table.index)), str.ljust))
    padded: list[list[str]] = []
    for name, own, aligned in columns:
        own = own if padded else [cell + " " * after for cell in own]
        header = [name] * setting["header"]
        width = max(map(len, header + own), default=0)
        padded.append(
            [a.center(width) for a in header] + [aligned(a, width) for a in own]
        )
    lines = [(" " * (1 + between)).join(row) for row in zip(*padded, strict=True)]
    rule, top = "-" * len(lines[0]), int(setting["header"])
    return [rule, *lines[:top], *[rule] * top, *lines[top:]]


def as_text(summary: summary2.Summary) -> str:
    """Stretch the tables to one width, and add the title and the notes."""
    form, tables = summary.settings[0]["float_format"], []
    for table, setting in zip(summary.tables, summary.settings, strict=True):
        cells = [[_cell(a, form) for a in own] for own in table.to_numpy(object).T]
        tables.append((table, cells, setting))
    widths = [len(_lines(*own, 0, 0)[0]) for own in tables]
    widest, lines = max(widths), []
    for own, width in zip(tables, widths, strict=True):
        lines += _lines(*own, *divmod(widest - width, max(own[0].shape[1] - 1, 1)))
    title = summary.title or ""
    title = " " * int((widest - len(title)) / 2) * bool(title) + title
    notes = "\n".join(textwrap.fill(note, widest) for note in summary.extra_txt)
    return "\n".join([title, "=" * widest, *lines[1:], "=" * widest, notes])
