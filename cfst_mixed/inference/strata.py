"""Reading a fit stratum by stratum. A model without strata has one."""

from __future__ import annotations

import numpy as np

from ..base.fitted_model import FittedModel
from ..core.data.rows import Rows
from ..core.numerics.linalg import Array


def groups_of_strata(fitted: FittedModel) -> list[Array]:
    """Return a mask of the fit's groups for each stratum."""
    return _masks(fitted, fitted.design.group_strata, len(fitted.design.sizes))


def rows_of_strata(fitted: FittedModel, rows: Rows) -> list[Array]:
    """Return a mask of these rows for each stratum."""
    return _masks(fitted, rows.stratum, len(rows.X))


def _masks(fitted: FittedModel, code: Array | None, count: int) -> list[Array]:
    code = np.zeros(count, int) if code is None else code
    return [code == k for k in range(len(fitted.strata))]
