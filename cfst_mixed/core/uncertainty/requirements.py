"""What each method for standard errors needs of a model, checked before the fit."""

from __future__ import annotations

import numpy as np

from ..likelihood.base import Likelihood
from ..numerics.linalg import Array
from .cr2 import FULL_LEVERAGE, MAX_STORED, stored_numbers
from .marginal import MAX_BLOCK, largest_block
from .rules import NORMAL_ONLY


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
    packed, layout = likelihood.packed, likelihood.packed.layout
    what = f"cov_type={cov_type!r}"
    layout.refuse_transformations(what, "Use cov_type='satterthwaite'.")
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
    rows, to_x = likelihood.packed.rows, likelihood.packed.units.to_x
    X, unit = rows.X @ to_x / np.sqrt(len(rows.y)), likelihood.unit_of_group[rows.group]
    share = np.zeros(len(to_x))
    for own in np.flatnonzero(np.bincount(unit, (X * X).sum(axis=1)) > FULL_LEVERAGE):
        leverages, axes = np.linalg.eigh(X[unit == own].T @ X[unit == own])
        share += ((to_x @ axes[:, leverages > FULL_LEVERAGE]) ** 2).sum(axis=1)
    return share > 1e-8 * (to_x**2).sum(axis=1)
