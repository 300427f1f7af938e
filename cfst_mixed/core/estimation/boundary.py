"""Fits at a limit of the model, and likelihoods that have no maximum or many."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.blocks import Block
from ..likelihood.closed import ClosedForm
from ..likelihood.packed import PackedData
from ..numerics.families import MIN_DF
from ..numerics.linalg import Array, flip, over_rows
from ..parts.parameters import Parameters, in_stratum
from .quasi_newton import rounding
from .reparameterisation import Reparameterisation

_COLLAPSED = 1e-14  # an inner σ² below this is running off to 0
_SLACK = 1e4  # such a search fits a row exactly if it is within 100 σ
_ROUNDING = 1e-26  # a residual of 1e-13 of the response is rounding error


@dataclass(frozen=True, eq=False)
class Boundary:
    """Which parameters stand at a limit."""

    kinds: tuple[str, ...]  # "sigma2", "D", "Delta", "nu", or another part's word
    fixed: Array  # (size,): true where the limit leaves no standard error

    @classmethod
    def of(cls, reparam: Reparameterisation, params: Parameters) -> Boundary:
        """Find the limits that these parameters have reached."""
        kinds, fixed = list[str](), np.zeros(reparam.layout.size, bool)
        scaling = reparam.scaling
        for part, at in reparam.layout.free:
            own, fixed[at] = part.at_limit(scaling, params, reparam.likelihood.values)
            kinds += [kind for kind in own if kind not in kinds]
            if "sigma2" in own:
                fixed[reparam.layout.at[in_stratum("sigma2", part.stratum)]] = True
        return cls(tuple(sorted(kinds, key=lambda kind: kind != "sigma2")), fixed)


def snap(
    reparam: Reparameterisation, params: Parameters, value: float
) -> tuple[Parameters, float]:
    """Move parameters that have all but reached a limit onto it.

    A move is kept only if the likelihood does not fall.
    """
    floor = value - 1e-7 - rounding(value) - reparam.likelihood.tolerance
    # Δ is tried before D, since setting Δ to 0 may move its share of the variance to D.
    for part, _ in reversed(reparam.layout.free):
        for trial in part.limits(reparam.scaling, params):
            if (reached := float(reparam.likelihood.values(trial)[0])) >= floor:
                params, value = trial, reached
                break
    return params, value


def exact_groups(packed: PackedData, params: Parameters, converged: bool) -> int:
    """Count the groups fitted exactly, if they make the likelihood unbounded.

    Let σ² fall to 0, together with the scales of all but some leading random effects.
    A group that those fit exactly gains (n - rank) / 2 for each unit of -log σ², and
    any other loses (ν + rank) / 2. Several values of β are tried, since the search
    may have stopped at a finite local maximum.

    If the errors have their own ν, any other group loses half of it, or under "rows"
    each row that is not fitted exactly does. That ν is taken at its estimate, since at
    its lower limit a few ties would make any likelihood unbounded. A censored row never
    gains.
    """
    beta = np.vstack([params.beta, _flat_profiles(packed)])
    # A search that is running off to σ² = 0 has β right only to about σ.
    collapsed = not converged and params.sigma2[0] < _COLLAPSED
    slack = _SLACK * params.sigma2[0] if collapsed else 0.0
    balance, count = np.zeros(1), np.zeros(1, int)
    tails = packed.layout.error_tails
    for block in packed.blocks:
        y = block.gather(packed.rows.response) / packed.rescaling.scale
        noise = _ROUNDING * (over_rows(y, y) + over_rows(block.y, block.y))
        e = block.y - np.tensordot(beta, block.X, 1)
        squares, rank = _unexplained(block, e)
        spare = block.size - rank
        exact = (squares <= noise + slack * block.size) & (spare > 0)
        seen = block.present
        if packed.rows.lower is not None:
            seen = seen & (packed.rows.censored[block.index] == 0)
            exact &= (seen == block.present).all(axis=0)
        cost = (spare > 0) * ((packed.layout.nu or MIN_DF) + rank)
        if tails is not None:
            cost = params.get(tails.key)[0] * (spare if tails.by_row else spare > 0)
        gain = np.where(exact, spare, -cost)
        if tails is not None and tails.by_row and packed.layout.q:
            tied = _ties(block, e, seen, np.sqrt(noise + slack)) * (rank[1] > 0)
            by_ties = tied - params.get(tails.key)[0] * (spare[1] - tied)
            gain[1], exact[1] = np.maximum(gain[1], by_ties), exact[1] | (tied > 0)
        balance = balance + gain.sum(axis=2)
        count = count + exact.sum(axis=2)
    return int((count * (balance > 0)).max())


def _ties(block: Block, e: Array, seen: Array, noise: Array) -> Array:
    """Count the rows beyond one that the first effect fits exactly, (batch, groups)."""
    z = block.Z[0]
    needed = np.sort(np.where(seen & (z != 0), e / z, np.nan), axis=1)
    same = np.diff(needed, axis=1) * np.abs(z).max(axis=0) <= noise
    total = same.cumsum(axis=1)
    runs = total - np.maximum.accumulate(total * ~same, axis=1)
    return runs.max(axis=1, initial=0)


def _flat_profiles(packed: PackedData) -> Array:
    """Return the inner β of the mean 0, and of the commonest value of flat groups."""
    rows, rescaling, y = packed.rows, packed.rescaling, packed.rows.response
    responses = (y[block.index] for block in packed.blocks)
    flat = np.concatenate([a[0, (a == a[0]).all(axis=0)] for a in responses])
    levels = np.zeros(1)
    if len(flat):
        values, counts = np.unique(np.append(flat, 0.0), return_counts=True)
        levels = np.unique([0.0, values[counts.argmax()]])
    one = rescaling.to_x @ rescaling.to_x.T @ rows.X.mean(axis=0)
    beta = np.outer(levels, one) - rescaling.origin
    return beta @ rescaling.from_x.T / rescaling.scale


def _unexplained(block: Block, e: Array) -> tuple[Array, Array]:
    """Regress residuals (batch, rows, groups) on ever more of each group's effects.

    The sets are the first 0 to q columns of Z, and then Z with V. Returns the sums of
    squares (sets, batch, groups) and the ranks (sets, 1, groups).
    """
    squares, ranks = [over_rows(e, e)], [np.zeros((1, len(block.size)), int)]
    for column in block.qr[0]:
        e = e - column * over_rows(column, e)[:, None]
        squares.append(over_rows(e, e))
        ranks.append(ranks[-1] + column.any(axis=1))
    if len(block.V):
        columns = np.concatenate([block.Z, block.V]).T
        columns /= np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300
        basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        basis *= sizes[:, None] > 1e-10
        e = e - (basis @ (flip(basis) @ e.T)).T
        squares.append(over_rows(e, e))
        ranks.append((sizes > 1e-10).sum(axis=1)[None])
    return np.array(squares), np.array(ranks)


def confounded(packed: PackedData) -> Array:
    """Mark the parameters that can change together while no covariance does.

    Along such a direction the score is zero for every response, so the scores of
    random responses reveal it. Directions within the random effects' covariance alone
    are not marked, since the model can still be fitted. They get a warning elsewhere.
    """
    normal = packed.one_level().gaussian().shared()
    layout, rng = normal.layout, np.random.default_rng(0)
    start = layout.starts()[0]
    # Away from the start, which may be special: no correlation, or a constant factor.
    moved = {part.key: start.get(part.key) + 0.1 for part in layout.factors}
    params = start.set(psi=start.psi + 0.1 / (1 + start.psi.size // 10), **moved)
    products = np.zeros((layout.size, layout.size))
    out = np.zeros(packed.layout.size, bool)
    # One response is enough, unless a few groups alone inform several parameters.
    for _ in range(layout.size - layout.p + 3):
        blocks = [
            replace(block, y=rng.standard_normal(block.y.shape) * block.present)
            for block in packed.blocks
        ]
        likelihood = ClosedForm(replace(normal, blocks=blocks))
        products += likelihood.evaluate(params, products=True).products[0]
        marked = np.pad(_tied(products[layout.p :, layout.p :]), (layout.p, 0))
        if not (marked & ~layout.marked("D")).any():
            return out
    for part, at in layout.free:
        out[packed.layout.at[part.key]] = marked[at]
    return out


def _tied(products: Array) -> Array:
    """Mark the parameters that take part in a null direction."""
    products = np.nan_to_num(products)
    size = np.sqrt(np.diag(products)) + 1e-300
    values, axes = np.linalg.eigh(products / size / size[:, None])
    return (axes[:, values < 1e-12] ** 2).sum(axis=1) > 1e-6
