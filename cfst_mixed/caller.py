"""What concerns the code that calls the package: its names, and warnings to it."""

from __future__ import annotations

import inspect
import sys
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import patsy


class UnknownKeyword(TypeError, ValueError):
    """A keyword that does not exist; Python and MixedLM raise different bases."""


def environment(eval_env: Any) -> patsy.EvalEnvironment:
    """Return the names that a formula may use, as seen by our caller's caller."""
    depth = 0 if eval_env is None else eval_env
    if isinstance(depth, patsy.EvalEnvironment):
        return depth
    if not isinstance(depth, int | np.integer):
        return patsy.EvalEnvironment([eval_env])
    if depth < 0:
        return patsy.EvalEnvironment([{}])
    # The caller's own frame is 0 in statsmodels' manual, 1 in its models and in
    # MixedLM's re_formula, and 2 in MixedLM's formula. All three must find a name.
    frames = []
    for up in range(max(int(depth) - 2, 0), int(depth) + 1):
        with suppress(ValueError, OverflowError):
            frames.append(sys._getframe(up + 2))
    if not frames:
        raise ValueError(f"eval_env={eval_env} is deeper than the call stack.")
    own = [f.f_locals for f in frames if f.f_locals is not f.f_globals]
    return patsy.EvalEnvironment([*own, *(f.f_globals for f in frames)])


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line outside the package, however deep the check is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("cfst_mixed."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
