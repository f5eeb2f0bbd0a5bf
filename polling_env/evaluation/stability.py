"""Telling a stable policy from one that lets a queue grow without bound.

No finite run proves either, so the verdict has a third value. The evidence is each queue's mean
length in the second half of the runs against the first. From an empty start that ratio tends to 1
for a stable queue, to 1.8 for one on the edge (growth like √t), and to 3 for linear growth.
"""

from typing import Literal, NamedTuple

import numpy as np

from polling_env.evaluation.replications import Experiment, Replication, RunFailedError
from polling_env.evaluation.run_loop import Stop
from polling_env.model.scales import slowest_job, typical_lengths
from polling_env.model.system import PollingSystem
from polling_env.policies.compiled import is_compiled
from polling_env.simulation.streams import derive_seed, keys_for_seed

Verdict = Literal["stable", "unstable", "undecided"]

_SETTLED_RATIO, _STEADY_RATIO, _LINEAR_RATIO = 1.15, 1.05, 2.5
_SLACK = 0.05  # jobs: a rare queue's mean length is too noisy for a ratio
_PROBES = 4
_COMPILED_PROBE_JOBS = (200_000, 1_000_000, 5_000_000)
_PYTHON_PROBE_JOBS = (10_000, 50_000, 250_000)


class Finding(NamedTuple):
    verdict: Verdict
    note: str = ""


def max_backlog(system: PollingSystem, start: np.ndarray) -> int:
    """A backlog that no sensible policy comes near, however variable the times are."""
    setups = system.setup_times
    times = [t for row in setups for t in row] if isinstance(setups[0], tuple) else setups
    burst = sum(system.arrival_rates) * max(
        time.mean * (1 + time.scv) ** 2
        for time in (*system.service_times, *times)
        if time.mean <= slowest_job(system)
    )
    return int(min(10_000 + 100 * (typical_lengths(system).sum() + burst), 1e8) + 2 * start.sum())


def judge(experiment: Experiment, runs: list[Replication], seed: int, limit: int) -> Finding:
    """Judge by `runs`, and if they leave doubt by ever longer runs on other seeds."""
    system = experiment.system
    if _has_settled(system, runs):
        return Finding("stable")
    jobs = int(runs[0].whole.completions.sum())
    early, late = _mean_lengths(runs)
    growth = (late - early).sum(axis=1)
    rising = growth.mean() > 4 * growth.std(ddof=1) / np.sqrt(len(runs))
    short = "the queues were still filling: longer runs would raise this cost" if rising else ""

    keys = keys_for_seed(derive_seed(seed, "stability"), _PROBES)
    for probe in _COMPILED_PROBE_JOBS if is_compiled(experiment.policy) else _PYTHON_PROBE_JOBS:
        if probe > jobs:
            jobs, runs = probe, experiment.long_runs(keys, 0, probe, limit)
            if _has_settled(system, runs):
                return Finding("stable", short)

    early, late = _mean_lengths(runs)
    linear = (late.mean(axis=0) > _LINEAR_RATIO * early.mean(axis=0) + 1) & (late > 2 * early).all(
        axis=0
    )
    if linear.any():
        return Finding("unstable", f"{system.queue_names[linear.argmax()]} grows steadily")
    return Finding("undecided", f"runs of {jobs:,} jobs cannot tell whether the queues settle")


def explain_failure(system: PollingSystem, failure: RunFailedError) -> Finding:
    if failure.stop is Stop.STALLED:
        return Finding("unstable", "it switches for ever through set-ups that take no time")
    if failure.stop is Stop.SPINNING:
        return Finding("undecided", "it makes over 1,000 set-ups per job, too many to simulate")
    longest = int(failure.lengths.argmax())
    name, length = system.queue_names[longest], failure.lengths[longest]
    return Finding("unstable", f"{name} reached {length:,} jobs")


def _mean_lengths(runs: list[Replication]) -> tuple[np.ndarray, np.ndarray]:
    """Time-average lengths by run and queue, in the first half and in the second."""
    early = np.array([run.between(0, 1 / 2).mean_lengths for run in runs])
    late = np.array([run.between(1 / 2, 1).mean_lengths for run in runs])
    return early, late


def _has_settled(system: PollingSystem, runs: list[Replication]) -> bool:
    """Whether every queue has stopped growing, in runs long enough to show it.

    A queue on the edge wanders about √jobs from zero and may dip by luck. So a level queue must
    also be well below that, or level in every single run.
    """
    jobs = runs[0].whole.completions.sum()
    served = sum(run.between(1 / 2, 1).completions for run in runs) > 0
    early, late = _mean_lengths(runs)
    level = late.mean(axis=0) <= _SETTLED_RATIO * early.mean(axis=0) + _SLACK
    level &= late.sum() <= _SETTLED_RATIO * early.sum() + _SLACK * len(runs)  # slack adds up
    small = late.mean(axis=0) <= 0.2 * np.sqrt(jobs) + typical_lengths(system)
    steady = ((late <= _STEADY_RATIO * early) & (early <= _STEADY_RATIO * late)).all(axis=0)
    attended = served | (late.mean(axis=0) <= _SLACK) | (np.array(system.arrival_rates) == 0)
    return bool(jobs >= 1000 and (level & (small | steady) & attended).all())
