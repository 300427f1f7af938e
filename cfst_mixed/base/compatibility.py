"""MixedLM's names that the fit has no use for, kept for the scripts that do."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..core.numerics.linalg import Array
from .study import Study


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


class ModelNames:
    """The data by group, as MixedLM holds it, and the methods that are refused."""

    _study: Study
    use_sqrt = True
    fe_pen = cov_pen = re_pen = None

    @cached_property
    def group_labels(self) -> list[Any]:
        """The groups, sorted."""
        return self._study.design.labels.tolist()

    @property
    def groups(self) -> Array:
        """Each row's group."""
        return self._study.design.labels.to_numpy()[
            self._study.design.require_rows().group
        ]

    @cached_property
    def row_indices(self) -> dict[Any, list[int]]:
        """The positions of each group's rows."""
        rows = self._study.design.require_rows()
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

        spec, start = VCSpec([], [], []), 0
        for part in self._study.design.components:
            blocks = (
                self.group_list(self._study.design.require_rows().V[:, start:]) or []
            )
            names = [part.columns(g) for g in range(len(blocks))]
            spec.names.append(part.name)
            spec.colnames.append([list(own.values()) for own in names])
            pairs = zip(blocks, names, strict=True)
            spec.mats.append([V[:, list(own)] for V, own in pairs])
            start += part.width
        return spec

    fit_regularized = _no_method("fit_regularized", "Choose terms with compare().")
    get_fe_params = _no_method("get_fe_params", "β has no closed form: use fit().")
    get_scale = _no_method("get_scale", "σ² has no closed form: use fit().")
    score_full = _no_method("score_full", "Use score().")
    score_sqrt = _no_method("score_sqrt", "Use score().")


class ResultsNames:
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
