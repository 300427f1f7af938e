"""The values of a model's parameters, for one or more points at a time.

The optimiser tries many points at once, so the first axis of every array counts the
points. In shapes that axis is called the batch.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..numerics.families import HALF_NORMAL_VARIANCE, NORMAL_DF, centring
from ..numerics.linalg import Array, flip, symmetric_root

PAPER = ("beta", "sigma2", "root", "Delta", "psi", "nu")


def in_stratum(name: str, stratum: int) -> str:
    """Return the name under which a stratum holds its own value of an array."""
    return f"{name}@{stratum}" if stratum else name


@dataclass(frozen=True, eq=False)
class Parameters:
    """The paper's θ (Section 3.1), and the values of any further parts.

    With strata, the named fields are those of the first stratum. The other strata
    keep theirs in ``more``, and `in_stratum` brings them out.
    """

    beta: Array  # (batch, p)
    sigma2: Array  # (batch,)
    root: Array  # (batch, q, q): any L with D = L L'
    Delta: Array  # (batch, q, r)
    psi: Array  # (batch, k): the unconstrained form of the paper's φ, without σ²
    nu: Array  # (batch,): NORMAL_DF for the normal families
    # If this is given, D = L diag(sign) L'. It keeps the likelihood smooth across a
    # singular D, so that users can take finite differences there.
    sign: Array | None = None
    more: Mapping[str, Array] = field(default_factory=dict)  # by the part's key

    @classmethod
    def of(cls, values: dict[str, Any]) -> Parameters:
        """Invert `arrays`. The dictionary is used up."""
        paper = [values.pop(name) for name in PAPER]
        return cls(*paper, sign=values.pop("sign", None), more=values)  # type: ignore[misc]

    @property
    def arrays(self) -> dict[str, Array]:
        """Every array by its name."""
        return {**{name: getattr(self, name) for name in PAPER}, **self.more}

    def get(self, name: str) -> Array:
        """Return one array."""
        return self.more[name] if name in self.more else getattr(self, name)

    def set(self, **changes: Any) -> Parameters:
        """Return the points with some arrays replaced, or added."""
        return Parameters.of({**self.arrays, "sign": self.sign, **changes})

    def __len__(self) -> int:
        return len(self.nu)

    def __getitem__(self, points: Any) -> Parameters:
        points = [points] if isinstance(points, int | np.integer) else points
        taken = {name: a[points] for name, a in self.arrays.items()}
        sign = None if self.sign is None else self.sign[points]
        return Parameters.of({**taken, "sign": sign})

    @staticmethod
    def join(batches: Sequence[Parameters]) -> Parameters:
        """Return the points of several batches as one batch."""
        names = batches[0].semidefinite().arrays
        joined = {n: np.concatenate([b.get(n) for b in batches]) for n in names}
        return Parameters.of(joined)

    def repeat(self, count: int) -> Parameters:
        """Return each point ``count`` times."""
        return self[np.repeat(np.arange(len(self)), count)]

    # Strata

    @cached_property
    def _strata(self) -> list[Parameters]:
        """Each stratum's parameters; empty if there is only one stratum."""
        if in_stratum("nu", 1) not in self.more:
            return []
        own: dict[int, dict[str, Any]] = {0: {"sign": self.sign}}
        for key, values in self.arrays.items():
            name, _, stratum = key.partition("@")
            own.setdefault(int(stratum or 0), {"sign": None})[name] = values
        return [Parameters.of(own[0] | own[stratum]) for stratum in sorted(own)]

    @property
    def by_stratum(self) -> list[Parameters]:
        """The parameters that apply to each stratum, the shared ones included."""
        return self._strata or [self]

    def in_stratum(self, stratum: int) -> Parameters:
        """Return the parameters that apply to the groups of one stratum."""
        return self._strata[stratum] if self._strata else self

    def with_stratum(self, stratum: int, own: Parameters) -> Parameters:
        """Replace one stratum's values. The first stratum also gives the shared."""
        values = {in_stratum(name, stratum): a for name, a in own.arrays.items()}
        sign = in_stratum("sign", stratum)
        new = {n: values.get(n, a) for n, a in self.arrays.items() if n != sign}
        signs = {} if own.sign is None else {sign: own.sign}
        return Parameters.of(new | {"sign": self.sign if stratum else None} | signs)

    def each_stratum(self, change: Callable[[Parameters], Parameters]) -> Parameters:
        """Apply a change that is written for a model without strata to each one."""
        if not self._strata:
            return change(self)
        out = self
        for stratum, own in enumerate(self._strata):
            out = out.with_stratum(stratum, change(own))
        return out

    # Related points

    def semidefinite(self) -> Parameters:
        """Return the points with D = L L', whatever ``sign`` was."""
        unsigned = {n: a for n, a in self.arrays.items() if not n.startswith("sign@")}
        return Parameters.of(unsigned)

    def without_skewness(self) -> Parameters:
        """Return the points with no Δ, and a D that keeps about the spread of b."""

        def change(own: Parameters) -> Parameters:
            root = symmetric_root(own.total_scale)
            return own.set(root=root, Delta=own.Delta[..., :0], sign=None)

        return self.each_stratum(change)

    def with_nu(self, nu: float = NORMAL_DF) -> Parameters:
        """Return the points with one value of ν in every stratum."""
        return self.each_stratum(lambda own: own.set(nu=np.full(len(own), nu)))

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
        """The paper's b(ν), which gives the effects mean 0, and its derivative."""
        return centring(self.nu)
