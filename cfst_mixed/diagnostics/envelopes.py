"""A statistic of the data, beside its values in data simulated from the fit.

Predicted effects are shrunk, and residuals are correlated, even under a correct model.
So a check compares them with the same quantities in simulated data, which are not
refitted.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..caller import warn
from ..core.conditional import sampled_effects as sampled
from ..core.conditional.simulate import simulate
from ..core.conditional.whole_model import conditional_of
from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import Array
from ..fitted.fitted_model import FittedModel

LONG_SECONDS = 300  # a simulation that will take longer says so when it starts


class Envelope(NamedTuple):
    """A statistic's observed values, and their quantiles in the simulations."""

    observed: Array
    lower: Array
    median: Array
    upper: Array


def _completed(fitted: FittedModel) -> PackedData:
    """Return the data without limits, with a drawn value for each censored row."""
    packed = fitted.packed
    y = np.array(packed.rows.y)
    with np.errstate(all="ignore"):
        for _, at, own in fitted.conditional.pieces():
            if isinstance(own, sampled.SampledConditional):
                y[at] += own.completed.rows.y - own.packed.rows.y
    rows = replace(packed.rows, lower=None, upper=None)
    return replace(packed, rows=rows).with_response(y)


@dataclass(frozen=True, eq=False)
class Simulations:
    """The groups that a check uses, with a drawn value for each censored row."""

    fitted: FittedModel
    packed: PackedData
    rows: Array  # their row numbers in the fit
    rng: np.random.Generator

    @classmethod
    def of(
        cls, fitted: FittedModel, rng: Any, most: float, least: int = 1
    ) -> Simulations:
        """Take at most so many groups at random, if possible of ``least`` rows."""
        rows, packed = fitted.design.require_rows(), fitted.packed
        index, rng = np.arange(len(rows.y)), np.random.default_rng(rng)
        if rows.lower is not None:
            packed = _completed(fitted)
        if packed.n_groups > most:
            order = np.argsort(rng.random(packed.n_groups) + (rows.sizes < least))
            index = np.flatnonzero(np.isin(rows.group, order[: int(most)]))
            codes = np.unique(rows.group[index], return_inverse=True)[1]
            taken = packed.rows.take(index, codes)
            packed = PackedData.of(taken, packed.layout, packed.rescaling)
        return cls(fitted, packed, index, rng)

    def residuals(self, data: PackedData) -> Array:
        """Return the standardised residuals; with separate tails, by EM for speed."""
        out = np.empty(data.n_rows)
        for _, at, own in conditional_of(data, self.fitted.inner).pieces():
            if own.packed.sampled:
                out[at] = sampled.quick_residuals(own.packed, own.params)
            else:
                out[at] = own.standardised_residuals()
        return out

    def effects(self, data: PackedData) -> Array:
        """Return the predicted effects (effects, groups), found as for `residuals`."""
        out = np.empty((data.layout.q, data.n_groups))
        for at, _, own in conditional_of(data, self.fitted.inner).pieces():
            if own.packed.sampled:
                mean = sampled.quick_effects(own.packed, own.params)[0]
            else:
                mean = own.effects().mean
            out[:, at] = mean[:, : len(out)].T
        return out

    def envelope(
        self, statistic: Callable[[PackedData], Any], nrep: int, alpha: float
    ) -> Envelope:
        """Return a statistic with a band of level 1 - alpha for each of its entries."""
        with np.errstate(all="ignore"):
            start = time.thread_time()
            observed = np.asarray(statistic(self.packed), float)
            if (seconds := nrep * (time.thread_time() - start)) > LONG_SECONDS:
                warn(
                    f"nrep={nrep:,} simulations will take about {seconds / 60:,.0f} "
                    "minutes. A few hundred are enough for a band."
                )
            draws = np.empty((nrep, *observed.shape))
            for draw in draws:
                y = simulate(self.packed, self.fitted.fit.params, self.rng)
                draw[...] = statistic(self.packed.with_response(y))
        # The k-th of n draws has k / (n + 1) below it. The default rule covers less.
        levels = [alpha / 2, 0.5, 1 - alpha / 2]
        return Envelope(observed, *np.quantile(draws, levels, 0, method="weibull"))
