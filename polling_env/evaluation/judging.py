"""Making one policy's long runs at one length, and judging whether their interval holds.

Runs are "stable" if the queues have settled (`stability.py`), the runs are long enough
(`lengths.py`), and their cost is not below a proven lower bound.
"""

from polling_env.evaluation.experiment import Experiment
from polling_env.evaluation.lengths import find_shortfall
from polling_env.evaluation.runs import (
    Finding,
    JudgedRuns,
    Replication,
    RunFailedError,
    RunLength,
    infeasible_share,
)
from polling_env.evaluation.scales import System
from polling_env.evaluation.settings import EvaluationSettings
from polling_env.evaluation.stability import (
    confirm_growth,
    explain_failure,
    has_settled,
    max_backlog,
    probe,
)
from polling_env.evaluation.tuning import JUDGING
from polling_env.simulation.streams import keys_for_seed


def run_and_judge(
    experiment: Experiment, settings: EvaluationSettings, length: RunLength, floor: float
) -> JudgedRuns:
    """The replications at `length`. `floor` is a proven lower bound on the average cost."""
    limit = max_backlog(experiment.scales, experiment.start_lengths)
    keys = keys_for_seed(settings.seed, settings.replications)
    try:
        runs = experiment.long_runs(keys, length.warmup, length.jobs, limit)
        finding = _judge(experiment, settings, runs, length, limit)
    except RunFailedError as failure:
        return judge_failure(experiment.system, failure)
    fitted = settings.jobs is None and settings.warmup is None
    too_short = finding.verdict == "undecided" and length.warmup < experiment.scales.relaxation_jobs
    # A cost from runs that cannot have settled is given only if the user chose their length.
    if finding.verdict == "unstable" or (fitted and too_short):
        return JudgedRuns(finding, [], infeasible_share(runs))
    return _hold_to_floor(JudgedRuns(finding, runs, infeasible_share(runs)), length, floor)


def judge_failure(system: System, failure: RunFailedError) -> JudgedRuns:
    """What stands for the replications if one of them was stopped short."""
    return JudgedRuns(explain_failure(system, failure), [], failure.infeasible_share)


def _judge(
    experiment: Experiment,
    settings: EvaluationSettings,
    runs: list[Replication],
    length: RunLength,
    limit: int,
) -> Finding:
    shortfall = find_shortfall(experiment.system, experiment.start_lengths, runs, length)
    shortfall = shortfall or experiment.rare_event_shortfall(runs, length)
    needed = shortfall.needed if shortfall else None
    if not has_settled(experiment.scales, runs) or (shortfall and shortfall.observed):
        longest = JUDGING.probe_over_run * sum(length) if settings.jobs is None else 0
        if growing := confirm_growth(experiment.plain(), settings.seed, runs, limit, longest):
            return growing
        probed = probe(experiment.plain(), settings.seed, limit, longest)
        if probed and probed.verdict != "stable":
            return probed
        if probed and probed.needed and needed:
            needed = needed.covering(probed.needed)
        if not probed and not shortfall:
            longer = _longer(length, JUDGING.growth_if_unsettled)
            return Finding("undecided", "the runs cannot tell whether the queues settle", longer)
    return Finding("undecided", shortfall.reason, needed) if shortfall else Finding("stable")


def _hold_to_floor(judged: JudgedRuns, length: RunLength, floor: float) -> JudgedRuns:
    """A cost below the bound is wrong, unless chance explains it in runs that are sound."""
    cost, finding = judged.cost, judged.finding
    floor *= 1 - JUDGING.rounding
    if cost is None or (cost.high if finding.verdict == "stable" else cost.mean) >= floor:
        return judged
    below = f"the runs gave less than {floor:.5g}, which no stable policy beats"
    if finding.verdict != "stable":
        return judged._replace(finding=finding._replace(note=f"{below}: {finding.note}"), runs=[])
    by_chance = cost.mean + JUDGING.chance_errors * cost.standard_error >= floor
    finding = Finding("undecided", below, _longer(length, JUDGING.growth_if_below_bound))
    return judged._replace(finding=finding, runs=judged.runs if by_chance else [])


def _longer(length: RunLength, growth: int) -> RunLength:
    return RunLength.rounded(JUDGING.warmup_growth * length.warmup, growth * length.jobs)
