"""Progress bars, and repeated work that joblib may spread over several workers."""

from __future__ import annotations

import io
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from functools import cache, partial
from typing import Any

import numpy as np

from ..core.estimation.quasi_newton import Log
from ..inputs import options

_ITEMS_A_TASK = 5


@cache
def _bar_class() -> Any:
    """Return a tqdm that leaves the process as it was.

    The stock one starts a thread that outlives the bar, and makes a multiprocessing
    lock, which fixes the start method.
    """
    with warnings.catch_warnings():
        # A notebook without widgets gets a bar of text, which needs no warning.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    own = {"monitor_interval": 0, "_lock": threading.RLock()}
    return type("Bar", (tqdm,), own)


def progress_bar(show: bool | None, **settings: Any) -> Any:
    """Return a bar; ``show=None`` shows it in a terminal or a notebook."""
    hide = None if show is None else not show
    # A windowed program has no stream to draw on.
    return _bar_class()(disable=sys.stderr is None or hide, **settings)


@contextmanager
def fit_log(show: bool) -> Iterator[Log]:
    """Yield a fit's record, which counts its steps on a bar if ``show``."""
    if not show:
        yield Log()
        return
    with progress_bar(True, unit=" steps", desc="Fitting") as bar:

        def watch(stage: str, value: float) -> None:
            bar.set_postfix_str(f"{stage}, log-likelihood {value:.3f}", refresh=False)
            bar.update()

        yield Log(watcher=watch)


@contextmanager
def _workers(n_jobs: int | None) -> Iterator[tuple[int, Any]]:
    """Yield the number of workers, and a ``map`` that uses them."""
    # Only a caller who has imported joblib can have configured it.
    if n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules):
        yield 1, map
        return
    import multiprocessing

    from joblib import Parallel, delayed, effective_n_jobs

    with ExitStack() as stack:
        # joblib asks for the start method, and asking fixes it.
        if multiprocessing.get_start_method(allow_none=True) is None:
            stack.callback(multiprocessing.set_start_method, None, force=True)
        # It also flushes both streams before it starts a process.
        if sys.stdout is None:
            stack.enter_context(redirect_stdout(io.StringIO()))
        if sys.stderr is None:
            stack.enter_context(redirect_stderr(io.StringIO()))
        parallel = stack.enter_context(Parallel(n_jobs))
        count = max(effective_n_jobs(n_jobs), 1)
        yield count, lambda task, items: parallel(map(delayed(task), items))


def in_batches(
    task: Callable[[Any], list[Any]],
    items: Sequence[Any],
    n_jobs: int | None,
    show: bool | None,
    label: str,
    size: int | None = None,
) -> list[Any]:
    """Give ``task`` slices of the items, and return its result for each item.

    A task that works on its slice as one array should fix the slices' ``size``, so
    that even its rounding does not depend on the number of workers.
    """
    n_jobs, show = options.jobs(n_jobs), options.optional_flag(show, "progress")
    out, total = list[Any](), len(items)
    with (
        progress_bar(show, total=total, desc=label) as bar,
        _workers(n_jobs) as (count, run),
    ):
        size = size or min(_ITEMS_A_TASK, -(-total // count))
        batches = [items[i : i + size] for i in range(0, total, size)]
        # In waves, since Dask's back end cannot hand results over as they come.
        wave = 1 if count == 1 else 4 * count
        for i in range(0, len(batches), wave):
            for done in run(task, batches[i : i + wave]):
                out += done
                bar.update(len(done))
    return out


def seeds(rng: Any, count: int) -> list[np.random.SeedSequence]:
    """Return independent seeds that depend on ``rng`` alone."""
    entropy = np.random.default_rng(rng).integers(2**63, size=2).tolist()
    return np.random.SeedSequence(entropy).spawn(count)


def _run(
    task: Callable[[np.random.Generator], Any], batch: list[np.random.SeedSequence]
) -> list[Any]:
    return [task(np.random.default_rng(seed)) for seed in batch]


def replicate(
    task: Callable[[np.random.Generator], Any],
    nrep: int,
    rng: Any,
    n_jobs: int | None,
    show: bool | None,
    label: str,
) -> list[Any]:
    """Run ``task`` with ``nrep`` generators that depend on ``rng`` alone."""
    return in_batches(partial(_run, task), seeds(rng, nrep), n_jobs, show, label)
