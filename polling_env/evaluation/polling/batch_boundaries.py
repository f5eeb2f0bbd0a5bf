"""Batch boundaries: the points of a polling system's run at which its totals are taken.

A plain system's runs count completions. Any other's last for the time in which that many jobs
arrive on average: with finite queues a sound policy may complete none, and under a profile only
whole periods give the long-run cost.
"""

from typing import Any

import numpy as np

from polling_env.model.arrivals import OrderLog
from polling_env.model.coverage import features_of
from polling_env.model.system import PollingSystem


def is_timed(system: PollingSystem, replay: OrderLog | None) -> bool:
    """Whether batch boundaries are times, and not counts of completions."""
    return replay is not None or bool(features_of(system) and any(system.arrival_rates))


def place_boundaries(system: PollingSystem, replay: OrderLog | None, jobs: Any) -> np.ndarray:
    """Rising counts of `jobs`, along the last axis, as the run loop reads them."""
    counts = np.array(jobs, float)
    if replay is not None:
        return np.minimum(counts / replay.jobs, 1) * replay.duration
    if not is_timed(system, replay):
        return counts
    times, period = counts / sum(system.arrival_rates), system.period
    if period is None:
        return times
    first = times[..., :1]
    periods = np.ceil((times - first) / period)
    periods[..., -1] = np.maximum(periods[..., -1], 2)  # so that a run has two halves
    return period * (np.ceil(first / period) + periods)
