"""Marginal means over a reference grid, and their contrasts."""
