"""A sweep's rows summed up. Every run counts: a failed or unstable one as infinitely costly."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from polling_env import Estimate
from polling_env.solver.solution import relative_width
from train.benchmark import BLIND
from train.reporting.grid import Grid
from train.reporting.ranking import TIGHT, signed

Row = dict[str, Any]


def cost(row: Row) -> float:
    value = row["discounted_cost" if row["discount_rate"] else "average_cost"]
    return math.inf if value is None else value


def has_bracket(row: Row, width: float = math.inf) -> bool:
    lower, upper = row["optimum_lower"], row["optimum_upper"]
    return upper is not None and relative_width(lower, upper) <= width


def gap(row: Row) -> float:
    return math.inf if row["gap"] is None else row["gap"]


def is_no_worse(row: Row) -> bool:
    """Whether the paired interval of the difference from the heuristic reaches 0 or lies below."""
    return row["difference"] is not None and row["difference"] <= row["difference_half_width"]


def beats_best_rule(row: Row) -> bool:
    lead = row["rule_difference"]
    return lead is not None and lead < -row["rule_difference_half_width"]


def _percent(value: float) -> str:
    return f"{value:z.1%}" if math.isfinite(value) else "∞"


def totals_grid(rows: Sequence[Row]) -> Grid:
    groups = defaultdict(list)
    for row in rows:
        if row["run"] or row["policy"] == "heuristic":
            groups[row["policy"], row["training_seed"]].append(row)
    lines = []
    for (policy, seed), group in groups.items():
        gaps = [gap(row) for row in group if has_bracket(row)]
        tight = [gap(row) for row in group if has_bracket(row, TIGHT)]
        lines.append(
            [
                policy if seed is None else f"{policy}, seed {seed}",
                f"{_percent(statistics.median(gaps))} of {len(gaps)}" if gaps else "",
                f"{_percent(max(tight))} of {len(tight)}" if tight else "",
                "" if seed is None else f"{sum(map(is_no_worse, group))} of {len(group)}",
                "" if seed is None else f"{sum(map(beats_best_rule, group))} of {len(group)}",
                str(sum(not row["stable"] for row in group)),
                "" if seed is None else f"{max(row['training_seconds'] for row in group):.0f} s",
            ]
        )
    header = [
        "policy",
        "median gap",
        "worst tight gap",
        "no worse than heuristic",
        "beats best rule",
    ]
    notes = [
        "A gap is measured from the optimum's lower bound, so a wide bracket overstates it. "
        "A tight bracket is within 1%. Comparisons go by paired 95% intervals."
    ]
    return Grid("Totals", [*header, "not stable", "longest run"], lines, notes)


def systems_grid(rows: Sequence[Row]) -> Grid:
    labels = list(dict.fromkeys(row["policy"] for row in rows if row["run"]))
    by_system = defaultdict(list)
    for row in rows:
        by_system[row["system"]].append(row)
    lines = []
    for name, group in by_system.items():
        rule = next(row for row in group if row["policy"] == row["best_rule"])
        line = [name, _bracket(rule), f"{rule['policy']} {_cost_with_interval(rule)}"]
        for label in labels:
            runs = sorted((row for row in group if row["policy"] == label), key=cost)
            line += [_lead(runs[len(runs) // 2]), _gaps(runs)] if runs else ["", ""]
        lines.append(line)
    header = ["system", "optimum", "best rule run"]
    header += [f"{label} {part}" for label in labels for part in ("minus rule", "gap")]
    notes = [
        "A difference is the median seed's, with its paired 95% interval. A gap runs from the best "
        "seed to the worst, and has about the relative interval of the rule's cost; ≤ marks a "
        "bracket wider than 1%."
    ]
    if blind := [row["system"] for row in rows if BLIND in row["note"]]:
        notes.append(f"The heuristic is blind to the set-up costs of {', '.join(blind)}.")
    return Grid("Systems", header, lines, notes)


def _bracket(row: Row) -> str:
    lower, upper = row["optimum_lower"], row["optimum_upper"]
    if upper is None:
        return "" if lower is None else f"≥ {lower:.4g}"
    return f"{lower:.4g}" if has_bracket(row, 0.001) else f"{lower:.4g} to {upper:.4g}"


def _cost_with_interval(row: Row) -> str:
    half_width = row["discounted_cost_half_width" if row["discount_rate"] else "half_width"]
    return str(Estimate(cost(row), half_width, ())) if half_width is not None else row["verdict"]


def _lead(row: Row) -> str:
    if row["rule_difference"] is None:
        return _cost_with_interval(row)
    return signed(Estimate(row["rule_difference"], row["rule_difference_half_width"], ()))


def _gaps(runs: Sequence[Row]) -> str:
    if not has_bracket(runs[0]):
        return ""
    ends = dict.fromkeys(_percent(gap(row)) for row in (runs[0], runs[-1]))
    return "≤ " * (not has_bracket(runs[0], TIGHT)) + " to ".join(ends)
