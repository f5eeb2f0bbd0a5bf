"""Numbers for comparing candidates in a search. They are never reported as results."""

import math

import numpy as np

from polling_env.evaluation.discounted import count_runs
from polling_env.evaluation.lengths import memory_jobs
from polling_env.evaluation.replications import Experiment, RunFailedError
from polling_env.evaluation.stability import max_backlog
from polling_env.model.scales import batch_times
from polling_env.model.system import PollingSystem
from polling_env.policies.base import Policy
from polling_env.simulation.start import read_start
from polling_env.simulation.streams import keys_for_seed

_MEMORIES, _WARMUP_MEMORIES = 10, 4


def _memory(system: PollingSystem) -> float:
    return memory_jobs(system) + sum(system.arrival_rates) * float(batch_times(system).max())


def search_jobs(system: PollingSystem, least: int, most: int) -> int:
    """Jobs for one score: enough to span the system's slow swings, from `least` to `most`."""
    return int(min(max(_MEMORIES * _memory(system), least), most))


def score(
    system: PollingSystem, policy: Policy, *, jobs: int, seed: int, discount_rate: float = 0.0
) -> float:
    """The cost over about `jobs` jobs on one core; infinite if a queue runs away.

    A warm-up of up to as many again comes first, or slow policies would look too good.
    """
    start = read_start(None, system.num_queues)
    experiment = Experiment(system, policy, start, threads=1)
    try:
        if discount_rate:
            keys = keys_for_seed(seed, count_runs(experiment, discount_rate, jobs, least=1))
            runs = experiment.discounted_runs(keys, discount_rate)
            return float(np.mean([run.discounted_cost for run in runs]))
        warmup = int(min(_WARMUP_MEMORIES * _memory(system), jobs))
        limit = max_backlog(system, start.lengths)
        return experiment.long_runs(keys_for_seed(seed, 1), warmup, jobs, limit)[0].whole.cost_rate
    except RunFailedError:
        return math.inf
