"""Whether each stratum has the data to estimate parameters of its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.fitting.identify import confounded
from ...core.likelihood.packed import PackedData
from ..columns import few


def check_strata(packed: PackedData) -> None:
    """Refuse, by name, a stratum that is too small for its parameters."""
    # The other strata may inform the shared parts, so only β is kept of them.
    layout = packed.layout.within
    layout = layout.without(part for part in layout.parts[1:] if part.shared)
    own = layout.size - layout.p
    # Only differences between groups show the distribution of the random effects.
    between = layout.effects.size + layout.skewness.size + (layout.nu is None)
    least = max(between + 1, 3) if between else 1
    serial = layout.errors.correlation
    way_out = "Merge it with another level, or fit a simpler model."
    for stratum, name in enumerate(packed.layout.strata):
        alone = replace(packed.in_stratum(stratum), layout=layout)
        if serial is not None and serial.by_visit:
            least = max(least, len(np.unique(np.asarray(alone.rows.time))) + 1)
        if alone.n_groups < least or alone.n_rows <= own + 1:
            raise ValueError(
                f"The stratum {name} is too small to estimate its own {own} "
                f"parameter(s). It has {alone.n_groups} group(s) and {alone.n_rows} "
                f"row(s), and needs at least {least} and {own + 2}. {way_out}"
            )
        with np.errstate(all="ignore"):
            tied = np.array(layout.names, object)[confounded(alone)]
        if len(tied):
            raise ValueError(
                f"The rows of the stratum {name} cannot determine its own "
                f"{few(tied, 8)}. {way_out}"
            )
