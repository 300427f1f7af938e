"""Marginal quantiles and probabilities, which need the whole fitted distribution."""

from .estimates import marginal_probabilities, marginal_quantiles

__all__ = ["marginal_probabilities", "marginal_quantiles"]
