"""CFSTMixedLMResults: the estimates, with all that can be done with them."""

from __future__ import annotations

import sys
from types import SimpleNamespace
from typing import Any

import numpy as np
from statsmodels.base.wrapper import ResultsWrapper

from . import plots, saving
from .base.estimates import Estimates
from .core.fitter import Fit
from .core.numerics.linalg import Array
from .diagnostics import tables as diagnostics
from .inference import comparison, intervals, prediction, resampling, wald
from .reporting.summary import summary


class CFSTMixedLMResults(Estimates, ResultsWrapper):
    """The results of `CFSTMixedLM.fit`.

    They have what MixedLM's results have, with the same types and labels, and
    pandas objects wherever the model was given them.

    Attributes
    ----------
    params, bse : Series
        Every parameter on its natural scale, in the order of the model's
        ``param_names``, and the standard errors.
    scale : float
        σ².
    converged : bool
        Whether the gradient vanishes at a point where no direction curves upward;
        for ``method="ecme"``, whether the paper's stopping rule was met.
    on_boundary : tuple of str
        Which of ``"D"`` (singular), ``"Delta"`` (a column of zeros), ``"nu"``,
        ``"sigma2"`` and the error parameters stand at a limit; empty if none does.
    fit_history : list of dict
        Each stage of the fit, with its starts, iterations and log-likelihood.
    """

    # Table packages recognise statsmodels' results by the wrapper class, but these
    # label their own output, so there is nothing to forward.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    summary = summary
    conf_int = intervals.conf_int
    profile_re = intervals.profile_re
    t_test = wald.t_test
    wald_test = wald.wald_test
    wald_test_terms = wald.wald_test_terms
    t_test_pairwise = wald.t_test_pairwise
    compare_lr_test = comparison.compare_lr_test
    predict = prediction.predict
    get_prediction = prediction.get_prediction
    simulate = resampling.simulate
    bootstrap = resampling.bootstrap
    mahalanobis = diagnostics.mahalanobis
    outliers = diagnostics.outliers
    residuals = diagnostics.residuals
    residual_acf = diagnostics.residual_acf
    plot_random_effects = plots.plot_random_effects
    plot_trajectories = plots.plot_trajectories
    plot_mahalanobis = plots.plot_mahalanobis
    plot_healy = plots.plot_healy
    plot_weights = plots.plot_weights
    plot_residuals = plots.plot_residuals
    plot_acf = plots.plot_acf
    plot_diagnostics = plots.plot_diagnostics

    def __init__(
        self, model: Any, fit: Fit, stored: dict[str, Array] | None = None
    ) -> None:
        super().__init__(model, fit, stored)
        if (stargazer := sys.modules.get("stargazer.translators")) is not None:
            stargazer.register_class(CFSTMixedLMResults, _for_stargazer)

    @property
    def _results(self) -> Any:
        """The unlabelled estimates, which statsmodels' MICE pools."""
        return SimpleNamespace(
            params=np.array(self._view.fit.vector),
            cov_params=self._view.fit.cov.copy,
            model=self.model,
        )

    def remove_data(self) -> None:
        """Drop everything that has an entry for each row.

        The estimates, the tables, the outputs for each group and `predict` for new
        rows remain. `fittedvalues` and `resid` become None, and what needs the rows,
        such as a profile or a group's forecast under correlated errors, says so.
        """
        view = self._view
        for name in ("cov", "weight"):
            view.per_group(name)
        view.outer_effects()
        model = self.model._of(view.study.without_data())
        self.__dict__.clear()
        Estimates.__init__(self, model, view.fit, view.stored)

    def __getstate__(self) -> dict[str, Any]:
        return saving.dump_results(self.model, self._view)

    def __setstate__(self, state: dict[str, Any]) -> None:
        CFSTMixedLMResults.__init__(self, *saving.load_results(state))


def _for_stargazer(results: CFSTMixedLMResults) -> dict[str, Any]:
    """Keep stargazer from giving three stars to a p-value that is NaN."""
    from stargazer.translators.statsmodels import extract_model_data

    return extract_model_data(results) | {"p_values": results.pvalues.fillna(1.0)}
