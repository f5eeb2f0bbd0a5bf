"""How many short runs from the start state go into an estimate of the discounted cost."""

import math

from polling_env.errors import InputError
from polling_env.evaluation.experiment import Experiment
from polling_env.evaluation.runs import (
    DISCOUNTED_LIFETIMES,
)
from polling_env.evaluation.scales import System, scales_of

_MOST_JOBS_PER_RUN, _MOST_RUNS = 1e9, 2_000_000
_LEAST_JOBS_PER_RUN = 100  # even the shortest run takes time to start


def jobs_per_run(system: System, rate: float, backlog: int = 0) -> float:
    """What one run counts for in a budget, if it starts with `backlog` jobs."""
    arrivals = scales_of(system).total_rate * DISCOUNTED_LIFETIMES / rate
    if arrivals > _MOST_JOBS_PER_RUN:
        raise InputError(
            f"at discount rate {rate:g} one run needs {arrivals:.2g} jobs: use the average cost"
        )
    return max(_LEAST_JOBS_PER_RUN, arrivals + backlog)


def count_runs(experiment: Experiment, rate: float, jobs: float, least: int) -> int:
    """How many runs spend about `jobs` jobs in all."""
    per_run = jobs_per_run(experiment.system, rate, int(experiment.start_lengths.sum()))
    return max(least, min(math.floor(jobs / per_run), _MOST_RUNS))
