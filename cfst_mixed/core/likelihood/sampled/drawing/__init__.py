"""Weighted draws of the latent variables, for many integrals at once."""
