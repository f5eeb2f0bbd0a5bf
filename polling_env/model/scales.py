"""A system's rough scales of time and backlog, from which defaults follow in any units.

Queue i has arrival rate λᵢ, service time Sᵢ, load ρᵢ = λᵢE[Sᵢ], holding cost cᵢ, and a mean set-up
time Dᵢ and cost Kᵢ over the ways into it. The total load is ρ. Jobs wait for four reasons:

- Set-up times. A round of all the queues takes ΣDᵢ/(1 − ρ): `cycle_time`.
- Set-up costs. They make it pay to stay away for √(2Kᵢ/cᵢλᵢ): `batch_times`.
- Chance. With no set-ups the mean work waiting is R/(1 − ρ), by the Pollaczek–Khinchine formula,
  where R is `residual_work`.
- Peaks and overloads: `surge_work` and `filling_time`.

`typical_lengths` adds these up into a backlog, and `relaxation_time` into a time. They give sizes,
and are never reported as results. Stored networks and pinned runs depend on the exact formulas.
`theory.fluid` has two finer estimates of the backlog, and says how they differ.
"""

from collections import defaultdict

import numpy as np

from polling_env.model.arrivals import RateProfile
from polling_env.model.distributions import Distribution
from polling_env.model.system import PollingSystem

_SURGE_POINTS = 4097  # the grid on which `surge_work` follows two periods


def mean_services(system: PollingSystem) -> np.ndarray:
    """Each queue's mean service time."""
    return np.array([time.mean for time in system.service_times])


def has_setup_matrix(system: PollingSystem) -> bool:
    """Whether the set-up times or costs are given for each pair of queues."""
    return any(isinstance(setups[0], tuple) for setups in (system.setup_times, system.setup_costs))


def setup_laws(system: PollingSystem) -> list[Distribution]:
    """The set-up times that occur, each object once."""
    rows = system.setup_times if isinstance(system.setup_times[0], tuple) else [system.setup_times]
    return list({id(time): time for row in rows for time in row}.values())


def mean_entering(matrix: np.ndarray) -> np.ndarray:
    """For each queue, the mean of a from→to matrix over the queues it can be entered from."""
    return matrix.sum(axis=0) / max(len(matrix) - 1, 1)


def slowest_job(system: PollingSystem) -> float:
    """The mean time of the longest set-up and then the longest service."""
    return mean_services(system).max() + system.routes.times.max()


def spare_share(system: PollingSystem) -> float:
    """1 − ρ, or with finite queues what takes its place in the scales. It is always above 0.

    Near a load of 1 their room, and not the drift, bounds the backlog's swings and a round's
    length. Above it, the backlog is drawn to the full end as it otherwise is to the empty one.
    """
    if system.capacities is None:
        return 1 - system.load
    swings = float(mean_entering(system.routes.times).sum()) + 2 * residual_work(system)
    least = swings / (swings + _room_for_work(system))
    unbounded = float(np.isinf(system.room) @ np.array(system.loads))
    return min(max(abs(1 - system.load), least), 1 - unbounded)


def _room_for_work(system: PollingSystem) -> float:
    """The work that the finite queues hold when full."""
    return float(np.where(np.isinf(system.room), 0, system.room) @ mean_services(system))


def companions(system: PollingSystem) -> np.ndarray:
    """For each queue, the mean number of other jobs in a job's order: E[B²]/E[B] − 1."""
    orders = system.order_sizes or [(1,)] * system.num_queues
    return np.array([sum(size * size for size in sizes) / sum(sizes) - 1 for sizes in orders])


