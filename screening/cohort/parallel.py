"""Run work for many nights at once, on this machine or on a Dask cluster."""

import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from joblib import Parallel, cpu_count, delayed, parallel_config

from screening.cohort.cluster import ClusterBackend, connect, run_on_cluster
from screening.dsp.threads import limit_threads
from screening.errors import ScreeningError, is_out_of_memory
from screening.values import Progress, no_progress

Item = TypeVar("Item")
Result = TypeVar("Result")
PARENT_POLL_S = 0.1


@dataclass(frozen=True)
class Failure:
    """Stands in for the result of a night that went wrong."""

    cause: str
    error: ScreeningError | None = field(default=None, compare=False)  # if the input was at fault


CRASHED = Failure("The process working on it died, perhaps for lack of memory.")


@contextmanager
def backend(jobs: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Make a plain `joblib.Parallel()` use `jobs` threads (None: a core each), or the cluster."""
    if scheduler:
        with connect(scheduler) as client, parallel_config(ClusterBackend(client), n_jobs=-1):
            yield
    else:
        with parallel_config("threading", n_jobs=jobs or -1), limit_threads(1):
            yield


def map_nights(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = no_progress,
) -> list[Result | Failure]:
    """Return `function(item)` for each item, in order. One that fails does not stop the others.

    Items should name files, by absolute paths, and not hold their content: workers do the reading.
    """
    todo = list(items)
    if scheduler:
        calls = [(function, item, 1) for item in todo]
        finished = run_on_cluster(scheduler, _attempt, calls, crashed=CRASHED)
    else:
        finished = _run_locally(function, todo, jobs or cpu_count())
    results: dict[int, Result | Failure] = {}
    for index, result in finished:
        results[index] = result
        progress("Nights", len(results) / len(todo))
    return [results[index] for index in range(len(todo))]


def _run_locally(
    function: Callable[[Item], Result], items: list[Item], cores: int
) -> Iterator[tuple[int, Result | Failure]]:
    workers = max(1, min(cores, len(items)))
    threads, left = cores // workers, dict(enumerate(items))

    def run(batch: dict[int, Item]) -> Iterator[tuple[int, Result | Failure]]:
        with parallel_config(
            "loky",
            inner_max_num_threads=threads,
            initializer=_end_with_parent,
            initargs=(os.getpid(),),
        ):
            pool = Parallel(workers, return_as="generator_unordered", batch_size=1)
        return pool(delayed(_numbered)(i, function, item, threads) for i, item in batch.items())

    suspects = 0
    while left:
        # A dead process does not say which night killed it, so those in hand then go one by one.
        batch = dict([next(iter(left.items()))]) if suspects else dict(left)
        try:
            for index, result in run(batch):
                del left[index]
                yield index, result
        except BrokenExecutor:
            if not suspects:
                suspects = workers
                continue
            (index,) = batch
            del left[index]
            yield index, CRASHED
        suspects = max(0, suspects - 1)


def _end_with_parent(parent_pid: int) -> None:
    """Make this worker exit when its parent does. One that is killed cannot stop its workers."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        if os.name == "nt" and parent:  # Windows keeps giving the number of a parent that is gone
            parent.join()
        else:
            while os.getppid() == parent_pid:
                time.sleep(PARENT_POLL_S)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _numbered(
    index: int, function: Callable[[Item], Result], item: Item, threads: int
) -> tuple[int, Result | Failure]:
    return index, _attempt(function, item, threads)


def _attempt(function: Callable[[Item], Result], item: Item, threads: int) -> Result | Failure:
    try:
        with limit_threads(threads):
            return function(item)
    except ScreeningError as error:
        return Failure(str(error), error)
    except Exception as error:  # hours of other nights' work must outlive a bug that one night hits
        if is_out_of_memory(error):
            return Failure("The computer ran out of memory. Give fewer --jobs.")
        return Failure(f"Unexpected {type(error).__name__}: {error}")
