"""Seeded random systems."""

import numpy as np

from polling_env.errors import InputError, check_count, check_number
from polling_env.model.system import MAX_QUEUES, PollingSystem


def random_system(
    num_queues: int,
    load: float = 0.7,
    *,
    seed: int = 0,
    mean_setup: float = 0.5,
    mean_setup_cost: float = 0.0,
    sequence_dependent: bool = False,
) -> PollingSystem:
    """Draw a system with exponential times and exactly the given load.

    Mean service times and each queue's weight in the load are log-uniform on [1/2, 2], and holding
    costs on [1/2, 5]. Set-up times and costs are uniform from a quarter to seven quarters of their
    stated mean, per queue entered or, if `sequence_dependent`, per pair.
    """
    count = check_count(num_queues, "the number of queues", least=1)
    if count > MAX_QUEUES:
        raise InputError(f"a system has 1 to {MAX_QUEUES:,} queues, not {count:,}")
    if check_number(load, "the load") >= 1:
        raise InputError(f"the load must be below 1, not {load:g}")
    # Unlike Generator's, RandomState's streams are frozen across NumPy releases.
    random = np.random.RandomState(np.random.PCG64(check_count(seed, "the seed")))

    def log_uniform(low: float, high: float) -> np.ndarray:
        return np.exp(random.uniform(np.log(low), np.log(high), count)).round(2)

    def around(mean: float) -> np.ndarray:
        shape = (count, count) if sequence_dependent else (count,)
        values = mean * random.uniform(0.25, 1.75, shape).round(2)
        return values * (1 - np.eye(count)) if sequence_dependent else values

    services, weights, costs = log_uniform(0.5, 2), log_uniform(0.5, 2), log_uniform(0.5, 5)
    return PollingSystem(
        arrival_rates=load * weights / weights.sum() / services,
        holding_costs=costs,
        service_times=services,
        setup_times=around(check_number(mean_setup, "the mean set-up time")),
        setup_costs=around(check_number(mean_setup_cost, "the mean set-up cost")),
        name=f"random-{count}-{load:g}-{seed}",
    )
