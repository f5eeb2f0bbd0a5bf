"""Numbers for comparing candidates in a search. They are never reported as results."""

import math
from typing import NamedTuple

import numpy as np

from polling_env.evaluation.discounted import count_runs
from polling_env.evaluation.lengths import batch_jobs, relaxation_jobs
from polling_env.evaluation.replications import Experiment, RunFailedError
from polling_env.evaluation.stability import max_backlog
from polling_env.model.system import PollingSystem
from polling_env.policies.base import Policy
from polling_env.simulation.start import read_start
from polling_env.simulation.streams import keys_for_seed

_MEMORIES, _WARMUP_MEMORIES = 10, 4


class _Scales(NamedTuple):
    memory: float  # jobs
    max_backlog: int  # from an empty start


def _scales(system: PollingSystem) -> _Scales:
    """Kept on the system, since a search scores it hundreds of times and its hash is slow."""
    if "_search_scales" not in vars(system):
        memory, empty = relaxation_jobs(system) + batch_jobs(system), np.zeros(system.num_queues)
        vars(system)["_search_scales"] = _Scales(memory, max_backlog(system, empty))
    return vars(system)["_search_scales"]


def search_jobs(system: PollingSystem, least: int, most: int) -> int:
    """Jobs for one score: enough to span the system's slow swings, from `least` to `most`."""
    return int(min(max(_MEMORIES * _scales(system).memory, least), most))


def search_cost(
    system: PollingSystem, policy: Policy, *, jobs: int, seed: int, discount_rate: float = 0.0
) -> float:
    """The cost over about `jobs` jobs on one core; infinite if a queue runs away.

    A warm-up of up to as many again comes first, or slow policies would look too good.
    """
    experiment = Experiment(system, policy, read_start(None, system.num_queues), threads=1)
    try:
        if discount_rate:
            keys = keys_for_seed(seed, count_runs(experiment, discount_rate, jobs, least=1))
            runs = experiment.discounted_runs(keys, discount_rate)
            return float(np.mean([run.discounted_cost for run in runs]))
        memory, limit = _scales(system)
        warmup = int(min(_WARMUP_MEMORIES * memory, jobs))
        return experiment.long_runs(keys_for_seed(seed, 1), warmup, jobs, limit)[0].whole.cost_rate
    except RunFailedError:
        return math.inf
