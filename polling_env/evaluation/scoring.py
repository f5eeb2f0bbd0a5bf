"""One number for comparing candidates in a search. It is never reported as a result."""

import math

import numpy as np

from polling_env.evaluation.replications import DISCOUNTED_LIFETIMES, Experiment, RunFailedError
from polling_env.evaluation.stability import max_backlog
from polling_env.model.system import PollingSystem
from polling_env.policies.base import Policy
from polling_env.simulation.start import read_start
from polling_env.simulation.streams import keys_for_seed


def score(
    system: PollingSystem, policy: Policy, *, jobs: int, seed: int, discount_rate: float = 0.0
) -> float:
    """The cost over about `jobs` jobs on one core; infinite if a queue runs away."""
    start = read_start(None, system.num_queues)
    experiment = Experiment(system, policy, start, threads=1)
    try:
        if discount_rate:
            per_run = max(100, sum(system.arrival_rates) * DISCOUNTED_LIFETIMES / discount_rate)
            keys = keys_for_seed(seed, math.ceil(jobs / per_run))
            return float(
                np.mean(
                    [r.discounted_cost for r in experiment.discounted_runs(keys, discount_rate)]
                )
            )
        limit = max_backlog(system, start.lengths)
        totals = experiment.long_runs(keys_for_seed(seed, 1), 0, jobs, limit)[0].whole
    except RunFailedError:
        return math.inf
    return totals.cost_rate
