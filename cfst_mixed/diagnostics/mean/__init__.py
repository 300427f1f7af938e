"""Whether the fixed effects estimate the average response, and what to do if not.

`evidence` measures, `check` judges and explains, and `advice` finds a way out that
suits the model. `variants` builds the neighbouring models that they need.
"""

from .check import MeanCheck, check_mean, fault, measured, remark, response_fault
from .gaussian import compare_gaussian

__all__ = [
    "MeanCheck",
    "check_mean",
    "compare_gaussian",
    "fault",
    "measured",
    "remark",
    "response_fault",
]
