"""What statsmodels and programs for MixedLM expect, though the fit has no use for it.

That is MixedLM's names, and a model made again as a copy or on Mediation's arrays.
"""

from __future__ import annotations

import copy
import re
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ..caller import warn
from ..core.numerics.linalg import Array
from ..core.parts.random_effects import Effects
from ..inputs.assembly.design import Design
from ..inputs.assembly.keywords import as_matrix
from ..inputs.checks.responses import check_rows
from ..inputs.formulas.syntax import take_bars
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


def _deep_model(model: Any, memo: dict[int, Any]) -> Any:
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
        check_rows(design)
        return ModelDefinition.of(design, self.definition.spec)

    def with_frame(self, data: Any) -> Any:
        """Return an object with the ``exog`` of other data, coded as in the fit.

        It is no model, since Mediation gives every row the same exposure.
        """
        new = NewRows.of(self.definition.design, data, True, {})
        return SimpleNamespace(exog=new.X)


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


def _no_method(name: str, instead: str) -> Any:
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError(f"MixedLM's {name} is not offered. {instead}")

    method.__doc__ = f"Raise NotImplementedError. {instead}"
    return method


def _no_attribute(name: str, instead: str) -> Any:
    # Not NotImplementedError, which would break hasattr and tab completion.
    def get(self: Any) -> Any:
        raise AttributeError(f"MixedLM's {name} is not offered. {instead}")

    return property(get, doc=f"Not offered. {instead}")


def _by_group(name: str) -> Any:
    return cached_property(lambda self: self.group_list(getattr(self, name)))


def covariance_names(z: list[str]) -> list[str]:
    """Name the lower triangle of the effects' covariance, as MixedLM does."""
    return [
        f"{z[a].removesuffix(' Var')} Var" if a == b else f"{z[b]} x {z[a]} Cov"
        for a, b in zip(*np.tril_indices(len(z)), strict=True)
    ]


def _constant(design: Design) -> tuple[bool, int | None]:
    """Return whether X spans a constant, and the column that is one."""
    if design.rows is None:
        named = [j for j, n in enumerate(design.x_names) if n in ("Intercept", "const")]
        return bool(named), next(iter(named), None)
    X = design.rows.X
    for j in np.flatnonzero(X[0] == X[-1]):
        if (X[:, j] == X[0, j]).all():
            return True, int(j)
    if X.shape[1] < 2:
        return False, None
    X = X / np.linalg.norm(X, axis=0)
    weights = np.linalg.lstsq(X.T @ X, X.sum(axis=0), rcond=None)[0]
    return bool(np.abs(X @ weights - 1).max() < 1e-6), None


