"""How much each level varies: the table of variances, R² and the ICC."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..base.estimates import Estimates
from ..base.fitted_model import FittedModel
from ..caller import warn
from ..core.data.rows import Rows
from ..core.numerics.linalg import Array
from ..core.parts.errors.unstructured import Unstructured
from ..inputs.effects.subgroups import Subgroups
from .frames import ReportFrame
from .linear import cautions
from .marginal.contrasts import text

_STORED = "variances"


@dataclass(frozen=True, eq=False)
class _Level:
    """The covariance of one factor's effects, or of the errors."""

    name: str
    terms: list[str]
    cov: Array
    correlated: Array | bool = True  # which entries of ``cov`` the model has


def _inflation(df: float) -> float:
    """Return a t law's variance over its scale."""
    return 1 / (1 - 2 / df) if df > 2 else np.nan


def _unit(self: Estimates) -> list[_Level]:
    design, layout = self._fitted.design, self._fitted.layout
    if not (layout.effects.size or layout.skewness.size):
        return []
    name = design.unit or str(design.sources.get("groups", "Group"))
    intercept = (name, "Group", "Group Var")
    terms = ["Intercept" if own in intercept else own for own in design.z_names]
    cov = np.asarray(self.cov_re)
    return [_Level(name, terms, cov, layout.effects.mask | (layout.r > 0))]


def _nested(self: Estimates) -> list[_Level]:
    fitted, errors, out = self._fitted, self._fitted.layout.errors, []
    if errors.components is None:
        return []
    entries = errors.of(
        "components", fitted.fit.vector[None, fitted.layout.at["errors"]]
    )
    matrices = errors.components.matrices(entries[0])
    for part, (name, _, scale) in zip(fitted.design.components, matrices, strict=True):
        terms = [""]  # vc_formula gives one variance to effects of any kind
        if isinstance(part, Subgroups):
            name = part.grouping.name
            terms = [part.info.column_names[j] for j in part.picked]
        # They are part of Ω, and so have the errors' tails.
        out.append(_Level(name, terms, scale * _inflation(self.nu_error)))
    return out


def _outer(fitted: FittedModel) -> list[_Level]:
    vector, at = fitted.fit.vector, fitted.layout.at
    return [
        _Level(own.factor, list(own.terms), own.full(vector[at[own.key]]), own.mask)
        for own in fitted.layout.outer
    ]


def _errors(self: Estimates) -> list[_Level]:
    fitted, errors = self._fitted, self._fitted.layout.errors
    psi, levels = fitted.fit.params.psi, fitted.design.levels
    names = [""] if levels is None else list(map(text, levels))
    ratios = np.square(errors.row_sd(psi, np.arange(len(names))))
    variances = self.scale * _inflation(self.nu_error) * np.atleast_1d(ratios)
    if not isinstance(serial := errors.correlation, Unstructured):
        return [_Level("Residual", names, np.diag(variances), False)]
    matrix = serial.matrix(errors.of("correlation", psi))
    return [
        _Level(f"Residual {name}".strip(), list(serial.visits), variance * matrix)
        for name, variance in zip(names, variances, strict=True)
    ]


def _reasons(self: Estimates) -> list[str]:
    """Say why a variance does not exist."""
    separate = self._fitted.layout.error_tails is not None
    tails = {"nu": (self.nu, "the effects and errors")}
    if separate:
        tails = {"nu_error": (self.nu_error, "the errors")}
        tails |= {"nu": (self.nu, "the effects")} if _unit(self) else {}
    return [
        f"{name} is {df:.3g}, and at 2 or less {what} have no variance. Report the "
        f"scales in summary(), or hold {name} above 2."
        for name, (df, what) in tails.items()
        if df <= 2
    ]


def _table_notes(self: Estimates) -> list[str]:
    fitted, notes = self._fitted, _reasons(self)
    errors = fitted.layout.errors
    if (serial := errors.correlation) is not None and fitted.design.visits is None:
        values = errors.of(
            "correlation", fitted.fit.vector[None, fitted.layout.at["errors"]]
        )
        pairs = zip(serial.names, values[0], strict=True)
        said = ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
        notes.append(f"The errors are correlated as {serial!r}, with {said}.")
    if "weights" in fitted.design.given:
        notes.append("The residual variance is that of a row with weight 1.")
    if fitted.design.w_names:
        notes.append(
            "These hold where the scale model's columns are 0. Elsewhere the sd of the "
            "groups' effects and of the errors is exp(W log_scale) times as large."
        )
    return notes + cautions(fitted)


