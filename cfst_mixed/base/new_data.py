"""New groups under a fitted model, packed for the likelihood and for simulation."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.data.rows import Outer, Rows
from ..core.data.units import Units
from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import Array
from ..inputs.new_groups import NewGroups, read_groups
from .fitted_model import FittedModel


def pack_groups(
    fitted: FittedModel, data: Any, given: dict[str, Any], response: bool
) -> tuple[PackedData, NewGroups]:
    """Return the new groups of a frame, packed, and with their labels.

    The arguments are those of `read_groups`. The likelihood is never the restricted
    one, since the fixed effects are taken as known.
    """
    new = read_groups(fitted.design, fitted.layout, data, given, response)
    if fitted.design.rows is not None:
        units = fitted.packed.units
    else:
        units = Units.of(_of_full_rank(new.rows), new.layout.masked)
        params = fitted.fit.params
        units = replace(
            units, origin=params.beta[0], scale=float(params.sigma2[0] ** 0.5)
        )
    return PackedData.of(new.rows, new.layout, units), new


def _of_full_rank(rows: Rows) -> Rows:
    """Add rows that make each design's columns independent, to choose units from.

    A few new groups may all be in one arm, and the fit's own units went with its data.
    """
    designs = [rows.X, rows.Z, rows.scale_design, *(f.Z for f in rows.outer)]
    count = 1 + max(own.shape[1] for own in designs if own is not None)

    def padded(own: Array) -> Array:
        size = np.abs(own).max(axis=0, initial=0)
        return np.vstack([own, np.eye(count, own.shape[1]) * np.where(size, size, 1)])

    y = np.append(rows.response, np.ones(count))
    return Rows(
        *(y, padded(rows.X), padded(rows.Z), y[:, None][:, :0], np.arange(len(y))),
        scale_design=None if rows.scale_design is None else padded(rows.scale_design),
        outer=tuple(Outer(padded(f.Z), f.code) for f in rows.outer),
    )
