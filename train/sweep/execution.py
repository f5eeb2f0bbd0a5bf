"""Running cells so that a dead worker loses only its own."""

import multiprocessing
import os
import queue
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import Any

import joblib
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from polling_env import InputError
from polling_env.evaluation.settings import available_cores

Finished = tuple[int, Any]  # a task's index, and its result or the exception that ended it
_PATIENCE = 3  # seconds without a worker, before the user is told
_IDLE_SECONDS = 3  # after which a process that a Dask worker started ends
_this_thread = threading.local()
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def _new_worker(idle_seconds: float | None = None) -> ProcessPoolExecutor:
    """A pool of one process. If that ends after `idle_seconds`, the next task starts another."""
    # loky takes the import of torch for a leak, restarts the worker between tasks, and warns.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")
    return ProcessPoolExecutor(
        1, timeout=idle_seconds, env=_ONE_THREAD, initializer=_end_with, initargs=(os.getpid(),)
    )


def _end_with(parent: int) -> None:
    """In a worker: exit soon after `parent` does, however that ended."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def run_tasks(
    work: Callable[..., Any], tasks: Sequence[tuple], workers: int | None, scheduler: str | None
) -> Iterator[Finished]:
    """Run `work(*task)` for each task: on a Dask `scheduler`, or else on local `workers`."""
    if scheduler:
        return run_on_cluster(partial(in_own_process, work), tasks, scheduler)
    return run_locally(work, tasks, workers or available_cores())


def run_locally(
    work: Callable[..., Any], tasks: Sequence[tuple], workers: int
) -> Iterator[Finished]:
    """Each worker is a pool of one process: a shared pool fails all its tasks when one dies."""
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


def in_own_process(work: Callable[..., Any], *arguments: Any) -> Any:
    """Run `work` in a process that belongs to this thread, and once more if the process dies.

    The threads of a Dask worker share the global generators of Python, NumPy and torch, with each
    other and with Dask. In a process of its own, a task gives the result that it gives locally.
    """
    multiprocessing.current_process().daemon = False  # a daemon may not start processes
    with suppress(BrokenProcessPool):
        return _submit_here(work, arguments)
    return _submit_here(work, arguments)


def _submit_here(work: Callable[..., Any], arguments: tuple) -> Any:
    if not hasattr(_this_thread, "pool"):
        _this_thread.pool = _new_worker(_IDLE_SECONDS)
    try:
        return _this_thread.pool.submit(work, *arguments).result()
    except BrokenProcessPool:
        del _this_thread.pool
        raise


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
        for index, result in _submit(client, work, dict(enumerate(tasks))):
            if isinstance(result, KilledWorker) and len(tasks) > 1:
                blamed.append(index)
            else:
                yield index, result
        for index in blamed:
            yield from _submit(client, work, {index: tasks[index]})


def _submit(client: Any, work: Callable[..., Any], tasks: dict[int, tuple]) -> Iterator[Finished]:
    """Queue every task at once, since an adaptive cluster starts workers only for queued work."""
    from distributed import as_completed

    indices = {
        client.submit(work, *task, pure=False, priority=-index): index
        for index, task in tasks.items()
    }
    finished = as_completed(indices, loop=client.loop)
    while indices:
        if not finished.has_ready():
            _wait_for_worker(client)
        future = next(finished)
        try:
            result = future.result()
        except Exception as error:
            result = error
        future.release()
        yield indices.pop(future), result


def _wait_for_worker(client: Any) -> None:
    """Give the cluster a moment to start one, and tell the user if it does not."""
    if not client.nthreads():
        time.sleep(_PATIENCE)
        if not client.nthreads():
            warnings.warn("the Dask scheduler has no workers: waiting for one", stacklevel=1)
