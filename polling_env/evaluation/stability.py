"""Telling a stable policy from one that lets a queue grow without bound.

No finite run proves either, so the verdict has a third value. The evidence is each queue's mean
length in the second half of the runs against the first. From an empty start that ratio tends to 1
for a stable queue, to 1.8 for one on the edge (growth like √t), and to 3 for linear growth.
A finite queue is never unstable, even if it is never served, but it too must have levelled off.
"""

from typing import Literal, NamedTuple

import numpy as np

from polling_env.evaluation.lengths import RunLength, batch_jobs, length_for_stays, relaxation_jobs
from polling_env.evaluation.replications import Experiment, Replication, RunFailedError
from polling_env.evaluation.run_loop import Stop
from polling_env.model.scales import setup_laws, typical_lengths
from polling_env.model.system import PollingSystem
from polling_env.policies.compiled import is_compiled
from polling_env.simulation.streams import derive_seed, keys_for_seed

Verdict = Literal["stable", "unstable", "undecided"]

_SETTLED_RATIO, _LINEAR_RATIO, _STEADY_SPREAD = 1.15, 2.5, 0.15
_SLACK = 0.05  # jobs: a rare queue's mean length is too noisy for a ratio
_PROBES, _PROBE_MEMORIES = 4, 10
_COMPILED_PROBE_JOBS = (200_000, 1_000_000, 5_000_000)
_PYTHON_PROBE_JOBS = (10_000, 50_000, 250_000)


class Finding(NamedTuple):
    verdict: Verdict
    note: str = ""
    needed: RunLength | None = None  # what would decide, or give a true interval


def max_backlog(system: PollingSystem, start: np.ndarray) -> int:
    """A backlog that no sensible policy comes near, however variable the times are."""
    longest = system.routes.times.max()
    times = [*system.service_times, *(t for t in setup_laws(system) if t.mean <= longest)]
    burst = sum(system.arrival_rates) * max(time.mean * (1 + time.scv) ** 2 for time in times)
    burst += max(map(max, system.order_sizes or [[0]]))
    usual = min(10_000 + 100 * (typical_lengths(system).sum() + burst), 1e8)
    return int(usual + 2 * start.sum() + sum(filter(None, system.capacities or ())))


def probe(experiment: Experiment, seed: int, limit: int, longest: int = 0) -> Finding | None:
    """Judge by a few ever longer runs on other streams, up to the usual length or `longest`.

    None if even the longest would be too short for the system to tell anything.
    """
    system = experiment.system
    usual = _COMPILED_PROBE_JOBS if is_compiled(experiment.policy) else _PYTHON_PROBE_JOBS
    lengths = [*usual, longest] if longest > usual[-1] else usual
    lengths = [jobs for jobs in lengths if jobs >= _PROBE_MEMORIES * relaxation_jobs(system)]
    if not lengths:
        return None
    keys = keys_for_seed(derive_seed(seed, "stability"), _PROBES)
    for jobs in lengths:
        runs = experiment.long_runs(keys, 0, jobs, limit)
        needed = length_for_stays(system, runs)
        if has_settled(system, runs) and needed.warmup <= jobs:
            return Finding("stable", needed=needed)

    early, late = _mean_lengths(runs)
    linear = late.mean(axis=0) > _LINEAR_RATIO * early.mean(axis=0) + 1
    linear &= (late > 2 * early).all(axis=0) & np.isinf(system.room)
    if linear.any() and jobs >= _PROBE_MEMORIES * batch_jobs(system):
        return Finding("unstable", f"{system.queue_names[linear.argmax()]} grows steadily")
    return Finding("undecided", f"runs of {jobs:,} jobs cannot tell whether the queues settle")


def stays_bounded(experiment: Experiment, keys: np.ndarray, jobs: int) -> np.ndarray | None:
    """Each queue's mean length if runs of `jobs` settle, whatever their interval is worth."""
    system = experiment.system
    limit = max_backlog(system, experiment.start.lengths)
    try:
        runs = experiment.long_runs(keys, jobs // 10, jobs, limit)
        if not has_settled(system, runs):
            finding = probe(
                experiment, int(keys[0]), limit, int(_PROBE_MEMORIES * relaxation_jobs(system)) + 1
            )
            if finding is None or finding.verdict != "stable":
                return None
    except RunFailedError:
        return None
    return np.mean([run.whole.mean_lengths for run in runs], axis=0)


def explain_failure(system: PollingSystem, failure: RunFailedError) -> Finding:
    if failure.stop is Stop.STALLED:
        return Finding("unstable", "it switches for ever through set-ups that take no time")
    if failure.stop is Stop.SPINNING:
        return Finding("undecided", "it makes over 1,000 set-ups per job, too many to simulate")
    longest = int(np.where(np.isinf(system.room), failure.lengths, 0).argmax())
    name, length = system.queue_names[longest], failure.lengths[longest]
    return Finding("unstable", f"{name} reached {length:,} jobs")


def _mean_lengths(runs: list[Replication]) -> tuple[np.ndarray, np.ndarray]:
    """Time-average lengths by run and queue, in the first half and in the second."""
    early = np.array([run.between(0, 1 / 2).mean_lengths for run in runs])
    late = np.array([run.between(1 / 2, 1).mean_lengths for run in runs])
    return early, late


def has_settled(system: PollingSystem, runs: list[Replication]) -> bool:
    """Whether every queue has stopped growing, in runs long enough to show it.

    A queue on the edge wanders about √jobs from zero and may dip by luck. So a level queue must
    also be well below that, or have about the same length in every half of every run.
    """
    jobs = runs[0].whole.completions.sum() + runs[0].whole.rejections.sum()
    served = sum(run.between(1 / 2, 1).completions for run in runs) > 0
    early, late = _mean_lengths(runs)
    level = late.mean(axis=0) <= _SETTLED_RATIO * early.mean(axis=0) + _SLACK
    level &= late.sum() <= _SETTLED_RATIO * early.sum() + _SLACK * len(runs)  # slack adds up
    small = late.mean(axis=0) <= 0.2 * np.sqrt(jobs) + 2 * typical_lengths(system)
    halves = np.vstack([early, late])
    steady = halves.std(axis=0, ddof=1) <= _STEADY_SPREAD * min(1, len(runs) / 4) * halves.mean(0)
    attended = served | (late.mean(axis=0) <= _SLACK) | (np.array(system.arrival_rates) == 0)
    bounded = ((small | steady) & attended) | np.isfinite(system.room)
    return bool(jobs >= 1000 and (level & bounded).all())
