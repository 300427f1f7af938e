"""The error scale matrix of a group, Ω = σ² (S C S + V Γ V').

S holds the unequal scales, C is a correlation matrix, and V Γ V' adds the
variance components. Known weights are already in the data. Each stage whitens
what the one before it left.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..data.blocks import Block
from ..data.rescaling import Rescaling
from ..data.rows import Rows
from ..numerics.linalg import Array, each, over_rows
from .errors.components import Components
from .errors.structure import Correlation, Stage, Whitened, with_slopes
from .parameters import Parameters
from .part import CoordinateScaling, Limit, Loglike, Part, Trials, Values, nearest_first


@dataclass(frozen=True)
class Scales(Stage):
    """The error scale of each level as a ratio to the first; ψ is its log."""

    levels: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        return [f"var_ratio[{level}]" for level in self.levels[1:]]

    def starts(self) -> Array:
        return np.zeros((1, len(self.names)))

    def natural(self, psi: Array) -> Array:
        return np.exp(psi)

    def working(self, values: Array) -> Array:
        return np.log(values)

    def sd(self, psi: Array, level: Array | None) -> Array:
        """Return the root of the ratio for each point and row."""
        return np.exp(np.insert(psi, 0, 0.0, axis=1) / 2)[:, level]

    def whiten(self, psi: Array, block: Block, columns: Array) -> Whitened:
        others = np.arange(1, len(self.levels))[:, None, None]
        in_level = block.remember(
            "levels", lambda b: (b.level == others) * b.root_weight > 0
        )
        gain = self.sd(-psi, block.level)
        out = columns * gain

        def pullback(bar: Array) -> tuple[Array, Array]:
            by_row = -(np.einsum("cbng,cbng->bng", bar, out) + 1) / 2
            return bar * gain, over_rows(in_level[:, None], by_row)

        return Whitened(out, psi @ in_level.sum(axis=1), pullback)


@dataclass(frozen=True, eq=False)
class ErrorModel(Part):
    """The stages of Ω that a model has. Their parameters stand in this order.

    `Parameters` holds their working values ψ, and the score is in those.
    """

    correlation: Correlation | None = None
    scales: Scales | None = None
    components: Components | None = None
    key, array = "errors", "psi"
    heading = "Structure within groups"

    @cached_property
    def stages(self) -> dict[str, tuple[Stage, slice]]:
        """Each stage that is present, with the place of its parameters."""
        found, start = {}, 0
        for name in ("correlation", "scales", "components"):
            if (stage := getattr(self, name)) is not None:
                found[name] = (stage, slice(start, start + len(stage.names)))
                start += len(stage.names)
        return found

    @property
    def names(self) -> list[str]:
        """The names of the parameters."""
        return [name for stage, _ in self.stages.values() for name in stage.names]

    @property
    def signed(self) -> Array:
        stages = (stage for stage, _ in self.stages.values())
        each = [np.broadcast_to(stage.signed, len(stage.names)) for stage in stages]
        return np.concatenate([np.zeros(0, bool), *each])

    @property
    def powers(self) -> Array:
        return 2.0 * self.relative

    @cached_property
    def relative(self) -> Array:
        """Which parameters are σ² times what their stage calls natural."""
        own = 0 if self.components is None else len(self.components.names)
        return np.arange(self.size) >= self.size - own

    def of(self, stage: str, psi: Array) -> Array:
        """Return one stage's share of the values (batch, k)."""
        return psi[:, self.stages[stage][1] if stage in self.stages else slice(0)]

    def _each(self, method: str, values: Array) -> Array:
        done = [getattr(s, method)(values[:, at]) for s, at in self.stages.values()]
        return np.hstack([values[:, :0], *done])

    def natural(self, psi: Array, sigma2: Array) -> Array:
        """Return the parameters that users see."""
        return self._each("natural", psi) * sigma2[:, None] ** self.relative

    def working(self, values: Array, sigma2: Array) -> Array:
        """Invert ``natural``; values out of range are not finite."""
        with np.errstate(all="ignore"):
            return self._each("working", values / sigma2[:, None] ** self.relative)

    def range_ends(self, psi: Array) -> Array:
        """Return the nearest working values at an end of the range, or NaN."""
        return self._each("range_ends", psi)

    def pack(self, params: Parameters) -> Array:
        return self.natural(params.psi, params.sigma2)

    def unpack(self, values: Array, before: Values) -> Values:
        return {"psi": self.working(values, before["sigma2"])}

    def out_of_range(self, values: Array) -> Array:
        return ~np.isfinite(self.working(values[None], np.ones(1))[0])

    def jacobians(self, rescaling: Rescaling, inner: Parameters) -> tuple[Array, Array]:
        slopes = with_slopes(lambda z: self._each("natural", z), inner.psi)[1]
        size = (rescaling.scale**2 * inner.sigma2[:, None]) ** self.relative
        slopes = slopes.transpose(1, 2, 0) * size[:, :, None]
        # A correlation that has underflowed to 0 has no slope, and so no score.
        stuck = np.abs(slopes).sum(axis=2) == 0
        back = each(np.linalg.inv, slopes + stuck[:, :, None] * np.eye(self.size))
        return slopes, np.where(stuck[:, None], np.nan, back)

    def coupling(self, vectors: Array, at: Mapping[str, slice]) -> Array | None:
        out = np.tile(np.eye(vectors.shape[1]), (len(vectors), 1, 1))
        ratios = vectors[:, at[self.key]] / vectors[:, at["sigma2"]] * self.relative
        out[:, at[self.key], at["sigma2"]] = ratios[:, :, None]
        return out

    def folded(self, scaling: CoordinateScaling, x: Array, least: float = 0.0) -> Array:
        x = self._each("folded", x)
        range_ends = self.range_ends(scaling.row_step * x) / scaling.row_step
        return np.where(np.abs(x - range_ends) < least, range_ends + least, x)

    def starts(self) -> Values:
        own = [stage.starts() for stage, _ in self.stages.values()]
        count = max(map(len, own), default=1)
        repeated = [a[np.arange(count) % len(a)] for a in own]
        return {"psi": np.hstack([np.zeros((count, 0)), *repeated])}

    def limits(self, scaling: CoordinateScaling, params: Parameters) -> Trials:
        range_ends = self.range_ends(params.psi)
        for reached in nearest_first(np.abs(params.psi - range_ends)[0]):
            yield replace(params, psi=np.where(reached, range_ends, params.psi))

    def at_limit(
        self, scaling: CoordinateScaling, params: Parameters, loglike: Loglike
    ) -> Limit:
        ended = np.abs(params.psi - self.range_ends(params.psi))[0] < 1e-7
        vanished = self._vanished_levels(params, loglike)
        # If the first level has vanished, σ² is 0 and every ratio to it infinite.
        self.of("scales", ended[None])[0] = vanished[1:] | vanished[0]
        names = [name for name, at in zip(self.names, ended, strict=True) if at]
        if self.components is not None:
            names += self.components.singular(self.of("components", params.psi))
        return Limit((*["sigma2"] * bool(vanished[0]), *names), ended)

    def _vanished_levels(self, params: Parameters, loglike: Loglike) -> Array:
        """Mark the levels of var_groups whose scale cannot be told from 0."""
        logs = np.append(0.0, self.of("scales", params.psi)[0])
        small = logs < logs.max() - np.log(1e5)
        if small.any():
            trial = params.repeat(1 + small.sum())
            lower = np.vstack([0 * logs, np.eye(len(logs))[small]])
            # The other levels and the components keep their scales.
            vector = self.pack(trial)
            trial.sigma2[...] *= np.exp(-lower[:, 0])
            self.of("scales", vector)[...] *= np.exp(lower[:, :1] - lower[:, 1:])
            trial.psi[...] = self.working(vector, trial.sigma2)
            values = loglike(trial)
            small[small] = np.abs(values[1:] - values[0]) < 1e-4
        return small

    def fading(self, psi: Array) -> Array:
        """Mark the points in which a level's scale has all but vanished."""
        return np.abs(self.of("scales", psi)).max(axis=1, initial=0) > np.log(1e6)

    def collapsed(self, psi: Array) -> Array:
        """Mark the points whose Ω is running off to a singular one."""
        each = (stage.collapsed(psi[:, at]) for stage, at in self.stages.values())
        return np.any([np.zeros(len(psi), bool), *each], axis=0)

    def dump(self) -> dict[str, Any]:
        return {name: stage.dump() for name, (stage, _) in self.stages.items()}

    @classmethod
    def load(cls, state: dict[str, Any]) -> Part:
        kinds: dict[str, Any] = {
            "correlation": Correlation,
            "scales": Scales,
            "components": Components,
        }
        return cls(**{name: kinds[name].load(own) for name, own in state.items()})

    def memory(self, rows: Array | int) -> Array | int:
        """Return the working memory for a group with this many rows."""
        return rows + sum(stage.memory(rows) for stage, _ in self.stages.values())

    def component_columns(self, block: Block) -> Array:
        """Return the components' design as `whiten` takes it, (c, 1, rows, groups)."""
        V = block.V[:0] if self.components is None else self.components.columns(block)
        return V[:, None]

    def whiten(
        self, psi: Array, block: Block, *columns: Array, V: Array | None = None
    ) -> Whitened:
        """Stack and whiten columns, each (columns, batch or 1, rows, groups).

        ``V`` replaces `component_columns`. The pullback gives its derivatives last.
        """
        shape = (len(psi), *block.y.shape)
        V = self.component_columns(block) if V is None else V
        wide = [np.broadcast_to(a, (len(a), *shape)) for a in (*columns, V)]
        out = np.concatenate(wide)
        logdet = np.zeros((len(psi), len(block.size)))
        steps = []
        for name in ("scales", "correlation", "components"):
            if name in self.stages:
                stage, at = self.stages[name]
                out, own, back = stage.whiten(psi[:, at], block, out)
                logdet += own
                steps.append((at, back))

        def pullback(bar: Array) -> tuple[Array, Array]:
            d_psi = np.empty((self.size, *logdet.shape))
            for at, back in reversed(steps):
                bar, d_psi[at] = back(bar)
            return bar, d_psi

        return Whitened(out, logdet, pullback)

    def lost_in_rounding(self, psi: Array) -> bool:
        """Whether the unit of time rounds the correlation's parameters to 0 or 1."""
        serial, own = self.correlation, self.of("correlation", psi)
        return serial is not None and serial.lost_in_rounding(own)

    def row_variance(self, psi: Array, rows: Rows) -> Array:
        """Return the scale², over σ², of each row's own error under one ψ."""
        out = self.row_sd(psi, rows.level) ** 2 * np.ones(len(rows.y))
        if self.correlation is not None:
            out *= self.correlation.variance(self.of("correlation", psi), rows.time)
        return out / rows.known_weights

    def row_sd(self, psi: Array, level: Array | None) -> Array | float:
        """Return the diagonal of S for one ψ."""
        if self.scales is None:
            return 1.0
        return self.scales.sd(self.of("scales", psi), level)[0]

    def component_root(self, psi: Array) -> Array:
        """Return a root (c, c) of Γ for one ψ."""
        if self.components is None:
            return np.zeros((0, 0))
        return self.components.root(self.of("components", psi))

    def component_roots(self, psi: Array) -> Array:
        """Return `component_root` for each point of a batch."""
        return np.array([self.component_root(own[None]) for own in psi])

    def with_components_times(self, psi: Array, factor: Array) -> Array:
        """Return ψ after each point's Γ is multiplied by its factor."""
        if self.components is None:
            return psi
        out, own = psi.copy(), self.components.natural(self.of("components", psi))
        out[:, self.relative] = self.components.working(own * factor[:, None])
        return out

    def cross(self, psi: Array, block: Block, new: Rows) -> Array:
        """Return Cov(errors of a group, error of its one new row) / σ².

        ``new`` holds one row for each group of the block, in the block's order.
        The serial part of a row at a time already seen is taken to be fresh.
        """
        out = np.zeros(block.y.shape)
        if self.components is not None:
            root = self.component_root(psi)
            out += np.einsum("cng,gc->ng", block.V, new.V @ root @ root.T)
        if self.correlation is not None:
            assert block.time is not None
            assert new.time is not None
            fresh = (block.time == new.time).any(axis=0)
            own = self.of("correlation", psi)
            rho = self.correlation.between(own, block.time, new.time)
            sd = self.row_sd(psi, block.level) * self.row_sd(psi, new.level)
            out += rho * block.present * ~fresh * sd / np.sqrt(new.known_weights)
        return out
