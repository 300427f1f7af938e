"""Simulated two-arm trials with five visits, a random intercept and a random slope."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

FORMULA = "y ~ arm * t + w"
TRUTH = {"Intercept": 10.0, "arm": 0.0, "t": 1.0, "arm:t": 0.0, "w": 0.0}

# Each has mean 0 and variance 1. Only the first is one of the package's families.
SHAPES = {
    "Gaussian": lambda rng, size: rng.standard_normal(size),
    "skewed": lambda rng, size: rng.standard_exponential(size) - 1,
    "heavy": lambda rng, size: rng.standard_t(3, size) / np.sqrt(3),
    "lognormal": lambda rng, size: (rng.lognormal(0, 0.8, size) - 1.37713) / 1.30390,
}


@dataclass(frozen=True)
class Trial:
    """The effects have standard deviations 2 and 0.5, and the errors 1."""

    groups: int
    shape: str = "Gaussian"
    treated: int | None = None  # half, by default
    dropout: float = 0.0  # at each visit, and more likely after a high value
    spread: float = 1.0  # of the treated arm, over the control's

    @property
    def name(self):
        notes = [f"{self.treated} treated"] * (self.treated is not None)
        return ", ".join(
            [f"{self.groups} {self.shape}", *notes, *["dropout"] * (self.dropout > 0)]
        )

    def draw(self, rng):
        n, t = self.groups, np.arange(5.0)
        arm = (np.arange(n) < (self.treated or n // 2)).astype(float)[:, None]
        b = SHAPES[self.shape](rng, (n, 2)) @ [[2, 0.1], [0, 0.49]]
        errors = SHAPES["heavy" if self.shape == "heavy" else "Gaussian"](rng, (n, 5))
        random = (b[:, :1] + b[:, 1:] * t + errors) * self.spread**arm
        leaves = rng.random((n, 4)) < self.dropout * (0.5 + (random[:, :4] > 0))
        group, visit = np.nonzero(np.c_[np.ones(n), leaves.cumsum(axis=1) == 0])
        return pd.DataFrame(
            {
                "id": group,
                "arm": arm[group, 0],
                "t": t[visit],
                "w": rng.standard_normal(len(group)),
                "y": (TRUTH["Intercept"] + TRUTH["t"] * t + random)[group, visit],
            }
        )


def counts(groups, rng, base=1.0, effect=0.6, sd=0.7):
    """Return Poisson counts with lognormal rates, and the arms' difference in means."""
    group, t = np.divmod(np.arange(5 * groups), 5)
    arm = group % 2
    rate = np.exp(base + effect * arm + sd * rng.standard_normal(groups)[group])
    data = pd.DataFrame({"id": group, "arm": arm, "t": t, "y": rng.poisson(rate)})
    return data, np.exp(base + sd**2 / 2) * np.expm1(effect)
