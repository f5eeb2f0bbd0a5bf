"""`evaluate`, and the `Evaluation` it returns."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from polling_env.errors import InputError, check_count, check_number
from polling_env.evaluation.estimate import Estimate
from polling_env.evaluation.replications import (
    DISCOUNTED_LIFETIMES,
    Experiment,
    Replication,
    RunFailedError,
    read_threads,
)
from polling_env.evaluation.stability import Finding, Verdict, explain_failure, judge, max_backlog
from polling_env.files.loading import SystemLike, load_system
from polling_env.model.scales import slowest_job
from polling_env.model.system import PollingSystem
from polling_env.policies.adapt import as_policy
from polling_env.simulation.start import read_start
from polling_env.simulation.streams import keys_for_seed

DEFAULT_JOBS, DEFAULT_REPLICATIONS = 100_000, 20
_MAX_DISCOUNTED_JOBS = 1e9


@dataclass(frozen=True)
class Evaluation:
    """What a policy did on a system. Long-run figures are None if it is unstable.

    Attributes:
        verdict: "stable", "unstable", or "undecided" where the runs cannot tell.
        note: The evidence for a verdict other than "stable", or a caution about the cost.
        average_cost: Long-run cost per unit of time, set-up costs included.
        discounted_cost: Expected discounted cost from the start state, if a rate was given. It is
            finite even for a policy that is unstable in the long run.
        mean_jobs: Each queue's time-average length, the job in service included.
        mean_wait: Each queue's mean wait before service; None for a queue that served no job.
        time_shares: The shares of time spent "serving", "setting_up" and "idling".
    """

    system: PollingSystem = dataclasses.field(repr=False)
    seed: int
    discount_rate: float
    verdict: Verdict
    note: str = ""
    average_cost: Estimate | None = None
    discounted_cost: Estimate | None = None
    mean_jobs: tuple[Estimate, ...] | None = None
    mean_wait: tuple[Estimate | None, ...] | None = None
    time_shares: dict[str, float] | None = None

    @property
    def stable(self) -> bool:
        return self.verdict == "stable"

    @property
    def cost(self) -> Estimate | None:
        """The discounted cost if a rate was given, and otherwise the average cost."""
        return self.discounted_cost if self.discount_rate else self.average_cost

    def difference(self, other: "Evaluation") -> Estimate | None:
        """This cost minus `other`'s, paired run by run; None if either has no cost."""
        if self.cost is None or other.cost is None:
            return None
        ours, theirs = self.cost.samples, other.cost.samples
        if (self.seed, self.discount_rate, len(ours)) != (
            other.seed,
            other.discount_rate,
            len(theirs),
        ):
            raise InputError("a paired difference needs the same seed, rate and number of runs")
        return Estimate.from_samples(np.subtract(ours, theirs))


def evaluate(
    system: SystemLike,
    policy: Any,
    *,
    jobs: int = DEFAULT_JOBS,
    replications: int = DEFAULT_REPLICATIONS,
    warmup: int | None = None,
    seed: int = 0,
    discount_rate: float = 0.0,
    start: Mapping[str, Any] | None = None,
    threads: int | None = None,
) -> Evaluation:
    """Simulate `policy` on `system`. Under one seed every policy meets the same jobs.

    Args:
        system: A name, the path of a system file, or a `PollingSystem`.
        policy: A `Policy`, such as a function of the observation, or a stable-baselines3 model.
        jobs: Completions measured in each replication.
        replications: Independent runs, at least 2.
        warmup: Completions left out before those; by default a tenth of `jobs`.
        seed: Run r has the streams of copy r in a vector env reset with this seed.
        discount_rate: If above 0, also estimate the discounted cost from the start state. That
            takes many short runs, which spend the same number of jobs again.
        start: `{"queues": [...], "server": i}`; by default empty and set up at queue 0.
        threads: For compiled policies; by default one per core. Results do not depend on it.
    """
    system = load_system(system)
    jobs = check_count(jobs, "jobs", least=2)
    replications = check_count(replications, "replications", least=2)
    warmup = jobs // 10 if warmup is None else check_count(warmup, "warmup")
    if warmup + jobs > 10**15:
        raise InputError(f"a run of {warmup + jobs:,} jobs would never end")
    rate = check_number(discount_rate, "the discount rate")
    threads = read_threads(threads)
    experiment = Experiment(
        system, as_policy(policy, system), read_start(start, system.num_queues), threads
    )
    keys = keys_for_seed(seed, replications)
    figures: dict[str, Any] = {}
    try:
        if rate:
            count = _discounted_runs(experiment, rate, jobs, replications)
            costs = [
                r.discounted_cost
                for r in experiment.discounted_runs(keys_for_seed(seed, count), rate)
            ]
            figures["discounted_cost"] = Estimate.from_samples(costs)
        if any(system.arrival_rates):
            limit = max_backlog(system, experiment.start.lengths)
            runs = experiment.long_runs(keys, warmup, jobs, limit)
            finding = judge(experiment, runs, seed, limit)
            if finding.verdict != "unstable":
                figures |= _long_run_figures(system, runs)
        else:
            experiment.check_clears(keys[:1], _ample_time(experiment))
            finding = Finding("stable", "no jobs arrive, so the long-run cost is 0")
            figures["average_cost"] = Estimate.from_samples([0.0] * replications)
    except RunFailedError as failure:
        finding = explain_failure(system, failure)
    return Evaluation(system, seed, rate, *finding, **figures)


def ranked(evaluations: Mapping[str, Evaluation]) -> dict[str, Evaluation]:
    """The cheapest first, and those with no cost last."""
    return dict(sorted(evaluations.items(), key=lambda e: e[1].cost.mean if e[1].cost else np.inf))


def _discounted_runs(experiment: Experiment, rate: float, jobs: int, replications: int) -> int:
    arrivals = sum(experiment.system.arrival_rates) * DISCOUNTED_LIFETIMES / rate
    if arrivals > _MAX_DISCOUNTED_JOBS:
        raise InputError(
            f"at discount rate {rate:g} one run needs {arrivals:.2g} jobs: use the average cost"
        )
    per_run = max(100, arrivals + experiment.start.lengths.sum())
    return max(replications, int(jobs * replications / per_run))


def _ample_time(experiment: Experiment) -> float:
    """A thousand times what the starting jobs need, with a set-up before each."""
    system = experiment.system
    return 1000.0 * slowest_job(system) * (system.num_queues + experiment.start.lengths.sum())


def _long_run_figures(system: PollingSystem, runs: list[Replication]) -> dict[str, Any]:
    time, cost, _, setup_time, area, service_time, completions = (
        np.array(column) for column in zip(*(run.whole for run in runs), strict=True)
    )
    # By Little's law, the time jobs spent waiting over their number.
    waits = np.maximum(area - service_time, 0) / np.maximum(completions, 1)
    serving, setting_up = service_time.sum() / time.sum(), setup_time.sum() / time.sum()
    return {
        "average_cost": Estimate.from_samples(cost / time),
        "mean_jobs": tuple(map(Estimate.from_samples, area.T / time)),
        "mean_wait": tuple(
            Estimate.from_samples(wait[seen]) if seen.sum() > 1 else None
            for wait, seen in zip(waits.T, completions.T > 0, strict=True)
        ),
        "time_shares": {
            "serving": float(serving),
            "setting_up": float(setting_up),
            "idling": float(max(0.0, 1 - serving - setting_up)),
        },
    }
