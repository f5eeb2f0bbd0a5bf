"""What an evaluation says in words, beside its figures."""

from collections.abc import Iterable

from polling_env.evaluation.estimate import Estimate
from polling_env.evaluation.runs import (
    Finding,
)
from polling_env.evaluation.scales import System
from polling_env.model.arrivals import OrderLog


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


def describe_replay(log: OrderLog, time_unit: str | None) -> str:
    """Which log was replayed, and what that means for the intervals."""
    duration = f"{log.duration:.6g} {time_unit or ''}".strip()
    return (
        f"the {len(log.times):,} orders of {log.name} were replayed over a time of "
        f"{duration}, so intervals cover service and set-up times only"
    )


def input_warnings(system: System, replay: OrderLog | None) -> tuple[str, ...]:
    """The warnings about a system and a replayed log. A fitted system may share the log's."""
    own = system.warnings
    logged = replay.warnings if replay else ()
    return (*own, *(text for text in logged if not any(fitted.endswith(text) for fitted in own)))


def policy_warnings(policy: object) -> tuple[str, ...]:
    """What the policy's maker warned of, such as a system beyond its training."""
    texts = getattr(policy, "warnings", ())
    return tuple(map(str, texts)) if isinstance(texts, tuple) else ()


def add_warnings(policy: object, texts: Iterable[str]) -> None:
    """Keep `texts` with the policy, so that every result of it repeats them."""
    vars(policy)["warnings"] = (*policy_warnings(policy), *filter(None, texts))
