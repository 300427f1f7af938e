"""Marginal means, quantiles and probabilities, and contrasts among them."""
