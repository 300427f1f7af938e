"""Simulation from a fit, and the bootstrap."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..base.estimates import Estimates
from ..base.progress import in_batches, seeds
from ..caller import warn
from ..core.fitted.simulate import simulate as draw_response
from ..core.numerics.linalg import Array
from ..core.parts.parameters import Parameters
from ..inputs import options
from ..reporting.frames import TextSafeFrame
from .refitting import BATCH, Refitter
from .refitting import refit as refit

_HUGE = 1e300  # stands for an infinite ν while quantiles are interpolated


def simulate(self: Estimates, nsim: int | None = None, rng: Any = None) -> Any:
    """Draw responses from the fitted model, with new random effects.

    Parameters
    ----------
    nsim : int, optional
        The number of responses. The default is one, as a vector.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    Series, DataFrame or ndarray
        A row for each row of the fit, and with ``nsim`` a column for each draw.
    """
    rng, count = (
        np.random.default_rng(rng),
        1
        if nsim is None
        else options.count(nsim, "nsim", 1, options.MAX_DRAWN // self.nobs),
    )
    draws = np.column_stack(
        [
            draw_response(self._fitted.packed, self._fitted.fit.params, rng)
            for _ in range(count)
        ]
    )
    if nsim is None:
        return self._fitted.by_row(draws[:, 0])
    return (
        TextSafeFrame(draws, self._fitted.design.index)
        if self._fitted.design.labelled
        else draws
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
    metric = packed.units.z_size @ packed.units.from_z

    def vector(own: Parameters) -> Array:
        aligned = packed.layout.skewness.align(own, params.Delta[0], metric)
        return packed.layout.pack(aligned)[0]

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

    With at least 100 groups and one clear maximum of the likelihood, a refit starts
    from the estimates. Otherwise, and for any sample whose maximum is not sharp, it
    runs the default search.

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
    refitter = Refitter.from_fit(fitted).with_shortcut(fitted.fit)
    task = partial(_refits, refitter, n_units)
    size = None if refitter.searches(fitted.packed.n_groups) else BATCH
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