class ModelNames:
    """The data by group, as MixedLM holds it, and the methods that are refused."""

    _definition: ModelDefinition
    use_sqrt = True
    fe_pen = cov_pen = re_pen = None
    data: Any

    def _describe_data(self, design: Design) -> None:
        """Fill the attributes that describe the designs to other packages."""
        spanned, self.data.const_idx = _constant(design)
        self.k_constant = self.data.k_constant = int(spanned)
        self.data.exog_re_names_full = covariance_names(design.z_names)
        if design.formulas is not None:
            rest, bars = take_bars(design.formulas.text)
            # Other packages hand this to patsy, which knows none of lme4's terms.
            self.formula = re.sub(r"~\s*", "~ ", rest) if bars else rest
            self.data.formula = design.formulas.text
            info = design.formulas.fixed
            info = info if design.aliasing is None else design.aliasing.coding(info)
            self.data.design_info = self.data.model_spec = info

    def _get_init_kwds(self) -> dict[str, Any]:
        """Return what statsmodels passes to either constructor to rebuild a model."""
        template = Template(self._definition)
        return {"groups": template, "formula": getattr(self, "formula", None)}

    def _profiled_loglike(self: Any, params: Any) -> float:
        """Return the log-likelihood at a MixedLMParams, maximised over sigma2."""
        definition, layout = self._definition, self._definition.layout
        ratios = np.r_[layout.effects.free(np.asarray(params.cov_re)), params.vcomp]
        spec = definition.spec
        plain = spec.family == "normal" and definition.design.censored is None
        if not plain or layout.size != layout.p + 1 + layout.effects.size + self.k_vc:
            raise ValueError(
                "A MixedLMParams describes only the Gaussian models that MixedLM fits. "
                "Give a vector in the order of param_names."
            )
        # MixedLM's model remembers how it was last fitted. Here the estimates do.
        reml = getattr(params, "reml", spec.reml)
        model = self._of(definition.restricted(reml))

        def at(scale: float) -> float:
            return model.loglike(np.r_[params.fe_params, scale, scale * ratios])

        # It is c - (n log s + Q / s) / 2 in the scale s, so two values give Q.
        n, s = self.nobs - reml * layout.p, definition.packed.rescaling.scale**2
        return at(s * (4 * (at(2 * s) - at(s)) / n + 2 * np.log(2)))

    __copy__ = shallow
    __deepcopy__ = _deep_model

    @property
    def aliased(self) -> list[str]:
        """The columns of the fixed effects that were dropped as aliased."""
        return self._definition.design.aliased

    @cached_property
    def group_labels(self) -> list[Any]:
        """The groups, sorted."""
        return self._definition.design.labels.tolist()

    @property
    def groups(self) -> Array:
        """Each row's group."""
        design = self._definition.design
        return design.labels.to_numpy()[design.require_rows().group]

    @cached_property
    def row_indices(self) -> dict[Any, list[int]]:
        """The positions of each group's rows."""
        rows = self._definition.design.require_rows()
        pieces = np.split(np.argsort(rows.group, kind="stable"), rows.first[1:])
        return {g: at.tolist() for g, at in zip(self.group_labels, pieces, strict=True)}

    def group_list(self, array: Any) -> list[Array] | None:
        """Split an array with an entry for each row into a list by group."""
        if array is None:
            return None
        array = np.asarray(array)
        return [array[at] for at in self.row_indices.values()]

    endog_li = _by_group("endog")
    exog_li = _by_group("exog")
    exog_re_li = _by_group("exog_re")

    @cached_property
    def exog_re2_li(self) -> list[Array] | None:
        """Each group's Z'Z."""
        return self.exog_re_li and [Z.T @ Z for Z in self.exog_re_li]

    @cached_property
    def exog_vc(self) -> Any:
        """The variance components, as a statsmodels VCSpec."""
        from statsmodels.regression.mixed_linear_model import VCSpec

        design, spec, start = self._definition.design, VCSpec([], [], []), 0
        for part in design.components:
            blocks = self.group_list(design.require_rows().V[:, start:]) or []
            names = [part.columns(g) for g in range(len(blocks))]
            spec.names.append(part.name)
            spec.colnames.append([list(own.values()) for own in names])
            pairs = zip(blocks, names, strict=True)
            spec.mats.append([V[:, list(own)] for V, own in pairs])
            start += part.width
        return spec

    fit_regularized = _no_method("fit_regularized", "Choose terms with compare().")
    get_fe_params = _no_method("get_fe_params", "They have no closed form: use fit().")
    get_scale = _no_method("get_scale", "It has no closed form: use fit().")
    score_full = _no_method("score_full", "Use score().")
    score_sqrt = _no_method("score_sqrt", "Use score().")


class Unlabelled:
    """Results with arrays for pandas objects, which statsmodels' wrappers hold."""

    def __init__(self, results: Any) -> None:
        self._labelled = results

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._labelled, name)
        return np.array(found) if isinstance(found, pd.Series | pd.DataFrame) else found

    def cov_params(self, *args: Any, **keywords: Any) -> Array:
        """Return the covariance. MICE pools it entry by entry, so a NaN stays."""
        if args or keywords:
            return np.asarray(self._labelled.cov_params(*args, **keywords))
        return self._labelled._fitted.fit.cov.copy()


class NamesItsOrigin(type):
    """marginaleffects knows statsmodels' results by a word in ``str(type(x))``."""

    def __repr__(cls) -> str:
        return f"{super().__repr__()[:-1]}, a statsmodels results class>"


class ResultsNames(metaclass=NamesItsOrigin):
    """What MixedLM's results inherit from statsmodels' generic likelihood models."""

    model: Any
    params: Any
    use_sqrt = True
    freepat = cov_pen = None

    @property
    def score_obsv(self) -> Array:
        """Each group's score at the estimates."""
        return self.model.score_obs(self.params)

    @property
    def hessv(self) -> Array:
        """The Hessian at the estimates."""
        return self.model.hessian(self.params)

    bsejac = _no_attribute("bsejac", "Use bse of fit(cov_type='empirical').")
    bsejhj = _no_attribute("bsejhj", "Use bse of fit(cov_type='sandwich').")
    covjac = _no_attribute("covjac", "Use cov_params() of fit(cov_type='empirical').")
    covjhj = _no_attribute("covjhj", "Use cov_params() of fit(cov_type='sandwich').")
    get_nlfun = _no_method("get_nlfun", "Apply the function to bootstrap() draws.")
