"""Parts that multiply the spread of each row by a factor s, which its columns give.

Such a part makes the model y = Xβ + s ∘ (Zb + ε), or else y = Xβ + Zb + s ∘ ε. It says
which columns it needs and what log s is, and nothing else. The likelihood divides by s,
while simulation and prediction multiply by it.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..data.blocks import Block
from ..data.rescaling import Rescaling
from ..numerics.linalg import Array
from .errors.structure import with_slopes
from .parameters import Parameters
from .part import Part, Values


@dataclass(frozen=True, eq=False)
class RowFactor(Part):
    """Any factor. A subclass gives ``names`` and `log_factor`.

    Some values of its parameters must make s the same in every row.
    """

    columns: tuple[str, ...]  # the names of the columns that its formula gave

    keyword: ClassVar[str]  # of ``mixedlm``, which adds the part
    title: ClassVar[str] = "variance model"  # in messages, and in the summary
    matrix_keyword: ClassVar[str | None] = None  # gives the columns without a formula
    errors_only: ClassVar[bool] = False  # whether s leaves the random effects alone
    start: ClassVar[float | tuple[float, ...]] = 0.0  # for all parameters, or each
    shared = True

    @staticmethod
    def by_keyword() -> dict[str, type[RowFactor]]:
        """Return every kind of factor that ``mixedlm`` offers."""
        kinds = (kind for kind in Part.kinds.values() if issubclass(kind, RowFactor))
        return {kind.keyword: kind for kind in kinds if hasattr(kind, "keyword")}

    @classmethod
    def formula(cls, value: Any) -> str:
        """Return the formula of the columns that it needs, given its keyword's value.

        The columns are coded beside an intercept, which is then left out.
        """
        return value

    @abstractmethod
    def log_factor(self, values: Array, columns: Array) -> Array:
        """Return log s (batch, rows) from parameters (batch, size) and columns.

        The columns have the shape (columns, rows). The parameters may be complex,
        because derivatives are taken by a complex step.
        """

    def starts(self) -> Values:
        return {self.key: np.zeros((1, self.size)) + self.start}

    def span(self, columns: Array) -> Array | None:
        """Return a matrix whose combinations are the values of log s, if there is one.

        A likelihood-ratio test uses it to tell whether models are nested. Without it,
        only a model with the same factor, or with none, is known to lie in this one.
        """
        return None

    def in_block(self, values: Array, block: Block) -> Array:
        """Return log s, (batch, rows, groups). It is 0 on the padding."""
        columns = block.columns[self.key]
        log = self.log_factor(values, columns.reshape(len(columns), -1))
        return log.reshape(-1, *block.y.shape) * block.present

    def score(self, params: Parameters, block: Block, on_log: Array) -> Array:
        """Turn a derivative in each row's log s into the score of the parameters."""
        _, slopes = with_slopes(lambda z: self.in_block(z, block), params.get(self.key))
        return (slopes * on_log).sum(axis=2)


class LogLinear(RowFactor):
    """A factor whose log is linear in its columns, with a coefficient γ for each.

    The inner columns are centred and orthogonal, so that the other parameters describe
    a usual row there. In the caller's units they describe a row whose columns are 0.
    """

    power: ClassVar[float] = 1.0  # log s is this times the columns times γ

    @property
    def names(self) -> list[str]:
        return [f"{self.key}[{column}]" for column in self.columns]

    def log_factor(self, values: Array, columns: Array) -> Array:
        return self.power * values @ columns

    def span(self, columns: Array) -> Array | None:
        return columns

    def score(self, params: Parameters, block: Block, on_log: Array) -> Array:
        on_log = self.power * on_log * block.present
        return np.einsum("kng,bng->kbg", block.columns[self.key], on_log)

    def to_user(self, rescaling: Rescaling, params: Parameters) -> Values:
        return {self.key: params.get(self.key) @ rescaling.columns[self.key].to_inner.T}

    def to_inner(self, rescaling: Rescaling, params: Parameters) -> Values:
        return {self.key: params.get(self.key) @ rescaling.columns[self.key].back.T}

    def jacobians(self, rescaling: Rescaling, inner: Parameters) -> tuple[Array, Array]:
        return rescaling.columns[self.key][1:]


class LogScale(LogLinear):
    """The coefficients of ``scale_formula``, for the spread of effects and errors."""

    keyword, matrix_keyword, key = "scale_formula", "exog_scale", "log_scale"
    title, heading = "scale model", "Log of the spread of a row"
