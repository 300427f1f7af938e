"""The numerical core. It uses NumPy and SciPy only."""

# `likelihood_of` chooses among the kinds of likelihood that have been defined.
from .likelihood.outer import sampled_laplace  # noqa: F401
from .likelihood.summed import summed_normal  # noqa: F401
