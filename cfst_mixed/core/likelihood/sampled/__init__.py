"""A group's likelihood by importance sampling, where it has no closed form.

That is so when the errors have tails of their own, or when some rows are censored.

The latent variables
    A group's random effects are b = b(ν) Δ 1 + L N + Δ S, as in the paper's
    hierarchical form, with D = L L'. Given the mixing variable U, the vectors N and S
    are normal with covariance I / U, and S is restricted to be positive. The errors
    have a mixing variable V, which is U itself in the paper's model. Two more kinds of
    variable can join N and S: the standardised variance components C, and the
    distances T > 0 by which correlated censored rows lie beyond their limits. Together
    they form x = (C, N, S, T), and the whitened errors are linear in x̃ = (x, 1).

The draws
    Given U and V, rows with normal errors leave x a truncated normal distribution, from
    which it is drawn directly. Rows with their own tails, and independent censored
    rows, do not. A normal or t *kernel* stands in for them, and each draw is weighted
    by the ratio of their true likelihood to the kernel.

The points behind the draws are fixed, and the draws move with the parameters. So the
estimate is a smooth function of the parameters, and its score is exact.
"""
