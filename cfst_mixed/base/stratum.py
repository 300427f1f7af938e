"""The estimates of the distribution of the effects and the errors, in one stratum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.numerics.families import NORMAL_DF
from ..core.numerics.linalg import Array
from ..distributions import cfusn, cfust
from .compatibility import covariance_names
from .fitted_model import FittedModel, Stratum


def sandwich(left: Array, cov: Array, right: Array) -> Array:
    """Return ``left @ cov @ right.T``; a NaN counts only where it has weight."""
    unknown = np.isnan(cov)
    touched = (left != 0) @ unknown @ (right != 0).T
    return np.where(touched, np.nan, left @ np.where(unknown, 0.0, cov) @ right.T)


def _degrees(nu: Array) -> float:
    return float(nu[0]) if nu[0] < NORMAL_DF else np.inf


@dataclass(frozen=True, eq=False, repr=False)
class StratumEstimates:
    """The parameters that one stratum has to itself.

    The attributes mean what they mean for a fit without strata. Indexing by a
    parameter's name, as in ``res.strata["drug"]["sigma2"]``, gives its estimate.
    """

    _fitted: FittedModel
    _stratum: Stratum

    @property
    def _vector(self) -> Array:
        return self._fitted.fit.vector[self._stratum.places]

    @property
    def _cov(self) -> Array:
        return self._fitted.fit.cov[np.ix_(*[self._stratum.places] * 2)]

    @property
    def _names(self) -> list[str]:
        layout = self._stratum.layout
        return list(np.array(layout.names, object)[~layout.shared])

    def _own(self, values: Array) -> Any:
        return self._fitted.series(values[~self._stratum.layout.shared], self._names)

    def __getitem__(self, name: str) -> float:
        return float(dict(zip(self._names, self.params, strict=True))[name])

    def __repr__(self) -> str:
        pairs = zip(self._names, self.params, strict=True)
        return ", ".join(f"{name} = {value:.4g}" for name, value in pairs)

    @property
    def params(self) -> Any:
        """The estimates, under the names that they have in a model without strata."""
        return self._own(self._vector)

    @property
    def bse(self) -> Any:
        """Their standard errors."""
        return self._own(np.sqrt(np.diag(self._cov)))

    @property
    def scale(self) -> float:
        """σ², the scale of the errors."""
        return float(self._stratum.params.sigma2[0])

    @property
    def D(self) -> Any:
        """The scale matrix of the random effects. Their covariance is `cov_re`."""
        layout = self._stratum.layout
        D = layout.effects.full(self._vector[layout.at["D"]])
        return self._fitted.square(D, self._fitted.design.z_names)

    @property
    def Delta(self) -> Any:
        """The skewness matrix, with a row for each random effect.

        Columns that can be swapped without changing the model stand in decreasing
        order of the root mean square of Z times the column.
        """
        columns = range(1, self._stratum.layout.r + 1)
        Delta = self._stratum.params.Delta[0]
        return self._fitted.square(Delta, self._fitted.design.z_names, columns)

    @property
    def nu(self) -> float:
        """The degrees of freedom; inf for the normal families."""
        return _degrees(self._stratum.params.nu)

    @property
    def nu_error(self) -> float:
        """The degrees of freedom of the errors; `nu`, if they share the effects'."""
        params = self._stratum.params
        return _degrees(params.more.get("nu_error", params.nu))

    @property
    def cov_re(self) -> Any:
        """The covariance of the random effects; NaN for ν <= 2, where there is none."""
        cov = self._stratum.layout.effect_variance(self._vector)[0]
        return self._fitted.square(cov, self._fitted.design.z_names)

    @property
    def cov_re_unscaled(self) -> Any:
        """`cov_re` over σ²."""
        return self.cov_re / self.scale

    @property
    def vcomp(self) -> Array:
        """The variance components, on the scale of σ² and D."""
        return self._vector[self._fitted.vc_places]

    @property
    def bse_re(self) -> Any:
        """The standard errors of `cov_re`'s lower triangle and of `vcomp`."""
        layout, vector, cov = self._stratum.layout, self._vector, self._cov
        (i, j), components = np.tril_indices(layout.q), self._fitted.vc_places
        slopes = layout.effect_variance(vector)[1][:, i, j].T
        slopes = np.vstack([slopes, np.eye(layout.size)[components]])
        variance = np.diag(sandwich(slopes, np.nan_to_num(cov), slopes))
        names = covariance_names(self._fitted.design.z_names)
        names += [layout.names[j] for j in components]
        # A parameter held at a limit adds nothing, but one on a flat ridge is unknown.
        loose = np.isnan(np.diag(cov)) & (vector != 0) & ~layout.marked("nu")
        known = (variance > 0) & ~((slopes != 0) @ loose)
        return self._fitted.series(np.sqrt(np.where(known, variance, np.nan)), names)

    @property
    def re_distribution(self) -> cfust:
        """The fitted distribution of the random effects, a `cfust` or a `cfusn`."""
        layout, params = self._stratum.layout, self._stratum.params
        if layout.q == 0:
            raise ValueError(
                "The model has only variance components, and no re_formula."
            )
        Delta = params.Delta[0] if layout.r else np.zeros((layout.q, 1))
        loc, D = params.centring[0] * Delta.sum(axis=1), params.D[0]
        if np.isinf(self.nu):
            return cfusn(loc, D, Delta)
        return cfust(loc, D, Delta, self.nu)


class DiffersByStratum(ValueError, AttributeError):
    """An estimate was asked of the whole fit, but each stratum has its own."""


def of_only_stratum(name: str) -> Any:
    """Return the results' property that gives an estimate of a fit without strata."""

    def get(results: Any) -> Any:
        fitted = results._fitted
        if len(fitted.strata) > 1:
            raise DiffersByStratum(
                f"With strata, each level has its own {name}. Ask for it as in "
                f"res.strata[{fitted.strata[0].label!r}].{name}."
            )
        return getattr(StratumEstimates(fitted, fitted.strata[0]), name)

    return property(get, doc=getattr(StratumEstimates, name).__doc__)
