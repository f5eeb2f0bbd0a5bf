"""What an evaluation says in words, beside its figures."""

from polling_env.evaluation.estimate import Estimate
from polling_env.evaluation.replications import Experiment
from polling_env.evaluation.stability import Finding
from polling_env.model.arrivals import OrderLog
from polling_env.policies.adapt import mismatch


def describe_finding(finding: Finding) -> str:
    """The evidence for a verdict, and the lengths that would do."""
    if finding.needed is None:
        return finding.note
    warmup, jobs = finding.needed
    return f"{finding.note}; it would take about jobs={jobs} after warmup={warmup}"


def describe_precision(cost: Estimate | None, asked: float | None) -> str:
    """Empty unless the precision that was asked for was missed."""
    missed = asked and cost and cost.half_width > asked * cost.mean
    return f"the budget ran out before a precision of {asked:g}" if missed else ""


def describe_replay(log: OrderLog) -> str:
    return (
        f"the {len(log.times):,} orders of {log.name} were replayed over a time of "
        f"{log.duration:.6g}, so intervals cover service and set-up times only"
    )


def find_cautions(experiment: Experiment, infeasible_share: float) -> list[str]:
    """What suggests that the policy is not the one its user means."""
    cautions = [mismatch(experiment.policy, experiment.system)]
    if infeasible_share:
        cautions.append(
            f"{100 * infeasible_share:.3g}% of its actions were infeasible and were repaired: "
            "an action is 3 * queue + kind, not a wrapper's or the task's number"
        )
    if _is_out_of_phase(experiment):
        cautions.append("it reads the clock, and takes the log's first day for a Monday")
    return list(filter(None, cautions))


def _is_out_of_phase(experiment: Experiment) -> bool:
    calendar, period = experiment.replay and experiment.replay.calendar, experiment.system.period
    reads = any(getattr(experiment.policy, name, None) for name in ("set_time", "note_time"))
    return bool(reads and calendar and calendar.first_day and period and period > calendar.day)
