"""The numbers that a fit gives, under MixedLM's names and our own, also by stratum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr
from statsmodels.base.model import LikelihoodModelResults

from ..core.data.rows import Rows
from ..core.fitter import Fit
from ..core.numerics.families import NORMAL_DF
from ..core.numerics.linalg import Array
from ..distributions import cfusn, cfust
from ..inputs.formulas.matching import ByLabel
from ..tables import TextSafeFrame
from .compatibility import ResultsNames, covariance_names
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


def _of_only_stratum(name: str) -> Any:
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


def _held(cov: Array, p: int) -> Array:
    """Count a parameter past β that has no standard error as a constant.

    Other packages multiply by the whole matrix, and 0 times NaN is NaN.
    """
    lacking = np.isnan(np.diag(cov)) & (np.arange(len(cov)) >= p)
    return np.where(lacking | lacking[:, None], 0.0, cov)


class Estimates(ResultsNames, LikelihoodModelResults):
    """The part of the results that inference, tables and plots build on."""

    def __init__(
        self, model: Any, fit: Fit, stored: dict[str, Array] | None = None
    ) -> None:
        fitted = self._fitted = FittedModel(model._definition, fit, stored or {})
        self._cache: dict[str, Any] = {}
        self.scale = float(np.mean([own.sigma2[0] for own in fit.params.by_stratum]))
        super().__init__(model, self._by_parameter(fit.vector), None, self.scale)
        self.converged, self.on_boundary = fit.converged, fit.on_boundary
        self.cov_type, self.family = fit.cov_type, fitted.spec.family
        self.reml, self.method = fitted.spec.reml, "REML" if fitted.spec.reml else "ML"
        self.fit_history = self.hist = fit.history
        self.nobs, self.df_modelwc = model.nobs, fitted.layout.size
        self.df_resid = self.nobs - model.k_fe
        self.k_fe, self.k_re = model.k_fe, model.k_re
        self.k_re2, self.k_vc = model.k_re2, model.k_vc
        self.normalized_cov_params = self.cov_params(scale=1.0)

    def _by_parameter(self, values: Array) -> Any:
        """Label a value for each parameter, or for each fixed effect alone."""
        return self._fitted.series(values, self._fitted.names[: len(values)])

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fitted.fit.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting every entry of ``params``; NaN under REML."""
        return np.nan if self.reml else criteria(self)["aic"]

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the log of the number of rows; NaN under REML."""
        return np.nan if self.reml else criteria(self)["bic"]

    @property
    def bse(self) -> Any:
        """The standard errors; NaN for a parameter that cannot have one."""
        return self._by_parameter(np.sqrt(np.diag(self._fitted.fit.cov)))

    @property
    def tvalues(self) -> Any:
        """The estimates over their standard errors."""
        return self._by_parameter(self._fitted.fit.vector / np.asarray(self.bse))

    @property
    def pvalues(self) -> Any:
        """Two-sided tests of 0; NaN for scales, ν and Δ, which have no z test."""
        fitted, size = self._fitted, np.abs(np.asarray(self.tvalues))
        values = np.where(fitted.layout.signed, 2 * stdtr(fitted.df, -size), np.nan)
        values[fitted.layout.marked("Delta")] = np.nan  # no information at Δ = 0
        return self._by_parameter(values)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the estimates, or of linear functions of them.

        The arguments are those of statsmodels' method. In the whole matrix, a
        parameter past β whose `bse` is NaN has a row of zeros, as if it were held.
        With ``r_matrix`` or ``column``, what involves such a parameter is NaN.
        """
        fitted, misplaced = self._fitted, other if r_matrix is None else column
        if misplaced is not None:
            raise ValueError("Give column alone, or r_matrix with or without other.")
        factor = 1.0 if scale is None else scale / self.scale
        cov = fitted.fit.cov * factor if cov_p is None else np.asarray(cov_p)
        if r_matrix is not None:
            left = fitted.widen(r_matrix)
            out = sandwich(left, cov, left if other is None else fitted.widen(other))
            return out[0, 0] if np.ndim(r_matrix) == 1 and other is None else out
        if column is None:
            return fitted.square(_held(cov, self.k_fe), fitted.names)
        at = [fitted.place(key) for key in (column if np.ndim(column) else [column])]
        return cov[np.ix_(at, at)] if np.ndim(column) else cov[at[0], at[0]]

    @property
    def fe_params(self) -> Any:
        """The fixed effects, β."""
        return self._by_parameter(self._fitted.fit.vector[: self.k_fe])

    @property
    def bse_fe(self) -> Any:
        """The standard errors of β."""
        return self._by_parameter(np.asarray(self.bse)[: self.k_fe])

    D = _of_only_stratum("D")
    Delta = _of_only_stratum("Delta")
    nu = _of_only_stratum("nu")
    nu_error = _of_only_stratum("nu_error")
    cov_re = _of_only_stratum("cov_re")
    cov_re_unscaled = _of_only_stratum("cov_re_unscaled")
    vcomp = _of_only_stratum("vcomp")
    bse_re = _of_only_stratum("bse_re")
    re_distribution = _of_only_stratum("re_distribution")

    @property
    def strata(self) -> dict[Any, StratumEstimates]:
        """The estimates of each level of ``strata``; empty for a model without them.

        Each has ``params``, ``bse``, ``scale``, ``D``, ``Delta``, ``nu``, ``nu_error``,
        ``cov_re``, ``bse_re``, ``vcomp`` and ``re_distribution``.
        """
        own = self._fitted.strata if self._fitted.layout.strata else []
        return ByLabel((s.label, StratumEstimates(self._fitted, s)) for s in own)

    @property
    def integration_error(self) -> float:
        """The standard error of `llf` from sampled integrals; 0 if it has none."""
        return self._fitted.fit.integration_error

    @property
    def df_fe(self) -> Any:
        """The degrees of freedom of each fixed effect's test; inf for a z test."""
        return self._by_parameter(self._fitted.df[: self.k_fe])

    @property
    def params_object(self) -> Any:
        """β, `cov_re` / σ² and `vcomp` / σ², as a statsmodels MixedLMParams."""
        from statsmodels.regression.mixed_linear_model import MixedLMParams

        beta, cov = np.asarray(self.fe_params), np.asarray(self.cov_re_unscaled)
        out = MixedLMParams.from_components(beta, cov, vcomp=self.vcomp / self.scale)
        out.reml = self.reml  # so that the model's loglike gives llf
        return out

    @property
    def mixing_weights(self) -> pd.Series:
        """E[U | y] for each group: near 1 is typical, and near 0 is an outlier."""
        weights = self._fitted.per_group("weight")
        return pd.Series(weights, self._fitted.groups, name="mixing_weight")

    @property
    def row_weights(self) -> pd.Series:
        """E[V | y] for each row: near 1 is typical, and near 0 is a stray row.

        Only under ``error_tails="rows"`` does it differ within a group.
        """
        with np.errstate(all="ignore"):
            weights = self._fitted.conditional.row_weights()
        return pd.Series(weights, self._fitted.design.index, name="row_weight")

    @property
    def outer_effects(self) -> dict[str, pd.DataFrame]:
        """The predicted effects of each factor above or across the groups."""
        fitted = self._fitted
        pairs = zip(fitted.design.outer, fitted.outer_effects(), strict=True)
        return {
            f.name: TextSafeFrame(u, f.labels.rename(f.name), f.names) for f, u in pairs
        }

    @property
    def random_effects_frame(self) -> pd.DataFrame:
        """The empirical Bayes estimates E[b | y], with a row for each group."""
        mean = self._fitted.per_group("mean")[:, : self.k_re]
        return TextSafeFrame(mean, self._fitted.groups, self._fitted.design.z_names)

    def _dict_of(self, make: Callable[[int, list[int], pd.Index], Any]) -> dict:
        """Call ``make`` with each group's number, and its effects' places and names."""
        places, names = list(range(self.k_re)), pd.Index(self._fitted.design.z_names)
        out = {}
        for g, label in enumerate(self.model.group_labels):
            at, own, start = places, names, self.k_re
            for part in self._fitted.design.components:
                more = part.columns(g)
                at = at + [start + j for j in more]
                own = own.append(pd.Index([f"{part.name}[{c}]" for c in more.values()]))
                start += part.width
            out[label] = make(g, at, own)
        return out

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """E[b | y] and the variance components' effects, as a Series by group."""
        mean = self._fitted.per_group("mean")
        return self._dict_of(lambda g, at, names: pd.Series(mean[g, at], names))

    @cached_property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """The covariance of `random_effects` given y, as a DataFrame by group."""
        cov = self._fitted.per_group("cov")
        return self._dict_of(
            lambda g, at, names: pd.DataFrame(cov[g][np.ix_(at, at)], names, names)
        )

    @cached_property
    def fittedvalues(self) -> Any:
        """The fixed part plus each group's effects, in the caller's row order."""
        if (rows := self._fitted.design.rows) is None:
            return None
        return self._fitted.by_row(self._fitted_rows(rows))

    @cached_property
    def resid(self) -> Any:
        """The response less `fittedvalues`; a censored row has its mean given y."""
        if (rows := self._fitted.design.rows) is None:
            return None
        y = self._fitted.conditional.response()
        return self._fitted.by_row(y - self._fitted_rows(rows))

    def _fitted_rows(self, rows: Rows) -> Array:
        return rows.X @ self._fitted.fit.params.beta[0] + self._fitted.random_part(rows)


def criteria(fit: Estimates) -> dict[str, float]:
    """Return the log-likelihood, AIC and BIC as tables print them, under REML too."""
    count, llf = fit.df_modelwc, fit.llf
    bic = float(np.log(fit.nobs) * count - 2 * llf)
    return {"llf": llf, "aic": 2 * (count - llf), "bic": bic}
