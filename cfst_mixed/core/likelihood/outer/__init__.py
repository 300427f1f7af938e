"""Laplace's approximation for the effects of factors above or across the groups.

The effects of such *outer* factors are Gaussian. They are written Λ v, where v is
standard normal and Λ is a root of their covariance, and G is the design matrix of v.
Given v the groups are independent, and G v is only an offset to their rows' means.
So any integrator of a group can be used inside the integral over v.

With H for a group's curvature in its rows' means, the joint density of the data and v
has the curvature I + Σ G'HG in v. Given the data, v leaves the rows' means with about
the covariance P = G (I + Σ G'HG)⁻¹ G'.
"""
