"""Where the search of a sampled likelihood begins.

The model with no Δ is fitted first. Its weights and imputed rows give data that the
paper's model suits, and whose likelihood has the closed form. The wide search for Δ
runs on those data, and its maxima become the starts.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..likelihood.base import Rough
from ..likelihood.packed import PackedData
from ..likelihood.sampled.given_data import by_row
from ..likelihood.sampled.importance import SEARCH, Sampled
from ..likelihood.sampled.sampled_blocks import row_ranks
from ..numerics.linalg import Array
from ..parts.error_distribution import ErrorDistribution
from ..parts.layout import Layout
from ..parts.parameters import Parameters
from ..parts.tails import Tails
from . import starts
from .quasi_newton import Log, race
from .reparameterisation import Reparameterisation
from .settings import SETTINGS

_USUAL_NU = (3.0, 30.0)  # Outside this range, the likelihood is too steep or too flat.
_HEAVY, _LIGHT = 2.5, 50.0  # the degrees of freedom to which `_other_tails` turns


def sampled_starts(
    packed: PackedData, rough: Rough, log: Log, maxiter: int
) -> Parameters:
    """Return the starts, of which the most promising is the first."""
    begin = _symmetric_fit(packed, rough, log, maxiter)
    if packed.layout.r:
        begin = _with_skewness(packed, begin[0], rough)
    if packed.layout.error_tails and packed.n_groups < SETTINGS.rival_tails_groups:
        return Parameters.join([begin, *_other_tails(packed, begin[0])])
    return begin


def _noise(packed: PackedData) -> Array:
    """Return a fixed normal value for each row."""
    return np.random.default_rng(0).standard_normal(packed.n_rows)[row_ranks(packed)]


def _scattered(packed: PackedData) -> PackedData:
    """Spread the censored rows beyond their limits, where σ² = 0 would fit them."""
    rows = packed.rows
    if not rows.censored.any():
        return packed
    seen = np.abs(rows.response - rows.X @ packed.rescaling.origin)[rows.censored == 0]
    beyond = np.median(seen) * rows.censored * np.abs(_noise(packed))
    return packed.uncensored().with_response(rows.response + beyond)


def _symmetric_fit(
    packed: PackedData, rough: Rough, log: Log, maxiter: int
) -> Parameters:
    """Fit the model with no Δ roughly, starting from the paper's."""
    plain, layout = packed.symmetric(), packed.symmetric().layout
    # Whatever the family, the start must be one that stray rows have not spoilt.
    heavy = plain.shared().with_nu(4.0) if layout.error_tails else plain
    begin = layout.adopt(rough(_scattered(heavy), []))
    begin = begin.set(nu=np.clip(begin.nu, *_USUAL_NU))
    begin = begin if layout.nu is None else begin.with_nu(layout.nu)
    if layout.error_tails and layout.error_tails.skewed:
        slants = layout.starts().get("slant")[:2]
        begin = begin[0].repeat(len(slants)).set(slant=slants)
        begin = begin.set(sigma2=begin.sigma2 / ErrorDistribution.of(begin).spread ** 2)
    reparam = Reparameterisation.around(Sampled(plain), begin)
    tol = SETTINGS.start_tol if packed.layout.r else SETTINGS.race_tol
    return reparam.parameters(race(reparam, begin, log, maxiter, tol=tol).x)


def _stand_in(packed: PackedData, base: Parameters) -> PackedData:
    """Return the paper's model of data whose errors are about normal, and observed."""
    rows, blocks = (
        packed.rows,
        Sampled(packed.symmetric()).planned(base, SEARCH).given(base),
    )
    found = [(given, given.moments(SEARCH.length)) for given in blocks]
    weight, beyond = np.nan_to_num(by_row(found, np.ones(packed.n_rows)))
    weight = np.clip(weight, 1e-12, 10)
    # Imputed means alone would understate the spread of the censored rows.
    scale = packed.rescaling.scale * np.sqrt(base.sigma2[0] / weight)
    y = rows.response + rows.censored * np.abs(beyond + 0.8 * scale * _noise(packed))
    if packed.layout.error_tails is not None:
        rows = replace(
            rows, weights=weight * (1 if rows.weights is None else rows.weights)
        )
    rows = replace(rows, y=y, lower=None, upper=None)
    return PackedData.of(rows, packed.shared().layout, packed.rescaling)


def _with_skewness(packed: PackedData, base: Parameters, rough: Rough) -> Parameters:
    """Take β, D and Δ from the maxima of the stand-in, and the rest from ``base``."""
    layout, leaders = packed.layout, rough(_stand_in(packed, base), [])[:4]
    nu, most = leaders.nu, _USUAL_NU[1]
    if layout.nu is None:
        nu = np.maximum(np.sqrt(np.minimum(nu, most) * min(base.nu[0], most)), 2)
    begin = base.repeat(len(leaders))
    begin = begin.set(beta=leaders.beta, root=leaders.root, Delta=leaders.Delta, nu=nu)
    own = [starts.same_bulk(packed, begin, leaders)]
    if not layout.effects.size and layout.error_tails:
        own.append(_from_shared_tails(packed, rough))
    # With the symmetric fit in the race, the end is never below it.
    return Parameters.join([*own, starts.embed(layout, base)])


def _from_shared_tails(packed: PackedData, rough: Rough) -> Parameters:
    """Start from the paper's model, since with no D the weights hide the skewness."""
    layout, leaders = packed.layout, rough(packed.shared().with_nu(None), [])[:2]
    tails = dict.fromkeys(_free_tails(layout), np.clip(leaders.nu, *_USUAL_NU))
    begin = layout.adopt(leaders).set(**tails)
    begin = begin if layout.nu is None else begin.with_nu(layout.nu)
    return starts.same_bulk(packed, begin, leaders)


def _free_tails(layout: Layout) -> list[str]:
    return [part.key for part, _ in layout.free if isinstance(part, Tails)]


def _other_tails(packed: PackedData, first: Parameters) -> list[Parameters]:
    """Return the start with each ν in turn switched between heavy and light."""
    turned = (
        first.set(**{key: np.where(first.get(key) < 8, _LIGHT, _HEAVY)})
        for key in _free_tails(packed.layout)
    )
    return [starts.same_bulk(packed, other, first) for other in turned]
