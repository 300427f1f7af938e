"""The order in time of visits, for error structures, dropout, tables and figures.

There are two kinds of evidence: what the labels say, and the categories of an ordered
Categorical. The order of the rows is none. Nor is that of other categories, which
polars and pyarrow take from the rows, and pandas from the alphabet.
"""

from __future__ import annotations

import re
import unicodedata

import numpy as np
import pandas as pd

from ...caller import warn
from ...core.numerics.linalg import Array
from . import columns
from .text import few

_DAYS = {"day": 1.0, "week": 7.0, "month": 30.4375, "year": 365.25}
_BEFORE = {"screening": -2.0, "baseline": -1.0}  # these precede any positive time
_NUMBER = re.compile(r"(?:(?<![^ (])-)?\d+(?:\.\d+|,\d\d?(?!\d))?")
_ISO_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?\b")
_OTHER_DATE = re.compile(r"\d[/:]\d|\d[-.]\d+[-.]\d|\b0\d-\d|\d-0\d")
_COUNTDOWN = re.compile(r"before|prior|\bpre|\bago\b|minus|\bto [a-z]")
_LARGER_FIRST = re.compile(r"(c|cycle|period|year|w|week)#(d|day|week|month)#")
_VISIT_NUMBER = re.compile(r"v(?:isit)?[ _]*(\d+(?:\.\d+)?)")
_TIME_WORD = "(visit|time|hour|day|week|wk|month|year|cycle)s?"
_OF_TIME = re.compile(rf"({_TIME_WORD}|[dwv])[\W_]*\d|[\d., ]+{_TIME_WORD}$", re.I)


def visit_codes(
    values: pd.Series, what: str, required: bool = True
) -> tuple[Array, pd.Index]:
    """Return each row's place among the visits, -1 for a gap, and the visits in order.

    If the order is in doubt, an error asks for it, and names ``what``. Where the order
    is not ``required``, since it changes no result, it is then that of any factor.
    """
    code, labels = columns.codes(values, keep_order=True)
    order, as_given = _order_of(labels), np.arange(len(labels))
    alphabetical = _is_text(labels) and list(map(str, labels)) == sorted(
        map(str, labels)
    )
    declared = is_ordered(values)
    # read_stata calls all categories ordered, so the alphabet's order proves little.
    if order is not None and (
        alphabetical or not declared or (order == as_given).all()
    ):
        return np.append(np.argsort(order), -1)[code], labels[order]
    if not required:
        return code, labels
    way = "list the visits in order with pd.Categorical(..., [...], ordered=True)"
    if order is not None:
        raise ValueError(
            f"The categories of {what} have the order {few(labels, 8)}, but their "
            f"labels suggest {few(labels[order], 8)}. Give visit numbers, or {way}."
        )
    dates = any(_OTHER_DATE.search(str(label)) for label in labels)
    if not declared or (alphabetical and dates):
        raise ValueError(
            f"The order in time of the visits in {what} is not clear. Give numbers or "
            f"dates, not {few(labels, 8)}: convert dates with pd.to_datetime, or {way}."
        )
    if alphabetical and len(str(labels[-1])) > 1:
        warn(
            f"The visits in {what} are taken in the order of their categories, which "
            f"is alphabetical, as read_stata may leave it: {few(labels, 8)}. If that "
            "is not their order in time, reorder them, or give visit numbers."
        )
    return code, labels


def is_ordered(values: pd.Series) -> bool:
    """Whether a column is an ordered Categorical."""
    return isinstance(values.dtype, pd.CategoricalDtype) and bool(values.dtype.ordered)


def level_codes(values: pd.Series) -> tuple[Array, pd.Index]:
    """Return a factor's codes and levels, in the order for a table or a figure.

    Labels that speak of time, as "Week 4" does and "10 mg/day" does not, are visits.
    """
    code, labels = columns.codes(values, keep_order=True)
    if any(isinstance(own, str) and _OF_TIME.match(own.strip()) for own in labels):
        return visit_codes(values, "", required=False)
    return code, labels


