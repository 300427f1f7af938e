"""Progress bars, and work spread over joblib's back ends."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..core.fitting.search import Log

_DRAWS_A_TASK = 5


@contextmanager
def fit_log(show: bool) -> Iterator[Log]:
    """Yield a fit's record, which counts its steps on a bar if ``show``."""
    if not show:
        yield Log()
        return
    from tqdm.auto import tqdm

    with tqdm(unit=" steps", desc="Fitting") as bar:

        def watch(stage: str, value: float) -> None:
            bar.set_postfix_str(f"{stage}, log-likelihood {value:.3f}", refresh=False)
            bar.update()

        yield Log(watcher=watch)


def _run(
    task: Callable[[np.random.Generator], Any], seeds: list[np.random.SeedSequence]
) -> list[Any]:
    return [task(np.random.default_rng(seed)) for seed in seeds]


def replicate(
    task: Callable[[np.random.Generator], Any],
    nrep: int,
    rng: Any,
    n_jobs: int | None,
    show: bool | None,
    label: str,
) -> list[Any]:
    """Run ``task`` with ``nrep`` generators that depend on ``rng`` alone."""
    from joblib import Parallel, delayed, effective_n_jobs
    from tqdm.auto import tqdm

    seeds = np.random.SeedSequence(
        np.random.default_rng(rng).integers(2**63, size=2).tolist()
    ).spawn(nrep)
    workers = max(effective_n_jobs(n_jobs), 1)
    size = min(_DRAWS_A_TASK, -(-nrep // workers))
    chunks = [seeds[i : i + size] for i in range(0, nrep, size)]
    wave, out = 1 if workers == 1 else 4 * workers, list[Any]()
    hide = None if show is None else not show
    # In waves, since Dask's back end cannot hand results over as they come.
    with (
        Parallel(n_jobs) as parallel,
        tqdm(total=nrep, desc=label, disable=hide) as bar,
    ):
        for i in range(0, len(chunks), wave):
            for done in parallel(delayed(_run)(task, c) for c in chunks[i : i + wave]):
                out += done
                bar.update(len(done))
    return out
