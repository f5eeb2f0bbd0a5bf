"""A policy's score on a system of the suite `core`: its gap to the reference, capped at 100%.

The gap is cost / reference − 1. On a solved system the cost is estimated by regret, which takes out
most of the noise. On the others the reference policy met the very same jobs, so the two costs are
paired run by run. A policy that is not shown to be stable gets the cap.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from polling_env.core.references import Runs, frozen_estimator, reference_for
from polling_env.evaluation.estimate import Estimate
from polling_env.evaluation.experiment import make_experiment
from polling_env.evaluation.judging import run_and_judge
from polling_env.evaluation.notes import describe_finding
from polling_env.evaluation.runs import Finding, RegretEstimator, RunFailedError, RunLength
from polling_env.evaluation.stability import max_backlog
from polling_env.model.system import PollingSystem
from polling_env.simulation.streams import keys_for_seed
from polling_env.suites.catalog import named_system

CAP = 1.0


class CoreScore(NamedTuple):
    """The score of one policy on one system.

    Attributes:
        gap: The share by which the cost exceeds the reference, at most 1. It can be below 0.
        verdict: "stable", "unstable" or "undecided"; or "failed" if there was no policy.
        half_width: Of the gap's 95% interval, if the policy is stable.
        cost: The average cost, if the policy is stable.
        note: The evidence for any other verdict.
    """

    gap: float
    verdict: str
    half_width: float | None = None
    cost: float | None = None
    note: str = ""


def score_policy(name: str, policy: Any) -> CoreScore:
    """The score of `policy` on the named system."""
    system, reference, estimator = named_system(name), reference_for(name), frozen_estimator(name)
    for runs in (reference.final, reference.longer):
        finding, costs = judged_costs(system, policy, runs, estimator)
        if finding.verdict == "stable":
            gap = paired_gap(costs, runs.costs)
            return CoreScore(min(gap.mean, CAP), "stable", gap.half_width, float(np.mean(costs)))
        if not costs or paired_gap(costs, runs.costs).mean >= CAP:
            break  # longer runs would not change the score
    return CoreScore(CAP, finding.verdict, note=describe_finding(finding._replace(needed=None)))


def curve_gap(name: str, policy: Any) -> float:
    """A rough gap, for a learning curve. Its short runs can flatter a policy that is unstable."""
    runs = reference_for(name).curve
    try:
        costs = unjudged_costs(named_system(name), policy, runs, frozen_estimator(name))
    except RunFailedError:
        return CAP
    return min(paired_gap(costs, runs.costs).mean, CAP)


def paired_gap(costs: Sequence[float], references: Sequence[float]) -> Estimate:
    """The ratio of the mean costs, less 1, with an interval by the delta method."""
    ours, theirs = np.array(costs), np.array(references)
    ratio = ours.mean() / theirs.mean()
    return Estimate.from_samples(ratio - 1 + (ours - ratio * theirs) / theirs.mean())


def judged_costs(
    system: PollingSystem, policy: Any, runs: Runs, estimator: RegretEstimator | None
) -> tuple[Finding, list[float]]:
    """The verdict, and the cost in each run. An unstable policy has no costs."""
    length = RunLength(runs.warmup, runs.jobs)
    judged = run_and_judge(_experiment(system, policy, estimator), runs.settings, length, 0.0)
    return judged.finding, _costs(judged.runs, estimator)


def unjudged_costs(
    system: PollingSystem, policy: Any, runs: Runs, estimator: RegretEstimator | None
) -> list[float]:
    """The cost in each run. Raises `RunFailedError` if a queue runs away."""
    experiment = _experiment(system, policy, estimator)
    keys = keys_for_seed(runs.seed, len(runs.costs))
    limit = max_backlog(experiment.scales, experiment.start_lengths)
    return _costs(experiment.long_runs(keys, runs.warmup, runs.jobs, limit), estimator)


def _experiment(system: PollingSystem, policy: Any, estimator: RegretEstimator | None) -> Any:
    """On one core, since the protocol's training runs go side by side."""
    experiment = make_experiment(system, policy, None, 1, None)
    return experiment.detailed(estimator.step_sums, lambda *_: None) if estimator else experiment


def _costs(runs: list[Any], estimator: RegretEstimator | None) -> list[float]:
    return [estimator.cost(run.step_sums) if estimator else run.whole.cost_rate for run in runs]
