"""Gaps over many systems and seeds, summed up as papers report them.

The median, the interquartile mean and the performance profile follow Agarwal and others, *Deep
Reinforcement Learning at the Edge of the Statistical Precipice* (2021). Every run counts: one that
failed, or has no cost that can be trusted, has an infinite gap.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from polling_env.comparison.grid import Grid

Row = dict[str, Any]
LEVELS = (0.005, 0.01, 0.02, 0.05, 0.1, 0.25)  # of the profile
_RESAMPLES = 2000


class Score(NamedTuple):
    """One policy over the systems. A statistic is its value and its 95% interval."""

    policy: str
    systems: int
    runs: int
    median: tuple[float, float, float]
    interquartile_mean: tuple[float, float, float]
    profile: dict[float, float]  # the share of runs with a gap of at most each level
    gaps: list[float]


def row_cost(row: Row) -> float:
    """Infinite if the row has no cost that can be trusted."""
    if row["discount_rate"]:
        return math.inf if row["discounted_cost"] is None else row["discounted_cost"]
    return row["average_cost"] if row["stable"] else math.inf


def row_gap(row: Row) -> float:
    return row["gap"] if row["gap"] is not None and math.isfinite(row_cost(row)) else math.inf


def interquartile_mean(gaps: np.ndarray) -> float:
    cut = len(gaps) // 4
    return float(np.sort(gaps)[cut : len(gaps) - cut].mean())


def bootstrap(
    by_system: Sequence[Sequence[float]], statistic: Callable[[np.ndarray], Any]
) -> tuple[float, float, float]:
    """Systems are drawn with replacement, and then seeds within each."""
    random, sizes = np.random.default_rng(0), np.array([len(gaps) for gaps in by_system])
    pooled, starts = np.concatenate(by_system), np.cumsum(sizes) - sizes
    values = []
    for drawn in random.integers(len(sizes), size=(_RESAMPLES, len(sizes))):
        owners = np.repeat(drawn, sizes[drawn])
        values.append(statistic(pooled[starts[owners] + random.integers(sizes[owners])]))
    low, high = np.quantile(values, [0.025, 0.975], method="inverted_cdf")
    return float(statistic(pooled)), float(low), float(high)


def scores(rows: Sequence[Row]) -> list[Score]:
    """For each policy, over the systems whose optimum is bracketed. The best median is first."""
    gaps: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        if row["optimum_upper"] is not None:
            gaps[row["policy"]][row["system"]].append(row_gap(row))
    found = []
    for policy, by_system in gaps.items():
        groups = list(by_system.values())
        pooled = np.concatenate(groups)
        profile = {level: float(np.mean(pooled <= level)) for level in LEVELS}
        middles = bootstrap(groups, np.median), bootstrap(groups, interquartile_mean)
        found.append(Score(policy, len(groups), len(pooled), *middles, profile, pooled.tolist()))
    return sorted(found, key=lambda score: score.median[0])


def percent(value: float, digits: int = 1) -> str:
    return f"{value:z.{digits}%}" if math.isfinite(value) else "∞"


def with_interval(value: float, low: float, high: float) -> str:
    interval = f" ({percent(low, 2)} to {percent(high, 2)})"
    return percent(value, 2) + interval * (low < high)


def score_grid(rows: Sequence[Row]) -> Grid:
    lines = [
        [
            score.policy,
            str(score.systems),
            str(score.runs),
            with_interval(*score.median),
            with_interval(*score.interquartile_mean),
            *(f"{share:.0%}" for share in score.profile.values()),
        ]
        for score in scores(rows)
    ]
    header = ["policy", "systems", "runs", "median gap", "interquartile mean"]
    notes = [
        "Over the systems whose optimum is bracketed, from its lower end. Intervals are 95%, by a "
        "bootstrap over systems and seeds. ≤ x is the share of runs with a gap of at most x."
    ]
    return Grid("Gaps", [*header, *(f"≤ {100 * level:g}%" for level in LEVELS)], lines, notes)
