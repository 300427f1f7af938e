"""Simulation from a fit, and the bootstrap."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..base.choice import warn_of_choice
from ..base.estimates import Estimates
from ..base.new_data import pack_groups
from ..base.progress import in_batches, seeds
from ..caller import warn
from ..core.fitted.simulate import simulate as draw_response
from ..core.numerics.linalg import Array
from ..core.optimiser.settings import SETTINGS
from ..core.parts.parameters import Parameters
from ..inputs import options
from ..inputs.columns import few
from ..reporting.frames import TextSafeFrame
from .refitting import Refitter
from .refitting import refit as refit

_HUGE = 1e300  # stands for an infinite ν while quantiles are interpolated


def simulate(
    self: Estimates,
    nsim: int | None = None,
    rng: Any = None,
    data: Any = None,
    **columns: Any,
) -> Any:
    """Draw responses from the fitted model, with new random effects.

    Parameters
    ----------
    nsim : int, optional
        The number of responses. The default is one, as a vector.
    rng : int or numpy.random.Generator, optional
        The seed.
    data : DataFrame, optional
        A new design: the columns that the model reads, without the response. All its
        groups and centres are new, whatever their labels. The default is the rows of
        the fit.
    **columns
        ``groups``, ``time``, ``weights``, ``var_groups``, ``strata`` and ``limits``
        for the rows of ``data``, where the model did not take them from named columns.

    Returns
    -------
    Series, DataFrame or ndarray
        A value for each row, and with ``nsim`` a column for each draw. The values are
        on the scale of the formula's left side. A row of ``data`` that has a missing
        value gets NaN.
    """
    fitted, design = self._fitted, self._fitted.design
    if data is None:
        if columns:
            raise TypeError(
                f"simulate() got {few(list(columns))}, but takes further keywords only "
                "for the rows of data=."
            )
        packed, index = fitted.packed, design.index
        complete = np.ones(packed.n_rows, bool)
    else:
        packed, new = pack_groups(fitted, data, columns, response=False)
        index, complete = new.index, new.complete
    most = max(options.MAX_DRAWN // len(complete), 1)
    count = 1 if nsim is None else options.replicates(nsim, "nsim", 1, most)
    rng, draws = np.random.default_rng(rng), np.full((len(complete), count), np.nan)
    for j in range(count):
        draws[complete, j] = draw_response(packed, fitted.fit.params, rng)
    if not design.labelled:
        return draws[:, 0] if nsim is None else draws
    return (
        pd.Series(draws[:, 0], index) if nsim is None else TextSafeFrame(draws, index)
    )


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
        ends = (
            self.draws.clip(upper=_HUGE)
            .quantile([tail, 1 - tail])
            .T.set_axis([0, 1], axis=1)
        )
        return ends.mask(ends > 1e-20 * _HUGE, np.inf)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with their bootstrap errors and intervals."""
        ends = self.conf_int(alpha)
        return TextSafeFrame(
            {
                "estimate": self.params,
                "std_err": self.bse,
                "ci_lower": ends[0],
                "ci_upper": ends[1],
            }
        )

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
    skewness, metric = packed.layout.skewness, packed.units.z_size @ packed.units.from_z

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
        options.check_units(units, "kind='groups'", "kind='parametric'")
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
    draws = TextSafeFrame(
        [done[j] for j in kept], kept, self._fitted.names, dtype=float
    )
    return BootstrapResults(
        draws,
        pd.Series(self._fitted.fit.vector, self._fitted.names),
        kind,
        nrep,
        nrep - len(kept),
    )


def warn_of_failures(failed: int, nrep: int) -> None:
    """Tell the caller how many refits are left out."""
    if failed:
        warn(
            f"{failed} of {nrep} bootstrap refits failed and are left out.",
            ConvergenceWarning,
        )
