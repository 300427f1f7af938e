"""A model made again: as a deep copy, or on the arrays of statsmodels' Mediation."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..caller import warn
from ..core.numerics.linalg import Array
from ..core.parts.effects import Effects
from ..inputs import checks
from ..inputs.assembly.matrices import as_matrix
from ..inputs.new_rows import NewRows
from .definition import ModelDefinition


def shallow(source: Any) -> Any:
    """Return a new object with the same attributes, without pickling it."""
    other = object.__new__(type(source))
    vars(other).update(vars(source))
    return other


def deep(source: Any, memo: dict[int, Any]) -> Any:
    """Return a new object with a copy of each attribute, without pickling it."""
    other = memo[id(source)] = object.__new__(type(source))
    vars(other).update(copy.deepcopy(vars(source), memo))
    return other


def deep_model(model: Any, memo: dict[int, Any]) -> Any:
    """Return a model that shares nothing which the caller could change."""
    definition, design = model._definition, model._definition.design
    own = copy.deepcopy({"rows": design.rows, "frame": design.frame}, memo)
    memo[id(definition)] = replace(definition, design=replace(design, **own))
    if design.formulas is not None:  # patsy's codings refuse to be copied
        memo[id(model.data.design_info)] = model.data.design_info
    deep(model.data, memo)
    return deep(model, memo)


@dataclass(frozen=True, eq=False)
class Template:
    """Stands for ``groups`` and every other keyword of a model that is rebuilt."""

    definition: ModelDefinition

    def with_arrays(self, endog: Any, exog: Any) -> ModelDefinition:
        """Return the same model of another response, or of other fixed effects."""
        design = self.definition.design
        rows = design.require_rows()
        y, X = as_matrix(endog, "endog")[0].ravel(), as_matrix(exog, "exog")[0]
        if (y.shape, X.shape) != (rows.y.shape, rows.X.shape):
            raise ValueError(
                f"A model that is rebuilt needs endog of shape {rows.y.shape} and exog "
                f"of shape {rows.X.shape}."
            )
        changed = (y != rows.y).any(), (X != rows.X).any()
        if not any(changed):
            return self.definition
        if all(changed):
            warn(
                "endog and exog were replaced, and the groups stay where they were. A "
                "bootstrap of single rows thus ignores the groups. For Mediation, use "
                "method='parametric'."
            )
        rows = replace(rows, y=y, X=X)
        design = replace(design, rows=rows, formulas=None, frame=None, aliasing=None)
        checks.check_rows(design)
        return ModelDefinition.of(design, self.definition.spec)

    def with_frame(self, data: Any) -> Any:
        """Return an object with the ``exog`` of other data, coded as in the fit.

        It is no model, since Mediation gives every row the same exposure.
        """
        return SimpleNamespace(exog=NewRows(self.definition.design, data, True, {}).X)


def admissible(definition: ModelDefinition, vector: Array, scale: float) -> Array:
    """Move a normal draw around the estimates into the range of the parameters.

    The fixed effects stay as they are, and with them the mean of the response.
    """
    layout = definition.layout
    out = np.where(layout.signed, vector, np.abs(vector))
    usual = layout.pack(definition.packed.to_user(layout.starts()[0]))[0]
    usual[layout.at["sigma2"]] = scale
    for part, at in layout.free[1:]:
        if isinstance(part, Effects):
            values, axes = np.linalg.eigh(part.full(vector[at]))
            out[at] = part.free(axes * np.maximum(values, 0) @ axes.T)
        elif part.out_of_range(out[at]).any():
            out[at] = usual[at]
    return out
