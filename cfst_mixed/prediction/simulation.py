"""Simulation from a fit, for its own rows or for new groups."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.conditional.simulate import simulate as draw_response
from ..core.data.rows import Outer, Rows
from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import Array
from ..fitted.estimates import Estimates
from ..fitted.fitted_model import FittedModel
from ..inputs import options
from ..inputs.new_rows import NewGroups, read_groups
from ..inputs.reading.text import few
from ..tables import TextSafeFrame


def pack_groups(
    fitted: FittedModel, data: Any, given: dict[str, Any], response: bool
) -> tuple[PackedData, NewGroups]:
    """Return the new groups of a frame, packed, and with their labels.

    The arguments are those of `read_groups`. The likelihood is never the restricted
    one, since the fixed effects are taken as known.
    """
    new = read_groups(fitted.design, fitted.layout, data, given, response)
    if fitted.design.rows is not None:
        rescaling = fitted.packed.rescaling
    else:
        rescaling = PackedData.rescaling_of(_of_full_rank(new.rows), new.layout)
        beta, sigma2 = fitted.fit.params.beta[0], fitted.fit.params.sigma2[0]
        rescaling = replace(rescaling, origin=beta, scale=float(sigma2**0.5))
    return PackedData.of(new.rows, new.layout, rescaling), new


def _of_full_rank(rows: Rows) -> Rows:
    """Add rows that make each design's columns independent, to choose units from.

    A few new groups may all be in one arm, and the fit's own units went with its data.
    """
    designs = [rows.X, rows.Z, *rows.columns.values(), *(f.Z for f in rows.outer)]
    count = 1 + max(own.shape[1] for own in designs)

    def padded(own: Array) -> Array:
        size = np.abs(own).max(axis=0, initial=0)
        return np.vstack([own, np.eye(count, own.shape[1]) * np.where(size, size, 1)])

    y = np.append(rows.response, np.ones(count))
    return Rows(
        *(y, padded(rows.X), padded(rows.Z), y[:, None][:, :0], np.arange(len(y))),
        columns={key: padded(own) for key, own in rows.columns.items()},
        outer=tuple(Outer(padded(f.Z), f.code) for f in rows.outer),
    )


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
    if nsim is None:
        return pd.Series(draws[:, 0], index) if design.labelled else draws[:, 0]
    return TextSafeFrame(draws, index) if design.labelled else draws
