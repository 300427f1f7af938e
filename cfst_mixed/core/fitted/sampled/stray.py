"""The evidence that single rows stray, in a fit whose groups each have one weight.

Under that model, what the random effects leave of a group's errors points in a
uniform direction, whatever the group's weight. A stray row turns it toward that row's
own axis. The ratio of the two densities has mean 1 under the model, so the chance that
the product over groups exceeds K is at most 1 / K.
"""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from ...likelihood.packed import PackedData
from ...likelihood.posterior import Posterior, posteriors
from ...numerics.linalg import Array
from ...parts.parameters import Parameters

# The alternatives are a grid of what a stray row adds to its variance, and of the share
# of rows that stray. Any grid keeps the bound, and this one spans the usual slips.
_ADDED = np.array([10.0, 100.0, 1000.0])[:, None, None]
_SHARES = np.array([0.005, 0.03])[:, None, None]


def _log_ratios(post: Posterior) -> Array:
    """Return the block's log density ratio under each alternative."""
    present, size = post.block.present, post.block.size
    own = np.maximum(present - (post.Q[:, 0] ** 2).sum(axis=0), 0)  # 1 - leverage
    spare, squares = np.rint(own.sum(axis=0)), post.remainder[0] ** 2
    pull = _ADDED * squares / squares.sum(axis=0) / (1 + _ADDED * own)
    logs = -(spare * np.log1p(-pull) + np.log1p(_ADDED * own)) / 2
    one = logsumexp(logs, axis=1, b=present / size)
    clean = size * np.log1p(-_SHARES)
    ratios = np.logaddexp(clean, np.log(-np.expm1(clean)) + one)
    return np.where((spare >= 2) & np.isfinite(ratios), ratios, 0).sum(axis=2)


def stray_evidence(packed: PackedData, params: Parameters) -> float:
    """Return the log of that product. The errors must be independent."""
    each = np.sum([_log_ratios(post) for _, post in posteriors(packed, params)], axis=0)
    return float(logsumexp(each) - np.log(each.size))
