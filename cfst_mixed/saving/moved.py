"""The modules and classes that pickles of earlier releases name, as they are today."""

from __future__ import annotations

import sys
from importlib import import_module

_MOVED = {
    "core.correlation": "core.parts.errors.correlation",
    "core.predictive": "core.fitted.predictive",
    "summary": "reporting.summary",
}
_RENAMED = {"core.fitted.predictive": {"Law": "Predictive"}}


def register() -> None:
    """Let the old names be imported."""
    for old, new in _MOVED.items():
        sys.modules[f"cfst_mixed.{old}"] = import_module(f"cfst_mixed.{new}")
    for place, names in _RENAMED.items():
        module = import_module(f"cfst_mixed.{place}")
        for old, new in names.items():
            setattr(module, old, getattr(module, new))
