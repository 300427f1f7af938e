"""Values that an accident of storing or reading a file has made or changed.

Those are labels that should be one, numbers in single precision, and SAS's zeros.
"""

from __future__ import annotations

import html
import re
import unicodedata
from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd

from ...caller import warn
from ...core.numerics.linalg import Array
from .text import MISSING_CODE, few, few_unread, way_past_dropped, way_to_numbers

_EXACT = 2.0**53  # floats hold every whole number below this
_MANY_LEVELS = 10
_UNSEEN = re.compile(r"\x1b\[[\d;]*m|[\xad\u200b\u200e\u200f\u2060\ufeff]")
_DECORATION = re.compile(r"\*\*|\.(?=\0|$)")  # Markdown's bold, or a full stop
# Only HTML's own tags, since a label may well be <none> or <NA>.
_TAG = re.compile(
    r"</?(?:[abipsu]|br|em|strong|span|div|font|t[dhr]|su[bp]|small|code|mark|h\d|o:p)"
    r"(?:\s[^<>\0]*)?/?>",
    re.IGNORECASE,
)
_ENTITY = re.compile(r"&#?\w+;")
_SECOND_PART = re.compile(r" *[\t\r\n][^\0]*")  # such as a comment in the same cell
_WORDS = r"[^\W\d]{4,}|[^\W\d]{3,}(?: [^\W\d]{3,})+"
_NUMBER = r"[<>$€£]?\s*[-+−]?[\d.,'\s]*\d(?:[eE][-+]?\d+)?\s*[%€]?"

SAS_ZERO = 16.0**-65  # what pandas reads for 0 in a SAS transport file
_EPSILON = float(np.finfo(np.float32).eps)
_NEAR = 1e-3  # of the response's standard deviation: the most that a value is moved


def check_labels(labels: pd.Index, what: str) -> None:
    """Refuse labels that have merged, and warn of ones that seem to have split."""
    if labels.dtype.kind == "f":
        size = np.abs(labels.to_numpy(float))
        if (size[np.isfinite(size)] >= _EXACT).any():
            raise ValueError(
                f"{what} holds floats as large as {size.max():.3g}, where different "
                "identifiers round to the same number. Read the column as text or as "
                "Int64."
            )
    if labels.inferred_type in ("string", "mixed", "mixed-integer"):
        _warn_of_spelling(labels, what)


def _warn_of_spelling(labels: pd.Index, what: str) -> None:
    # As one string, since there may be a million groups.
    names = list(map(str, labels.to_numpy(object)))
    if (text := "\0".join(names)).count("\0") >= len(labels):
        text = "\0".join(name.replace("\0", "") for name in names)
    text = _UNSEEN.sub("", unicodedata.normalize("NFKC", _without_html(text)))
    text = re.sub(r"\s+\0\s*|\0\s+", "\0", text.strip())
    text = _SECOND_PART.sub("", text)
    tidy = pd.Index(text.split("\0"), dtype=object)
    undecorated = _DECORATION.sub("", text.casefold())
    folded = pd.Index(undecorated.split("\0"), dtype=object)
    if "" in tidy:
        warn(
            f"{what} has a blank label, which counts as a level like any other. Make "
            "it NaN to drop those rows."
        )
    _warn_of_missing_codes(text, what)
    twins = np.flatnonzero(folded.duplicated())
    # Case matters in codes, such as the genotypes Aa and aa, but hardly in words.
    word = folded[twins].str.fullmatch(_WORDS) if len(twins) else []
    twins = twins[np.array(word, bool) | tidy.duplicated()[twins]]
    if len(twins):
        warn(
            f"{what} has the labels {few(labels[folded == folded[twins[0]]])}, which "
            "count as different. If they are one, give them one type and spelling."
        )


def _without_html(text: str) -> str:
    """Return what a browser would show of labels that are joined by NUL characters."""
    return _ENTITY.sub(lambda entity: html.unescape(entity[0]), _TAG.sub("", text))


def _warn_of_missing_codes(text: str, what: str) -> None:
    """Look for such codes among labels that are joined by NUL characters."""
    text = f"\0{text}\0"
    codes = re.findall(f"\0({MISSING_CODE})(?=\0)", text)
    if "+" in text:  # a test's results, as in -, + and ++
        codes = [code for code in codes if code.strip("-–—")]
    if len(numbers := re.findall(r"\0(-?[\d.]*\d)(?=\0)", text)) == 1:
        codes += re.findall(r"^(?:9{2,}|-9)$", numbers[0])  # alone among words
    if codes:
        warn(
            f"{what} has the label {few(codes)}, which often stands for a missing "
            "value, but counts as a level like any other. To drop those rows, make it "
            f"NaN, as with read_csv(na_values={codes[:5]!r}). If it is a real level, "
            "rename it."
        )


