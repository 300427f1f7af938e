"""The choice among the methods for standard errors and degrees of freedom.

What each method needs of a model is checked before the fit.
"""

from __future__ import annotations

import numpy as np

from ..estimation.information import Information, LocalQuadratic
from ..estimation.nearby import FULL_LEVERAGE
from ..likelihood.base import Likelihood
from ..likelihood.packed import PackedData
from ..numerics.linalg import Array
from .cluster_robust import MAX_STORED, cr2, jackknife, stored_numbers
from .freedom import Freedom, has_random_effects, satterthwaite
from .kenward_roger import kenward_roger
from .response_covariance import MAX_BLOCK, largest_block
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


def _is_large(packed: PackedData) -> bool:
    """Return whether there are many groups, and none has a high leverage."""
    count, layout, rows = packed.n_groups, packed.layout, packed.rows
    # Each stratum learns its shape from its own groups.
    if np.bincount(rows.stratum_codes[rows.first_rows]).min() < MANY:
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
    information: Information, kind: str, refit: Refit, by_ml: LocalQuadratic | None
) -> tuple[str, Array, Freedom | None]:
    """Return the method used, the caller's covariance and the degrees of freedom.

    The methods with degrees of freedom replace the covariance of the fixed effects, and
    leave the other parameters to the observed information. The last two arguments are
    for `small_sample`.
    """
    quadratic, packed = information.quadratic, information.quadratic.reparam.packed
    cov, p = information.covariance(kind == "sandwich"), packed.layout.p
    if kind in LARGE_SAMPLE:
        return kind, cov, None
    if not (p and np.isfinite(cov[:p, :p]).all()):
        return "observed", cov, None
    to_user = packed.rescaling.scale * packed.rescaling.to_x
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
            wanted, freedom = small_sample(information, refit, by_ml, _is_large(packed))
        # Never below the observed errors, which also keeps the whole matrix valid.
        own = information.of_beta()
        cov[:p, :p] += to_user @ (at_least(own, wanted) - own) @ to_user.T
    return kind, (cov + cov.T) / 2, freedom.mapped(to_user)


def _of_normal_fit(quadratic: LocalQuadratic, kind: str) -> tuple[Array, Freedom]:
    if kind == "satterthwaite":
        freedom = satterthwaite(quadratic)
        return freedom.whole, freedom
    return cr2(quadratic) if kind == "cr2" else kenward_roger(quadratic)


def check_units(units: Array, what: str, instead: str) -> None:
    """Refuse a method that needs independent units, if there are too few."""
    if (count := units.max() + 1) < 3:
        raise ValueError(
            f"{what} needs at least three independent units, but the groups and the "
            f"factors that link them leave {count}. Use {instead}."
        )


def check_cov_type(cov_type: str | None, likelihood: Likelihood) -> None:
    """Refuse a method for standard errors that does not apply to this model."""
    packed, what = likelihood.packed, f"cov_type={cov_type!r}"
    if cov_type in NORMAL_ONLY and not packed.gaussian_rows:
        instead = "The default, 'auto', allows for small samples here."
        if cov_type == "cr2":
            instead = (
                "Use cov_type='jackknife', which also guards against a wrong model."
            )
        raise ValueError(
            f"{what} is for family='normal', without limits or error_tails. {instead}"
        )
    if cov_type == "small-sample" and packed.gaussian_rows:
        raise ValueError(
            f"{what} is for the robust families. For the normal family use "
            "cov_type='satterthwaite' or 'kenward-roger', with reml=True."
        )
    if cov_type == "kenward-roger" and not packed.reml:
        raise ValueError(
            f"{what} corrects a REML fit. Add reml=True, or use "
            "cov_type='satterthwaite' with maximum likelihood."
        )
    sandwich = cov_type in ("sandwich", "empirical") and packed.layout.outer
    if sandwich or cov_type in ("jackknife", "cr2"):
        check_units(likelihood.unit_of_group, what, "cov_type='auto'")
    if cov_type in ("kenward-roger", "cr2"):
        _check_marginal(cov_type, likelihood)


def _check_marginal(cov_type: str, likelihood: Likelihood) -> None:
    """Refuse a model whose covariance of the response is unknown or too large."""
    packed, what = likelihood.packed, f"cov_type={cov_type!r}"
    if (size := largest_block(likelihood)[0]) > MAX_BLOCK:
        raise ValueError(
            f"{what} needs dense algebra on {size:,} correlated rows or linked random "
            f"effects, and the limit is {MAX_BLOCK:,}. Use cov_type='satterthwaite'."
        )
    units, p = likelihood.unit_of_group.max() + 1, packed.layout.p
    if cov_type == "cr2" and stored_numbers(units, p) > MAX_STORED:
        raise ValueError(
            f"{what} would need too much memory for {p:,} fixed effects in {units:,} "
            "independent units. With so many units, use cov_type='sandwich'."
        )


def decided_by_one_unit(likelihood: Likelihood) -> Array:
    """Mark the fixed effects that depend on a part of the design within a single unit.

    An arm with one centre is an example. That unit's residuals are 0 along that part.
    """
    rows, to_x = likelihood.packed.rows, likelihood.packed.rescaling.to_x
    X, unit = rows.X @ to_x / np.sqrt(len(rows.y)), likelihood.unit_of_group[rows.group]
    share = np.zeros(len(to_x))
    for own in np.flatnonzero(np.bincount(unit, (X * X).sum(axis=1)) > FULL_LEVERAGE):
        leverages, axes = np.linalg.eigh(X[unit == own].T @ X[unit == own])
        share += ((to_x @ axes[:, leverages > FULL_LEVERAGE]) ** 2).sum(axis=1)
    return share > 1e-8 * (to_x**2).sum(axis=1)
