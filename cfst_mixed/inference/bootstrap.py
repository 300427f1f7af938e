"""The bootstrap, from the fitted model or from the groups."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..caller import warn
from ..core.conditional.simulate import simulate as draw_response
from ..core.estimation.settings import SETTINGS
from ..core.numerics.linalg import Array
from ..core.parts.parameters import Parameters
from ..core.uncertainty.rules import check_units
from ..fitted.estimates import Estimates
from ..fitted.model_choice import warn_of_choice
from ..fitted.progress import in_batches, seeds
from ..inputs import options
from ..tables import TextSafeFrame
from .refitting import Refitter

_HUGE = 1e300  # stands for an infinite ν while quantiles are interpolated


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapResults:
    """The refits of a bootstrap.

    Attributes
    ----------
    draws : DataFrame
        A row for each refit that converged, and a column for each parameter.
    params : Series
        The original estimates.
    kind : str
        ``"parametric"`` or ``"groups"``.
    nrep, n_failed : int
        The number of refits that were tried, and of those that failed.
    """

    draws: pd.DataFrame
    params: pd.Series
    kind: str
    nrep: int
    n_failed: int

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the draws; inf if a draw of ν is infinite."""
        finite = np.isfinite(self.draws)
        return self.draws.where(finite).std().where(finite.all(), np.inf)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals of level 1 - alpha, in columns 0 and 1."""
        tail = options.level(alpha) / 2
        quantiles = self.draws.clip(upper=_HUGE).quantile([tail, 1 - tail])
        ends = quantiles.T.set_axis([0, 1], axis=1)
        return ends.mask(ends > 1e-20 * _HUGE, np.inf)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with their bootstrap errors and intervals."""
        ends = self.conf_int(alpha)
        table = {"estimate": self.params, "std_err": self.bse}
        return TextSafeFrame(table | {"ci_lower": ends[0], "ci_upper": ends[1]})

    def __repr__(self) -> str:
        head = f"Bootstrap ({self.kind}): {self.nrep} refits, {self.n_failed} failed"
        return f"{head}\n{self.summary_frame().to_string()}"


def _refits(
    refitter: Refitter, n_units: int | None, batch: list[np.random.SeedSequence]
) -> list[Array | None]:
    """Return the estimates in simulated samples, or in resamples of ``n_units``."""
    packed, params = refitter.packed, refitter.params
    each = list(map(np.random.default_rng, batch))
    if n_units is None:
        found = refitter.to_responses([draw_response(packed, params, r) for r in each])
    else:
        found = refitter.to_resamples([r.integers(n_units, size=n_units) for r in each])
    skewness = packed.layout.skewness
    metric = packed.rescaling.z_size @ packed.rescaling.from_z

    def vector(own: Parameters) -> Array:
        for code, fit in enumerate(params.by_stratum):
            aligned = skewness.align(own.in_stratum(code), fit.Delta[0], metric)
            own = own.with_stratum(code, aligned)
        return packed.layout.pack(own)[0]

    return [None if own is None else vector(own) for own in found]


def bootstrap(
    self: Estimates,
    nrep: int = 100,
    kind: str = "parametric",
    n_jobs: int | None = None,
    rng: Any = None,
    progress: bool | None = None,
) -> BootstrapResults:
    """Refit the model to resampled data.

    A refit starts from the estimates if there are at least 100 groups, the likelihood
    has one clear maximum, and every column of Δ is clearly needed. Otherwise it runs
    the default search, as it does for any sample whose maximum is not sharp, and for
    resampled groups in a skewed family.

    Parameters
    ----------
    nrep : int
        The number of refits.
    kind : {"parametric", "groups"}
        Simulate from the fit, or draw whole groups with replacement. With outer
        factors it draws the independent units, such as centres.
    n_jobs : int, optional
        The number of joblib workers; -1 is all. It does not change the draws.
    rng : int or numpy.random.Generator, optional
        The seed.
    progress : bool, optional
        Whether to show a bar. The default shows one in a terminal or notebook.

    Returns
    -------
    BootstrapResults
        The columns of Δ are ordered in each draw to lie nearest to the fit's.
    """
    options.choice(kind, ("parametric", "groups"), "kind")
    nrep, fitted, n_units = options.replicates(nrep, "nrep"), self._fitted, None
    if kind == "groups":
        units = fitted.definition.likelihood.unit_of_group
        check_units(units, "kind='groups'", "kind='parametric'")
        n_units = int(units.max()) + 1
    warn_of_choice(fitted.fit, "The bootstrap")
    refitter = Refitter.from_fit(fitted)
    # Real groups may be skewed in ways that the model is not. A resample of them then
    # sometimes favours another direction of Δ, which only the search finds.
    skewed_resample = kind == "groups" and fitted.layout.r > 0
    if fitted.packed.n_groups >= SETTINGS.few_groups and not skewed_resample:
        refitter = refitter.with_shortcut(fitted.fit)
    task = partial(_refits, refitter, n_units)
    size = None if refitter.searches(fitted.packed.n_groups) else refitter.batch
    done = in_batches(task, seeds(rng, nrep), n_jobs, progress, "Bootstrap", size)
    kept = [j for j, vector in enumerate(done) if vector is not None]
    warn_of_failures(nrep - len(kept), nrep)
    draws = TextSafeFrame([done[j] for j in kept], kept, fitted.names, dtype=float)
    params = pd.Series(fitted.fit.vector, fitted.names)
    return BootstrapResults(draws, params, kind, nrep, nrep - len(kept))


def warn_of_failures(failed: int, nrep: int) -> None:
    """Tell the caller how many refits are left out."""
    if failed:
        warn(
            f"{failed} of {nrep} bootstrap refits failed and are left out.",
            ConvergenceWarning,
        )
