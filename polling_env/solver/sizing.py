"""Choosing caps, and what a box of that size needs."""

import math

import numpy as np

from polling_env.model.scales import typical_lengths
from polling_env.model.system import PollingSystem
from polling_env.solver.costs import building_work, size_chances
from polling_env.solver.mixing import HISTORY
from polling_env.solver.process import Process
from polling_env.solver.truncation import count_chances

_TRUSTED = 0.8
# A floor on the time that any useful answer takes, on a fast core.
_LEAST_SWEEPS, _UPDATES_PER_SECOND = 400, 2e9
_LEAST_BUILDS = 6  # a box's costs are built three times or more, at half the speed of a sweep


def first_caps(system: PollingSystem) -> np.ndarray:
    caps = np.minimum(np.ceil(1.5 * typical_lengths(system) + 5), 2**40)
    caps = np.where(np.array(system.arrival_rates) > 0, caps, 0)
    return np.where(np.isinf(system.room), caps, system.room).astype(np.int64)


def table_edges(process: Process, caps: np.ndarray, share: float = _TRUSTED) -> np.ndarray:
    """Near a cap the box misjudges what jobs cost, so its values are trusted short of it."""
    return np.where(process.unbounded, np.ceil(share * caps), caps).astype(np.int64)


def count_states(caps: np.ndarray) -> int:
    return len(caps) * math.prod(int(cap) + 1 for cap in caps)


def describe_states(caps: np.ndarray) -> str:
    states = count_states(caps)
    return f"{states:,} states" if states < 1e12 else f"over 10^{int(math.log10(states))} states"


def bytes_needed(caps: np.ndarray) -> int:
    """The iterates, the mixer's history and up to N + 1 passages for each state."""
    return 8 * count_states(caps) * (2 * HISTORY + 12 + len(caps))


def least_seconds(process: Process, caps: np.ndarray) -> float:
    """The time to build the box and sweep it. Each different size of order adds to both."""
    queues = range(len(caps))
    sizes = np.mean([len(size_chances(process.system, j)) for j in queues])
    passes = sum(max(1, len(count_chances(process, p, caps))) for p in process.passages)
    sweep = count_states(caps) * passes * sizes
    build = sum(
        building_work(process, p, j, int(caps[j])) for p in process.passages for j in queues
    )
    return float(_LEAST_SWEEPS * sweep + _LEAST_BUILDS * build) / _UPDATES_PER_SECOND


def extend_values(grid: np.ndarray, caps: np.ndarray) -> np.ndarray:
    """A warm start for larger caps: along each grown axis, a parabola through trusted values."""
    for axis, cap in enumerate(caps, start=1):
        if cap + 1 > grid.shape[axis]:
            edge = math.ceil(_TRUSTED * (grid.shape[axis] - 1))
            gap = max(edge // 3, 1)
            far, middle, near = (grid.take([edge - k * gap], axis) for k in (2, 1, 0))
            shape = [-1 if a == axis else 1 for a in range(grid.ndim)]
            t = np.arange(1, cap - edge + 1).reshape(shape) / gap
            bend = np.maximum(near - 2 * middle + far, 0)
            beyond = near + t * (near - middle) + t * (t + 1) / 2 * bend
            grid = np.concatenate([grid.take(range(edge + 1), axis), beyond], axis)
    return grid
