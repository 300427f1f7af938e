"""What any fit says given the data, from the `Conditional` of a model of one level.

A fit with strata says what each stratum's own model says. A fit with a model for its
errors' variance says what the same model with known weights says.

In a fit with outer factors, the groups are independent at the most likely outer
effects, so a model of one level describes them. What is not known of those effects adds
to the variances, through the derivatives of each prediction in them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..data.rows import Rows
from ..likelihood.base import likelihood_of
from ..likelihood.outer.laplace import Laplace, given_outer
from ..likelihood.outer.mode import DensityAt
from ..likelihood.packed import PackedData
from ..numerics.linalg import Array, flip
from ..parts.parameters import Parameters
from ..parts.row_variance import RowVariance
from .closed_form import STEP, Conditional, EffectMoments
from .predictive import Predictive
from .sampled_effects import SampledConditional

# Sampled moments have an error of their own, and need a `STEP` that is long beside it.
_SAMPLED_STEP = 1.0
_VALUES_AT_ONCE = 2_000_000  # predictions times the columns of a covariance's root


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
            each = [
                own(*(a[..., at] if np.ndim(a) else a for a in arguments))
                for own, at in zip(found, self.places, strict=True)
            ]
            return self._combined(each)

        return method


class ByStratum(Conditional):
    """The groups of each stratum under that stratum's own parameters."""

    @cached_property
    def _strata(self) -> list[tuple[Array, Array, Conditional]]:
        """Each stratum's groups, its row numbers, and what its own model says."""
        packed, out = self.packed, []
        for stratum, params in enumerate(self.params.by_stratum):
            groups, rows, _ = packed.rows.in_stratum(stratum)
            own = conditional_of(packed.in_stratum(stratum), params)
            out.append((groups, rows, own))
        return out

    def pieces(self) -> list[tuple[Array, Array, Conditional]]:
        return self._strata

    def _by_row(self, method: str) -> Array:
        _, rows, each = zip(*self._strata, strict=True)
        return _merged(rows, [getattr(own, method)() for own in each])

    def by_group(self) -> dict[str, Array]:
        groups, _, each = zip(*self._strata, strict=True)
        found = [own.by_group() for own in each]
        return {key: _merged(groups, [own[key] for own in found]) for key in found[0]}

    def effects(self, with_cov: bool = False) -> EffectMoments:
        groups, _, each = zip(*self._strata, strict=True)
        mean, cov = zip(*(own.effects(with_cov) for own in each), strict=True)
        merged = _merged(groups, cov) if with_cov else cov[0]
        return EffectMoments(_merged(groups, mean), merged)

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
                rows = replace(new.take(at, codes), stratum=None)
                places.append(at)
                pieces.append(own.predictive(rows))
        return RowsByStratum(places, pieces)


class _Reduced(Conditional):
    """A fit whose groups a simpler model describes."""

    @property
    def _groups(self) -> Conditional:
        raise NotImplementedError

    def pieces(self) -> list[tuple[Array, Array, Conditional]]:
        return self._groups.pieces()

    def by_group(self) -> dict[str, Array]:
        return self._groups.by_group()

    def row_weights(self) -> Array:
        return self._groups.row_weights()

    def standardised_residuals(self) -> Array:
        return self._groups.standardised_residuals()


class Weighted(_Reduced):
    """A fit with factors of its errors, which at one point are known weights."""

    @cached_property
    def _groups(self) -> Conditional:
        packed, layout = self.packed, self.packed.layout
        simpler = replace(packed, layout=layout.without(layout.error_factors))
        return conditional_of(simpler.with_rows(self._new(packed.rows)), self.params)

    def _new(self, rows: Rows) -> Rows:
        return self.packed.weighted(rows, self.params)

    @property
    def outer(self) -> list[Array]:
        return self._groups.outer

    def effects(self, with_cov: bool = False) -> EffectMoments:
        return self._groups.effects(with_cov)

    def response(self) -> Array:
        return self._groups.response()

    def predictive(self, new: Rows) -> Predictive:
        return self._groups.predictive(self._new(new))

    def outer_variance(self, new: Rows, mean: Array) -> tuple[Array, Array]:
        return self._groups.outer_variance(self._new(new), mean)

    def estimation_variance(self, new: Rows, mean: Array, cov: Array) -> Array:
        return self._groups.estimation_variance(self._new(new), mean, cov)