def surge_work(system: PollingSystem) -> float:
    """The most work that a profile's peaks pile up, if jobs flowed in evenly within each part."""
    if not (system.period and system.rate_profiles and system.load):
        return 0.0
    loads: dict[RateProfile | None, float] = defaultdict(float)
    for profile, load in zip(system.rate_profiles, system.loads, strict=True):
        loads[profile] += load
    times = np.linspace(0, 2 * system.period, _SURGE_POINTS)
    work = sum(load * (p.elapsed(times) if p else times) for p, load in loads.items())
    # The backlog is the excess of work over time, less the lowest that this has been.
    excess = work / max(system.load, 1) - times
    return float((excess - np.minimum.accumulate(excess)).max())


def filling_time(system: PollingSystem) -> float:
    """Roughly how long an overloaded system takes to fill its finite queues; else 0."""
    if not system.is_overloaded:
        return 0.0
    return _room_for_work(system) / max(system.load - 1, spare_share(system))


def cycle_time(system: PollingSystem) -> float:
    """The mean time of a round of all queues: Σ set-ups / (1 − ρ)."""
    return float(mean_entering(system.routes.times).sum()) / spare_share(system)


def residual_work(system: PollingSystem) -> float:
    """Σλᵢ·E[Sᵢ²] / 2, the mean remaining service that an arrival finds; an order counts as one."""
    moments = np.array([time.second_moment for time in system.service_times])
    if system.order_sizes:
        moments += companions(system) * mean_services(system) ** 2
    return float(np.dot(system.arrival_rates, moments)) / 2


def batch_times(system: PollingSystem) -> np.ndarray:
    """For each queue, the time between visits that balances set-up and holding costs."""
    holding = np.multiply(system.holding_costs, system.arrival_rates)
    costs = 2 * mean_entering(system.routes.costs)
    return np.sqrt(np.divide(costs, holding, out=np.zeros_like(holding), where=holding > 0))


def typical_lengths(system: PollingSystem) -> np.ndarray:
    """Roughly the jobs that the server finds at each queue, under a reasonable rule."""
    away = np.maximum(1 - np.array(system.loads), spare_share(system))
    return lengths_after(system, away * cycle_time(system) + batch_times(system))


def lengths_after(system: PollingSystem, absences: np.ndarray) -> np.ndarray:
    """The jobs that a visit finds, if set-ups alone keep the server away for `absences`.

    By Little's law it is λᵢ times the wait, to which chance, peaks and overloads add. The rest of a
    job's order is counted too.
    """
    rates = np.array(system.arrival_rates)
    wait = absences + residual_work(system) / spare_share(system)
    wait += surge_work(system) / 2 + filling_time(system)
    return np.minimum(rates * wait + (rates > 0) * companions(system), system.room)


def backlog_shares(system: PollingSystem) -> np.ndarray:
    """[measure, queue]: a job's share of the typical backlog's work, holding cost and number."""
    sizes = job_sizes(system)
    return sizes / (sizes @ (typical_lengths(system) + 1))[:, None]


def job_sizes(system: PollingSystem) -> np.ndarray:
    """[measure, queue]: a job's work, its holding cost, and 1."""
    ones = np.ones(system.num_queues)
    costs = system.holding_costs if any(system.holding_costs) else ones
    return np.array([mean_services(system), costs, ones])


def relaxation_time(system: PollingSystem) -> float:
    """Roughly how long the system takes to forget its state.

    It is a round, plus the workload's time scale R/(1 − ρ)², plus the longest absence that set-up
    costs call for, plus the time to drain a peak or to fill the queues.

    Two other estimates answer other questions. `evaluation.scales` sizes an evaluation's runs and
    errs on the long side: it counts 1/(1 − ρ) rounds, as gated service needs, and twice the
    workload's time scale. `LotSchedule.memory` sets the task's horizons and is a feature of stored
    networks: its rounds are those of the lot schedule, and it leaves out the workload's slow
    swings, which a decision hardly affects.
    """
    workload = residual_work(system) / spare_share(system) ** 2
    steady = cycle_time(system) + workload + float(batch_times(system).max())
    draining = min(surge_work(system) / spare_share(system), system.period or 0.0)
    return steady + draining + filling_time(system)
