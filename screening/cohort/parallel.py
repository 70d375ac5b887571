"""Run work for many nights at once, on this machine or on a Dask cluster."""

import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from joblib import Parallel, ParallelBackendBase, cpu_count, delayed, parallel_config

from screening.dsp.threads import limit_threads
from screening.errors import ScreeningError, import_extra, is_out_of_memory
from screening.values import Progress, no_progress
from screening.version import __version__

Item = TypeVar("Item")
Result = TypeVar("Result")
PARENT_POLL_S = 0.1

CONNECT_S = 10
WORKER_WAIT_S = 60


@dataclass(frozen=True)
class Failure:
    """Stands in for the result of a night that went wrong."""

    cause: str
    error: ScreeningError | None = field(default=None, compare=False)  # if the input was at fault


CRASHED = Failure("The process working on it died, perhaps for lack of memory.")


@dataclass(frozen=True)
class Workers:
    """Where the work runs, and where its progress and warnings go. No result depends on it."""

    cache_dir: Path  # absolute, and seen by every machine of a cluster
    jobs: int | None = None
    scheduler: str | None = None
    progress: Progress = no_progress
    warn: Callable[[str], None] = print
    failed: Callable[[str, Failure], None] = lambda name, failure: None  # for each night left out

    def each(
        self, step: str, function: Callable[[Item], Result], items: Sequence[tuple[str, Item]]
    ) -> list[Result]:
        """Apply `function` to the named items. Return what succeeds, and warn of each failure."""
        self.progress(step, 0)
        results = map_nights(
            function,
            [item for _, item in items],
            jobs=self.jobs,
            scheduler=self.scheduler,
            progress=lambda _, done: self.progress(step, done),
        )
        errors = []
        for (name, _), result in zip(items, results, strict=True):
            if isinstance(result, Failure):
                self.failed(name, result)
                errors.append(f"{name}: {result.cause.removeprefix(f'{name}: ')}")
        kept = [result for result in results if not isinstance(result, Failure)]
        for error in errors if kept else errors[:-1]:
            self.warn(f"Left out {error}")
        if not kept:
            raise ScreeningError("the nights", "none can be used", "".join(errors[-1:]))
        return kept


@contextmanager
def backend(jobs: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Make a plain `joblib.Parallel()` use `jobs` threads (None: a core each), or the cluster."""
    if scheduler:
        with _connect(scheduler) as client, parallel_config(ClusterBackend(client), n_jobs=-1):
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
        finished = _run_on_cluster(function, todo, scheduler)
    else:
        finished = _run_locally(function, todo, jobs or cpu_count())
    results: dict[int, Result | Failure] = {}
    for index, result in finished:
        results[index] = result
        progress("Nights", len(results) / len(todo))
    return [results[index] for index in range(len(todo))]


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


# On this machine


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


# On a Dask cluster


@contextmanager
def _connect(scheduler: str) -> Iterator[Any]:
    """Connect to a scheduler, and check that its workers run this release."""
    distributed = import_extra("distributed", "cluster")
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        remedy = "Start `dask scheduler` and give the address that it prints."
        raise ScreeningError(scheduler, "no Dask scheduler answers there", remedy) from error
    with client:
        _check_workers(client, scheduler)
        yield client


def _run_on_cluster(
    function: Callable[[Item], Result], items: list[Item], scheduler: str
) -> Iterator[tuple[int, Result | Failure]]:
    """Yield each item's index and result as it ends; `CRASHED` if it keeps killing workers."""
    with _connect(scheduler) as client:
        distributed = import_extra("distributed", "cluster")
        futures = {
            client.submit(_attempt, function, item, 1, pure=False): index
            for index, item in enumerate(items)
        }
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                result = future.result()
            except distributed.KilledWorker:
                result = CRASHED
            except (OSError, CancelledError) as error:
                remedy = "Start it again and repeat the command: finished nights are kept."
                raise ScreeningError(scheduler, "the scheduler went away", remedy) from error
            yield futures.pop(future), result


class ClusterBackend(ParallelBackendBase):
    """joblib on Dask, with each task carrying its own arguments.

    joblib's own Dask backend parks each argument over 1 kB on one worker, with no way to turn that
    off. If that worker dies, the argument is lost and the whole search is cancelled.
    """

    supports_retrieve_callback = True

    def __init__(self, client: Any) -> None:
        super().__init__()
        self.client = client

    def effective_n_jobs(self, n_jobs: int | None) -> int:
        return max(2, sum(self.client.nthreads().values()))  # with 1, joblib would work locally

    def submit(self, func: Callable[[], Any], callback: Callable[[Any], None] | None = None) -> Any:
        future = self.client.submit(_call, func, pure=False)
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, out: Any) -> Any:
        return out.result()


def _call(function: Callable[[], Any]) -> Any:
    return function()


def _release() -> str:
    return __version__


def _check_workers(client: Any, scheduler: str) -> None:
    try:
        client.wait_for_workers(1, timeout=WORKER_WAIT_S)
    except TimeoutError as error:
        remedy = f"Start some with `dask worker {scheduler}`."
        raise ScreeningError(scheduler, "has no workers", remedy) from error
    releases = client.run(_release, on_error="return").values()
    if any(release != __version__ for release in releases if not isinstance(release, OSError)):
        remedy = f"Install apnea-screening {__version__} on every machine of the cluster."
        raise ScreeningError(scheduler, "has a worker that lacks this release", remedy)
