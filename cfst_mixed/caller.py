"""What concerns the code that calls the package: its names, and warnings to it."""

from __future__ import annotations

import inspect
import warnings
from typing import Any

import patsy


class UnknownKeyword(TypeError, ValueError):
    """A keyword that does not exist; Python and MixedLM raise different bases."""


def environment(eval_env: Any) -> patsy.EvalEnvironment:
    """Return the names that a formula may use, as seen by our caller's caller."""
    eval_env = 0 if eval_env is None else eval_env
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env
    if not isinstance(eval_env, int):
        return patsy.EvalEnvironment([eval_env])
    if eval_env < 0:
        return patsy.EvalEnvironment([{}])
    try:
        return patsy.EvalEnvironment.capture(eval_env, reference=2)
    except ValueError:
        raise ValueError(
            f"eval_env={eval_env} is deeper than the call stack."
        ) from None


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line outside the package, however deep the check is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("cfst_mixed."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
