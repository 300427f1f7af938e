"""Gaussian effects above or across the groups, integrated out by Laplace's method."""
