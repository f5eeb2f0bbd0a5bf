"""The discounted cost from the start state, from many short runs."""

import math

from polling_env.errors import InputError
from polling_env.evaluation.replications import DISCOUNTED_LIFETIMES, Experiment

_MOST_JOBS_PER_RUN, _MOST_RUNS = 1e9, 2_000_000


def count_runs(experiment: Experiment, rate: float, jobs: float, least: int) -> int:
    """How many runs spend about `jobs` jobs in all."""
    arrivals = sum(experiment.system.arrival_rates) * DISCOUNTED_LIFETIMES / rate
    if arrivals > _MOST_JOBS_PER_RUN:
        raise InputError(
            f"at discount rate {rate:g} one run needs {arrivals:.2g} jobs: use the average cost"
        )
    per_run = max(100, arrivals + experiment.start.lengths.sum())
    return max(least, min(math.floor(jobs / per_run), _MOST_RUNS))
