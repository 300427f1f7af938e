"""A model for the variance of each row's error, as nlme's varPower and varExp."""

from .row_factors import LogLinear


class LogVariance(LogLinear):
    """The log of an error's variance is linear in the terms of ``var_formula``."""

    keyword, key = "var_formula", "log_var"
    heading = "Log of the variance of a row's error"
    errors_only = True
    power = 0.5  # the factor of a standard deviation is the root of the variance's
