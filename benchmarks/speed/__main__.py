"""Time the package beside its peers, on one core.

    python -m benchmarks.speed [peers] [levels] [errors] [trials] [scale] [cores] ...

With no names it runs every part, in about a quarter of an hour. lme4, mmrm
and mixedlm-rs are timed where they are installed. Data sets that cannot be
redistributed are read from the folder that CFST_SHARED names, or left out.
"""

import os
import subprocess
import sys
from importlib.util import find_spec

import pandas as pd

from . import cases
from .measure import apart, bootstrap_seconds, lme4, measure, mixedlm, mixedlm_rs, ours
from .refits import refits
from .trials import trials


def _against(case, peers):
    """Time the default and the normal family, each as a multiple of the peers."""
    own, normal = measure(ours, case), measure(ours, case, family="normal")
    return {
        "data": case.name,
        **{key: own[key] for key in ("seconds", "MB", "llf", "converged")},
        **{f"/ {name}": own["seconds"] / p["seconds"] for name, p in peers.items()},
        **{f"normal {key}": normal[key] for key in ("seconds", "MB")},
        **{f"normal / {n}": normal["seconds"] / p["seconds"] for n, p in peers.items()},
        "normal llf - best peer's": normal["llf"]
        - max(p["llf"] for p in peers.values()),
    }


def peers():
    for case in (case for case in cases.PEERS if case.available):
        others = {"MixedLM": measure(mixedlm, case), "lme4": lme4(case)}
        if find_spec("mixedlm_rs"):
            others["mixedlm-rs"] = measure(mixedlm_rs, case)
        yield _against(case, others)


def levels():
    for case in cases.LEVELS:
        yield _against(case, {"lme4": lme4(case)})
    yield _against(
        cases.AS_COMPONENTS, {"MixedLM": measure(mixedlm, cases.AS_COMPONENTS)}
    )


def centres():
    for case in cases.NESTED:
        yield {"data": case.name, **measure(ours, case)}


def cores():
    for case in cases.SCALE[1:]:
        one, two = (measure(ours, case, n_jobs=n) for n in (1, 2))
        yield {
            "data": case.name,
            "seconds on one core": one["wall"],
            "speed on two": one["wall"] / two["wall"],
            "same llf": one["llf"] == two["llf"],
        }


def errors():
    longer = [(c, s, "week") for _, s, _ in cases.SERIAL[1:] for c in cases.LONG]
    for case, structure, time in cases.SERIAL + longer:
        if case.available:
            own = measure(ours, case, cov_struct=structure, time=time)
            ratio = own["seconds"] / measure(ours, case)["seconds"]
            yield {
                "data": case.name,
                "errors": repr(structure),
                **own,
                "/ independent": ratio,
            }


def bootstrap():
    seconds, failed = apart(bootstrap_seconds, cases.PBCSEQ, 1000)
    fits = seconds / measure(mixedlm, cases.PBCSEQ)["seconds"]
    yield {
        "data": "pbcseq",
        "refits": 1000,
        "failed": failed,
        "seconds": seconds,
        "MixedLM fits": fits,
    }


def scale():
    before = float("nan")
    for case in cases.SCALE:
        own = measure(ours, case)
        yield {"data": case.name, **own, "/ the row above": own["seconds"] / before}
        before = own["seconds"]
    yield {"data": cases.WIDE.name, **measure(ours, cases.WIDE)}


def _import(module):
    code = (
        f"import sys, time; t = time.process_time(); import {module}; "
        "print(time.process_time() - t, int('matplotlib' in sys.modules))"
    )
    return tuple(
        map(float, subprocess.check_output([sys.executable, "-c", code]).split())
    )


def imports():
    runs = [
        (_import("cfst_mixed"), _import("statsmodels.formula.api")) for _ in range(7)
    ]
    (own, plots), (peer, _) = map(min, zip(*runs, strict=True))
    yield {
        "seconds": own,
        "/ statsmodels.formula.api": own / peer,
        "loads matplotlib": bool(plots),
    }


def main(names):
    every = (peers, levels, centres, errors, bootstrap, refits, trials)
    every += (scale, cores, imports)
    parts = {part.__name__: part for part in every}
    if set(names) - set(parts):
        raise SystemExit(__doc__)
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    for name in names or parts:
        table = pd.DataFrame(parts[name]())
        print(
            f"\n{name}\n{table.to_string(index=False, float_format='%.3f')}", flush=True
        )


if __name__ == "__main__":
    main(sys.argv[1:])
