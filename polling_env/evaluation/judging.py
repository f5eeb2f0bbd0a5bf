"""One policy's long runs at one length, and whether their interval can be trusted."""

import dataclasses
from typing import NamedTuple

import numpy as np

from polling_env.evaluation.estimate import Estimate
from polling_env.evaluation.lengths import RunLength, find_shortfall, relaxation_jobs
from polling_env.evaluation.replications import Experiment, Replication, RunFailedError
from polling_env.evaluation.settings import EvaluationSettings
from polling_env.evaluation.stability import (
    Finding,
    explain_failure,
    has_settled,
    max_backlog,
    probe,
)
from polling_env.model.scales import slowest_job, typical_lengths
from polling_env.model.system import PollingSystem
from polling_env.simulation.streams import keys_for_seed

_LEFT_OVER = 0.05  # of a log's jobs
_CHANCE = 4  # standard errors by which an estimate may fall below a bound that its truth meets


class Trial(NamedTuple):
    finding: Finding
    runs: list[Replication]  # none if they give no cost
    infeasible_share: float

    @property
    def cost(self) -> Estimate | None:
        if not self.runs:
            return None
        return Estimate.from_samples(run.whole.cost_rate for run in self.runs)


def infeasible_share(runs: list[Replication]) -> float:
    return sum(run.infeasible for run in runs) / max(sum(run.steps for run in runs), 1)


def run_trial(
    experiment: Experiment, protocol: EvaluationSettings, length: RunLength, floor: float
) -> Trial:
    """`floor` is a proven lower bound on the average cost."""
    system = experiment.system
    limit = max_backlog(system, experiment.start.lengths)
    keys = keys_for_seed(protocol.seed, protocol.replications)
    try:
        runs = experiment.long_runs(keys, *length, limit)
        finding = _judge(experiment, protocol, runs, length, limit)
    except RunFailedError as failure:
        return _failed(system, failure)
    trial = Trial(finding, runs if finding.verdict != "unstable" else [], infeasible_share(runs))
    fitted = protocol.jobs is None and protocol.warmup is None
    if fitted and finding.verdict == "undecided" and length.warmup < relaxation_jobs(system):
        return trial._replace(runs=[])  # nobody asked for runs that cannot have settled
    return _hold_to_floor(trial, length, floor)


def replay_trial(experiment: Experiment, protocol: EvaluationSettings) -> Trial:
    """A record has no long run. "Stable" here means that the policy kept up with it."""
    system, log = experiment.system, experiment.replay
    assert log
    try:
        runs = experiment.replayed_runs(keys_for_seed(protocol.seed, protocol.replications))
    except RunFailedError as failure:
        return _failed(system, failure)
    ends = np.mean([run.whole.offered - run.whole.completions for run in runs], axis=0)
    left = (experiment.start.lengths + ends)[np.isinf(system.room)].sum()
    finding = Finding("stable")
    if left > max(_LEFT_OVER * log.jobs, 3 * (typical_lengths(system) + 1).sum()):
        note = f"it left {left:,.0f} jobs waiting when the log ended, and is not charged beyond"
        finding = Finding("undecided", note)
    return Trial(finding, runs, infeasible_share(runs))


def clearing_trial(experiment: Experiment, seed: int) -> Trial:
    """With no arrivals, "stable" means that the policy clears the jobs that it starts with.

    It is given a thousand times what they need, with a set-up before each.
    """
    system = experiment.system
    time = 1000.0 * slowest_job(system) * (system.num_queues + experiment.start.lengths.sum())
    try:
        experiment.check_clears(keys_for_seed(seed, 1), time)
    except RunFailedError as failure:
        return _failed(system, failure)
    return Trial(Finding("stable", "no jobs arrive, so the long-run cost is 0"), [], 0.0)


def _failed(system: PollingSystem, failure: RunFailedError) -> Trial:
    return Trial(explain_failure(system, failure), [], failure.infeasible_share)


def _judge(
    experiment: Experiment,
    protocol: EvaluationSettings,
    runs: list[Replication],
    length: RunLength,
    limit: int,
) -> Finding:
    system = experiment.system
    shortfall = find_shortfall(system, experiment.start.lengths, runs, length)
    needed = shortfall and shortfall.needed
    if not has_settled(system, runs) or (shortfall and shortfall.observed):
        bare = dataclasses.replace(experiment, meter=None, count_waits=False)
        probed = probe(bare, protocol.seed, limit, 2 * sum(length) * (protocol.jobs is None))
        if probed and probed.verdict != "stable":
            return probed
        if probed and probed.needed and needed:
            needed = needed.covering(probed.needed)
        if not probed and not shortfall:
            longer = RunLength.rounded(2 * length.warmup, 4 * length.jobs)
            return Finding("undecided", "the runs cannot tell whether the queues settle", longer)
    return Finding("undecided", shortfall.reason, needed) if shortfall else Finding("stable")


def _hold_to_floor(trial: Trial, length: RunLength, floor: float) -> Trial:
    """A cost below the bound is wrong, unless chance explains it in runs that are sound."""
    cost, finding = trial.cost, trial.finding
    floor *= 1 - 1e-9
    if cost is None or (cost.high if finding.verdict == "stable" else cost.mean) >= floor:
        return trial
    below = f"the runs gave less than {floor:.5g}, which no stable policy beats"
    if finding.verdict != "stable":
        return trial._replace(finding=finding._replace(note=f"{below}: {finding.note}"), runs=[])
    by_chance = cost.mean + _CHANCE * cost.standard_error >= floor
    longer = RunLength.rounded(2 * length.warmup, 3 * length.jobs)
    return Trial(
        Finding("undecided", below, longer), trial.runs * by_chance, trial.infeasible_share
    )
