"""Reading a fit stratum by stratum. A model without strata has one."""

from __future__ import annotations

import numpy as np

from ..base.fitted_model import FittedModel, Stratum
from ..core.data.rows import Rows
from ..core.numerics.families import NORMAL_DF
from ..core.numerics.linalg import Array


def rows_of_strata(fitted: FittedModel, rows: Rows) -> list[Array]:
    """Return a mask of these rows for each stratum."""
    code = np.zeros(len(rows.X), int) if rows.stratum is None else rows.stratum
    return [code == k for k in range(len(fitted.strata))]


def row_spread(fitted: FittedModel, rows: Rows) -> Array | float:
    """Return the factor by which the scale model multiplies each row's spread."""
    return rows.spread(fitted.strata[0].params.more.get("log_scale"))


def degrees(stratum: Stratum, key: str = "nu") -> float:
    """Return a stratum's ``"nu"`` or ``"nu_error"``; inf for normal tails."""
    nu = float(stratum.params.more.get(key, stratum.params.nu)[0])
    return nu if nu < NORMAL_DF else np.inf
