"""The modules that pickles of earlier releases name, and where they stand today."""

from __future__ import annotations

import sys
from importlib import import_module

_MOVED = {
    "core.correlation": "core.parts.errors.correlation",
    "core.predictive": "core.fitted.predictive",
    "summary": "reporting.summary",
}


def register() -> None:
    """Let the old names be imported."""
    for old, new in _MOVED.items():
        sys.modules[f"cfst_mixed.{old}"] = import_module(f"cfst_mixed.{new}")
