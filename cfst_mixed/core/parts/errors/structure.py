"""The base classes of the error model's stages, and of what ``cov_struct`` takes.

A new structure subclasses `Correlation` and gives its correlation at each lag.
Whitening (the transformation that makes a group's errors independent), derivatives,
simulation and prediction follow from that.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...data.blocks import Block
from ...data.rows import Rows
from ...numerics.linalg import Array, each, flip, over_rows

# A working value stays this far from a point where its parameter turns round,
# so that the score can be divided by the slope there.
NEAR_ZERO = 1e-10

MAX_DENSE_ROWS = 1000  # in a group whose correlation matrix must be factored


class Whitened(NamedTuple):
    """Columns with one stage of the error scale matrix taken out.

    ``pullback`` takes the log-likelihood's derivative in ``columns``. It returns
    the derivative in the columns that came in, and that in the working values
    (k, batch, groups), the term ``-logdet / 2`` included.
    """

    columns: Array  # (columns, batch, rows, groups)
    logdet: Array  # (batch, groups)
    pullback: Callable[[Array], tuple[Array, Array]]


class Stage(ABC):
    """One stage of the error scale matrix, with k parameters of its own.

    The optimiser sees unconstrained working values ψ, (batch, k).
    """

    # Whether the parameters can be negative, so that a z test of 0 makes sense:
    # one answer for all, or an array.
    signed: Any = False

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The names of the parameters."""

    @abstractmethod
    def starts(self) -> Array:
        """Return working values to start from, (starts, k)."""

    @abstractmethod
    def natural(self, psi: Array) -> Array:
        """Return the parameters that users see. It must accept complex ψ."""

    @abstractmethod
    def working(self, values: Array) -> Array:
        """Invert ``natural``; give NaN for values out of range."""

    @abstractmethod
    def whiten(self, psi: Array, block: Block, columns: Array) -> Whitened:
        """Whiten columns (columns, batch, rows, groups)."""

    def range_ends(self, psi: Array) -> Array:
        """Return the nearest working values at an end of the range, or NaN."""
        return np.full(psi.shape, np.nan)

    def folded(self, psi: Array) -> Array:
        """Choose among the working values that give the same likelihood."""
        return psi

    def collapsed(self, psi: Array) -> Array:
        """Mark the points whose scale is running off to a singular one."""
        return np.zeros(len(psi), bool)

    def memory(self, rows: Array | int) -> Array | int:
        """Return the working memory for a group with this many rows."""
        return rows

    def dump(self) -> dict[str, Any]:
        """Return its state, in built-in types and arrays."""
        return {f.name: getattr(self, f.name) for f in fields(self)}  # type: ignore[arg-type]

    @classmethod
    def load(cls, state: dict[str, Any]) -> Stage:
        """Invert ``dump``."""
        return cls(**state)


def zero_at_edge(values: Array, psi: Array) -> Array:
    """Return 0 where ψ stands at `NEAR_ZERO`, but keep the slope of a complex step."""
    return values - values.real * (np.abs(psi.real) < 2 * NEAR_ZERO)


def with_slopes(function: Callable[[Array], Array], psi: Array) -> tuple[Array, Array]:
    """Return ``function(psi)`` and its derivatives (k, batch, ...), to rounding.

    A step along the imaginary axis takes no difference, so it can be tiny.
    """
    batch, k = psi.shape
    stepped = function((psi + 1e-40j * np.eye(k)[:, None]).reshape(k * batch, k))
    stepped = stepped.reshape(k, batch, *stepped.shape[1:])
    return stepped[0].real, stepped.imag * 1e40


