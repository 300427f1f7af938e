"""Time and memory of simulated models that are large in one way each.

Run ``python -m benchmarks.sizes KIND FAMILY GROUPS SIZE`` for one fit in this process.
The table benchmarks/results/sizes.csv holds such lines, and the forecast in
``cfst_mixed.inputs.cost`` is checked against it.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import cfst_mixed as cm

COLUMNS = "kind,family,groups,size,rows,parameters,seconds,megabytes,converged"


def simulate(kind, groups, size):
    """Return the formula, data and keywords of a model with ``size`` of this kind."""
    rng = np.random.default_rng(0)
    each = {
        "effects": size + 10,
        "visits": size,
        "subgroups": 2 * size,
        "components": size + 10,
    }.get(kind, 10)
    n, group = groups * each, np.repeat(np.arange(groups), each)
    data = pd.DataFrame({"id": group, "place": np.arange(n) % each})
    y = rng.exponential(size=groups)[group] + rng.standard_t(8, n)
    wide = rng.standard_normal((n, size if kind in WIDE else 1))
    formula, keywords = "y ~ wide[:, 0]", {}
    if kind == "columns":
        formula = "y ~ wide[:, 1:]"
    elif kind in ("effects", "components"):
        y += 0.5 * (wide * rng.normal(size=(groups, size))[group])[:, 1:].sum(axis=1)
        slopes = {f"v{j}": f"0 + wide[:, {j}]" for j in range(size)}
        keywords = {"re_formula": "1", "vc_formula": slopes}
        keywords = {"re_formula": "wide[:, 1:]"} if kind == "effects" else keywords
    elif kind == "subgroups":
        y += np.repeat(rng.normal(size=n // 2), 2)
        keywords = {"re_formula": "1", "vc_formula": {"v": "0 + C(place // 2)"}}
    elif kind == "visits":
        keywords = {"cov_struct": cm.Unstructured(), "time": "place"}
    elif kind == "scale":
        keywords = {"scale_formula": "wide"}
    else:
        levels = rng.integers(size, size=n) if kind == "var_groups" else group % size
        keywords = {kind: levels}
    return formula, data.assign(y=y), keywords | {"eval_env": {"wide": wide}}


WIDE = ("columns", "effects", "components", "scale")


def build(kind, family, groups, size):
    """Return the model."""
    formula, data, keywords = simulate(kind, groups, size)
    return cm.mixedlm(formula, data, groups="id", family=family, **keywords)


def main(kind, family, groups, size):
    """Print one line of the table."""
    warnings.simplefilter("ignore")
    before, start = _peak(), time.process_time()
    res = build(kind, family, int(groups), int(size)).fit(n_jobs=1)
    seconds, megabytes = time.process_time() - start, _peak() - before
    line = (kind, family, groups, size, res.nobs, len(res.params))
    print(*line, f"{seconds:.2f}", round(megabytes), res.converged, sep=",")


def _peak():
    import resource  # which Windows lacks

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


if __name__ == "__main__":
    main(*sys.argv[1:])
