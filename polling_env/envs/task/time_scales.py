"""The scales that the task's defaults follow from, whatever a system's units.

There are two estimates. The *rough* one supposes that the server visits every queue in each round,
with set-ups of the mean length. The *fluid* one comes from the cyclic lot schedule, which counts on
good sequencing, and is far smaller on a plant. The task uses the fluid one when it shows the
indices. Both are kept, because networks were tuned and trained with each.

The generic task takes the rough times, with a longer horizon. Its typical backlog is the fluid one,
since on a plant the rough one would squeeze all the states that matter into a corner.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from polling_env.envs.task.tuning import (
    FLUID_HORIZON,
    FLUID_SETTLING,
    ROUGH_HORIZON,
    ROUGH_SETTLING,
    SLOWEST_VISIT,
    TUNING,
    TimeWeights,
)
from polling_env.model.coverage import covers
from polling_env.model.scales import (
    linear_costs,
    mean_services,
    relaxation_time,
    residual_work,
    safety_cost,
    spare_share,
    typical_lengths,
)
from polling_env.model.system import PollingSystem
from polling_env.theory.fluid.lot_schedule import find_lot_schedule
from polling_env.theory.priority import cost_without_setups

EPISODE_SHARE = TUNING.episode_share


class TimeScales(NamedTuple):
    """Rough figures for a system under a reasonable policy."""

    typical_backlog: np.ndarray  # the jobs that the server finds at each queue
    cost: float  # per unit of time
    shaped_cost: float  # the same, as the shaped reward counts it
    relaxation_time: float  # how long a decision is felt
    horizon: float  # 1/α for the average cost: less neglects slow queues, more is hard to learn
    settling: float  # the time by which a run has long forgotten how it started
    most_runaway: float = math.inf  # a limit on the backlog at which an episode ends


def wants_static_features(system: PollingSystem) -> bool:
    """Whether a network that shares its weights across queues does better than a dense one."""
    if not covers("the shaped reward", system):
        return system.num_queues >= TUNING.sharing_queues_beyond_paper
    return (
        system.num_queues >= TUNING.sharing_queues
        or float(find_lot_schedule(system).batches.sum()) > TUNING.long_round
    )


@lru_cache(maxsize=8)
def find_time_scales(system: PollingSystem, fluid: bool) -> TimeScales:
    """The fluid estimate, or else the rough one."""
    return _fluid_scales(system) if fluid else _rough_scales(system)


def generic_time_scales(system: PollingSystem) -> TimeScales:
    """Those of the generic task. The fluid backlog does not allow for stock or convex costs."""
    rough = find_time_scales(system, False)
    scales = rough._replace(horizon=TUNING.generic_horizon * rough.horizon)
    if not covers("the informed task", system):
        return scales
    typical = find_time_scales(system, True).typical_backlog
    runaway = TUNING.generic_runaway_backlogs * typical.sum() + TUNING.generic_runaway_jobs
    return scales._replace(typical_backlog=typical, most_runaway=runaway)


def _rough_scales(system: PollingSystem) -> TimeScales:
    typical, relaxation = typical_lengths(system), relaxation_time(system)
    cost = float((typical + 1) @ linear_costs(system)) + safety_cost(system)
    cost = cost or math.fsum(system.arrival_rates)
    horizon = _span(ROUGH_HORIZON, system, relaxation)
    settling = _span(ROUGH_SETTLING, system, relaxation)
    return TimeScales(typical, cost, cost, relaxation, horizon, settling)


def _fluid_scales(system: PollingSystem) -> TimeScales:
    lots = find_lot_schedule(system)
    workload = residual_work(system) / spare_share(system)  # its mean, without set-ups
    cost = shaped_cost = (
        lots.cost + float(lots.typical_backlog @ linear_costs(system)) / 2 + safety_cost(system)
    )
    if covers("the shaped reward", system):
        cost = lots.cost + cost_without_setups(system)
        least_cmu = float((system.holding_costs / mean_services(system)).min())
        shaped_cost = max(cost - least_cmu * workload, cost / TUNING.least_shaped_divisor)
    slowest_visit = min(float(lots.intervals.max()), SLOWEST_VISIT * lots.relaxation_time)
    horizon = _span(FLUID_HORIZON, system, lots.relaxation_time, slowest_visit, workload)
    settling = _span(FLUID_SETTLING, system, lots.relaxation_time, slowest_visit, workload)
    return TimeScales(
        lots.typical_backlog, cost, shaped_cost, lots.relaxation_time, horizon, settling
    )


def _span(
    weights: TimeWeights,
    system: PollingSystem,
    relaxation: float,
    slowest_visit: float = 0.0,
    workload: float = 0.0,
) -> float:
    return (
        weights.relaxation * relaxation
        + weights.longest_service * float(mean_services(system).max())
        + weights.slowest_visit * slowest_visit
        + weights.workload * workload / spare_share(system)
        + weights.arrivals / math.fsum(system.arrival_rates)
    )
