"""The numbers that a fit gives, under MixedLM's names and our own."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr
from statsmodels.base.model import LikelihoodModelResults

from .compatibility import ResultsNames
from .core.data.rows import Rows
from .core.fitted import effects
from .core.fitter import Fit
from .core.likelihood.problem import Problem
from .core.numerics.families import NORMAL_DF
from .core.numerics.linalg import Array
from .core.parts.parameters import Layout, Parameters
from .distributions import cfusn, cfust
from .inputs.design import Design


def sandwich(left: Array, cov: Array, right: Array) -> Array:
    """Return ``left @ cov @ right.T``; a NaN counts only where it has weight."""
    unknown = np.isnan(cov)
    touched = (left != 0) @ unknown @ (right != 0).T
    return np.where(touched, np.nan, left @ np.where(unknown, 0.0, cov) @ right.T)


class Estimates(ResultsNames, LikelihoodModelResults):
    """The part of the results that inference, tables and plots build on."""

    def __init__(
        self, model: Any, fit: Fit, stored: dict[str, Array] | None = None
    ) -> None:
        self._fit, self._stored, self._cache = fit, stored or {}, dict[str, Any]()
        self._design: Design = model._design
        self._layout: Layout = model._layout
        self._names: list[str] = model.param_names
        self.scale = float(fit.params.sigma2[0])
        scaled = self._square(fit.cov / self.scale, self._names)
        super().__init__(
            model, self._series(fit.vector, self._names), scaled, self.scale
        )
        self.converged, self.on_boundary = fit.converged, fit.on_boundary
        self.cov_type, self.family = fit.cov_type, model.family
        self.fit_history = self.hist = fit.history
        self.nobs, self.df_modelwc = model.nobs, self._layout.size
        self.df_resid = self.nobs - model.k_fe
        self.k_fe, self.k_re = model.k_fe, model.k_re
        self.k_re2, self.k_vc = model.k_re2, model.k_vc

    def _series(self, values: Array, names: list[str]) -> Any:
        values = np.array(values)
        return pd.Series(values, names) if self._design.labelled else values

    def _square(self, values: Array, names: list[str], columns: Any = None) -> Any:
        values, columns = np.array(values), names if columns is None else columns
        return pd.DataFrame(values, names, columns) if self._design.labelled else values

    def _by_row(self, values: Array) -> Any:
        return (
            pd.Series(values, self._design.index) if self._design.labelled else values
        )

    @property
    def _groups(self) -> pd.Index:
        return self._design.labels.rename(self._design.sources.get("groups"))

    @property
    def _problem(self) -> Problem:
        return self.model._problem

    @property
    def _inner(self) -> Parameters:
        return self._problem.units.to_inner(self._fit.params)

    def _per_group(self, name: str) -> Array:
        """Return an output for each group, computed when it is first asked for."""
        if name not in self._stored:
            with np.errstate(all="ignore"):
                if name in ("mean", "cov"):
                    found = effects.effects(self._problem, self._inner, name == "cov")
                    self._stored |= {"mean": found.mean, name: getattr(found, name)}
                else:
                    self._stored |= effects.by_group(self._problem, self._inner)
        return self._stored[name].copy()

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fit.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting every entry of ``params``."""
        return 2 * (self.df_modelwc - self.llf)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the log of the number of rows as in MixedLM."""
        return float(np.log(self.nobs) * self.df_modelwc - 2 * self.llf)

    @property
    def bse(self) -> Any:
        """The standard errors; NaN for a parameter that cannot have one."""
        return self._series(np.sqrt(np.diag(self._fit.cov)), self._names)

    @property
    def tvalues(self) -> Any:
        """The estimates over their standard errors."""
        return self._series(self._fit.vector / np.asarray(self.bse), self._names)

    @property
    def pvalues(self) -> Any:
        """Two-sided z tests of 0; NaN for scales and ν, where 0 is no null value."""
        values = 2 * ndtr(-np.abs(np.asarray(self.tvalues)))
        return self._series(np.where(self._layout.signed, values, np.nan), self._names)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the estimates, or of linear functions of them.

        The arguments are those of statsmodels' method.
        """
        if (r_matrix is None and other is not None) or (
            r_matrix is not None and column is not None
        ):
            raise ValueError("Give column alone, or r_matrix with or without other.")
        factor = 1.0 if scale is None else scale / self.scale
        cov = self._fit.cov * factor if cov_p is None else np.asarray(cov_p)
        if r_matrix is not None:
            left = self._widen(r_matrix)
            out = sandwich(left, cov, left if other is None else self._widen(other))
            return out[0, 0] if np.ndim(r_matrix) == 1 and other is None else out
        if column is None:
            return self._square(cov, self._names)
        at = [self._place(key) for key in (column if np.ndim(column) else [column])]
        return cov[np.ix_(at, at)] if np.ndim(column) else cov[at[0], at[0]]

    def _place(self, key: Any) -> int:
        """Return the position of a parameter, given by name or by position."""
        size = len(self._names)
        if isinstance(key, int | np.integer) and -size <= key < size:
            return int(key) % size
        if key not in self._names:
            raise ValueError(
                f"There is no parameter {key!r}. The names are {self._names}."
            )
        return self._names.index(key)

    def _widen(self, r_matrix: Any) -> Array:
        """Pad a matrix as wide as β to the width of all parameters."""
        matrix, size = np.atleast_2d(np.asarray(r_matrix, float)), len(self._names)
        if matrix.ndim != 2 or matrix.shape[1] not in (self.k_fe, size):
            raise ValueError(
                f"r_matrix has shape {matrix.shape}, but must have {self.k_fe} "
                f"columns (the fixed effects) or {size} (all parameters)."
            )
        if not np.isfinite(matrix).all():
            raise ValueError("r_matrix must be finite.")
        return np.pad(matrix, [(0, 0), (0, size - matrix.shape[1])])

    @property
    def fe_params(self) -> Any:
        """The fixed effects, β."""
        return self._series(self._fit.vector[: self.k_fe], self._design.x_names)

    @property
    def bse_fe(self) -> Any:
        """The standard errors of β."""
        return self._series(np.asarray(self.bse)[: self.k_fe], self._design.x_names)

    @property
    def D(self) -> Any:
        """The scale matrix of the random effects. Their covariance is `cov_re`."""
        D = self._layout.full_d(self._fit.vector[self._layout.at["D"]])
        return self._square(D, self._design.z_names)

    @property
    def Delta(self) -> Any:
        """The skewness matrix, q x r.

        Columns that the model lets swap stand in decreasing order of the root
        mean square of Z times the column.
        """
        return self._square(
            self._fit.params.Delta[0],
            self._design.z_names,
            range(1, self._layout.r + 1),
        )

    @property
    def nu(self) -> float:
        """The degrees of freedom; inf for the normal families."""
        nu = float(self._fit.params.nu[0])
        return nu if nu < NORMAL_DF else np.inf

    @property
    def cov_re(self) -> Any:
        """The covariance of the random effects; NaN for ν <= 2, where there is none."""
        return self._square(
            self._layout.effect_variance(self._fit.vector)[0], self._design.z_names
        )

    @property
    def cov_re_unscaled(self) -> Any:
        """`cov_re` over σ²."""
        return self.cov_re / self.scale

    @property
    def _vc_places(self) -> Array:
        places = np.arange(self._layout.size)[self._layout.at["errors"]]
        return places[self._layout.errors.relative]

    @property
    def vcomp(self) -> Array:
        """The variance components, on the scale of σ² and D."""
        return self._fit.vector[self._vc_places]

    @property
    def bse_re(self) -> Any:
        """The standard errors of `cov_re`'s lower triangle and of `vcomp`."""
        z, (i, j) = self._design.z_names, np.tril_indices(self.k_re)
        slopes = self._layout.effect_variance(self._fit.vector)[1][:, i, j].T
        slopes = np.vstack([slopes, np.eye(len(self._names))[self._vc_places]])
        variance = np.diag(sandwich(slopes, np.nan_to_num(self._fit.cov), slopes))
        names = [
            f"{z[a].removesuffix(' Var')} Var" if a == b else f"{z[b]} x {z[a]} Cov"
            for a, b in zip(i, j, strict=True)
        ]
        names += [f"{part.name} Var" for part in self._design.components]
        # A parameter held at a limit adds nothing; one on a flat ridge is unknown.
        loose = np.isnan(np.diag(self._fit.cov)) & (self._fit.vector != 0)
        loose[self._layout.at["nu"]] = False
        known = (variance > 0) & ~((slopes != 0) @ loose)
        return self._series(np.sqrt(np.where(known, variance, np.nan)), names)

    @property
    def params_object(self) -> Any:
        """β, `cov_re` / σ² and `vcomp` / σ², as a statsmodels MixedLMParams."""
        from statsmodels.regression.mixed_linear_model import MixedLMParams

        beta, cov = np.asarray(self.fe_params), np.asarray(self.cov_re_unscaled)
        return MixedLMParams.from_components(beta, cov, vcomp=self.vcomp / self.scale)

    @property
    def re_distribution(self) -> cfust:
        """The fitted law of the random effects, a `cfust` or a `cfusn`."""
        if self.k_re == 0:
            raise ValueError(
                "The model has only variance components, and no re_formula."
            )
        params = self._fit.params
        Delta = params.Delta[0] if self._layout.r else np.zeros((self.k_re, 1))
        loc, D = params.centring[0] * Delta.sum(axis=1), params.D[0]
        if np.isinf(self.nu):
            return cfusn(loc, D, Delta)
        return cfust(loc, D, Delta, self.nu)

    @property
    def mixing_weights(self) -> pd.Series:
        """E[U | y] for each group: near 1 is typical, and near 0 is an outlier."""
        return pd.Series(self._per_group("weight"), self._groups, name="mixing_weight")

    @property
    def random_effects_frame(self) -> pd.DataFrame:
        """The empirical Bayes estimates E[b | y], with a row for each group."""
        return pd.DataFrame(
            self._per_group("mean")[:, : self.k_re], self._groups, self._design.z_names
        )

    def _dict_of(
        self, make: Callable[[int, list[int], pd.Index], Any]
    ) -> dict[Any, Any]:
        """Call ``make`` with each group's number, and its effects' places and names."""
        places, names = list(range(self.k_re)), pd.Index(self._design.z_names)
        out = {}
        for g, label in enumerate(self.model.group_labels):
            at, own, start = places, names, self.k_re
            for part in self._design.components:
                more = part.columns(g)
                at = at + [start + j for j in more]
                own = own.append(pd.Index([f"{part.name}[{c}]" for c in more.values()]))
                start += part.width
            out[label] = make(g, at, own)
        return out

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """E[b | y] and the variance components' effects, as a Series by group."""
        mean = self._per_group("mean")
        return self._dict_of(lambda g, at, names: pd.Series(mean[g, at], names))

    @cached_property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """The covariance of `random_effects` given y, as a DataFrame by group."""
        cov = self._per_group("cov")
        return self._dict_of(
            lambda g, at, names: pd.DataFrame(cov[g][np.ix_(at, at)], names, names)
        )

    @cached_property
    def fittedvalues(self) -> Any:
        """The fixed part plus each group's effects, in the caller's row order."""
        if (rows := self._design.rows) is None:
            return None
        return self._by_row(self._fitted(rows))

    @cached_property
    def resid(self) -> Any:
        """The response less `fittedvalues`."""
        if (rows := self._design.rows) is None:
            return None
        return self._by_row(rows.y - self._fitted(rows))

    def _fitted(self, rows: Rows) -> Array:
        own = effects.group_part(rows, self._per_group("mean"))
        return rows.X @ self._fit.params.beta[0] + own
