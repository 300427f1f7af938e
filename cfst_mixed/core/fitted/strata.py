"""What a fit with strata says given the data, which is what each stratum's says."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..data.rows import Rows
from ..likelihood.packed import PackedData
from ..numerics.linalg import Array
from ..parts.parameters import Parameters
from . import effects
from .conditional import Conditional


def _merged(places: Sequence[Array], pieces: Sequence[Array], axis: int = 0) -> Array:
    """Put the strata's values back in the order of all the groups, or of all rows."""
    order = np.argsort(np.concatenate(places))
    return np.concatenate(pieces, axis).take(order, axis)


@dataclass(frozen=True, eq=False)
class RowsByStratum:
    """The predictive distributions of new rows, which lie in several strata.

    It has the attributes and methods of one stratum's distributions. They return a
    value for each row, and an array that they are given holds one for each row.
    """

    places: list[Array]
    pieces: list[Any]

    def _combined(self, found: list[Any]) -> Any:
        if isinstance(found[0], tuple):
            return tuple(self._combined(list(own)) for own in zip(*found, strict=True))
        if isinstance(found[0], type(self.pieces[0])):
            return replace(self, pieces=found)
        return _merged(self.places, found, -1)

    def __getitem__(self, mask: Array) -> RowsByStratum:
        new = np.cumsum(mask) - 1
        kept = [
            (new[at[mask[at]]], piece[mask[at]])
            for at, piece in zip(self.places, self.pieces, strict=True)
            if mask[at].any() or not mask.any()
        ]
        return RowsByStratum(*map(list, zip(*kept, strict=True)))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = [getattr(piece, name) for piece in self.pieces]
        if not callable(found[0]):
            return self._combined(found)

        def method(*arguments: Any) -> Any:
            return self._combined(
                [
                    own(*(a[..., at] if np.ndim(a) else a for a in arguments))
                    for own, at in zip(found, self.places, strict=True)
                ]
            )

        return method


@dataclass(frozen=True, eq=False)
class ByStratum(Conditional):
    """The groups of each stratum under that stratum's own parameters."""

    of_one: Callable[[PackedData, Parameters], Conditional]

    @cached_property
    def _strata(self) -> list[tuple[Array, Array, Conditional]]:
        """Each stratum's groups, its row numbers, and what its own model says."""
        return [
            (
                *self.packed.rows.in_stratum(stratum)[:2],
                self.of_one(self.packed.in_stratum(stratum), own),
            )
            for stratum, own in enumerate(self.params.by_stratum)
        ]

    def pieces(self) -> list[tuple[Array, Array, Conditional]]:
        return self._strata

    def _by_row(self, method: str) -> Array:
        _, rows, each = zip(*self._strata, strict=True)
        return _merged(rows, [getattr(own, method)() for own in each])

    def by_group(self) -> dict[str, Array]:
        groups, _, each = zip(*self._strata, strict=True)
        found = [own.by_group() for own in each]
        return {
            name: _merged(groups, [own[name] for own in found]) for name in found[0]
        }

    def effects(self, with_cov: bool = False) -> effects.EffectMoments:
        groups, _, each = zip(*self._strata, strict=True)
        mean, cov = zip(*(own.effects(with_cov) for own in each), strict=True)
        return effects.EffectMoments(
            _merged(groups, mean), _merged(groups, cov) if with_cov else cov[0]
        )

    def row_weights(self) -> Array:
        return self._by_row("row_weights")

    def response(self) -> Array:
        return self._by_row("response")

    def standardised_residuals(self) -> Array:
        return self._by_row("standardised_residuals")

    def predictive(self, new: Rows) -> Any:
        places, pieces = [], []
        for stratum, (groups, _, own) in enumerate(self._strata):
            at = np.flatnonzero(new.stratum == stratum)
            if len(at) or len(new.X) == 0:
                known = new.group[at]
                codes = np.where(known < 0, -1, np.searchsorted(groups, known))
                places.append(at)
                pieces.append(
                    own.predictive(replace(new.take(at, codes), stratum=None))
                )
        return RowsByStratum(places, pieces)
