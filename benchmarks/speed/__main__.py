"""Time the package beside its peers, on one core.

    python -m benchmarks.speed [peers] [errors] [bootstrap] [scale] [imports]

With no names it runs every part, in about ten minutes. Data sets that cannot be
redistributed are read from the folder that CFST_SHARED names, or left out.
"""

import os
import subprocess
import sys

import pandas as pd

from . import cases
from .measure import apart, bootstrap_seconds, lme4, measure, mixedlm, ours


def peers():
    for case in (case for case in cases.PEERS if case.available):
        own, gaussian, compiled = (
            measure(ours, case),
            measure(mixedlm, case),
            lme4(case),
        )
        yield {
            "data": case.name,
            **own,
            "/ MixedLM": own["seconds"] / gaussian["seconds"],
            "/ lme4": own["seconds"] / compiled["seconds"],
            **{f"MixedLM {key}": value for key, value in gaussian.items()},
            **{f"lme4 {key}": value for key, value in compiled.items()},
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
    parts = {part.__name__: part for part in (peers, errors, bootstrap, scale, imports)}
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
