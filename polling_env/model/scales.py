"""A system's own scales, from which defaults follow whatever its units and queue order."""

import numpy as np

from polling_env.model.distributions import Distribution
from polling_env.model.system import PollingSystem


def mean_services(system: PollingSystem) -> np.ndarray:
    return np.array([time.mean for time in system.service_times])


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


def cycle_time(system: PollingSystem) -> float:
    """The mean time of a round of all queues: Σ set-ups / (1 − ρ)."""
    return float(mean_entering(system.routes.times).sum()) / (1 - system.load)


def residual_work(system: PollingSystem) -> float:
    """Σλᵢ·E[Sᵢ²] / 2, the mean remaining service that an arrival finds."""
    return float(np.dot(system.arrival_rates, [s.second_moment for s in system.service_times])) / 2


def batch_times(system: PollingSystem) -> np.ndarray:
    """For each queue, the time between visits that balances set-up and holding costs."""
    holding = np.multiply(system.holding_costs, system.arrival_rates)
    costs = 2 * mean_entering(system.routes.costs)
    return np.sqrt(np.divide(costs, holding, out=np.zeros_like(holding), where=holding > 0))


def typical_lengths(system: PollingSystem) -> np.ndarray:
    """Roughly the jobs that the server finds at each queue, under a reasonable rule."""
    absence = (1 - np.array(system.loads)) * cycle_time(system) + batch_times(system)
    wait = absence + residual_work(system) / (1 - system.load)
    return np.multiply(system.arrival_rates, wait)


def backlog_shares(system: PollingSystem) -> np.ndarray:
    """[measure, queue]: a job's share of the usual backlog's work, holding cost and head count."""
    services = mean_services(system)
    ones = np.ones(system.num_queues)
    sizes = np.array([services, system.holding_costs if any(system.holding_costs) else ones, ones])
    return sizes / (sizes @ (typical_lengths(system) + 1))[:, None]


def relaxation_time(system: PollingSystem) -> float:
    """Roughly how long the system takes to forget its state."""
    workload = residual_work(system) / (1 - system.load) ** 2
    return cycle_time(system) + workload + float(batch_times(system).max())
