"""The choice of standard errors and degrees of freedom."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..fitting.finish import LocalQuadratic
from ..likelihood.packed import PackedData
from ..numerics.linalg import Array
from ..parts.parameters import Parameters
from .freedom import Freedom, satterthwaite
from .information import Information
from .jackknife import jackknife
from .small_sample import Refit, at_least, small_sample

COV_TYPES = (
    *("auto", "observed", "empirical", "sandwich"),
    *("small-sample", "jackknife", "satterthwaite"),
)
MANY = 200  # groups, and levels of each outer factor
_UNEVEN = 0.1  # a group's leverage, beyond three times the mean


class Errors(NamedTuple):
    """The covariance of the caller's vector, and the name of its method."""

    cov_type: str
    cov: Array
    freedom: Freedom | None


def _is_large(packed: PackedData) -> bool:
    """Whether there are many groups, and they share the information about β."""
    count, layout = packed.n_groups, packed.layout
    if count < MANY:
        return False
    shares = [np.einsum("png,png->g", block.X, block.X) for block in packed.blocks]
    leverage = np.concatenate(shares)
    leverage *= layout.p / (leverage.sum() or 1.0)
    return bool(leverage.max() < _UNEVEN + 3 * layout.p / count)


def automatic(packed: PackedData) -> str:
    """Return the method that keeps the level of tests of β."""
    layout = packed.layout
    if layout.normal or not layout.p:
        # MixedLM's numbers stay. It has no outer factors, and few centres need t tests.
        return "satterthwaite" if layout.outer and layout.p else "observed"
    few_levels = any(part.levels < MANY for part in layout.outer)
    return "small-sample" if few_levels or not _is_large(packed) else "observed"


def errors(
    quadratic: LocalQuadratic, params: Parameters, fixed: Array, kind: str, refit: Refit
) -> Errors:
    """Return the errors of this kind; ``fixed`` marks the parameters at a limit.

    The methods with degrees of freedom replace the block of β, and leave the rest to
    the observed information.
    """
    packed = quadratic.reparam.packed
    kind = automatic(packed) if kind == "auto" else kind
    information = Information(quadratic, params, fixed, kind == "empirical")
    cov, p = information.covariance(kind == "sandwich"), packed.layout.p
    if kind in ("observed", "empirical", "sandwich"):
        return Errors(kind, cov, None)
    if not (p and np.isfinite(cov[:p, :p]).all()):
        return Errors("observed", cov, None)
    to_user = packed.units.scale * packed.units.to_x
    if kind == "satterthwaite":
        freedom = satterthwaite(quadratic).mapped(to_user)
        cov[:p] *= 0
        cov[:, :p] *= 0
        cov[:p, :p] = freedom.whole
        return Errors(kind, cov, freedom)
    if kind == "jackknife":
        wanted, freedom = jackknife(quadratic)
    else:
        wanted, freedom = small_sample(information, refit, _is_large(packed))
    # Never below the observed errors, which also keeps the whole matrix valid.
    own = information.of_beta()
    cov[:p, :p] += to_user @ (at_least(own, wanted) - own) @ to_user.T
    return Errors(kind, (cov + cov.T) / 2, freedom.mapped(to_user))
