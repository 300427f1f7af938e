"""Marginal means, quantiles and probabilities, and their contrasts."""
