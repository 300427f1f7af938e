"""The choice among the methods for standard errors and degrees of freedom."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..likelihood.packed import PackedData
from ..numerics.linalg import Array
from ..optimiser.information import LocalQuadratic
from ..parts.parameters import Parameters
from .covariance import Information
from .cr2 import cr2
from .freedom import Freedom, has_random_effects, satterthwaite
from .jackknife import jackknife
from .kenward_roger import kenward_roger
from .small_sample import Refit, at_least, small_sample

LARGE_SAMPLE = ("observed", "empirical", "sandwich")  # these give z tests
NORMAL_ONLY = ("satterthwaite", "kenward-roger", "cr2")
COV_TYPES = ("auto", *LARGE_SAMPLE, "small-sample", "jackknife", *NORMAL_ONLY)
# From this many groups in each stratum, and levels of each outer factor, the z tests of
# a robust fit keep their level (benchmarks/level.py).
MANY = 200
# A group whose leverage exceeds three times the mean by this much decides some fixed
# effect with few others, so the sample is small for that effect.
_EXCESS_LEVERAGE = 0.1


class StandardErrors(NamedTuple):
    """The covariance of the caller's vector, and the name of its method."""

    cov_type: str
    cov: Array
    freedom: Freedom | None


def _is_large(packed: PackedData) -> bool:
    """Return whether there are many groups, and none has a high leverage."""
    count, layout, rows = packed.n_groups, packed.layout, packed.rows
    # Each stratum learns its shape from its own groups.
    sizes = (
        [count] if rows.stratum is None else np.bincount(rows.stratum[rows.first_rows])
    )
    if min(sizes) < MANY:
        return False
    shares = [np.einsum("png,png->g", block.X, block.X) for block in packed.blocks]
    leverage = np.concatenate(shares)
    leverage *= layout.p / (leverage.sum() or 1.0)
    return bool(leverage.max() < _EXCESS_LEVERAGE + 3 * layout.p / count)


def automatic(packed: PackedData) -> str:
    """Return the default method.

    A robust fit gets the one that keeps the level of tests of the fixed effects. A
    normal fit keeps MixedLM's z tests, except in two kinds of model that MixedLM lacks.
    Few centres need t tests, and R's mmrm gives them for REML without random effects.
    """
    layout = packed.layout
    if not layout.p:
        return "observed"
    if layout.normal:
        mmrm = packed.reml and not has_random_effects(layout)
        few = (mmrm or layout.outer) and packed.gaussian_rows
        return "satterthwaite" if few else "observed"
    few_levels = any(part.levels < MANY for part in layout.outer)
    return "small-sample" if few_levels or not _is_large(packed) else "observed"


def errors(
    quadratic: LocalQuadratic, params: Parameters, fixed: Array, kind: str, refit: Refit
) -> StandardErrors:
    """Return the errors of this kind; ``fixed`` marks the parameters at a limit.

    The methods with degrees of freedom replace the covariance of the fixed effects, and
    leave the other parameters to the observed information.
    """
    packed = quadratic.reparam.packed
    kind = automatic(packed) if kind == "auto" else kind
    information = Information(quadratic, params, fixed, kind == "empirical")
    cov, p = information.covariance(kind == "sandwich"), packed.layout.p
    if kind in LARGE_SAMPLE:
        return StandardErrors(kind, cov, None)
    if not (p and np.isfinite(cov[:p, :p]).all()):
        return StandardErrors("observed", cov, None)
    to_user = packed.units.scale * packed.units.to_x
    if kind in NORMAL_ONLY:
        wanted, freedom = _of_normal_fit(quadratic, kind)
        # Under the normal family, β and the other estimates are uncorrelated.
        cov[:p] *= 0
        cov[:, :p] *= 0
        cov[:p, :p] = to_user @ wanted @ to_user.T
    else:
        if kind == "jackknife":
            wanted, freedom = jackknife(quadratic)
        else:
            wanted, freedom = small_sample(information, refit, _is_large(packed))
        # Never below the observed errors, which also keeps the whole matrix valid.
        own = information.of_beta()
        cov[:p, :p] += to_user @ (at_least(own, wanted) - own) @ to_user.T
    return StandardErrors(kind, (cov + cov.T) / 2, freedom.mapped(to_user))


def _of_normal_fit(quadratic: LocalQuadratic, kind: str) -> tuple[Array, Freedom]:
    if kind == "satterthwaite":
        freedom = satterthwaite(quadratic)
        return freedom.whole, freedom
    return cr2(quadratic) if kind == "cr2" else kenward_roger(quadratic)
