"""A ranking as tables."""

from collections.abc import Iterator

from polling_env.comparison.grid import Grid
from polling_env.comparison.optimum import TIGHT
from polling_env.comparison.ranking import Ranking
from polling_env.evaluation.estimate import Estimate
from polling_env.files.summary import per_time, summarize
from polling_env.solver.solution import Solution


def ranking_grid(ranking: Ranking) -> Grid:
    protocol, rows = ranking.protocol, list[list[str]]()
    for name, result in ranking.evaluations.items():
        difference = None if name == "heuristic" else result.difference(ranking.heuristic)
        shown = _is_shown(ranking, name)
        doubtful = result.verdict == "undecided" and not protocol.discount_rate
        rows.append(
            [
                str(sum(bool(row[0]) for row in rows) + 1) if shown else "",
                name,
                f"{result.cost}{' ?' * doubtful}" if shown else result.verdict,
                f"{difference:+}" if difference and shown else "",
                describe_gap(ranking.gap_at_most(name), ranking.optimum) if shown else "",
            ]
        )
    objective = "average cost" + f" {per_time(ranking.system)}" * bool(ranking.system.time_unit)
    header = ["rank", "policy", objective, "minus heuristic", "above optimum"]
    if protocol.discount_rate:
        header[2] = "discounted cost"
    return Grid(summarize(ranking.system), header, rows, list(_notes(ranking)), text_columns=(1,))


def _is_shown(ranking: Ranking, policy: str) -> bool:
    """An undecided cost is not, if it is below the optimum."""
    result, floor = ranking.evaluations[policy], ranking.optimum.lower if ranking.optimum else 0
    return result.cost is not None and (result.verdict != "undecided" or result.cost.high >= floor)


def describe_gap(gap: Estimate | None, optimum: Solution | None) -> str:
    if gap is None or optimum is None:
        return ""
    if optimum.width > TIGHT:
        return f"at most {max(gap.high, 0):.1%}"
    digits = 1 + (gap.half_width < 0.002) + (gap.half_width < 0.0001)
    return f"{gap:z.{digits}%}"


def describe_optimum(optimum: Solution) -> str:
    if optimum.upper is None:
        return f"The optimum is at least {optimum.lower:.5g} ({optimum.note})."
    width = "under 0.01%" if optimum.width < 1e-4 else f"{optimum.width:.2%}"
    return (
        f"The optimum is from {optimum.lower:.5g} to {optimum.upper:.5g}, a bracket of {width}; "
        "its upper end is statistical (97.5%)."
    )


def _notes(ranking: Ranking) -> Iterator[str]:
    protocol, results = ranking.protocol, ranking.evaluations
    jobs, warmup = ranking.lengths(next(iter(results))).values()
    runs = f"{protocol.replications} runs of {jobs:,} jobs after a warm-up of {warmup:,}"
    if protocol.discount_rate:
        runs = f"runs from an empty start, discounted at rate {protocol.discount_rate:g}"
    yield f"± is a 95% interval over {runs}, seed {protocol.seed}; differences are paired."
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
