"""The scales that the task's defaults follow from, whatever a system's units."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from polling_env.model.coverage import covers
from polling_env.model.scales import (
    mean_services,
    relaxation_time,
    residual_work,
    spare_share,
    typical_lengths,
)
from polling_env.model.system import PollingSystem
from polling_env.theory.fluid.lot_schedule import find_lot_schedule
from polling_env.theory.priority import cost_without_setups

EPISODE_SHARE = 0.15  # of `TimeScales.settling`
_MANY_QUEUES, _SEQUENCED_QUEUES = 8, 4
_LONG_ROUND = 40  # jobs: beyond it, a visit's worth is too many single steps away to be learnt


class TimeScales(NamedTuple):
    """Rough figures for a system under a reasonable policy."""

    usual: np.ndarray  # the jobs that the server finds at each queue
    cost: float  # per unit of time
    shaped_cost: float  # the same, as the shaped reward counts it
    memory: float  # how long a decision is felt
    horizon: float  # 1/α for the average cost: less neglects slow queues, more is hard to learn
    settling: float  # the time by which a run has long forgotten how it started


def wants_traits(system: PollingSystem) -> bool:
    """Whether a network that shares its weights across queues does better than a dense one."""
    if not covers("the shaped reward", system):
        return system.num_queues >= _MANY_QUEUES
    return (
        system.num_queues >= _SEQUENCED_QUEUES
        or float(find_lot_schedule(system).batches.sum()) > _LONG_ROUND
    )


@lru_cache(maxsize=8)
def find_time_scales(system: PollingSystem, indices: bool) -> TimeScales:
    """From the tour with the indices, and without them from a round of all queues."""
    arrivals, longest = math.fsum(system.arrival_rates), float(mean_services(system).max())
    if not indices:
        usual, memory = typical_lengths(system), relaxation_time(system)
        cost = float((usual + 1) @ system.holding_costs) or arrivals
        return TimeScales(
            usual, cost, cost, memory, 4 * memory + 200 * longest, 20 * memory + 300 / arrivals
        )

    tour, spare = find_lot_schedule(system), spare_share(system)
    workload = residual_work(system) / spare
    cost = shaped = tour.cost + float(tour.usual @ system.holding_costs) / 2
    if covers("the shaped reward", system):
        cost = tour.cost + cost_without_setups(system)
        least_cmu = float((system.holding_costs / mean_services(system)).min())
        shaped = max(cost - least_cmu * workload, cost / 20)
    slowest = min(float(tour.intervals.max()), 5 * tour.memory)
    horizon = 9 * tour.memory + 3 * slowest + 1.5 * workload / spare + 15 / arrivals
    settling = 40 * tour.memory + 20 * workload / spare + 300 / arrivals
    return TimeScales(tour.usual, cost, shaped, tour.memory, horizon, settling)
