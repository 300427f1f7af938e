"""Draw the figure of docs/tails.md: ``python docs/images/tails.py``.

The data are simulated: 60 subjects with 8 visits, of whom 6 are outlying.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from make import save

import cfst_mixed as cm
from cfst_mixed.plots.canvas import FLAG

KINDS = {
    "shared": "Far off, and noisy too",
    "groups": "In place, but noisy",
    "rows": "One stray row",
}
GROUPS, VISITS, OUTLYING, SIZE = 60, 8, 6, 5.0


def simulated(kind):
    rng = np.random.default_rng(0)
    b, errors = rng.normal(size=(GROUPS, 1)), rng.normal(0, 0.5, (GROUPS, VISITS))
    signs = np.resize([1.0, -1.0], OUTLYING)
    if kind == "rows":
        errors[range(OUTLYING), rng.integers(VISITS, size=OUTLYING)] = SIZE * signs
    else:
        errors[:OUTLYING] *= SIZE
    if kind == "shared":
        b[:OUTLYING, 0] = SIZE * signs * rng.uniform(1, 1.8, OUTLYING)
    return b + 0.2 * np.arange(VISITS) + errors


def criteria(y):
    subject, t = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"id": subject, "t": t, "y": y.ravel()})
    models = (cm.mixedlm("y ~ t", data, groups="id", error_tails=k) for k in KINDS)
    aic = np.array([model.fit().aic for model in models])
    return aic - aic.min()


if __name__ == "__main__":
    fig, axes = plt.subplots(
        1, 3, figsize=(9.6, 3.8), sharey=True, layout="constrained"
    )
    for ax, (kind, title) in zip(axes, KINDS.items(), strict=True):
        y = simulated(kind)
        ax.plot(y[OUTLYING:].T, color="0.75", linewidth=0.6)
        ax.plot(y[:OUTLYING].T, color=FLAG, linewidth=1.1)
        above = zip(KINDS, criteria(y), strict=True)
        text = ", ".join(f"{name} {value:.0f}" for name, value in above)
        ax.set_title(f'{title}: "{kind}"', loc="left", fontsize="medium")
        ax.set_xlabel(f"Visit\nAIC above the best: {text}", fontsize="small")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("Simulated response")
    save(fig, "tails.png", 110)
