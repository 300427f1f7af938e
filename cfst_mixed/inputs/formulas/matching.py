"""A caller's labels, matched with those of the fit.

A label names the level that it equals. Failing that, it names the one level that it
would equal but for its type or precision, as 1503 names "001503", and 0.2 names the
0.2000000030 of a float32 column. Where that leaves a doubt, it is refused.
"""

from __future__ import annotations

import re
from decimal import Decimal
from math import isclose
from typing import Any

import numpy as np
import pandas as pd

from ...core.numerics.linalg import Array
from ..reading import columns
from ..reading.labels import same_in_single, single
from ..reading.text import few
from .syntax import FormulaError

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)", re.ASCII)
_ROUNDING = 1e-15  # so that 0.1 + 0.2 names the level 0.3


def places(values: pd.Series, levels: Any, code: str | None = None) -> Array:
    """Return each value's place among the levels; -1 for a gap.

    A value that is no level gives -1 too, or an error that names ``code``. The error
    for a value in doubt names ``code``, or else the Series.
    """
    found, labels = columns.factorize(values)
    table = {level: place for place, level in enumerate(levels)}
    own = np.array([*(table.get(label, -1) for label in labels), -1])
    whole = labels.dtype.kind == "i" and getattr(levels, "dtype", None) == np.int64
    if (own[:-1] < 0).any() and not whole:
        _match(own[:-1], list(labels), table, code or values.name or "The column")
    if code is not None and (own[:-1] < 0).any():
        raise FormulaError(
            f"{code} has the value {few(labels[own[:-1] < 0])}, which is not among its "
            f"levels: {few(list(levels), 8)}."
        )
    return own[found]


def place(label: Any, levels: Any) -> int:
    """Return the place of the level that one label names; -1 if none, or in doubt."""
    label = tuple(label) if isinstance(label, list) else label
    try:
        return int(places(columns.vector([label], "A label"), levels)[0])
    except ValueError:
        return -1


class ByLabel(dict):
    """A dict that finds a key as `place` does."""

    def __missing__(self, label: Any) -> Any:
        if (found := place(label, self)) >= 0:
            return list(self.values())[found]
        raise KeyError(f"{label!r} is not one of the levels: {few(list(self), 12)}.")


def _match(found: Array, labels: list[Any], table: dict[Any, int], what: Any) -> None:
    """Fill in the places of the labels that equal no level."""
    alike: dict[Any, list[Any]] = {}
    for level in table:
        alike.setdefault(_key(level), []).append(level)
    # Levels such as "Aa" and "aa" show that another spelling is another level.
    spelling_counts = len(alike) < len(table)
    taken = {at: label for at, label in zip(found, labels, strict=True) if at >= 0}
    for j in np.flatnonzero(found < 0):
        label = labels[j]
        near = [own for own in alike.get(_key(label), ()) if _close(label, own)]
        if not near or (spelling_counts and all(_respelt(label, own) for own in near)):
            continue
        other = taken.setdefault(table[near[0]], label)
        if len(near) > 1 or _respelt(label, near[0]) or _respelt(label, other):
            rival = f", as may {few([other])}" * _respelt(label, other)
            raise FormulaError(
                f"{what} has the value {few([label])}, which is not among its levels, "
                f"but may stand for {few(near)}{rival}. Give it the type and the "
                "spelling that it had in the fit, or, if it is new, a distinct label."
            )
        found[j] = table[near[0]]


def _key(label: Any) -> Any:
    """Return what is left of a label without its type, precision, spaces and case."""
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    if not isinstance(label, float | np.floating):
        text = label.decode("latin-1") if isinstance(label, bytes) else str(label)
        text = text.strip().casefold().removesuffix(" 00:00:00")
        if not _NUMBER.fullmatch(text):
            return text
        if (label := Decimal(text)) == int(label):
            return int(label)
    return float(label) if float(label).is_integer() else float(single(float(label)))


def _close(label: Any, level: Any) -> bool:
    """Whether two labels with one key differ by no more than rounding."""
    if isinstance(label, tuple):
        return all(map(_close, label, level))
    if not isinstance(_key(label), float):
        return True
    a, b = float(label), float(level)
    return isclose(a, b, rel_tol=_ROUNDING) or bool(same_in_single(np.array(a), b))


def _respelt(label: Any, level: Any) -> bool:
    """Whether both are text, and differ. No change of type explains that."""
    if isinstance(label, tuple):
        return any(map(_respelt, label, level))
    return isinstance(label, str) and isinstance(level, str) and label != level
