"""Canonical fundamental skew-t linear mixed models for statsmodels."""

from . import datasets
from .core.parts.errors.correlation import AR, CAR1, DEC, Exchangeable, Toeplitz
from .core.parts.errors.unstructured import Unstructured
from .distributions import cfusn, cfust
from .inference.comparison import compare
from .model import CFSTMixedLM
from .reporting.model_table import model_table
from .results import CFSTMixedLMResults
from .saving import moved as _moved
from .selection import auto_mixedlm, select

_moved.register()
mixedlm = CFSTMixedLM.from_formula

__version__ = "0.4.0"
__all__ = [
    "AR",
    "CAR1",
    "DEC",
    "CFSTMixedLM",
    "CFSTMixedLMResults",
    "Exchangeable",
    "Toeplitz",
    "Unstructured",
    "auto_mixedlm",
    "cfusn",
    "cfust",
    "compare",
    "datasets",
    "mixedlm",
    "model_table",
    "select",
]
