"""What a fit with outer factors says, given the data.

At the most likely outer effects the groups are independent, so a model of one level
describes them. What is not known of those effects adds to the variances, through the
derivatives of each prediction in them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..data.rows import Rows
from ..likelihood.choice import likelihood_of
from ..likelihood.outer.laplace import Laplace, given_outer
from ..likelihood.outer.mode import DensityAt
from ..likelihood.packed import PackedData
from ..numerics.linalg import Array, flip
from ..parts.parameters import Parameters
from . import effects, predictive
from .conditional import Conditional

# The step of a central difference in the rows' means, in units of σ. Sampled moments
# have an error of about 0.003 σ, and need a step that is long beside it.
_STEP, _SAMPLED_STEP = 1e-3, 0.25
_VALUES_AT_ONCE = 2_000_000  # predictions times the columns of a covariance's root

# Takes what is known given the outer effects, and returns a vector of predictions.
Predict = Callable[[Conditional], Array]


@dataclass(frozen=True, eq=False)
class GivenOuter(Conditional):
    """A fit with Gaussian factors above or across the groups."""

    within: Callable[[PackedData, Parameters], Conditional] = Conditional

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
        return self.within(given_outer(self.packed, shift), self.params)

    @cached_property
    def _groups(self) -> Conditional:
        return self._moved(0.0)

    def by_group(self) -> dict[str, Array]:
        return self._groups.by_group()

    def row_weights(self) -> Array:
        return self._groups.row_weights()

    def response(self) -> Array:
        rows = self.packed.rows
        imputed = self._groups.response() + rows.outer_part(self.outer)
        return np.where(rows.censored != 0, imputed, rows.y)

    def standardised_residuals(self) -> Array:
        return self._groups.standardised_residuals()

    def law(self, new: Rows) -> predictive.Law:
        found, shift = self._groups.law(new), new.outer_part(self.outer)
        return replace(found, mean=found.mean + shift, centre=found.centre + shift)

    def _slope(self, predict: Predict, group: Array, moves: list[Array]) -> Array:
        """Differentiate predictions along a move (rows, groups) of each block's means.

        ``group`` names the group whose rows each prediction depends on, or is -1.
        """
        packed = self.packed
        step = _SAMPLED_STEP if packed.sampled else _STEP
        by_row, lengths = np.zeros(packed.n_rows), np.zeros(packed.n_groups + 1)
        for at, move in zip(self._mode.blocks, moves, strict=True):
            block = at.block
            length = np.abs(move).max(axis=0) / (step * np.sqrt(at.params.sigma2))
            lengths[block.groups] = length
            weight = block.root_weight + ~block.present
            block.scatter(
                packed.units.scale * move / weight / (length + 1e-300), by_row
            )
        ahead, behind = (predict(self._moved(side * by_row)) for side in (1, -1))
        return (ahead - behind) / 2 * lengths[group]

    def _through_groups(
        self, predict: Predict, group: Array
    ) -> Callable[[Array], Array]:
        """Return the map from changes of v to those of the groups' predictions."""
        mode, slopes, loadings = self._mode, [], []
        each = zip(mode.density.designs, mode.density.G, mode.blocks, strict=True)
        factors = [design.factorised(G, at) for design, G, at in each]
        # A block with fewer directions than another repeats its last, to no effect.
        order = np.argsort(np.concatenate([at.block.groups for at in mode.blocks]))
        for j in range(max(len(directions) for directions, _ in factors)):
            moves = [a[min(j, len(a) - 1)] * (j < len(a)) for a, _ in factors]
            place = (np.arange(len(group)), np.maximum(group, 0))
            shape = (len(group), self.packed.n_groups)
            values = self._slope(predict, group, moves)
            slopes.append(sparse.coo_matrix((values, place), shape))
            own = [a[min(j, len(a) - 1)] for _, a in factors]
            loadings.append(sparse.vstack(own, "csr")[order])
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

    def effects(self, with_cov: bool = False) -> effects.Effects:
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
        units = []
        for j, factor in enumerate(new.outer):
            root = user.get(self.packed.layout.outer[j].key)[0]
            unseen += ((factor.Z @ root) ** 2).sum(axis=1) * (factor.code < 0)
            units.append(links.of_effect[links.effects_of(j)[factor.code, 0]])
        if in_groups := (new.group >= 0).any():
            through = self._through_groups(lambda a: a.law(new).mean, new.group)
            units.append(links.of_group[new.group])
        # A new row may join levels of different units, which are independent.
        together = np.array(units)[:, None] == np.array(units)
        for columns in self._root(len(mean)) if new.seen.any() else ():
            terms = self._direct(new, columns) + (
                [through(columns)] if in_groups else []
            )
            known += np.einsum("stn,scn,tcn->n", together, *[np.array(terms)] * 2)
        return known, unseen

    def estimation_variance(self, new: Rows, mean: Array, cov: Array) -> Array:
        units = self.packed.units
        left, solved, _ = self._mode.regress_fixed()
        slopes = units.scale * (new.X @ units.to_x).T
        slopes -= np.sum(self._direct(new, solved[:, 0]), axis=0)
        for j in range(len(slopes)) if (new.group >= 0).any() else ():
            moves = [own[j, 0] for own in left]
            slopes[j] += self._slope(lambda a: a.law(new).mean, new.group, moves)
        to_inner = units.from_x / units.scale
        return (to_inner @ cov @ to_inner.T @ slopes * slopes).sum(axis=0)
