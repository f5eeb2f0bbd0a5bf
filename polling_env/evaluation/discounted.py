"""The discounted cost from the start state, from many short runs."""

import math

from polling_env.errors import InputError
from polling_env.evaluation.replications import DISCOUNTED_LIFETIMES, Experiment
from polling_env.model.system import PollingSystem

_MOST_JOBS_PER_RUN, _MOST_RUNS = 1e9, 2_000_000


def jobs_per_run(system: PollingSystem, rate: float, backlog: int = 0) -> float:
    """What one run counts for in a budget, if it starts with `backlog` jobs."""
    arrivals = sum(system.arrival_rates) * DISCOUNTED_LIFETIMES / rate
    if arrivals > _MOST_JOBS_PER_RUN:
        raise InputError(
            f"at discount rate {rate:g} one run needs {arrivals:.2g} jobs: use the average cost"
        )
    return max(100, arrivals + backlog)


def count_runs(experiment: Experiment, rate: float, jobs: float, least: int) -> int:
    """How many runs spend about `jobs` jobs in all."""
    per_run = jobs_per_run(experiment.system, rate, int(experiment.start.lengths.sum()))
    return max(least, min(math.floor(jobs / per_run), _MOST_RUNS))
