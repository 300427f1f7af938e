"""Where the maximum is: starts, ECME, the optimiser and the observed information."""