def variance_table(self: Estimates) -> pd.DataFrame:
    """The variances of each level's effects and of the errors.

    A data frame indexed by ``level`` and ``term``, with ``variance``, ``sd``, and in
    ``corr[x]`` the correlation with an earlier term x of the same level. These are
    true variances, and not scales. Where ν <= 2 leaves none, they are NaN, and
    ``attrs["notes"]`` says why.
    """
    labels, rows = [], []
    for level in (*_nested(self), *_unit(self), *_outer(self._fitted), *_errors(self)):
        sd = np.sqrt(np.maximum(np.diag(level.cov), 0))
        with np.errstate(all="ignore"):
            corr = np.clip(level.cov / sd / sd[:, None], -1, 1)
        corr = np.where(np.outer(sd, sd) > 0, corr, np.nan)
        correlated = np.broadcast_to(level.correlated, corr.shape)
        for i, term in enumerate(level.terms):
            labels.append((level.name, term))
            earlier = np.flatnonzero(correlated[i, :i])
            own = {f"corr[{level.terms[j]}]": corr[i, j] for j in earlier}
            rows.append({"variance": sd[i] ** 2, "sd": sd[i], **own})
    index = pd.MultiIndex.from_tuples(labels, names=["level", "term"])
    return ReportFrame.of(rows, index, _table_notes(self))


def _mean_square(Z: Array, cov: Array) -> Array:
    """Return each row's z' cov z, summed over the subgroups that stand side by side."""
    Z = Z.reshape(len(Z), -1, len(cov))
    return np.einsum("nsk,nsk->n", Z @ cov, Z)


def _over_rows(self: Estimates, rows: Rows) -> Array:
    fitted, params, start = self._fitted, self._fitted.fit.params, 0
    inside = sum(_mean_square(rows.Z, level.cov) for level in _unit(self))
    for part, level in zip(fitted.design.components, _nested(self), strict=True):
        V = rows.V[:, start : (start := start + part.width)]
        inside = inside + _mean_square(V, level.cov)
    pairs = zip(rows.outer, _outer(fitted), strict=True)
    outside = sum(_mean_square(own.Z, level.cov).mean() for own, level in pairs)
    model = fitted.layout.errors
    errors = self.scale * np.square(model.row_sd(params.psi, rows.level))
    if model.correlation is not None:
        own = model.of("correlation", params.psi)
        errors = errors * model.correlation.variance(own, rows.time)
    errors = errors * _inflation(self.nu_error)
    errors = errors / (1.0 if rows.weights is None else rows.weights)
    spread = np.square(rows.spread(params.more.get("log_scale")))
    effects = np.mean(spread * inside) + outside
    fixed = np.var(rows.X @ params.beta[0], ddof=1)
    return np.array([fixed, effects, np.mean(spread * errors)])


def mean_variances(self: Estimates) -> Array:
    """Return the variance of Xβ, and the effects' and errors' means over the rows."""
    stored = self._fitted.stored
    if _STORED not in stored:
        stored[_STORED] = _over_rows(self, self._fitted.design.require_rows())
    return stored[_STORED].copy()


def _parts(self: Estimates, name: str, split: bool = True) -> Array:
    """Return `mean_variances`; ``split`` asks to tell the effects from the errors."""
    design, reasons = self._fitted.design, _reasons(self)
    if split and design.visits is not None and not (design.outer or design.components):
        reasons.append(
            "an unstructured covariance does not tell effects from errors. Its "
            "correlations are in variance_table."
        )
    if reasons:
        warn(f"{name} is NaN: {reasons[0]}", EstimationWarning)
        return np.full(3, np.nan)
    return mean_variances(self)


def rsquared_marginal(self: Estimates) -> float:
    """The share of the variance that the fixed effects explain.

    It is Nakagawa and Schielzeth's R², with each variance averaged over the rows
    as Johnson proposed. Where ν <= 2 leaves no variance it is NaN, with a warning.
    """
    parts = _parts(self, "rsquared_marginal", split=False)
    return float(parts[0] / parts.sum())


def rsquared_conditional(self: Estimates) -> float:
    """The share of the variance that the fixed and the random effects explain."""
    parts = _parts(self, "rsquared_conditional")
    return float(parts[:2].sum() / parts.sum())


def icc(self: Estimates) -> float:
    """The random effects' share of the variance that the fixed effects leave."""
    parts = _parts(self, "icc")
    return float(parts[1] / parts[1:].sum())
