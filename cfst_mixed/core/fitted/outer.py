"""What a fit with outer factors says, given the data.

At the most likely outer effects the groups are independent, so a model of one level
describes them. What is not known of those effects adds to the variances, through the
derivatives of each prediction in them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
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
from . import effects
from .conditional import Conditional
from .predictive import Predictive

# The step of a difference, in standard deviations. Sampled moments have an error of
# their own, and need a step that is long beside it.
_STEP, _SAMPLED_STEP = 0.1, 1.0
_VALUES_AT_ONCE = 2_000_000  # predictions times the columns of a covariance's root


@dataclass(frozen=True, eq=False)
class GivenOuter(Conditional):
    """A fit with Gaussian factors above or across the groups."""

    within: Callable[[PackedData, Parameters], Conditional]  # for a model of one level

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

    def pieces(self) -> list[tuple[Array, Array, Conditional]]:
        return self._groups.pieces()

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

    def predictive(self, new: Rows) -> Predictive:
        return self._groups.predictive(new).mapped(
            np.asarray(new.outer_part(self.outer)), 1.0
        )

    @property
    def _step(self) -> float:
        return _SAMPLED_STEP if self.packed.sampled else _STEP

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
            moved = self._moved(self._step * packed.units.scale * move)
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

    def effects(self, with_cov: bool = False) -> effects.EffectMoments:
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
            through = self._through_groups(lambda a: a.predictive(new).mean, new.group)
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
        longer = (self._step / _STEP) ** 2
        return super().estimation_variance(new, mean, longer * cov) / longer