class Correlation(Stage):
    """A correlation of two errors of a group that depends on the time between them.

    Attributes
    ----------
    uses_time : bool
        Whether the times matter at all.
    needs_distances : bool
        Whether it needs more than their order, so that ordered labels will not do.
    whole_times : bool
        Whether the gaps between them must be whole numbers.
    by_visit : bool
        Whether they are labels of visits, coded from 0.
    covers_intercept : bool
        Whether it can give all the correlation that a random intercept gives.
    shortest, typical, skipping, longest
        The least gap, the median gap, the share of gaps above 1, and the most rows in a
        group. `bind` sets them, and ``bound`` names all that it sets.
    """

    uses_time: ClassVar[bool] = True
    needs_distances: ClassVar[bool] = True
    whole_times: ClassVar[bool] = False
    by_visit: ClassVar[bool] = False
    covers_intercept: ClassVar[bool] = False
    shortest: float = 1.0
    typical: float = 1.0
    skipping: float = 0.0
    longest: int = 2
    bound: ClassVar[tuple[str, ...]] = ("shortest", "typical", "skipping", "longest")
    kinds: ClassVar[dict[str, Any]] = {}  # the package's structures, for loading

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith(__package__):
            Correlation.kinds[cls.__name__] = cls

    @abstractmethod
    def correlation(self, psi: Array, lags: Array) -> Array:
        """Return the correlations (batch, lags) at lags above 0.

        ``psi`` holds the unconstrained parameters. It may be complex, because the
        derivatives are taken by a complex step.
        """

    def positions(self, time: Array) -> Array:
        """Return the times on the scale on which lags are measured."""
        return time

    def between(self, psi: Array, first: Array, second: Array) -> Array:
        """Return the covariances of errors at two distinct times, divided by σ²."""
        lags = np.abs(self.positions(first) - self.positions(second))
        lags = np.where(lags > 0, lags, self.shortest)
        return self.correlation(psi, lags.ravel()).reshape(lags.shape)

    def variance(self, psi: Array, time: Array | None) -> Array | float:
        """Return the variance of an error at each time, divided by σ²."""
        return 1.0

    def contains(self, other: Correlation, positive: bool) -> bool:
        """Whether another structure is a special case of this one, for a test.

        ``positive`` says that the other's first parameter was not estimated below 0.
        """
        return False

    def over_visits(
        self, psi: Array, time: Array | None, together: Array
    ) -> tuple[Array, Callable[[Array], Array]]:
        """Return the covariances (batch, visits, visits) over σ², and their pullback.

        The pullback turns derivatives in those matrices into derivatives in ψ. Only
        the pairs of visits that are ``together`` in some group need to be right.
        """
        timed = time is not None and self.uses_time
        at = self.positions(time) if timed else np.arange(len(together))  # type: ignore[arg-type]
        lags = np.abs(at[:, None] - at) * together
        matrices, slopes = self._lookup(psi, *_table(lags))
        return matrices + np.eye(len(at)), partial(np.einsum, "kbij,bij->bk", slopes)

    def lost_in_rounding(self, psi: Array) -> bool:
        """Return whether the unit of time rounds the parameters to 0 or 1."""
        with np.errstate(all="ignore"):
            both = np.vstack([psi, self.working(self.natural(psi))])
            return not np.ptp(self.correlation(both, np.array([self.typical]))) < 1e-6

    @property
    def markov(self) -> bool:
        """Whether an error depends on the past only through the one before."""
        return False

    @property
    def dense(self) -> bool:
        """Whether whitening needs each group's full correlation matrix."""
        return not self.markov

    @property
    def arguments(self) -> tuple[int, ...]:
        """What the constructor was given."""
        return ()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(str, self.arguments))})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def bind(self, rows: Rows, visits: tuple[str, ...] = ()) -> Correlation:
        """Return a copy that knows the spacing of these rows."""
        bound, gaps = copy.copy(self), gaps_within_groups(rows)
        bound.shortest, bound.typical = float(gaps.min()), float(np.median(gaps))
        bound.skipping = float(np.mean(gaps > 1.5))
        bound.longest = int(rows.sizes.max())
        return bound

    def dump(self) -> dict[str, Any]:
        kind = type(self)
        ours = kind.__module__.startswith(__package__)
        state = {"kind": kind.__name__ if ours else kind, "arguments": self.arguments}
        return state | {name: getattr(self, name) for name in self.bound}

    @classmethod
    def load(cls, state: dict[str, Any]) -> Stage:
        kind = state["kind"]
        kind = Correlation.kinds[kind] if isinstance(kind, str) else kind
        structure = kind(*state["arguments"])
        vars(structure).update({n: state[n] for n in kind.bound if n in state})
        return structure

    def memory(self, rows: Array | int) -> Array | int:
        return rows * (1 + rows // 4) if self.dense else rows

    def whiten(self, psi: Array, block: Block, columns: Array) -> Whitened:
        method = self._in_sequence if self.markov else self._at_once
        return method(psi, block, columns)

    def colour(self, psi: Array, block: Block, noise: Array) -> Array:
        """Give independent noise (rows, groups) this correlation."""
        if self.markov:
            rho = self._lookup(psi, *block.remember("gaps", _gaps))[0][0]
            out = noise * np.sqrt(1 - rho * rho)
            for j in range(1, len(out)):
                out[j] += rho[j] * out[j - 1]
            return out
        lags, index, pattern = block.remember("patterns", self._patterns)
        matrices = self._lookup(psi, lags, index)[0][0] + np.eye(len(noise))
        return np.einsum("gij,jg->ig", np.linalg.cholesky(matrices)[pattern], noise)

    def _lookup(self, psi: Array, lags: Array, index: Array) -> tuple[Array, Array]:
        """Return the correlations at ``lags[index]`` and their derivatives.

        The first lag stands for the diagonal and the padding, and gives 0.
        """
        table = np.zeros((1 + psi.shape[1], len(psi), len(lags)))
        table[0, :, 1:], table[1:, :, 1:] = with_slopes(
            lambda z: self.correlation(z, lags[1:]), psi
        )
        table = np.take(table, index, axis=2)
        return table[0], table[1:]

    def _in_sequence(self, psi: Array, block: Block, columns: Array) -> Whitened:
        """Whiten a Markov process, by regressing each row on the one before."""
        rho, slopes = self._lookup(psi, *block.remember("gaps", _gaps))
        innovation = 1 - rho * rho
        gain = 1 / np.sqrt(innovation)
        out = columns * gain
        carried = (rho * gain)[:, 1:]
        out[:, :, 1:] -= carried * columns[:, :, :-1]

        def pullback(bar: Array) -> tuple[Array, Array]:
            d_rho = (np.einsum("cbng,cbng->bng", bar, out) + 1) * (rho / innovation)
            before = np.einsum("cbng,cbng->bng", bar[:, :, 1:], columns[:, :, :-1])
            d_rho[:, 1:] -= before * gain[:, 1:]
            back = bar * gain
            back[:, :, :-1] -= carried * bar[:, :, 1:]
            return back, over_rows(slopes, d_rho)

        return Whitened(out, np.log(innovation).sum(axis=1), pullback)

    def _at_once(self, psi: Array, block: Block, columns: Array) -> Whitened:
        """Whiten with the Cholesky factor of each distinct schedule's matrix."""
        lags, index, pattern = block.remember("patterns", self._patterns)
        matrices, slopes = self._lookup(psi, lags, index)
        n = index.shape[-1]

        def score(inverse: Array, white: Array, bar: Array) -> Array:
            change = inverse @ slopes @ flip(inverse) * (np.tri(n) - np.eye(n) / 2)
            trace = np.einsum("kbtii->kbt", change)[:, :, pattern]
            change = change if len(index) == 1 else change[:, :, pattern]
            return -np.einsum("kbgic,bgic->kbg", change @ white, bar) - trace

        lower = each(np.linalg.cholesky, matrices + np.eye(n))
        return whiten_by_pattern(lower, pattern, columns, score)

    def _patterns(self, block: Block) -> tuple[Array, Array, Array]:
        """Tabulate the lags of each distinct schedule, and say which each group has."""
        assert block.time is not None
        time = self.positions(block.time)
        since = np.where(block.present, time - time[0], -1.0).T
        times, pattern = np.unique(since, axis=0, return_inverse=True)
        both = (times >= 0)[:, :, None] & (times >= 0)[:, None]
        lags = np.abs(times[:, :, None] - times[:, None]) * both
        return *_table(lags), pattern.ravel()


def whiten_by_pattern(
    lower: Array,
    pattern: Array,
    columns: Array,
    score: Callable[[Array, Array, Array], Array],
) -> Whitened:
    """Whiten each group's columns by the Cholesky factor of its pattern of times.

    ``lower`` is (batch, patterns, rows, rows). ``score`` returns the derivative in the
    structure's parameters. It is given the inverse factors, the whitened columns
    (batch, groups, rows, columns), and the log-likelihood's derivative in those.
    """
    inverse = each(np.linalg.inv, lower)
    own = inverse if lower.shape[1] == 1 else inverse[:, pattern]
    white = own @ columns.transpose(1, 3, 2, 0)

    def pullback(bar: Array) -> tuple[Array, Array]:
        bar = bar.transpose(1, 3, 2, 0)
        return (flip(own) @ bar).transpose(3, 0, 2, 1), score(inverse, white, bar)

    logdet = 2 * np.log(np.einsum("btii->bti", lower)).sum(axis=2)[:, pattern]
    return Whitened(np.ascontiguousarray(white.transpose(3, 0, 2, 1)), logdet, pullback)


def gaps_within_groups(rows: Rows) -> Array:
    """Return the time from each row to the next of its group."""
    assert rows.time is not None
    return np.diff(rows.time[rows.order])[np.diff(rows.group[rows.order]) == 0]


def _table(lags: Array) -> tuple[Array, Array]:
    """Return the distinct lags, with 0 first, and each entry's place."""
    distinct, index = np.unique(np.append(lags, 0.0), return_inverse=True)
    return distinct, index[:-1].reshape(lags.shape)


def _gaps(block: Block) -> tuple[Array, Array]:
    """Tabulate the time since the row before; the padding repeats the last time."""
    assert block.time is not None
    return _table(np.diff(block.time, axis=0, prepend=block.time[:1]))
