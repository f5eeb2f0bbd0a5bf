"""Running cells so that a dead worker loses only its own."""

import os
import queue
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any

import joblib
from joblib.externals.loky import ProcessPoolExecutor

from polling_env import InputError

Finished = tuple[int, Any]  # a task's index, and its result or the exception that ended it
_PATIENCE = 3  # seconds without a worker, before the user is told
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def _new_worker() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, env=_ONE_THREAD, initializer=_end_with, initargs=(os.getpid(),))


def _end_with(parent: int) -> None:
    """In a worker: exit soon after `parent` does, however that ended."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def run_locally(
    work: Callable[..., Any], tasks: Sequence[tuple], workers: int
) -> Iterator[Finished]:
    """Each worker is a pool of one process: a shared pool fails all its tasks when one dies."""
    # loky takes the import of torch for a leak, restarts the worker between tasks, and warns.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")
    pools = [_new_worker() for _ in range(min(workers, len(tasks)))]
    free: queue.SimpleQueue[int] = queue.SimpleQueue()
    for slot in range(len(pools)):
        free.put(slot)
    stopping = False

    def attempt(index: int) -> Finished:
        slot = free.get()
        try:
            return index, pools[slot].submit(work, *tasks[index]).result()
        except Exception as error:
            if not stopping:
                pools[slot].shutdown(kill_workers=True)
                pools[slot] = _new_worker()
            return index, error
        finally:
            free.put(slot)

    parallel = joblib.Parallel(
        max(len(pools), 1), backend="threading", return_as="generator_unordered", batch_size=1
    )
    try:
        yield from parallel(joblib.delayed(attempt)(index) for index in range(len(tasks)))
    finally:
        stopping = True
        for pool in pools:
            pool.shutdown(kill_workers=True)


def run_on_cluster(
    work: Callable[..., Any], tasks: Sequence[tuple], address: str
) -> Iterator[Finished]:
    """The scheduler itself gives a dead worker's task to another.

    It blames every task that such a worker held. So those that it gives up on get a last try
    alone, where only a task that kills its worker fails.
    """
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("--scheduler needs Dask: install polling-env's extra 'cluster'") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with closing(client):
        blamed = []
        for index, result in _feed(client, work, dict(enumerate(tasks))):
            if isinstance(result, KilledWorker) and len(tasks) > 1:
                blamed.append(index)
            else:
                yield index, result
        for index in blamed:
            yield from _feed(client, work, {index: tasks[index]})


def _feed(client: Any, work: Callable[..., Any], waiting: dict[int, tuple]) -> Iterator[Finished]:
    """Submit no more tasks than there are threads, and let each go once its result is here."""
    running: dict[Any, int] = {}
    last_worker_seen, told = time.monotonic(), False
    while waiting or running:
        if threads := sum(client.nthreads().values()):
            last_worker_seen = time.monotonic()
        elif not told and time.monotonic() > last_worker_seen + _PATIENCE:
            warnings.warn("the Dask scheduler has no workers: waiting for one", stacklevel=1)
            told = True
        for index in list(waiting)[: max(threads - len(running), 0)]:
            running[client.submit(work, *waiting.pop(index), pure=False)] = index
        time.sleep(0.1)
        for future in [future for future in running if future.done()]:
            try:
                result = future.result()
            except Exception as error:
                result = error
            future.release()
            yield running.pop(future), result
