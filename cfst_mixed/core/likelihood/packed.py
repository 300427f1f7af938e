"""A data set and a model for it, ready for the likelihood."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..data.blocks import GROUPS_AT_ONCE, VALUES_AT_ONCE, Block, pack
from ..data.rescaling import Rescaling
from ..data.rows import Rows
from ..numerics.families import NORMAL_DF
from ..numerics.linalg import Array
from ..parts.layout import Layout
from ..parts.parameters import Parameters
from ..parts.skewness import Skewness
from ..parts.tails import ErrorSkewness, ErrorTails, Tails

_ROOT_2_OVER_PI = np.sqrt(2 / np.pi)  # -b(∞)


@dataclass(frozen=True, eq=False)
class PackedData:
    """The rows, their blocks in inner units, and the free parameters."""

    rows: Rows
    layout: Layout
    rescaling: Rescaling
    blocks: list[Block]
    reml: bool = False  # whether β is integrated out

    @classmethod
    def of(
        cls, rows: Rows, layout: Layout, rescaling: Rescaling | None = None
    ) -> PackedData:
        """Pack the rows, in the given units or in their own."""
        if not layout.stratified and rows.stratum is not None:
            rows = replace(rows, stratum=None)
            rescaling = rescaling and replace(rescaling, strata=())
        rescaling = rescaling or cls.rescaling_of(rows, layout)
        return cls(rows, layout, rescaling, pack(rows, rescaling, layout.errors.memory))

    @staticmethod
    def rescaling_of(rows: Rows, layout: Layout) -> Rescaling:
        """Return the inner units that suit these rows under this model."""
        return Rescaling.of(rows, layout.masked, [part.key for part in layout.centred])

    @property
    def n_groups(self) -> int:
        """The paper's N."""
        return len(self.rows.sizes)

    @property
    def n_rows(self) -> int:
        """The number of observations."""
        return len(self.rows.y)

    @property
    def gaussian_rows(self) -> bool:
        """Whether the rows are jointly Gaussian, and all of them observed."""
        return self.layout.normal and not self.rows.censored.any()

    @property
    def sampled(self) -> bool:
        """Whether importance sampling is needed, for separate tails or censoring."""
        hidden = self.rows.lower is not None and bool(self.rows.censored.any())
        return hidden or self.layout.error_tails is not None

    def to_user(self, inner: Parameters) -> Parameters:
        """Return the parameters in the caller's units."""
        return self.layout.to_user(self.rescaling, inner)

    def to_inner(self, user: Parameters) -> Parameters:
        """Invert ``to_user``."""
        return self.layout.to_inner(self.rescaling, user)

    def jacobian(self, inner: Parameters) -> Array:
        """Return d(user's vector) / d(score's coordinates), (batch, size, size)."""
        return self.layout.jacobian(self.rescaling, inner)

    def user_scores(self, inner: Parameters, scores: Array) -> Array:
        """Turn scores (batch, rows, size) into those for the user's vector."""
        return self.layout.user_scores(self.rescaling, inner, scores)

    def with_response(self, y: Array) -> PackedData:
        """Return the same design with another response, in the caller's units."""
        rows = replace(self.rows, y=y)
        inner = self.rescaling.response(rows)
        blocks = [replace(block, y=block.gather(inner)) for block in self.blocks]
        return replace(self, rows=rows, blocks=blocks)

    def with_groups(self, chosen: Array) -> PackedData:
        """Return the chosen groups, in the same units."""
        return self.with_rows(self.rows.take_groups(chosen))

    def with_rows(self, rows: Rows) -> PackedData:
        """Return the same model of other rows, in the same units."""
        return replace(PackedData.of(rows, self.layout, self.rescaling), reml=self.reml)

    def weighted(self, rows: Rows, inner: Parameters) -> Rows:
        """Return rows whose weights hold the factors of their errors at one point."""
        if not self.layout.error_factors:
            return rows
        own = replace(rows, columns=self.rescaling.inner_columns(rows))
        factor = self.layout.error_spread(inner, own)
        return replace(rows, weights=rows.known_weights / factor**2)

    def with_nu(self, nu: float | None) -> PackedData:
        """Return the model with ν held at a value, or free."""
        return replace(self, layout=self.layout.swapped(Tails(nu)))

    def by_ml(self) -> PackedData:
        """Return the model without REML."""
        return replace(self, reml=False)

    def uncensored(self) -> PackedData:
        """Return the model with each censored row taken as observed at its limit."""
        if not self.rows.censored.any():
            return self
        rows = replace(self.rows, y=self.rows.response, lower=None, upper=None)
        return replace(self, rows=rows)

    def one_level(self) -> PackedData:
        """Return the model with no outer factors."""
        return replace(self, layout=self.layout.without(self.layout.outer))

    def gaussian(self) -> PackedData:
        """Return the model in the normal family."""
        return self.symmetric().with_nu(NORMAL_DF)

    def symmetric(self) -> PackedData:
        """Return the model with no Δ."""
        none = Skewness(self.layout.skewness.terms, np.zeros((self.layout.q, 0), bool))
        return replace(self, layout=self.layout.swapped(none))

    def shared(self) -> PackedData:
        """Return the model in which the errors share the effects' tails."""
        own = *self.layout.every(ErrorTails), *self.layout.every(ErrorSkewness)
        return replace(self, layout=self.layout.without(own))

    def pooled(self) -> PackedData:
        """Return the model in which all strata have the same parameters."""
        return replace(self, layout=self.layout.within).with_rows(self.rows)

    def in_stratum(self, stratum: int) -> PackedData:
        """Return one stratum's rows with its model, in the same units."""
        if not self.layout.stratified:
            return self
        own = replace(self, layout=self.layout.within)
        return own.with_rows(self.rows.in_stratum(stratum)[2])

    def pieces(self, params: Parameters) -> Iterator[tuple[slice, Block, Parameters]]:
        """Yield a slice of the batch, a block, and the parameters for that pair."""
        for block, points in self.passes(len(params)):
            own = params.in_stratum(block.stratum)
            whole = points.stop - points.start >= len(params)
            yield points, block, own if whole else own[points]

    def passes(self, batch: int) -> Iterator[tuple[Block, slice]]:
        """Pair each block with slices of a batch, in pieces that fit the cache."""
        for block in self.blocks:
            rows, groups = block.y.shape
            memory = int(self.layout.errors.memory(rows)) * groups
            room = max(min(GROUPS_AT_ONCE // groups, VALUES_AT_ONCE // memory), 1)
            step = -(-batch // -(-batch // room))
            for start in range(0, batch, step):
                yield block, slice(start, start + step)


def tail_shift(packed: PackedData, params: Parameters) -> Array:
    """Return the inner β that moves the mean as (b(ν) - b(∞)) Z Δ 1 does.

    Added to β, it takes out the share of the mean that the far tail holds.
    """
    out = np.zeros(params.beta.shape)
    for stratum, own in enumerate(params.by_stratum):
        along = own.Delta.sum(axis=2) @ packed.rescaling.z_on_x_in(stratum).T
        out += (own.centring[0][:, None] + _ROOT_2_OVER_PI) * along
    return out


def tail_shift_scores(packed: PackedData, params: Parameters, on_beta: Array) -> Array:
    """Turn derivatives (batch, rows, p) in `tail_shift` into those in Δ and ν."""
    layout = packed.layout
    out = np.zeros((*on_beta.shape[:2], layout.size))
    for stratum, own in enumerate(params.by_stratum):
        on_mean = on_beta @ packed.rescaling.z_on_x_in(stratum)
        (b, slope), places = own.centring, layout.places[stratum]
        shift = (b + _ROOT_2_OVER_PI)[:, None, None]
        on_Delta = shift * on_mean[..., layout.skewness.index[0]]
        out[..., places[layout.at["Delta"]]] = on_Delta
        if layout.nu is None:
            along = own.Delta.sum(axis=2) * slope[:, None]
            out[..., places[layout.at["nu"]]] = on_mean @ along[..., None]
    return out
