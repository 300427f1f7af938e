"""The default fit's warnings, and auto_mixedlm, on the public data sets of public.py.

    python -m benchmarks.real_data

"gain" is the log-likelihood of held-out groups under auto_mixedlm with
target="prediction", less that under the Gaussian fit, for each row. The groups are
dealt into three folds, and the model is chosen anew without each. "z" is that gain over
its standard error. "warns" says whether the default fit of mixedlm warns.
"""

import warnings

import numpy as np
import pandas as pd

import cfst_mixed as cm

from .public import NEW, SEEN
from .runner import Runner

EXAMPLES, FOLDS = SEEN + NEW, 3


def _with_warnings(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), " ".join(str(each.message) for each in caught)


def _gains(example, data):
    """Return each held-out group's gain over the Gaussian fit."""
    group = pd.factorize(data[example.groups], sort=True)[0]
    fold = (np.random.default_rng(2026).permutation(group.max() + 1) % FOLDS)[group]
    gains = []
    for k in range(FOLDS):
        train, test = data[fold != k], data[fold == k]
        auto = example.build(cm.auto_mixedlm, train, target="prediction")
        gaussian = example.build(cm.mixedlm, train, family="normal").fit()
        gains.append(auto.heldout_loglike(test) - gaussian.heldout_loglike(test))
    return pd.concat(gains)


def one(number):
    example = EXAMPLES[number]
    data, row = example.data(), {"data": example.source, "new": example in NEW}
    row["warns"] = bool(_with_warnings(example.build(cm.mixedlm, data).fit)[1])
    for target in ("effects", "prediction"):
        res, said = _with_warnings(
            lambda target=target: example.build(cm.auto_mixedlm, data, target=target)
        )
        row |= {target: res.selection.chosen, f"{target}_warns": bool(said)}
    gains = _with_warnings(lambda: _gains(example, data))[0]
    z = gains.mean() / gains.sem() if gains.abs().max() > 1e-3 else 0.0
    return [row | {"groups": len(gains), "gain": gains.sum() / res.nobs, "z": z}]


def run(runner):
    found = runner.collect("real_data", one, len(EXAMPLES))
    runner.save("real_data", found.drop(columns="sample").set_index("data"))


if __name__ == "__main__":
    run(Runner.from_command_line(__doc__))
