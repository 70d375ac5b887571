"""The threads that work on one night."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event

from threadpoolctl import threadpool_limits

MAX_THREADS = 4  # each holds its own decoder and index, so more would cost too much memory

_allowed: ContextVar[int] = ContextVar("threads", default=MAX_THREADS)
_check: ContextVar[Callable[[], None]] = ContextVar("check", default=lambda: None)


def thread_count() -> int:
    """Return how many threads a night may use now."""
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


@contextmanager
def interruptible(check: Callable[[], None]) -> Iterator[None]:
    """Have this thread's long work call `check` often. It may raise to end the work."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


def checkpoint() -> None:
    """Let an `interruptible` caller end the work here."""
    _check.get()()


def run_side_by_side(jobs: Sequence[Iterator[int]], report: Callable[[int], None]) -> None:
    """Exhaust generators that yield amounts of work, and report the sum from the calling thread.

    An error or Ctrl-C stops every job at its next step.
    """
    done, stopping = [0] * len(jobs), Event()

    def exhaust(index: int) -> None:
        while not stopping.is_set() and (amount := next(jobs[index], None)) is not None:
            done[index] += amount

    with threadpool_limits(1), ThreadPoolExecutor(thread_count()) as pool:
        try:
            running = {pool.submit(exhaust, index) for index in range(len(jobs))}
            while running:
                ended, running = wait(running, timeout=0.1, return_when=FIRST_EXCEPTION)
                for job in ended:
                    job.result()
                checkpoint()
                report(sum(done))
        finally:
            stopping.set()
