"""The tuned numbers of evaluation. A value with no reason beside it was chosen by experiment.

`benchmarks/intervals.py` measures how often the intervals cover the truth, so run it after a
change. No stored network depends on these values. But a sweep's scores are named after their run
lengths, so a change to `LENGTHS` can make a sweep redo them.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Lengths:
    """How long runs must be. See `lengths.py`."""

    # The least that a run measures:
    cycles: int = 12  # rounds of the queues,
    cycle_relaxations: float = 1.5  # relaxation times of a round's length,
    workload_relaxations: int = 15  # relaxation times of the workload,
    sojourns: int = 8  # mean sojourn times in the slowest queue,
    periods: int = 2  # periods of a profile, so that each half of the run has one,
    rare_arrivals: int = 4  # and arrivals at each queue that matters.
    negligible_share: float = 0.005  # a queue or an event with less of the cost does not matter
    margin: float = 2.5  # a fitted length is this many times the least

    warmup_relaxations: int = 6  # e⁻⁶, or 0.25%, of the start's effect is left after these
    warmup_divisor: int = 10  # a warm-up is at least a tenth of the measured jobs
    drain_margin: int = 2  # times the jobs that it takes to clear a starting backlog
    width_divisor: int = 10  # a relative half-width is about √(relaxation / (this × jobs))
    width_over_bias: int = 3  # a fitted warm-up leaves a bias of a third of that half-width
    tolerated_bias: float = 0.5  # of the actual half-width; more makes the runs undecided
    negligible_bias: float = 1e-5  # of the cost, for runs that have almost no noise
    added_relaxations: int = 3  # to a warm-up that was too short, which cuts its bias 20-fold
    false_alarms: float = 0.0005  # the chance that one test for drift fires on steady runs


@dataclass(frozen=True)
class Stability:
    """When queues count as settled or as growing. See `stability.py`."""

    # Of a queue's mean length in the second half of the runs to that in the first:
    settled_ratio: float = 1.15  # a stable queue tends to 1, and one on the edge to 1.8
    linear_ratio: float = 2.5  # linear growth tends to 3
    linear_ratio_each_run: int = 2  # lower, since a single run is noisier
    slack: float = 0.05  # jobs: a rare queue's mean length is too noisy for a ratio

    least_jobs: int = 1000  # shorter runs never count as settled
    small_share_of_root: float = 0.2  # of √jobs, which is about the length of a queue on the edge
    small_typical_lengths: int = 2  # are allowed on top of that
    steady_spread: float = 0.15  # of the halves' mean lengths, over their mean
    steady_runs: int = 4  # fewer runs must agree more closely, in proportion

    probes: int = 4  # further runs, made when the measured ones leave a doubt
    probe_relaxations: int = 10  # a shorter probe can tell nothing
    compiled_probe_jobs: tuple[int, ...] = (200_000, 1_000_000, 5_000_000)
    python_probe_jobs: tuple[int, ...] = (10_000, 50_000, 250_000)  # its steps are far slower
    # Growth in a Python policy's runs is confirmed by short runs from a large backlog:
    confirming_runs: int = 8
    confirming_divisor: int = 4  # they have this many times fewer jobs than the measured runs
    confirming_share: float = 0.6  # of the measured rate of growth, which they must keep up

    # A run is stopped at a backlog of base + multiple × the typical one, up to the limit.
    runaway_base: int = 10_000
    runaway_multiple: int = 100
    runaway_limit: float = 1e8


@dataclass(frozen=True)
class Judging:
    """What is asked of runs that leave a doubt. See `judging.py`."""

    chance_errors: int = 4  # standard errors by which a sound estimate may fall below a bound
    rounding: float = 1e-9  # the relative error allowed in that bound
    warmup_growth: int = 2  # the factor on the warm-up of the next attempt
    growth_if_unsettled: int = 4  # the factor on its jobs, if the queues may not have settled
    growth_if_below_bound: int = 3  # and if the cost was below the bound
    probe_over_run: int = 2  # a probe may be this many times as long as a fitted run


@dataclass(frozen=True)
class LengthSearch:
    """How runs are made longer. See `length_search.py`."""

    # Only a policy within these multiples of the best cost makes all the runs longer. The needs
    # of the others would cost much and change no ranking.
    contender: float = 1.25  # to reach the default precision
    plausible: float = 3.0  # to go beyond the usual budget
    overshoot: float = 1.4  # on the jobs that a precision needs: a half-width is itself uncertain
    discounted_overshoot: float = 1.2  # the same, on the number of discounted runs
    least_growth: float = 1.2  # a smaller step is not worth starting afresh
    with_warmup: float = 1.1  # a run's length over its measured jobs, at the least
    regret_ease: int = 2  # a regret estimator gives precise gaps anyway, so runs aim at less
    discounted_jobs: int = 100_000  # per replication, unless jobs are given


LENGTHS, STABILITY, JUDGING, LENGTH_SEARCH = Lengths(), Stability(), Judging(), LengthSearch()
