"""The fitted model that inference, tables, plots and saving work from."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.conditional.closed_form import Conditional
from ..core.conditional.whole_model import conditional_of
from ..core.data.rows import Rows
from ..core.estimation.information import quadratic_at
from ..core.fitter import Fit
from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import Array
from ..core.parts.layout import Layout
from ..core.parts.parameters import Parameters
from ..core.uncertainty.freedom import Freedom, Uncertainty, satterthwaite
from ..inputs.assembly.design import Design
from ..inputs.options import by_name
from ..inputs.specification import Specification
from .definition import ModelDefinition


def table_uncertainty(
    definition: ModelDefinition, fit: Fit, stored: dict[str, Array]
) -> Uncertainty | None:
    """Return Satterthwaite's errors if the tables need them, or None for the fit's own.

    The summary of a default normal fit has MixedLM's z tests, while its tables follow
    lmerTest and emmeans. In every other case the two agree, and in particular when the
    caller named a ``cov_type``. The result is kept in ``stored``, to outlive the data.
    """
    gaussian = definition.layout.normal and not definition.design.is_censored
    if not gaussian or fit.cov_type != "observed" or fit.cov_type_named:
        return None
    if "whole" not in stored:
        packed = definition.packed
        with np.errstate(all="ignore"):
            found = satterthwaite(quadratic_at(packed, packed.to_inner(fit.params)))
        found = found.mapped(packed.rescaling.scale * packed.rescaling.to_x)
        stored.update(whole=found.whole, shares=found.shares)
    freedom = Freedom(stored["whole"], stored["shares"])
    return Uncertainty(freedom.whole, freedom, "satterthwaite")


class Stratum(NamedTuple):
    """The model and the estimates that apply to the groups of one stratum."""

    label: Any  # None for a model without strata
    layout: Layout  # that of a model without strata
    params: Parameters  # in the caller's units
    places: Array  # where each entry of that layout's vector stands in the fit's


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A model's definition, its fit, and the outputs that outlive the data."""

    definition: ModelDefinition
    fit: Fit
    stored: dict[str, Array] = field(default_factory=dict)

    @property
    def design(self) -> Design:
        """The rows with their names."""
        return self.definition.design

    @property
    def spec(self) -> Specification:
        """The model's keywords."""
        return self.definition.spec

    @property
    def layout(self) -> Layout:
        """The model's parts."""
        return self.definition.layout

    @property
    def names(self) -> list[str]:
        """The names of the parameters."""
        return self.definition.names

    @property
    def packed(self) -> PackedData:
        """The rows in blocks."""
        return self.definition.packed

    @cached_property
    def inner(self) -> Parameters:
        """The estimates in inner units."""
        return self.packed.to_inner(self.fit.params)

    @cached_property
    def strata(self) -> list[Stratum]:
        """The strata, in the order of their codes. A model without strata has one."""
        layout, labels = self.layout, self.design.strata
        each = zip(
            [None] if labels is None else labels.tolist(),
            self.fit.params.by_stratum,
            layout.places,
            strict=True,
        )
        return [Stratum(label, layout.within, own, at) for label, own, at in each]

    @cached_property
    def conditional(self) -> Conditional:
        """What the fit says of the effects, given the data."""
        with np.errstate(all="ignore"):
            return conditional_of(self.packed, self.inner)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The covariance of β and its degrees of freedom, by the fit's rule."""
        p = self.layout.p
        return Uncertainty(self.fit.cov[:p, :p], self.fit.freedom, self.fit.cov_type)

    @cached_property
    def table_uncertainty(self) -> Uncertainty:
        """The covariance of β that marginal means, contrasts and ANOVA use."""
        own = table_uncertainty(self.definition, self.fit, self.stored)
        return own or self.uncertainty

    def keep(self) -> None:
        """Store all that should outlive the data."""
        for name in ("cov", "weight"):
            self.per_group(name)
        self.outer_effects()
        _ = self.table_uncertainty

    def without_data(self) -> FittedModel:
        """Return the fit without the rows, and without all that would give them away.

        Where a group's spread depends on its stratum or its covariates, the covariance
        of its effects and the law of its distance would show those exactly.
        """
        design, freedom = self.design, self.fit.freedom
        by_covariates = design.columns or {*design.given} - {"groups", "time"}
        telling = ("cov", "Lambda", "pvalue", "cutoff") if by_covariates else ()
        stored = {
            name: own
            for name, own in self.stored.items()
            if name.split()[0] not in telling or not own.any()
        }
        fit = replace(self.fit, freedom=freedom and freedom.without_data())
        return FittedModel(self.definition.without_data(), fit, stored)

    @cached_property
    def df(self) -> Array:
        """The degrees of freedom of each parameter's test; only β's can be finite."""
        out, p = np.full(self.layout.size, np.inf), self.layout.p
        out[:p] = self.uncertainty.df(np.eye(p))
        return out

    @property
    def groups(self) -> pd.Index:
        """The labels of the groups."""
        return self.design.labels.rename(self.design.sources.get("groups"))

    def per_group(self, name: str) -> Array:
        """Return an output for each group, computed when it is first asked for."""
        if name not in self.stored:
            with np.errstate(all="ignore"):
                if name in ("mean", "cov"):
                    found = self.conditional.effects(name == "cov")
                    self.stored.update({"mean": found.mean, name: getattr(found, name)})
                else:
                    self.stored.update(self.conditional.by_group())
        return self.stored[name].copy()

    def outer_effects(self) -> list[Array]:
        """Return the predictions (levels, k) for each outer factor."""
        keys = [part.key for part in self.layout.outer]
        if keys and keys[0] not in self.stored:
            self.stored.update(zip(keys, self.conditional.outer, strict=True))
        return [self.stored[key].copy() for key in keys]

    def random_part(self, rows: Rows) -> Array:
        """Return what all the predicted effects add to rows; a code of -1 adds 0."""
        mean = self.per_group("mean")
        own = np.vstack([mean, np.zeros(mean.shape[1])])[rows.group]
        out = np.einsum("nk,nk->n", rows.Z, own[:, : self.layout.q])
        out += np.einsum("nk,nk->n", rows.V, own[:, self.layout.q :])
        out *= self.layout.spread(self.fit.params, rows)
        return out + rows.outer_part(self.outer_effects())

    def series(self, values: Array, names: list[str]) -> Any:
        """Label a vector, if the model was given pandas objects."""
        values = np.array(values)
        return pd.Series(values, names) if self.design.labelled else values

    def square(self, values: Array, names: list[str], columns: Any = None) -> Any:
        """Label a matrix, if the model was given pandas objects."""
        values, columns = np.array(values), names if columns is None else columns
        return pd.DataFrame(values, names, columns) if self.design.labelled else values

    def by_row(self, values: Array) -> Any:
        """Label a value for each row, if the model was given pandas objects."""
        return pd.Series(values, self.design.index) if self.design.labelled else values

    def place(self, key: Any) -> int:
        """Return the position of a parameter, given by name or by position."""
        size = len(self.names)
        if isinstance(key, int | np.integer) and -size <= key < size:
            return int(key) % size
        if key not in self.names:
            raise ValueError(
                f"There is no parameter {key!r}. The names are {self.names}."
            )
        return self.names.index(key)

    def widen(self, r_matrix: Any) -> Array:
        """Pad a matrix as wide as β to the width of all parameters.

        The columns of a frame, and the entries of a Series, are matched by name.
        """
        r_matrix = by_name(r_matrix, self.names, "r_matrix")
        matrix = np.atleast_2d(np.asarray(r_matrix, float))
        p, size = self.layout.p, self.layout.size
        if matrix.ndim != 2 or matrix.shape[1] not in (p, size):
            raise ValueError(
                f"r_matrix has shape {matrix.shape}, but should have {p} "
                f"columns (the fixed effects) or {size} (all parameters)."
            )
        if not np.isfinite(matrix).all():
            raise ValueError("r_matrix must be finite.")
        return np.pad(matrix, [(0, 0), (0, size - matrix.shape[1])])

    @property
    def vc_places(self) -> Array:
        """Where the variances of the components stand in the vector."""
        errors = self.layout.errors
        places = np.arange(self.layout.size)[self.layout.at["errors"]]
        return places[errors.relative & ~errors.signed]


def groups_of_strata(fitted: FittedModel) -> list[Array]:
    """Return a mask of the fit's groups for each stratum."""
    return _masks(fitted, fitted.design.group_strata, len(fitted.design.sizes))


def rows_of_strata(fitted: FittedModel, rows: Rows) -> list[Array]:
    """Return a mask of these rows for each stratum."""
    return _masks(fitted, rows.stratum, len(rows.X))


def _masks(fitted: FittedModel, code: Array | None, count: int) -> list[Array]:
    code = np.zeros(count, int) if code is None else code
    return [code == k for k in range(len(fitted.strata))]
