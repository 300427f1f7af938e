"""The standard errors that marginal means, contrasts and ANOVA use."""

from __future__ import annotations

import numpy as np

from ..core.fitter import Fit
from ..core.numerics.linalg import Array
from ..core.optimiser.information import quadratic_at
from ..core.uncertainty.freedom import Freedom, Uncertainty, satterthwaite
from .definition import ModelDefinition


def table_uncertainty(
    definition: ModelDefinition, fit: Fit, stored: dict[str, Array]
) -> Uncertainty | None:
    """Return Satterthwaite's errors if the tables need them, or None for the fit's own.

    The summary of a default normal fit has MixedLM's z tests, while its tables follow
    lmerTest and emmeans. In every other case the two agree, and in particular when the
    caller named a ``cov_type``. The result is kept in ``stored``, to outlive the data.
    """
    gaussian = definition.layout.normal and not any(definition.design.censored or ())
    if not gaussian or fit.cov_type != "observed" or fit.cov_type_named:
        return None
    if "whole" not in stored:
        packed = definition.packed
        with np.errstate(all="ignore"):
            found = satterthwaite(quadratic_at(packed, packed.to_inner(fit.params)))
        found = found.mapped(packed.units.scale * packed.units.to_x)
        stored.update(whole=found.whole, shares=found.shares)
    freedom = Freedom(stored["whole"], stored["shares"])
    return Uncertainty(freedom.whole, freedom, "satterthwaite")