def check_category(code: str, levels: pd.Index, count: int, dropped: list[str]) -> None:
    """Catch numbers and dates that became a category without being asked to.

    ``dropped`` holds the text of dropped rows, if the others hold only numbers.
    """
    many = len(levels) > _MANY_LEVELS
    if levels.dtype.kind in "mM":
        kind, suspect = "dates or durations", many
        advice = "Convert it to a number, as with (t - t.min()).dt.days"
    else:
        text = [str(level).strip() for level in levels[:1000]]
        text = [own for own in text if not re.fullmatch(MISSING_CODE, own)]
        numeric = sum(bool(re.fullmatch(_NUMBER, a)) for a in text) > 0.7 * len(text)
        kind = "numbers as text" if numeric else "text"
        suspect = numeric and (
            many or bool(dropped) or any(re.search(r"\d[.,]\d", a) for a in text)
        )
        advice = ""
    # Its design matrix would be nearly square, and may not fit in memory.
    hopeless = many and len(levels) > count / 2
    if not (suspect or hopeless):
        return
    advice = advice or f"Convert it with {way_to_numbers(levels)}"
    message = (
        f"{code} holds {kind}, such as {few_unread(levels)}, so it is a category with "
        f"{len(levels)} levels. {advice}. If a category is meant, write C({code})."
    )
    if dropped:
        message = (
            f"{code} holds numbers as text, so it is a category with {len(levels)} "
            f"levels. {way_past_dropped(dropped)} If a category is meant, write "
            f"C({code})."
        )
    if hopeless:
        raise ValueError(message)
    warn(message)


def check_numeric_category(code: str, levels: pd.Index, in_formula: bool) -> None:
    """Warn of a Categorical that seems to be a covariate.

    read_spss and read_stata make one of a column in which any value has a label.
    """
    # Integers alone are most often the codes of sites or years.
    if len(levels) <= _MANY_LEVELS or levels.inferred_type == "integer":
        return
    if np.mean([isinstance(level, Real) for level in levels[:1000]]) > 0.7:
        warn(
            f"{code} holds numbers, such as {few(levels, 3)}, but is a category with "
            f"{len(levels)} levels. Convert it with pd.to_numeric, or read the file "
            "with convert_categoricals=False."
            + f" If a category is meant, write C({code})."
            * in_formula
        )


def single(values: Array | float) -> Array:
    """Round to single precision, as float64."""
    with np.errstate(over="ignore"):
        return np.asarray(values, np.float32).astype(float)


def was_single(values: Array) -> bool:
    """Whether these numbers were once rounded to single precision.

    All of them must be exact in it, and one must be a fraction that uses its last 8
    bits, as halves and quarters do not.
    """
    if not np.array_equal(single(values[:20]), values[:20], equal_nan=True):
        return False
    values = values[np.isfinite(values)]
    if (single(values) != values).any():
        return False
    bits = values[values != np.rint(values)].astype(np.float32).view(np.uint32)
    return bool((bits & 0xFF).any())


def same_in_single(values: Array, others: Array | float) -> Array:
    """Mark the pairs in which one number is the other, rounded to single precision.

    Whole numbers are left out, since they may be identifiers that differ by 1.
    """
    fractions = (values != np.rint(values)) & (others != np.rint(others))
    return fractions & ((single(others) == values) | (single(values) == others))


def as_written(values: Array, constants: Iterable[float]) -> Array:
    """Put each constant of a formula in place of its value in single precision.

    In a float32 column 0.2 is 0.2000000030, which ``x > 0.2`` would count as above.
    """
    for constant in constants:
        for signed in (constant, -constant):
            rounded = float(single(signed))
            if rounded != signed and not rounded.is_integer():
                values = np.where(values == rounded, signed, values)
    return values


def at_limits(y: Array, lower: Array, upper: Array, from_single: bool) -> Array:
    """Move onto a limit the values that miss it only through rounding.

    ``from_single`` says that the response was computed from such a column. An
    infinite value beyond a limit, such as the log of a 0 that stands for "not
    detected", is moved onto it too.
    """
    rounded = from_single or was_single(y)
    y = np.where(np.isinf(y), np.clip(y, lower, upper), y)
    with np.errstate(all="ignore"):
        spread = y[np.isfinite(y)].std() if np.isfinite(y).any() else 0.0
        for limit in (lower, upper):
            # Even in double precision, 8.3 / 10 is not quite 0.83.
            near = np.isclose(y, limit, rtol=1e-14, atol=0) | same_in_single(y, limit)
            if rounded or was_single(limit):
                # The rounding of the values, and that of a log or another transform.
                allowed = 2 * _EPSILON * (np.abs(limit) + spread)
                near |= np.abs(y - limit) <= np.minimum(allowed, _NEAR * spread)
            y = np.where(near, limit, y)
    return y


def warn_of_sas_zero(column: str, count: int, harm: str) -> None:
    """Say that a column holds SAS's zero, and what ``harm`` that does."""
    warn(
        f"{column} is {SAS_ZERO!r} in {count} row(s), which is how pandas reads 0 from "
        f"a SAS transport file. {harm} Restore the zeros with "
        f"data.replace({SAS_ZERO!r}, 0.0)."
    )


def warn_of_logged_zero(name: str, values: Array) -> None:
    """Warn of a column that holds the logarithm of SAS's zero."""
    lowest = values.min(initial=0)
    for log in (np.log, np.log10, np.log2) if lowest < -78 else ():
        at = np.abs(values - log(SAS_ZERO)) < 1e-4
        if at.any() and (values[~at] > log(SAS_ZERO) / 2).all():
            warn(
                f"{name} is {lowest:.6g} in {at.sum()} row(s). That is the logarithm "
                f"of {SAS_ZERO!r}, which is how pandas reads 0 from a SAS transport "
                "file, and 0 has no logarithm. Drop those rows, or treat them as "
                "censored with limits."
            )
