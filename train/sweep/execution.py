"""Running cells so that a dead worker loses only its own."""

import queue
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any

import joblib
from joblib.externals.loky import ProcessPoolExecutor

from polling_env import InputError

Finished = tuple[int, Any]  # a task's index, and its result or the exception that ended it
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def run_locally(
    work: Callable[..., Any], tasks: Sequence[tuple], workers: int
) -> Iterator[Finished]:
    """Each worker is a pool of one process: a shared pool fails all its tasks when one dies."""
    # loky takes the import of torch for a leak, restarts the worker between tasks, and warns.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")
    pools = [ProcessPoolExecutor(1, env=_ONE_THREAD) for _ in range(min(workers, len(tasks)))]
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
                pools[slot] = ProcessPoolExecutor(1, env=_ONE_THREAD)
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
    """The scheduler itself gives a dead worker's task to another."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError("--scheduler needs Dask: install polling-env's extra 'cluster'") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with closing(client):
        indices = {client.submit(work, *task, pure=False): i for i, task in enumerate(tasks)}
        for future in as_completed(indices, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:
                result = error
            yield indices.pop(future), result
