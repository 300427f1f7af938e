"""The means of some visits' residuals given others', under many refits.

`ByFamily` asks the fitted family, one refit at a time. If the rows are Gaussian, the
means are linear in the given residuals, and subjects who have the same covariance and
the same missed visits share the coefficients. `ByPattern` finds those for a whole batch
of refits at once.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.conditional.whole_model import conditional_of
from ..core.data.rows import Rows
from ..core.likelihood.packed import PackedData
from ..core.likelihood.posterior import posteriors
from ..core.numerics.linalg import Array, each, flip
from ..core.parts.parameters import Parameters


class Visits(NamedTuple):
    """Which visits to predict from which, as masks (subjects, visits).

    A censored visit may be both given and wanted.
    """

    given: Array
    wanted: Array
    switch: Array  # each subject's first visit with the reference arm's covariance


def spread_of(rows: Rows) -> Array:
    """Return all that the rows' covariance depends on, (rows, columns)."""
    own = (rows.Z, rows.V, rows.time, rows.weights, rows.level, rows.stratum)
    return np.column_stack([a for a in (*own, *rows.columns.values()) if a is not None])


class ByFamily:
    """Conditional means in any family.

    ``rows`` holds every visit in the subjects' own arms, and then in the reference arm.
    A subject who switches between the two covariances keeps their own throughout.
    """

    def __init__(self, model: PackedData, rows: Rows, visits: Visits) -> None:
        given, wanted, switch = visits
        place = np.arange(given.size).reshape(given.shape)
        place += given.size * (switch == 0)[:, None]
        stratum = 0 * switch if rows.stratum is None else rows.stratum[place[:, 0]]
        model, rows = (
            replace(model, layout=model.layout.within),
            replace(rows, y=np.nan_to_num(rows.y), X=0 * rows.X, stratum=None),
        )
        self._wanted, self._strata = wanted, []
        for code in np.unique(stratum[active := given.any(axis=1)]):
            inside = (active & (stratum == code))[:, None]
            masks = given & inside, wanted & ~given & inside
            group = np.broadcast_to(inside.cumsum(axis=0) - 1, given.shape)
            old, new = (rows.take(place[at], group[at]) for at in masks)
            self._strata.append((code, model.with_rows(old), new, *masks))

    def __call__(self, y: Array, mean: Array, inner: Parameters) -> Array:
        """Return the wanted residuals, from arrays (subjects, visits, refits)."""
        out = np.zeros(y.shape)
        for code, packed, new, given, missed in self._strata:
            for j in range(len(inner)):
                rows = replace(packed.rows, y=y[given, j]).shifted(mean[given, j])
                own = replace(packed, rows=rows).with_response(rows.y)
                conditional = conditional_of(own, inner[j].in_stratum(code))
                out[given, j] = conditional.response()
                if missed.any():
                    out[missed, j] = conditional.predictive(new).mean
        return out[self._wanted]


class ByPattern:
    """Conditional means of Gaussian rows. It takes the arguments of `ByFamily`."""

    def __init__(self, model: PackedData, rows: Rows, visits: Visits) -> None:
        given, wanted, switch = visits
        subjects, count = np.flatnonzero(wanted.any(axis=1)), given.shape[1]
        switch = switch[subjects]
        # The rows that give each subject's covariance before and after their switch
        sides = np.append(switch == 0, switch < count) * len(given) + np.tile(
            subjects, 2
        )
        spread = spread_of(rows).reshape(2 * len(given), -1)[sides]
        first, covariance = _distinct(spread)
        at = (count * sides[first, None] + np.arange(count)).ravel()
        whole = rows.take(at, np.arange(len(at)) // count)
        self._packed = model.with_rows(replace(whole, y=np.zeros(len(at))))
        keys = np.column_stack([*covariance.reshape(2, -1), switch])
        first, pattern = _distinct(np.c_[keys, given[subjects], wanted[subjects]])
        place = wanted.cumsum().reshape(wanted.shape) - 1
        self._size, self._patterns = wanted.sum(), []
        for code, j in enumerate(first):
            members, one = subjects[pattern == code, None], subjects[j]
            seen, unseen = np.flatnonzero(given[one]), np.flatnonzero(~given[one])
            asked, places = (
                wanted[one, unseen],
                place[members, wanted[one].nonzero()[0]],
            )
            self._patterns.append((keys[j], members, seen, unseen, asked, places))

    @property
    def memory(self) -> int:
        """How many numbers the precision matrices of one refit hold."""
        return int((self._packed.rows.sizes**2).sum())

    def precisions(self, inner: Parameters) -> Array:
        """Return the covariances' inverses, (covariances, refits, visits, visits)."""
        count = self._packed.rows.sizes[0]
        out = np.empty((self._packed.n_groups, len(inner), count, count))
        for refits, post in posteriors(self._packed, inner):
            block = post.block
            identity = block.index % count == np.arange(count)[:, None, None, None]
            rest, along = post.split(post.whitened(identity * block.root_weight).e)
            root = np.concatenate([rest, np.moveaxis(along, 0, 2)], axis=2)
            root = root.transpose(3, 1, 0, 2).copy()
            out[block.groups, refits] = root @ flip(root)
        return out

    def __call__(self, y: Array, mean: Array, inner: Parameters) -> Array:
        """Return the wanted residuals, from arrays (subjects, visits, refits)."""
        precisions, out = self.precisions(inner), np.empty((self._size, len(inner)))
        for (own, other, switch), members, seen, unseen, asked, at in self._patterns:
            K = precisions[own]
            if own != other:
                K = _joined(K, precisions[other], switch)
            K = K[:, unseen]
            slopes = each(np.linalg.inv, K[..., unseen])[:, asked] @ -K[..., seen]
            slopes = np.ascontiguousarray(slopes.transpose(1, 2, 0))
            residuals = y[members, seen] - mean[members, seen]
            out[at] = np.einsum("wvr,svr->swr", slopes, residuals)
        return out


def _distinct(keys: Array) -> tuple[Array, Array]:
    """Return one place of each distinct row, and each row's number among those."""
    _, first, code = np.unique(keys, return_index=True, return_inverse=True, axis=0)
    return first, code.ravel()


def _joined(own: Array, reference: Array, switch: int) -> Array:
    """Return the precision of the covariance of Carpenter, Roger and Kenward (2013).

    The visits before ``switch`` have the subject's own covariance, and the later ones
    have the reference arm's regression on them.
    """
    out = reference.copy()
    for sign, K in ((1, own), (-1, reference)):
        cov = each(np.linalg.inv, K)[:, :switch, :switch]
        out[:, :switch, :switch] += sign * each(np.linalg.inv, cov)
    return out
