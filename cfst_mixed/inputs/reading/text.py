"""Text where numbers were meant: what it is, and how to read the file again."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

# What SAS, Stata, SPSS, R, databases and spreadsheets write for a missing value.
MISSING_CODE = (
    r"\.[A-Za-z_]?|\.{2,3}|NA|na|[Nn]/[Aa]|[Nn]\.[AaDd]\.?|NaN|nan|NAN|NaT|<NA>"
    r"|NULL|[Nn]ull|\(null\)|\\N|\$?(?i:sysmis)|[-–—]{1,3}|\?|-9{2,}(?:\.0+)?"
    r"|#(?:N/A|NA|NV|NULL!|DIV/0!|VALUE!|REF!|NUM!|NAME\?)"
)
_SAMPLE = 2000
_APART = "' "  # marks that can only stand between thousands


def few(values: Any, limit: int = 5) -> str:
    """List the first few values, for a message."""
    shown = [repr(v.item() if isinstance(v, np.generic) else v) for v in values[:limit]]
    return ", ".join(shown) + (" and more" if len(values) > limit else "")


def _unread(values: Any) -> list[str]:
    """Return some of the values that are no numbers."""
    text = np.array(list(map(str, values)), object)
    return list(text[pd.isna(pd.to_numeric(text, errors="coerce"))][:_SAMPLE])


def note_dropped_text(kept: pd.Series, dropped: pd.Series) -> None:
    """Record on a column of numbers as text the dropped entries that made it text.

    A row of units under the header has no group, and so is gone by the time that a
    message looks for the cause.
    """
    sample = kept.to_numpy()[kept.notna().to_numpy()][:_SAMPLE]
    if not (_unread(sample[:1]) or _unread(sample)):  # the first often settles it
        kept.attrs["dropped text"] = _unread(dropped.dropna().unique())[:3]


def dropped_text(values: pd.Series) -> list[str]:
    """Return the entries that `note_dropped_text` recorded."""
    return values.attrs.get("dropped text", [])


def way_past_dropped(text: list[str]) -> str:
    """Say which dropped entries made a column text, and how to read it again."""
    return (
        f"It was read as text because of {few(text)}, in a row that is dropped for a "
        "missing value. Skip a row of units under the header with "
        "read_csv(skiprows=[1]), or convert the column with "
        "pd.to_numeric(errors='coerce')."
    )


def few_unread(values: Any) -> str:
    """List a few values that are no numbers, or else a few of any kind."""
    return few(_unread(values) or list(map(str, values[:4])), 3)


def _written_with(text: list[str], thousands: str, decimal: str) -> bool:
    whole = rf"[1-9]\d{{0,2}}(?:{re.escape(thousands)}\d{{3}})+|" * bool(thousands)
    form = rf"[-+]?(?:{whole}\d*)(?:{re.escape(decimal)}\d+)?(?:[eE][-+]?\d+)?"
    return all(re.fullmatch(form, entry, re.ASCII) for entry in text)


def _separators(text: list[str]) -> list[str]:
    """Return each set of read_csv's options that makes numbers of all the text."""
    found = []
    if _written_with(text, ",", "."):
        found.append("thousands=','")
    if _written_with(text, "", ","):
        found.append("decimal=','")
    elif _written_with(text, ".", ","):
        found.append("thousands='.', decimal=','")
    for mark in () if found else _APART:
        for decimal, option in ((".", ""), (",", ", decimal=','")):
            if _written_with(text, mark, decimal):
                return [f"thousands={mark!r}{option}"]
    return found


def way_to_numbers(values: Any) -> str:
    """Say how these distinct values can be made numbers."""
    unread = _unread(values)
    codes = [e for e in unread if re.fullmatch(f"{MISSING_CODE}|", e.strip())]
    rest = [entry.strip() for entry in unread if entry not in codes]
    gaps = [f"na_values={codes[:8]!r}"] if codes else []
    if not unread:
        return "pd.to_numeric"
    if not rest:
        return f"read_csv({gaps[0]}) or pd.to_numeric(errors='coerce')"
    # 1.004 reads as a number, yet beside 12,5 it shows a mark between thousands.
    dotted = [e for e in map(str, values[:_SAMPLE]) if re.fullmatch(r"-?\d+\.\d+", e)]
    if options := _separators(rest + [e for e in dotted if e not in codes]):
        return " or ".join(f"read_csv({', '.join([o, *gaps])})" for o in options)
    if any(re.match(r"[<>≤≥]|(?i:b?l?lo[dq]|bql|bdl|nd)$", entry) for entry in rest):
        return (
            "pd.to_numeric, after putting the limit in place of each such entry. For "
            "a response, then give limits=(lower, upper)"
        )
    if not _unread([unicodedata.normalize("NFKC", entry) for entry in rest]):
        return "pd.to_numeric, after .str.normalize('NFKC') has made its digits plain"
    if all(re.search(r"\d", entry) for entry in rest):
        return "pd.to_numeric, after taking out units and other signs with .str.replace"
    return "pd.to_numeric(errors='coerce'), which makes each such entry missing"


def holds_text(values: pd.Series, what: str) -> str:
    """Show the entries that keep a column from being numbers."""
    distinct = values.dropna().map(str).unique()
    unread = _unread(distinct)
    if not unread and (text := dropped_text(values)):
        return f"{what} holds text. {way_past_dropped(text)}"
    first = str(values.iloc[0])
    heading = unread == [first] and not re.search(rf"\d|^(?:{MISSING_CODE})$", first)
    return (
        f"{what} holds text, such as {few_unread(distinct)}; convert it to numbers "
        f"first, with {way_to_numbers(distinct)}."
        + " Skip a row of units under the header with read_csv(skiprows=[1])."
        * heading
    )
