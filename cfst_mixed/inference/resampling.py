"""Simulation from a fit, and the bootstrap."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..base.estimates import Estimates
from ..base.progress import replicate
from ..caller import warn
from ..core import fitter
from ..core.fitted.simulate import simulate as draw_response
from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import Array, triangle
from ..core.parts.parameters import Parameters
from ..inputs import options
from ..inputs.checks import first_dependent
from ..reporting.frames import TextSafeFrame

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


def refit(
    packed: PackedData, starts: tuple[Parameters, ...], integer: bool
) -> fitter.Fit | None:
    """Run the default search with these starts too; None if it fails."""
    try:
        found = fitter.fit(
            packed, fitter.Options(given=starts, integer=integer, cov_type=None)
        )
    except np.linalg.LinAlgError:
        return None
    return found if found.converged else None


def _estimable(sample: PackedData, original: PackedData) -> bool:
    """Whether a sample of groups still has every column, level and component."""
    rows, levels = sample.rows, original.rows.level
    parts = original.layout.errors.components
    if parts is not None and not np.bincount(parts.owner, rows.V.any(axis=0)).all():
        return False
    if levels is not None and not np.isin(levels, np.asarray(rows.level)).all():
        return False
    return all(first_dependent(triangle(a)) is None for a in (rows.X, rows.Z))


def _one_draw(
    packed: PackedData,
    params: Parameters,
    units: Array | None,
    integer: bool,
    rng: np.random.Generator,
) -> Array | None:
    if units is None:
        sample = packed.with_response(draw_response(packed, params, rng))
    else:
        count = units.max() + 1
        chosen = rng.integers(count, size=count)
        sample = packed.with_rows(packed.rows.take_units(units, chosen))
        if not _estimable(sample, packed):
            return None
    if (found := refit(sample, (params,), integer)) is None:
        return None
    metric = packed.units.z_size @ packed.units.from_z
    return packed.layout.pack(
        packed.layout.skewness.align(found.params, params.Delta[0], metric)
    )[0]


def bootstrap(
    self: Estimates,
    nrep: int = 100,
    kind: str = "parametric",
    n_jobs: int | None = None,
    rng: Any = None,
    progress: bool | None = None,
) -> BootstrapResults:
    """Refit the model to resampled data, each time by the default search.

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
    units = None
    if kind == "groups":
        units = self._fitted.definition.likelihood.unit_of_group
        options.check_units(units, "kind='groups'", "kind='parametric'")
    task = partial(
        _one_draw,
        self._fitted.packed,
        self._fitted.fit.params,
        units,
        self._fitted.spec.nu == "integer",
    )
    done = replicate(
        task,
        options.count(nrep, "nrep", 1, options.MAX_REFITS),
        rng,
        n_jobs,
        progress,
        "Bootstrap",
    )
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
