"""Weighted draws of a group's latent variables, from a given proposal."""
