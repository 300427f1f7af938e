"""The choice of standard errors and degrees of freedom."""

from __future__ import annotations

from typing import NamedTuple

from ..fitting.finish import Summit
from ..numerics.linalg import Array
from ..parts.parameters import Parameters
from .freedom import Freedom, satterthwaite
from .information import covariance

COV_TYPES = ("auto", "observed", "empirical", "sandwich", "jackknife", "satterthwaite")


class Errors(NamedTuple):
    """The covariance of the caller's vector, and the name of its method."""

    cov_type: str
    cov: Array
    freedom: Freedom | None


def errors(summit: Summit, params: Parameters, fixed: Array, kind: str) -> Errors:
    """Return the errors of this kind; ``fixed`` marks the parameters at a limit."""
    kind = "observed" if kind == "auto" else kind
    if kind in ("observed", "empirical", "sandwich"):
        return Errors(kind, covariance(summit, params, fixed, kind), None)
    cov, p = covariance(summit, params, fixed, "observed"), summit.chart.layout.p
    freedom = satterthwaite(summit)
    cov[:p, :p] = freedom.whole
    cov[:p, p:] *= 0
    cov[p:, :p] *= 0
    return Errors(kind, cov, freedom)
