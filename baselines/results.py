"""What our own agents scored on the named systems, to set a new one beside them."""

import csv
from importlib import resources
from typing import Any

from polling_env import known_optimum

DATA_FILE = "data/results.csv"
# `precise_cost` is the residual cost where `gap_method` is "regret", and else the average cost.
COLUMNS = {
    "system": str,
    "policy": str,
    "training_seed": int,
    "training_seconds": float,
    "verdict": str,
    "average_cost": float,
    "half_width": float,
    "difference": float,
    "difference_half_width": float,
    "precise_cost": float,
    "precise_half_width": float,
    "gap_method": str,
    "jobs": int,
    "best_rule": str,
    "rule_difference": float,
    "rule_difference_half_width": float,
}


def shipped_results() -> list[dict[str, Any]]:
    """The average costs that the shipped policies scored on the named systems.

    Returns:
        A row for each system and policy, with the keys of a sweep's rows. A value that is not known
        is None. `gap` is the share by which the cost exceeds the lower bound on the optimum.
    """
    text = resources.files("baselines").joinpath(DATA_FILE).read_text("utf-8")
    rows = csv.DictReader(text.splitlines())
    return [_with_gap({k: COLUMNS[k](v) if v else None for k, v in row.items()}) for row in rows]


def _with_gap(row: dict[str, Any]) -> dict[str, Any]:
    """Gaps are taken from today's bracket."""
    optimum = known_optimum(row["system"])
    lower, upper = (optimum.lower, optimum.upper) if optimum else (None, None)
    cost, half_width = row.pop("precise_cost"), row.pop("precise_half_width")
    known = cost is not None and lower and upper is not None
    return row | {
        "stable": None if row["verdict"] == "undecided" else row["verdict"] == "stable",
        "discount_rate": 0.0,
        "optimum_lower": lower,
        "optimum_upper": upper,
        "gap": cost / lower - 1 if known else None,
        "gap_half_width": half_width / lower if known else None,
    }
