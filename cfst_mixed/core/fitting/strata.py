"""Starts for a model with strata, from fits of each stratum alone.

Given β and the other shared parts, the strata are separate models. So each can have
the whole search of a model without strata, and their best maxima together are a start
that a search of the joint model would seldom find.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..data.rows import Rows
from ..fitted.choice import conditional_of
from ..likelihood.packed import PackedData
from ..numerics.linalg import Array, triangle
from ..parts.mean import Mean
from ..parts.parameters import Parameters

# Fits a model without strata, and returns its maximum in inner units.
Maximise = Callable[[PackedData], Parameters]
_RANK = 1e-8  # a singular value of the inner X below this is rounding error


def _without_shared(pooled: PackedData, inner: Parameters) -> Rows:
    """Take the outer effects and the scale model of a pooled fit out of its rows."""
    rows, user = pooled.rows, pooled.to_user(inner)
    outer = rows.outer_part(conditional_of(pooled, inner).outer) if rows.outer else 0.0
    spread = pooled.layout.spread(user, rows) * np.ones(pooled.n_rows)
    spread /= np.exp(np.log(spread).mean())
    X = rows.X @ pooled.units.to_x / spread[:, None]
    rows = replace(rows, X=X, outer=(), scale_design=None)
    return rows.shifted(outer, spread)


def _alone(
    packed: PackedData, rows: Rows, maximise: Maximise
) -> tuple[Parameters, Array]:
    """Fit one stratum. Return its parameters in the whole model's units, and means."""
    _, sizes, axes = np.linalg.svd(triangle(rows.X))
    X = rows.X @ axes[sizes > _RANK * np.sqrt(len(rows.y))].T
    layout = packed.layout.within
    layout = layout.without(p for p in layout.parts[1:] if p.shared)
    layout = layout.swapped(Mean(("",) * X.shape[1]))
    own = PackedData.of(replace(rows, X=X), layout)
    user = own.to_user(maximise(own))
    inner = layout.to_inner(packed.units, user.set(beta=packed.units.origin[None]))
    return inner, X @ user.beta[0]


def stratified_starts(packed: PackedData, maximise: Maximise) -> Parameters:
    """Return the pooled fit, and the points that the strata's own fits make."""
    layout, units, pooled = packed.layout, packed.units, packed.pooled().by_ml()
    common = maximise(pooled)
    whole = replace(_without_shared(pooled, common), stratum=packed.rows.stratum)
    strata = [whole.in_stratum(s)[2] for s in range(len(layout.strata))]
    starts = [layout.adopt(common)]

    def joined(own: list[Parameters], beta: Array) -> Parameters:
        out = starts[0]
        for stratum, params in enumerate(own):
            out = out.with_stratum(stratum, params)
        return out.set(beta=(beta - units.origin @ units.from_x.T)[None] / units.scale)

    # Each stratum first has fixed effects of its own. β is the nearest to them all.
    own, means = zip(*(_alone(packed, rows, maximise) for rows in strata), strict=True)
    X, mean = np.vstack([rows.X for rows in strata]), np.concatenate(means)
    beta = np.linalg.lstsq(X, mean, rcond=None)[0]
    starts.append(joined(list(own), beta))
    # If the strata share a coefficient, their best skewness may depend on its value.
    if layout.r and np.abs(X @ beta - mean).max() > _RANK * units.scale:
        held = [replace(r.shifted(r.X @ beta), X=r.X[:, :0]) for r in strata]
        starts.append(joined([_alone(packed, r, maximise)[0] for r in held], beta))
    return Parameters.join(starts[::-1])
