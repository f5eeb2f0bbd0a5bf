"""Searching a rule's thresholds by simulation, with common random numbers."""

import itertools
import math
from collections.abc import Callable
from functools import cache

from polling_env.evaluation.scoring import score
from polling_env.model.scales import relaxation_time
from polling_env.model.system import PollingSystem
from polling_env.policies.compiled import CompiledPolicy
from polling_env.simulation.streams import derive_seed

Thresholds = tuple[int, ...]
LEAST = -1  # which even an empty queue exceeds
_FIRST_RANGE = 4
_REFINEMENT = 4  # times as many jobs for the last, local stage


def search_thresholds(
    system: PollingSystem,
    build: Callable[[Thresholds], CompiledPolicy],
    start: Thresholds,
    seed: int,
) -> Thresholds:
    """The thresholds of least average cost near a coordinate-wise optimum from `start`.

    Each threshold in turn is scanned over a range that doubles while the best lies on its edge.
    Longer runs then walk downhill through the neighbours.
    """
    memory = relaxation_time(system) * sum(system.arrival_rates)
    jobs = int(min(max(1000 * memory, 30_000), 300_000))

    @cache
    def cost(thresholds: Thresholds, scale: int = 1) -> float:
        stage = derive_seed(seed, f"threshold search {scale}")
        return score(system, build(thresholds), jobs=scale * jobs, seed=stage)

    best, previous = start, None
    while best != previous:
        previous = best
        for axis in reversed(range(len(best))):
            best = _scan(cost, best, axis)
    previous = None
    while best != previous:
        previous = best
        best = min([best, *_neighbours(best)], key=lambda y: cost(y, _REFINEMENT))
    return best


def _scan(cost: Callable[[Thresholds], float], point: Thresholds, axis: int) -> Thresholds:
    def at(value: int) -> Thresholds:
        return (*point[:axis], value, *point[axis + 1 :])

    values = list(range(LEAST, _FIRST_RANGE + 1))
    while values[-1] < 10**6:
        least = min(cost(at(value)) for value in values[:-1])
        if cost(at(values[-1])) >= least < math.inf:
            break
        values += [values[-1] * 3 // 2, values[-1] * 2]
    return min([point, *map(at, values)], key=cost)


def _neighbours(point: Thresholds) -> list[Thresholds]:
    """One step along one axis: 1, or a tenth of a large threshold."""
    return [
        (*point[:axis], value + sign * max(1, value // 10), *point[axis + 1 :])
        for (axis, value), sign in itertools.product(enumerate(point), (-1, 1))
        if LEAST <= value + sign < 10**7
    ]
