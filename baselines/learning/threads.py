"""Keeping torch to one core."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_one_at_a_time = threading.Lock()


@contextmanager
def one_core() -> Iterator[None]:
    """Networks this small are no faster on more threads, and results would depend on their number.

    SB3 draws from global generators, so threads of one process must also take turns.
    """
    with _one_at_a_time:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)  # Adam's moments of dead units would slow every update
        try:
            yield
        finally:
            torch.set_flush_denormal(False)
            torch.set_num_threads(threads)
