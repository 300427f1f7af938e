"""The models and true values of the paper's two studies."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import cfst_mixed as cm

SAMPLES = 500
# The paper names no tolerance. This is the one in the example of its authors' code.
AUTHORS_TOL = 5e-6


@dataclass(frozen=True)
class Design:
    """One of the paper's studies. Parameters go by the names in its table."""

    number: int
    formula: str

    @property
    def truth(self):
        true = cm.datasets.true_params(f"study{self.number}")
        D, Delta = true["D"], true["Delta"]
        return pd.Series(
            {f"beta{j}": value for j, value in enumerate(true["beta"])}
            | {"sigma2": true["sigma2"], "D11": D[0, 0], "D12": D[0, 1], "D22": D[1, 1]}
            | {f"Delta{i + 1}{j + 1}": Delta[i, j] for j in (0, 1) for i in (0, 1)}
            | {"nu": true["nu"]}
        )

    def data(self, sample, n_groups=200):
        """Return a sample. Every script that asks for it gets the same one."""
        rng = np.random.default_rng([self.number, n_groups, sample])
        return getattr(cm.datasets, f"study{self.number}")(n_groups, rng)

    def model(self, data, **keywords):
        return cm.mixedlm(self.formula, data, groups="id", re_formula="~x", **keywords)

    def order(self, params):
        """Return the positions that put the columns of Δ nearest to the true ones."""
        kept = np.arange(len(params))
        swapped = np.r_[kept[:-5], np.roll(kept[-5:-1], 2), kept[-1]]
        values, true = np.asarray(params), self.truth.to_numpy()
        return min(kept, swapped, key=lambda at: np.sum((values[at] - true)[:-1] ** 2))

    def rows(self, params, **columns):
        """Return a dict for each parameter, with its estimate and the columns."""
        at = self.order(params)
        columns = {"estimate": params, **columns}
        table = pd.DataFrame(
            {k: np.asarray(v)[at] if np.ndim(v) else v for k, v in columns.items()}
        )
        truth = self.truth
        table = table.assign(parameter=truth.index, true=truth.to_numpy())
        return table.to_dict("records")


FIRST = Design(1, "y ~ x")
SECOND = Design(2, "y ~ x + I(x**2)")
