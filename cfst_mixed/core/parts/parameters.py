"""A batch of parameter sets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..numerics.families import HALF_NORMAL_VARIANCE, centring
from ..numerics.linalg import Array, flip

PAPER = ("beta", "sigma2", "root", "Delta", "psi", "nu")


@dataclass(frozen=True, eq=False)
class Parameters:
    """The paper's parameters, and those of any further parts.

    The first axis of every array counts the members of the batch.
    """

    beta: Array  # (batch, p)
    sigma2: Array  # (batch,)
    root: Array  # (batch, q, q): any L with D = L L'
    Delta: Array  # (batch, q, r)
    psi: Array  # (batch, k): the error model's unconstrained values
    nu: Array  # (batch,): NORMAL_DF for the normal families
    # D = L diag(sign) L'. The likelihood is smooth across a singular D, so that
    # users can take finite differences there.
    sign: Array | None = None
    more: Mapping[str, Array] = field(default_factory=dict)  # by the part's key

    @classmethod
    def of(cls, values: dict[str, Any]) -> Parameters:
        """Invert `arrays`; it uses up the dictionary."""
        paper = [values.pop(name) for name in PAPER]
        return cls(*paper, sign=values.pop("sign", None), more=values)  # type: ignore[misc]

    @property
    def arrays(self) -> dict[str, Array]:
        """Every array by its name."""
        return {**{name: getattr(self, name) for name in PAPER}, **self.more}

    def get(self, name: str) -> Array:
        """Return one array."""
        return self.more[name] if name in self.more else getattr(self, name)

    def set(self, **changes: Array) -> Parameters:
        """Return the batch with some arrays replaced, or added."""
        return Parameters.of({**self.arrays, "sign": self.sign, **changes})

    def __len__(self) -> int:
        return len(self.nu)

    def __getitem__(self, members: Any) -> Parameters:
        members = [members] if isinstance(members, int | np.integer) else members
        taken = {name: a[members] for name, a in self.arrays.items()}
        sign = None if self.sign is None else self.sign[members]
        return Parameters.of({**taken, "sign": sign})

    @staticmethod
    def join(batches: Sequence[Parameters]) -> Parameters:
        """Return the members of several batches as one."""
        return Parameters.of(
            {n: np.concatenate([b.get(n) for b in batches]) for n in batches[0].arrays}
        )

    def repeat(self, count: int) -> Parameters:
        """Return each member ``count`` times."""
        return self[np.repeat(np.arange(len(self)), count)]

    def symmetric(self) -> Parameters:
        """Return the members with no Δ."""
        return replace(self, Delta=self.Delta[..., :0])

    @property
    def D(self) -> Array:
        """The scale matrix of the random effects, (batch, q, q)."""
        signed = self.root if self.sign is None else self.root * self.sign[:, None]
        return signed @ flip(self.root)

    @property
    def total_scale(self) -> Array:
        """The D of a symmetric model with about the same spread of b."""
        return self.D + HALF_NORMAL_VARIANCE * self.Delta @ flip(self.Delta)

    @cached_property
    def centring(self) -> tuple[Array, Array]:
        """The paper's b(ν) and its derivative."""
        return centring(self.nu)
