"""Independent passes on several cores; NumPy's loops free the interpreter."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import numpy as np

A = TypeVar("A")
B = TypeVar("B")
_POOL: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def using(workers: int) -> Iterator[None]:
    """Let `mapped` use this many threads, which end with the block."""
    pool = ThreadPoolExecutor(workers) if workers > 1 else None
    token = _POOL.set(pool)
    try:
        yield
    finally:
        _POOL.reset(token)
        if pool is not None:
            pool.shutdown(cancel_futures=True)


def mapped(function: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
    """Yield the results in order, so that their sum does not depend on the threads."""
    if (pool := _POOL.get()) is None:
        return map(function, items)
    handling = np.geterr()

    def call(item: A) -> B:
        with np.errstate(**handling):
            return function(item)

    return pool.map(call, items)


class unlocked_property(Generic[B]):
    """A cached property for objects that each belong to one thread.

    Before Python 3.12, that of functools has one lock for all instances, under which
    the threads would take turns.
    """

    def __init__(self, function: Callable[[Any], B]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> B:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self.function.__name__] = self.function(instance)
        return value
