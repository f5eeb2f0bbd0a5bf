"""A sweep's rows summed up. Every run counts: a failed or unstable one as infinitely costly."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from polling_env import Estimate
from polling_env.solver.solve import relative_width
from train.benchmark import BLIND
from train.reporting.grid import Grid
from train.reporting.ranking import TIGHT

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
                str(sum(not row["stable"] for row in group)),
                "" if seed is None else f"{max(row['training_seconds'] for row in group):.0f} s",
            ]
        )
    header = ["policy", "median gap", "worst tight gap", "no worse than heuristic"]
    notes = [
        "A gap is measured from the optimum's lower bound, so a wide bracket overstates it. "
        "A tight bracket is within 1%."
    ]
    return Grid("Totals", [*header, "not stable", "longest run"], lines, notes)


def systems_grid(rows: Sequence[Row]) -> Grid:
    """For each algorithm, the median cost over seeds and the range of gaps."""
    labels = list(dict.fromkeys(row["policy"] for row in rows if row["run"]))
    by_system = defaultdict(list)
    for row in rows:
        by_system[row["system"]].append(row)
    lines = []
    for name, group in by_system.items():
        rule = min((row for row in group if not row["run"]), key=cost)
        lower, upper = rule["optimum_lower"], rule["optimum_upper"]
        optimum = f"{lower:.4g}" if has_bracket(rule, 0.001) else ""
        if not optimum and lower is not None:
            optimum = f"≥ {lower:.4g}" if upper is None else f"{lower:.4g} to {upper:.4g}"
        line = [name, optimum, f"{rule['policy']} {_with_interval(rule)}"]
        for label in labels:
            runs = sorted((row for row in group if row["policy"] == label), key=cost)
            line.append(_with_interval(runs[len(runs) // 2]) if runs else "")
            ends = dict.fromkeys(_percent(gap(r)) for r in runs[:1] + runs[-1:] if has_bracket(r))
            line.append(" to ".join(ends))
        lines.append(line)
    header = ["system", "optimum", "best rule run"]
    header += [f"{label}{part}" for label in labels for part in ("", " gap")]
    notes = ["A learned cost is the median seed's, ± its 95% interval; gaps span the seeds."]
    if blind := [row["system"] for row in rows if BLIND in row["note"]]:
        notes.append(f"The heuristic is blind to the set-up costs of {', '.join(blind)}.")
    return Grid("Systems", header, lines, notes)


def _with_interval(row: Row) -> str:
    if math.isinf(cost(row)):
        return row["verdict"]
    half_width = row["discounted_cost_half_width" if row["discount_rate"] else "half_width"]
    return str(Estimate(cost(row), half_width, ()))
