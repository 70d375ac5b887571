"""How many threads the work on one night may use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from threadpoolctl import threadpool_limits

MAX_THREADS = 4  # each holds its own decoder and index, so more would cost too much memory

_allowed: ContextVar[int] = ContextVar("threads", default=MAX_THREADS)


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _allowed.get())


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Hold our own threads, and those of BLAS and OpenMP, to that many."""
    token = _allowed.set(min(count, MAX_THREADS))
    try:
        with threadpool_limits(count):
            yield
    finally:
        _allowed.reset(token)
