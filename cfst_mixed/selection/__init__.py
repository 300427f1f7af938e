"""The choice of a model: among the paper's, or automatically for a stated aim."""

from .automatic import auto_mixedlm
from .by_criterion import Selection, select

__all__ = ["Selection", "auto_mixedlm", "select"]
