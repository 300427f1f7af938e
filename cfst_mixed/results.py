"""CFSTMixedLMResults: the estimates, with all that can be done with them."""

from __future__ import annotations

import copy
import pickle
import sys
from dataclasses import replace
from functools import cached_property
from typing import Any

from statsmodels.base.wrapper import ResultsWrapper

from . import plots, saving
from .core.fitter import Fit
from .core.numerics.linalg import Array
from .diagnostics import approximations, mean_check
from .diagnostics import residuals as diagnostics
from .fitted import model_choice
from .fitted.compatibility import Unlabelled, deep, shallow
from .fitted.estimates import Estimates
from .inference import comparison, heldout, intervals, wald
from .inference.bootstrap import bootstrap
from .inputs import options
from .marginal import means_and_quantiles
from .prediction import simulation
from .prediction.predict import get_prediction, predict
from .reporting import anova, variances
from .reporting.summary import summary
from .saving.files import read_saved, write_atomically
from .trials import power, randomization, sensitivity
from .trials.sample_size import sample_size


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
        σ². With strata it is the mean of their values, which `strata` gives.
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

    load = staticmethod(read_saved)
    summary = summary
    marginal_means = means_and_quantiles.marginal_means
    marginal_quantiles = means_and_quantiles.marginal_quantiles
    marginal_probabilities = means_and_quantiles.marginal_probabilities
    anova = anova.anova
    variance_table = property(variances.variance_table)
    rsquared_marginal = property(variances.rsquared_marginal)
    rsquared_conditional = property(variances.rsquared_conditional)
    icc = property(variances.icc)
    conf_int = intervals.conf_int
    profile_re = intervals.profile_re
    t_test = wald.t_test
    wald_test = wald.wald_test
    wald_test_terms = wald.wald_test_terms
    t_test_pairwise = wald.t_test_pairwise
    compare_lr_test = comparison.compare_lr_test
    heldout_loglike = heldout.heldout_loglike
    selection = property(model_choice.selection)
    predict = predict
    get_prediction = get_prediction
    simulate = simulation.simulate
    bootstrap = bootstrap
    dropout_sensitivity = sensitivity.dropout_sensitivity
    power = power.power
    sample_size = sample_size
    randomization_test = randomization.randomization_test
    check_mean = mean_check.check_mean
    compare_gaussian = mean_check.compare_gaussian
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
    plot_qq = plots.plot_qq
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
        """What statsmodels' plots and MICE expect to find inside the wrapper."""
        return Unlabelled(self)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results, so that `load` can open them.

        If this fails, the file that was there and these results are as they were.

        Parameters
        ----------
        fname : str, path or file-like
            Where to write.
        remove_data : bool
            Whether to `remove_data`, from the file and from these results.
        """
        remove_data = options.flag(remove_data, "remove_data")
        saved = self._without_data() if remove_data else self
        write_atomically(fname, pickle.dumps(saved, pickle.HIGHEST_PROTOCOL))
        if remove_data:
            self._become(saved)

    def remove_data(self) -> None:
        """Drop everything that has an entry for each row.

        The estimates, the tables, the outputs for each group and `predict` for new
        rows remain. `fittedvalues` and `resid` become None, and what needs the rows,
        such as a profile or a group's forecast under correlated errors, says so.
        """
        self._become(self._without_data())

    def _become(self, other: CFSTMixedLMResults) -> None:
        """Take the state of other results, and keep the caller's own attributes."""
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)
        for name, value in vars(other).items():
            setattr(self, name, value)

    def _without_data(self) -> CFSTMixedLMResults:
        fitted = self._fitted
        fitted.keep()
        if fitted.design.rows is not None:
            mean_check.keep(fitted)
            approximations.keep(fitted)
            variances.mean_variances(self)
        left = fitted.without_data()
        bare = type(self)(self.model._of(left.definition), left.fit, left.stored)
        bare._restore(self._settings())
        return bare

    def _settings(self) -> dict[str, Any]:
        """Return what neither the model nor the fit can tell again."""
        return {"use_t": bool(self.use_t), "k_constant": self.k_constant}

    def _restore(self, settings: dict[str, Any]) -> None:
        self.use_t, constant = settings["use_t"], settings["k_constant"]
        self.k_constant = self.model.k_constant = self.model.data.k_constant = constant

    def __copy__(self) -> CFSTMixedLMResults:
        return shallow(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> CFSTMixedLMResults:
        fitted, definition = self._fitted, copy.deepcopy(self.model, memo)._definition
        fit, stored = copy.deepcopy((fitted.fit, fitted.stored), memo)
        memo[id(fitted)] = replace(
            fitted, definition=definition, fit=fit, stored=stored
        )
        return deep(self, memo)

    def __getstate__(self) -> dict[str, Any]:
        state = saving.dump_results(self.model, self._fitted)
        return state | {"settings": self._settings()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        CFSTMixedLMResults.__init__(self, *saving.load_results(state))
        if "settings" in state:
            self._restore(state["settings"])


def _for_stargazer(results: CFSTMixedLMResults) -> dict[str, Any]:
    """Keep stargazer from giving three stars to a p-value that is NaN."""
    from stargazer.translators.statsmodels import extract_model_data

    return extract_model_data(results) | {"p_values": results.pvalues.fillna(1.0)}