def time_levels(values: pd.Series) -> pd.Index | None:
    """Return the visits that labels name, in order; None for numbers and dates.

    An ordered Categorical keeps the levels that no row has. Numbers and dates that are
    held as text give None too, since they have distances once they are converted.
    """
    if is_ordered(values):
        values = pd.Series(values.cat.categories, dtype=values.dtype, name=values.name)
    if values.dtype.kind != "O" or not _is_text(labels := columns.codes(values)[1]):
        return None
    text = pd.Series(labels.map(str), dtype=object)
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce").notna()
    if not is_ordered(values) and (numbers | text.str.match(_ISO_DATE)).mean() > 0.5:
        return None
    return visit_codes(values, repr(values.name or "time"))[1]


def times(values: pd.Series) -> Array:
    """Return times as numbers; dates count in days, and labels in visits."""
    if (levels := time_levels(values)) is None:
        return columns.times(values)
    return np.where(values.isna(), np.nan, levels.get_indexer(values))


def evenly_spaced(labels: pd.Index) -> bool:
    """Whether the numbers in these labels, which are in order, rise in equal steps."""
    keys = _keys(labels)
    return keys is not None and np.allclose(np.diff(keys, 2, axis=0), 0)


def _is_text(labels: pd.Index) -> bool:
    return columns.plain(pd.Series(labels, dtype=object)).dtype.kind == "O"


def _order_of(labels: pd.Index) -> Array | None:
    """Return the order that the labels themselves give, if they give one."""
    if len(labels) < 2 or not any(isinstance(label, str) for label in labels):
        try:
            return labels.argsort()
        except TypeError:
            return None
    keys = _keys(labels)
    if keys is None or len(np.unique(keys, axis=0)) < len(labels):
        return None
    return np.lexsort(keys.T[::-1])


def _keys(labels: pd.Index) -> Array | None:
    """Return numbers (labels, k) that sort text, with the most significant first."""
    text = [unicodedata.normalize("NFKC", str(label)) for label in labels]
    text = [re.sub("[−–]", "-", own).casefold().strip() for own in text]
    if all(map(_ISO_DATE.match, text)):
        parts = [[*map(float, re.findall(r"\d+", own)), 0, 0, 0][:6] for own in text]
        return np.array(parts)
    numbered = [found[1] for found in map(_VISIT_NUMBER.match, text) if found]
    if len(set(numbered)) == len(text):  # whatever follows, as in "Visit 2 (Week 4)"
        return np.array(numbered, float)[:, None]
    if any(_OTHER_DATE.search(own) or _COUNTDOWN.search(own) for own in text):
        return None
    # A hyphen right after a word is a minus sign, unless every number has one.
    if not all(re.search(r"\D-\d", own) for own in text if own not in _BEFORE):
        text = [re.sub(r"(?<=\D)-(?=\d)", " -", own) for own in text]
    numbers = [[float(n.replace(",", ".")) for n in _NUMBER.findall(t)] for t in text]
    words = [re.sub(r"s\b|[^\w#]|_", "", _NUMBER.sub("#", own)) for own in text]
    if len(set(words)) > 1:
        return _in_days(words, numbers)
    keys = np.array(numbers) if len(set(map(len, numbers))) == 1 else np.zeros((0, 0))
    if not keys.size:
        return None
    # Of several numbers, as in "Q4 2020", it is not known which counts most.
    agree = (np.diff(keys[np.lexsort(keys.T)], axis=0) >= 0).all()
    return keys if agree or _LARGER_FIRST.fullmatch(words[0]) else None


def _in_days(words: list[str], numbers: list[list[float]]) -> Array | None:
    """Return the times of labels such as "Baseline", "Week 2" and "3 months"."""
    days = []
    for word, own in zip(words, numbers, strict=True):
        unit = _DAYS.get(word.strip("#")) if len(own) == 1 else None
        if unit is None and word not in _BEFORE:
            return None
        days.append(_BEFORE[word] if unit is None else unit * own[0])
    early = [word in _BEFORE for word in words]
    if any(early) and any(d <= 0 and not e for d, e in zip(days, early, strict=True)):
        return None
    return np.array(days)[:, None]
