"""A ranking as tables."""

from collections.abc import Iterator
from itertools import compress

from polling_env.comparison.grid import Grid
from polling_env.comparison.optimum import TIGHT
from polling_env.comparison.ranking import Ranking
from polling_env.evaluation.estimate import Estimate
from polling_env.evaluation.result import Evaluation
from polling_env.files.summary import per_time, summarize
from polling_env.files.tables.options import listed
from polling_env.solver.solution import Solution

_MAX_SHARES = 4
_EXACT = 1e-6  # a bracket's relative width


def ranking_grid(ranking: Ranking) -> Grid:
    protocol, rows = ranking.protocol, list[list[str]]()
    for name, result in ranking.evaluations.items():
        difference = None if name == "heuristic" else result.difference(ranking.heuristic)
        shown = ranking.has_cost(name)
        doubtful = result.verdict == "undecided" and not protocol.discount_rate
        rows.append(
            [
                str(sum(bool(row[0]) for row in rows) + 1) if shown else "",
                name,
                f"{result.cost}{' ?' * doubtful}" if shown else result.verdict,
                f"{difference:+}" if difference and shown else "",
                describe_gap(ranking.gap_at_most(name), ranking.optimum) if shown else "",
                *[_rejected(result) if shown else ""] * bool(ranking.system.capacities),
            ]
        )
    objective = "average cost" + f" {per_time(ranking.system)}" * bool(ranking.system.time_unit)
    header = ["rank", "policy", objective, "minus heuristic", "above optimum"]
    header += ["rejected"] * bool(ranking.system.capacities)
    if protocol.discount_rate:
        header[2] = "discounted cost"
    notes = [*(f"Warning: {warning}" for warning in ranking.warnings), *_notes(ranking)]
    return Grid(summarize(ranking.system), header, rows, notes, text_columns=(1,))


def _rejected(result: Evaluation) -> str:
    """Each finite queue's share, or their range if they are many."""
    shares = [share.mean for share in result.rejected_share or () if share]
    if len(shares) > _MAX_SHARES:
        return f"{min(shares):.1%} to {max(shares):.1%}"
    return " / ".join(f"{share:.1%}" for share in shares)


def describe_gap(gap: Estimate | None, optimum: Solution | None) -> str:
    if gap is None or optimum is None:
        return ""
    if optimum.width > TIGHT:
        return f"at most {max(gap.high, 0):.1%}"
    digits = 1 + (gap.half_width < 0.002) + (gap.half_width < 0.0001)
    return f"{gap:z.{digits}%}"


def describe_optimum(optimum: Solution) -> str:
    """The bracket in words, the policy that gave its upper end, and the solver's notes."""
    source = f"The upper end is from the cost of {optimum.rival}, the best policy tried."
    return " ".join([_describe_bracket(optimum), *[source] * bool(optimum.rival), *optimum.notes])


def _describe_bracket(optimum: Solution) -> str:
    if optimum.upper is None:
        return f"The optimum is at least {optimum.lower:.5g} ({optimum.note})."
    if optimum.lower <= 0:
        return f"The optimum is at most {optimum.upper:.5g}; no lower bound was found in the time."
    if optimum.width < _EXACT and not optimum.upper_is_statistical:
        return f"The optimum is {optimum.lower:.7g}, exactly."
    width = "under 0.01%" if optimum.width < 1e-4 else f"{optimum.width:.2%}"
    return (
        f"The optimum is from {optimum.lower:.5g} to {optimum.upper:.5g}, a bracket of {width}"
        f"{'; its upper end is statistical (97.5%)' * optimum.upper_is_statistical}."
    )


def _notes(ranking: Ranking) -> Iterator[str]:
    protocol, results = ranking.protocol, ranking.evaluations
    jobs, warmup = ranking.lengths(next(iter(results))).values()
    runs = f"{protocol.replications} runs of {jobs:,} jobs after a warm-up of {warmup:,}"
    if ranking.replay:
        runs = f"{protocol.replications} runs from an empty start"
    elif ranking.system.period:
        runs += ", each rounded up to whole periods"
    if protocol.discount_rate:
        runs = f"runs from an empty start, discounted at rate {protocol.discount_rate:g}"
    yield f"± is a 95% interval over {runs}, seed {protocol.seed}; differences are paired."
    if replay := ranking.heuristic.replay:
        yield f"{replay[0].upper()}{replay[1:]}."
    if ranking.system.capacities:
        finite = listed(compress(ranking.system.queue_names, ranking.system.capacities))
        yield f"Rejected is the share of jobs that found no room, at each of {finite}."
    if ranking.optimum:
        yield describe_optimum(ranking.optimum)
    if any(result.residual_cost for result in results.values()):
        yield "Gaps are measured against the solved values, so they are less noisy than the costs."
    for name, result in results.items():
        if note := ranking.note(name):
            yield f"{name}{'' if result.stable else f' is {result.verdict}'}: {note}."
    for name, result in results.items():
        if result.cost and getattr(ranking.policies.get(name), "searched", False):
            yield f"{name}: {ranking.describe(name)}"
