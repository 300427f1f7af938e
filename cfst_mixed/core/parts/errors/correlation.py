"""Correlation of the errors within a group.

A new structure subclasses `Correlation` and gives its correlation at each lag.
Whitening, derivatives, simulation and prediction follow from that.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from itertools import product
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from ...data.blocks import Block
from ...data.rows import Rows
from ...numerics.linalg import Array, each, flip, over_rows
from .stage import NEAR_ZERO, Stage, Whitened, with_slopes, zero_at_edge

MAX_DENSE_ROWS = 1000
MAX_ORDER = 24


class Correlation(Stage):
    """A stationary correlation: a function of the time between two rows."""

    whole_times: ClassVar[bool] = False
    uses_time: ClassVar[bool] = True
    by_visit: ClassVar[bool] = False  # whether times are places among named visits
    # Set by ``bind``: the least and the median gap, the share of gaps above 1, and
    # the longest group.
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
        """Return the correlations (batch, lags) at lags > 0, for complex ψ too."""

    def between(self, psi: Array, first: Array, second: Array) -> Array:
        """Return the covariances, over σ², of errors at two times under one ψ."""
        lags = np.abs(first - second)
        lags = np.where(lags > 0, lags, self.shortest)
        return self.correlation(psi, lags.ravel()).reshape(lags.shape)

    def variance(self, psi: Array, time: Array | None) -> Array | float:
        """Return the variance, over σ², of an error at each time under one ψ."""
        return 1.0

    def lost_in_rounding(self, psi: Array) -> bool:
        """Whether the unit of time rounds the parameters to 0 or 1."""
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
        bound, gaps = copy.copy(self), _all_gaps(rows)
        bound.shortest, bound.typical = float(gaps.min()), float(np.median(gaps))
        bound.skipping, bound.longest = (
            float(np.mean(gaps > 1.5)),
            int(rows.sizes.max()),
        )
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

    def cells(self, rows: Array | int) -> Array | int:
        return rows * (1 + rows // 4) if self.dense else rows

    def whiten(self, psi: Array, block: Block, columns: Array) -> Whitened:
        return (self._in_sequence if self.markov else self._at_once)(
            psi, block, columns
        )

    def colour(self, psi: Array, block: Block, noise: Array) -> Array:
        """Give independent noise (rows, groups) the correlation of one ψ."""
        if self.markov:
            rho = self._lookup(psi, *block.remember("gaps", _gaps))[0][0]
            out = noise * np.sqrt(1 - rho * rho)
            for j in range(1, len(out)):
                out[j] += rho[j] * out[j - 1]
            return out
        lags, index, pattern = block.remember("patterns", _patterns)
        matrices = self._lookup(psi, lags, index)[0][0] + np.eye(len(noise))
        return np.einsum("gij,jg->ig", np.linalg.cholesky(matrices)[pattern], noise)

    def _lookup(self, psi: Array, lags: Array, index: Array) -> tuple[Array, Array]:
        """Return correlations and slopes at ``lags[index]``; 0 at the first lag."""
        table = np.zeros((1 + psi.shape[1], len(psi), len(lags)))
        table[0, :, 1:], table[1:, :, 1:] = with_slopes(
            lambda z: self.correlation(z, lags[1:]), psi
        )
        table = np.take(table, index, axis=2)
        return table[0], table[1:]

    def _in_sequence(self, psi: Array, block: Block, columns: Array) -> Whitened:
        rho, slopes = self._lookup(psi, *block.remember("gaps", _gaps))
        fresh = 1 - rho * rho
        gain = 1 / np.sqrt(fresh)
        out = columns * gain
        carried = (rho * gain)[:, 1:]
        out[:, :, 1:] -= carried * columns[:, :, :-1]

        def pullback(bar: Array) -> tuple[Array, Array]:
            d_rho = (np.einsum("cbng,cbng->bng", bar, out) + 1) * (rho / fresh)
            before = np.einsum("cbng,cbng->bng", bar[:, :, 1:], columns[:, :, :-1])
            d_rho[:, 1:] -= before * gain[:, 1:]
            back = bar * gain
            back[:, :, :-1] -= carried * bar[:, :, 1:]
            return back, over_rows(slopes, d_rho)

        return Whitened(out, np.log(fresh).sum(axis=1), pullback)

    def _at_once(self, psi: Array, block: Block, columns: Array) -> Whitened:
        lags, index, pattern = block.remember("patterns", _patterns)
        matrices, slopes = self._lookup(psi, lags, index)
        n = index.shape[-1]
        lower = each(np.linalg.cholesky, matrices + np.eye(n))
        inverse = each(np.linalg.inv, lower)
        own = inverse if len(index) == 1 else inverse[:, pattern]
        out = own @ columns.transpose(1, 3, 2, 0)  # (batch, groups, rows, columns)

        def pullback(bar: Array) -> tuple[Array, Array]:
            bar = bar.transpose(1, 3, 2, 0)
            change = inverse @ slopes @ flip(inverse) * (np.tri(n) - np.eye(n) / 2)
            trace = np.einsum("kbtii->kbt", change)[:, :, pattern]
            change = change if len(index) == 1 else change[:, :, pattern]
            d_psi = -np.einsum("kbgic,bgic->kbg", change @ out, bar) - trace
            return (flip(own) @ bar).transpose(3, 0, 2, 1), d_psi

        logdet = 2 * np.log(np.einsum("btii->bti", lower)).sum(axis=2)[:, pattern]
        packed = np.ascontiguousarray(out.transpose(3, 0, 2, 1))
        return Whitened(packed, logdet, pullback)


def _all_gaps(rows: Rows) -> Array:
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


def _patterns(block: Block) -> tuple[Array, Array, Array]:
    """Tabulate the lags of each distinct schedule, and say which group has which."""
    assert block.time is not None
    since = np.where(block.present, block.time - block.time[0], -1.0).T
    times, pattern = np.unique(since, axis=0, return_inverse=True)
    both = (times >= 0)[:, :, None] & (times >= 0)[:, None]
    lags = np.abs(times[:, :, None] - times[:, None]) * both
    return *_table(lags), pattern.ravel()


class AR(Correlation):
    """Autoregressive errors of order p, at whole-number times with any gaps.

    The parameters ``phi1`` to ``phip`` are the autoregressive coefficients. They
    are found through the partial autocorrelations, so the fit is stationary.

    Parameters
    ----------
    p : int
        The order, up to 24. Above 1, a group may have at most 1,000 rows.
    """

    p: int
    whole_times = True
    signed = True
    step = 1  # the common factor of all gaps, set by ``bind``
    bound = (*Correlation.bound, "step")

    def __init__(self, p: int = 1) -> None:
        if isinstance(p, bool) or not isinstance(p, Integral) or p < 1:
            raise ValueError(f"AR needs a whole order p of at least 1, not {p!r}.")
        if p > MAX_ORDER:
            raise ValueError(
                f"AR({p}) is above the limit of order {MAX_ORDER}. For a free "
                "covariance over the visits, use Unstructured()."
            )
        self.p = int(p)

    @property
    def arguments(self) -> tuple[int, ...]:
        return (self.p,)

    @property
    def names(self) -> list[str]:
        return [f"phi{j + 1}" for j in range(self.p)]

    @property
    def markov(self) -> bool:
        return self.p == 1

    def bind(self, rows: Rows, visits: tuple[str, ...] = ()) -> Correlation:
        bound = super().bind(rows)
        assert isinstance(bound, AR)
        bound.step = int(np.gcd.reduce(np.rint(_all_gaps(rows)).astype(np.int64)))
        return bound

    def folded(self, psi: Array) -> Array:
        # With only even gaps, turning every other time round changes no correlation.
        if self.step % 2:
            return psi
        return psi * np.where(psi[:, :1] < 0, -1.0, 1.0) ** np.arange(1, self.p + 1)

    def starts(self) -> Array:
        first = np.array([0.2, 0.75]) ** (1 / self.typical)
        partial = first[:, None] * np.eye(self.p)[0]
        # Long gaps blur the signs of the correlations, and each sign is a maximum.
        if self.skipping > 0.25:
            signs = np.array(list(product([1, -1], repeat=min(self.p, 3))))
            more = np.pad(0.6 * signs, [(0, 0), (0, self.p - signs.shape[1])])
            partial = np.vstack([partial, more if self.p > 1 else -partial[1:]])
        return np.arctanh(partial)

    def _recursion(self, psi: Array) -> tuple[Array, Array]:
        """Return the coefficients, and the correlations at lags 0 to p."""
        partial = np.tanh(psi)
        phi, rho, fresh = partial[:, :0], np.ones_like(partial[:, :1]), 1.0
        for j in range(self.p):
            last = partial[:, j : j + 1]
            known = (phi * rho[:, :0:-1]).sum(axis=1, keepdims=True)
            rho = np.hstack([rho, known + last * fresh])
            phi = np.hstack([phi - last * phi[:, ::-1], last])
            fresh = fresh * (1 - last * last)
        return phi, rho

    def natural(self, psi: Array) -> Array:
        return self._recursion(psi)[0]

    def working(self, values: Array) -> Array:
        psi = np.empty(values.shape)
        for j in reversed(range(self.p)):
            last, rest = values[:, j:], values[:, :j]
            psi[:, j] = np.arctanh(last[:, 0])
            values = (rest + last * rest[:, ::-1]) / (1 - last * last)
        return psi

    def correlation(self, psi: Array, lags: Array) -> Array:
        # Powers of the companion matrix by squaring, so that long gaps are cheap.
        phi, rho = self._recursion(psi)
        step = np.tile(np.eye(self.p, k=1, dtype=phi.dtype), (len(psi), 1, 1))
        step[:, -1] = phi[:, ::-1]
        state = np.repeat(rho[:, :-1, None], len(lags), axis=2)
        left = np.rint(lags).astype(np.int64)
        while left.any():
            state = np.where(left & 1, step @ state, state)
            step, left = step @ step, left >> 1
        return state[:, 0]


class _Decaying(Correlation):
    """A positive correlation that is tanh²ψ at the shortest gap in the data."""

    def _first_starts(self) -> Array:
        return self._from_log(np.log([0.2, 0.75]) * self.shortest / self.typical)

    @staticmethod
    def _log(psi: Array) -> Array:
        return np.log(np.tanh(psi) ** 2)

    @staticmethod
    def _from_log(log: Array) -> Array:
        return np.maximum(np.arctanh(np.exp(log / 2)), NEAR_ZERO)


class CAR1(_Decaying):
    """Continuous-time autoregressive errors, with correlation φ^|t - s|.

    The times may be any distinct numbers. The parameter ``phi1`` is the
    correlation one unit of time apart, from 0 to 1.
    """

    names: ClassVar[list[str]] = ["phi1"]
    markov = True

    def starts(self) -> Array:
        return self._first_starts()[:, None]

    def natural(self, psi: Array) -> Array:
        return zero_at_edge(np.exp(self._log(psi) / self.shortest), psi)

    def working(self, values: Array) -> Array:
        return self._from_log(np.log(values) * self.shortest)

    def edges(self, psi: Array) -> Array:
        return np.full(psi.shape, NEAR_ZERO)

    def correlation(self, psi: Array, lags: Array) -> Array:
        log = self._log(psi)
        lags = lags / self.shortest
        # A complex exponential is slow, and the imaginary part is only a tiny step.
        value = np.exp(log.real * lags)
        return value + 1j * (value * lags * log.imag) if log.imag.any() else value


class DEC(_Decaying):
    """Damped exponential errors, with correlation φ1^(|t - s|^φ2).

    ``phi1`` lies from 0 to 1 and ``phi2`` from 0 (exchangeable) through 1 (CAR1)
    to 2 (Gaussian decay). A group may have at most 1,000 rows.
    """

    names: ClassVar[list[str]] = ["phi1", "phi2"]

    def starts(self) -> Array:
        return self._first_starts()[:, None] * [1.0, 0.0]

    def natural(self, psi: Array) -> Array:
        power = 1 + np.sin(psi[:, 1:])
        first = np.exp(self._log(psi[:, :1]) / self.shortest**power)
        return np.hstack([zero_at_edge(first, psi[:, :1]), power])

    def working(self, values: Array) -> Array:
        first, power = values[:, :1], values[:, 1:]
        log = np.log(first) * self.shortest**power
        return np.hstack([self._from_log(log), np.arcsin(power - 1)])

    def edges(self, psi: Array) -> Array:
        turn = np.pi * (np.floor(psi[:, 1:] / np.pi) + 0.5)
        return np.hstack([np.full_like(turn, NEAR_ZERO), turn])

    def correlation(self, psi: Array, lags: Array) -> Array:
        stretched = np.exp((1 + np.sin(psi[:, 1:])) * np.log(lags / self.shortest))
        return np.exp(self._log(psi[:, :1]) * stretched)


class Exchangeable(Correlation):
    """One correlation, ``phi1``, between any two errors of a group.

    It may be negative, down to -1 / (n - 1) for the longest group. A random
    intercept does the same job, so the model must not have one.
    """

    names: ClassVar[list[str]] = ["phi1"]
    signed = True
    uses_time = False
    dense = False

    def starts(self) -> Array:
        return self.working(np.array([[0.3]]))

    def natural(self, psi: Array) -> Array:
        ratio = np.exp(psi)  # of the two eigenvalues, in the longest group
        return (ratio - 1) / (ratio + self.longest - 1)

    def working(self, values: Array) -> Array:
        return np.log((1 + (self.longest - 1) * values) / (1 - values))

    def correlation(self, psi: Array, lags: Array) -> Array:
        return self.natural(psi) + 0 * lags

    def _parts(self, rho: Array, block: Block, columns: Array) -> Any:
        """Split columns into their group means and the rest, with eigenvalues."""
        mean = (columns.sum(axis=-2) / block.size)[..., None, :] * block.present
        rho = rho[..., None]
        return mean, columns - mean, 1 + (block.size - 1) * rho, 1 - rho

    def colour(self, psi: Array, block: Block, noise: Array) -> Array:
        mean, rest, along, across = self._parts(self.natural(psi), block, noise)
        return (mean * np.sqrt(along) + rest * np.sqrt(across))[0]

    def whiten(self, psi: Array, block: Block, columns: Array) -> Whitened:
        rho, slope = with_slopes(self.natural, psi)
        mean, rest, along, across = self._parts(rho, block, columns)
        mean, rest = mean / np.sqrt(along), rest / np.sqrt(across)
        others = block.size - 1

        def pullback(bar: Array) -> tuple[Array, Array]:
            on_mean = (over_rows(bar, mean).sum(axis=0) + 1) * others / along[:, 0]
            on_rest = (over_rows(bar, rest).sum(axis=0) + others) / across[:, 0]
            bar_mean, bar_rest = self._parts(rho, block, bar)[:2]
            back = bar_mean / np.sqrt(along) + bar_rest / np.sqrt(across)
            return back, slope * (on_rest - on_mean) / 2

        logdet = np.log(along[:, 0]) + others * np.log(across[:, 0])
        return Whitened(mean + rest, logdet, pullback)
