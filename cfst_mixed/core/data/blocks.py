"""The data packed into blocks of groups."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..numerics.linalg import Array, along_last, group_qr
from .rescaling import Rescaling
from .rows import Rows

GROUPS_AT_ONCE = 4096  # parameter sets x groups in one pass, to stay in cache
VALUES_AT_ONCE = 200_000  # and the same for their rows
# From LARGE groups on, blocks are LONGER times as large, so that threads seldom wait
# for the interpreter. One thread uses the same blocks, and so gets the same results.
LARGE, LONGER = 50_000, 8


@dataclass(frozen=True, eq=False)
class Block:
    """Groups of similar size, padded with zero rows to one length.

    The data are in inner units, and multiplied by the root of the known weights.
    """

    groups: Array  # (groups,) codes
    size: Array  # (groups,)
    index: Array  # (rows, groups): the caller's row numbers
    present: Array  # (rows, groups): false on the padding
    root_weight: Array  # (rows, groups): zero on the padding
    y: Array  # (rows, groups)
    X: Array  # (p, rows, groups)
    Z: Array  # (q, rows, groups)
    V: Array  # (c, rows, groups): the design of the variance components
    time: Array | None
    level: Array | None
    # The parts' columns (k, rows, groups), by key. They are not weighted, and the
    # padding repeats a group's last row.
    columns: dict[str, Array] = field(default_factory=dict)
    stratum: int = 0  # all its groups are in this one
    cache: dict[str, Any] = field(default_factory=dict)  # of the design, never of y

    def remember(self, name: str, compute: Any) -> Any:
        """Return ``compute(self)``, computed once for this design."""
        if name not in self.cache:
            self.cache[name] = compute(self)
        return self.cache[name]

    @property
    def qr(self) -> tuple[Array, Array]:
        """Each group's Z as Q (q, 1, rows, groups) times R (q, q, 1, groups)."""
        return self.remember("qr", lambda b: group_qr(b.Z[:, None]))

    @property
    def distinct_sizes(self) -> tuple[Array, Array]:
        """The distinct group sizes, and each group's place among them."""
        return self.remember("sizes", lambda b: np.unique(b.size, return_inverse=True))

    @property
    def log_jacobian(self) -> Array:
        """What the known weights add to each group's log-likelihood."""
        return self.remember(
            "jacobian", lambda b: np.log(b.root_weight + ~b.present).sum(axis=0)
        )

    def take(self, places: Array) -> Block:
        """Return the groups at these places; they may repeat."""
        columns = {key: own[..., places] for key, own in self.columns.items()}
        return replace(self, cache={}, columns=columns, **along_last(self, places))

    def gather(self, values: Array) -> Array:
        """Pack a value for each row, weighted like the data."""
        return values[self.index] * self.root_weight

    def scatter(self, values: Array, out: Array) -> None:
        """Write packed values back to their rows, as they are."""
        out[self.index[self.present]] = values[self.present]


def _partition(groups: Array, rows: Rows, memory: Any, longer: int) -> Iterator[Array]:
    """Split the groups, longest first, so that padding stays a small cost."""
    # Variance components make each row costly, so that more and tighter blocks pay.
    sizes, (ratio, spare) = rows.sizes, (1.25, 2000) if rows.V.size else (2, 8000)
    order = groups[np.argsort(-sizes[groups], kind="stable")]
    start = 0
    while start < len(order):
        each = memory(int(sizes[order[start]]))
        room = longer * min(GROUPS_AT_ONCE // 2, max(VALUES_AT_ONCE // each, 1))
        chosen = order[start : start + room]
        used = np.cumsum(memory(sizes[chosen]))
        count = np.sum(each * np.arange(1, len(chosen) + 1) <= ratio * used + spare)
        yield chosen[:count]
        start += count


def pack(rows: Rows, rescaling: Rescaling, memory: Any) -> list[Block]:
    """Pack the rows, in inner units. No block mixes strata.

    ``memory`` gives the working memory of a group from its number of rows.
    """
    y, longer = rescaling.response(rows), LONGER if len(rows.sizes) >= LARGE else 1
    if rows.columns:
        rows = replace(rows, columns=rescaling.inner_columns(rows))
    of_group = rows.stratum_codes[rows.first_rows]
    return [
        replace(_block(rows, y, rescaling, groups), stratum=s)
        for s in range(of_group.max() + 1)
        for groups in _partition(np.flatnonzero(of_group == s), rows, memory, longer)
    ]


def _block(rows: Rows, y: Array, rescaling: Rescaling, groups: Array) -> Block:
    size = rows.sizes[groups]
    place = np.arange(size.max())[:, None]
    present = place < size
    index = rows.order[rows.first[groups] + np.minimum(place, size - 1)]
    weight = 1.0 if rows.weights is None else np.sqrt(rows.weights[index])
    root = present * weight

    def columns(matrix: Array, transform: Array | None = None) -> Array:
        flat = matrix[index.ravel()].T
        flat = flat if transform is None else transform.T @ flat
        return np.ascontiguousarray(flat.reshape(len(flat), *index.shape) * root)

    return Block(
        groups=groups,
        size=size,
        index=index,
        present=present,
        root_weight=root,
        y=y[index] * root,
        X=columns(rows.X, rescaling.to_x),
        Z=columns(rows.Z, rescaling.to_z),
        V=columns(rows.V),
        time=None if rows.time is None else rows.time[index],
        level=None if rows.level is None else rows.level[index],
        columns={key: own.T.take(index, axis=1) for key, own in rows.columns.items()},
    )
