"""Where a run starts."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from polling_env.errors import InputError, check_count, suggest

MAX_LENGTH = 2**24  # float32 observations count exactly up to here


class Start(NamedTuple):
    """The jobs in each queue, and the queue at which the server is set up."""

    lengths: np.ndarray
    place: int


def read_start(
    options: Mapping[str, Any] | None,
    num_queues: int,
    capacities: Sequence[int | None] | None = None,
) -> Start:
    """Check `{"queues": [...], "server": i}`. The default is empty, set up at queue 0."""
    options = options or {}
    for key in options:
        if key not in ("queues", "server"):
            hint = suggest(str(key), ["queues", "server"])
            raise InputError(f"unknown option {key!r}{hint}: a start has 'queues' and 'server'")
    queues = options.get("queues", [0] * num_queues)
    if not hasattr(queues, "__len__") or len(queues) != num_queues:
        raise InputError(f"'queues' must list {num_queues} lengths, not {queues!r}")
    lengths = [check_count(length, "a queue's length") for length in np.asarray(queues).tolist()]
    if max(lengths) > MAX_LENGTH:
        raise InputError(f"a queue's length must be at most {MAX_LENGTH:,}, not {max(lengths):,}")
    for queue, (length, capacity) in enumerate(zip(lengths, capacities or (), strict=False)):
        if capacity and length > capacity:
            raise InputError(f"queue {queue} holds at most {capacity:,} jobs, not {length:,}")
    place = check_count(options.get("server", 0), "'server'")
    if place >= num_queues:
        raise InputError(f"'server' must be a queue from 0 to {num_queues - 1}, not {place}")
    return Start(np.array(lengths, np.int64), place)
