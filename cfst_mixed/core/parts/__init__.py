"""The parts of a model, each of which owns a set of its parameters."""

# Defining a kind of `RowFactor` is what adds its keyword to ``mixedlm``.
from . import error_variance  # noqa: F401