class GivenOuter(_Reduced):
    """A fit with Gaussian factors above or across the groups."""

    @cached_property
    def _mode(self) -> DensityAt:
        likelihood = likelihood_of(self.packed)
        assert isinstance(likelihood, Laplace)
        return likelihood.mode(self.params)

    @cached_property
    def outer(self) -> list[Array]:  # type: ignore[override]
        mode = self._mode
        return [own[0] for own in mode.density.user_effects(mode.v + mode.step)]

    def _moved(self, move: Array | float) -> Conditional:
        """Condition on the outer effects, with the rows' means moved from there."""
        shift = self.packed.rows.outer_part(self.outer) + move
        return conditional_of(given_outer(self.packed, shift), self.params)

    @cached_property
    def _groups(self) -> Conditional:
        return self._moved(0.0)

    def response(self) -> Array:
        rows = self.packed.rows
        imputed = self._groups.response() + rows.outer_part(self.outer)
        return np.where(rows.censored != 0, imputed, rows.y)

    def predictive(self, new: Rows) -> Predictive:
        return self._groups.predictive(new).mapped(new.outer_part(self.outer), 1.0)

    @property
    def _step(self) -> float:
        return _SAMPLED_STEP if self.packed.sampled else STEP

    def _through_groups(
        self, predict: Callable[[Conditional], Array], group: Array
    ) -> Callable[[Array], Array]:
        """Return the linear map from changes of v to changes of some predictions.

        ``group`` names the group whose rows each prediction depends on, or is -1. The
        groups are independent given v, so each moves its own way at the same time.
        """
        packed, mode = self.packed, self._mode
        each = zip(mode.density.designs, mode.density.G, mode.blocks, strict=True)
        factors = [own.factorised(G, at, mode.curvature.inverse) for own, G, at in each]
        here, slopes, loadings = predict(self._groups), [], []
        for j in range(max(len(directions) for directions, _ in factors)):
            move, groups = np.zeros(packed.n_rows), []
            for at, (directions, own) in zip(mode.blocks, factors, strict=True):
                if j < len(directions):
                    weight = at.block.root_weight + ~at.block.present
                    at.block.scatter(directions[j] / weight, move)
                    groups.append(at.block.groups)
                    loadings.append(own[j])
            moved = self._moved(self._step * packed.rescaling.scale * move)
            slope = sparse.diags((predict(moved) - here) / self._step)
            # A code of -1 takes the last row, whose column is then left out.
            belongs = sparse.eye(packed.n_groups + 1, format="csr")[group]
            slopes.append(slope @ belongs[:, np.concatenate(groups)])
        left, right = sparse.hstack(slopes, "csr"), sparse.vstack(loadings, "csr")
        return lambda changes: (left @ (right @ changes.T)).T

    def _root(self, predictions: int) -> Iterator[Array]:
        """Yield the columns of a root of v's covariance as rows, some at a time.

        Each holds a column for every unit, so it must be used one unit at a time.
        """
        mode = self._mode
        count = mode.links.sizes.max()
        step = max(_VALUES_AT_ONCE // max(predictions, self.packed.n_rows), 1)
        for start in range(0, count, step):
            columns = np.arange(start, min(start + step, count))[:, None]
            yield mode.curvature.correlate(1.0 * (mode.links.place_in_unit == columns))

    def effects(self, with_cov: bool = False) -> EffectMoments:
        found = self._groups.effects(with_cov)
        count, size = found.mean.shape
        if with_cov and size:
            group = np.arange(count).repeat(size)
            through = self._through_groups(lambda a: a.effects().mean.ravel(), group)
            for columns in self._root(len(group)):
                change = np.moveaxis(through(columns).reshape(-1, count, size), 0, 2)
                found.cov[...] += change @ flip(change)
        return found

    def _direct(self, new: Rows, changes: Array) -> list[Array]:
        """Return what each factor adds to new rows under changes of v."""
        pairs = zip(new.outer, self._mode.density.user_effects(changes), strict=True)
        return [(f.Z * u[:, f.code]).sum(axis=2) * (f.code >= 0) for f, u in pairs]

    def outer_variance(self, new: Rows, mean: Array) -> tuple[Array, Array]:
        known, unseen = np.zeros((2, len(mean)))
        user, links = self.packed.to_user(self.params), self._mode.links
        variances = RowVariance(self.packed.layout, user, new).outer
        units = []
        for j, factor in enumerate(new.outer):
            unseen += variances[j] * (factor.code < 0)
            units.append(links.of_effect[links.effects_of(j)[factor.code, 0]])
        if in_groups := (new.group >= 0).any():
            through = self._through_groups(lambda a: a.predictive(new).mean, new.group)
            units.append(links.of_group[new.group])
        # A new row may join levels of different units, which are independent.
        together = np.array(units)[:, None] == np.array(units)
        for columns in self._root(len(mean)) if new.seen.any() else ():
            terms = self._direct(new, columns)
            terms += [through(columns)] if in_groups else []
            known += np.einsum("stn,scn,tcn->n", together, *[np.array(terms)] * 2)
        return known, unseen

    def estimation_variance(self, new: Rows, mean: Array, cov: Array) -> Array:
        longer = (self._step / STEP) ** 2
        return super().estimation_variance(new, mean, longer * cov) / longer


def conditional_of(packed: PackedData, params: Parameters) -> Conditional:
    """Return what one point of inner parameters says, given these rows."""
    if packed.layout.error_factors:
        return Weighted(packed, params)
    if packed.layout.outer:
        return GivenOuter(packed, params)
    if packed.layout.stratified:
        return ByStratum(packed, params)
    return (SampledConditional if packed.sampled else Conditional)(packed, params)
