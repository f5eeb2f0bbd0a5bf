"""How long runs must be, by the system's scales and by what runs show.

An interval tells only of noise. It is false if the runs still remember their start, span too few
of the system's slow swings, or miss the rare long times that make up much of the cost.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from polling_env.evaluation.estimate import Estimate
from polling_env.evaluation.replications import SHARES, Replication
from polling_env.evaluation.tails import growth_for_tails
from polling_env.model.scales import (
    batch_times,
    companions,
    cycle_time,
    filling_time,
    mean_services,
    residual_work,
    spare_share,
)
from polling_env.model.system import PollingSystem

_WARMUP_MEMORIES = 6  # e⁻⁶ of the start is left
# The least that is measured: cycles, memories of their length and of the workload, and mean stays.
_CYCLES, _CYCLE_MEMORIES, _WORKLOADS, _STAYS = 12, 1.5, 15, 8
_PERIODS = 2  # of a profile
_MARGIN = 2.5  # a fitted length is this many times the least
_RARE_ARRIVALS, _RARE_SHARE = 4, 0.005  # per run, of a queue with this share of the holding costs
_FALSE_ALARMS = 0.0005  # for each test of drift


class RunLength(NamedTuple):
    """Completions per run: left out, and then measured."""

    warmup: int
    jobs: int

    @classmethod
    def rounded(cls, warmup: float, jobs: float) -> "RunLength":
        """At least these, to two digits, with a warm-up of at least a tenth."""
        return cls(_round_up(max(warmup, _round_up(jobs) / 10)), _round_up(jobs))

    def covering(self, other: "RunLength") -> "RunLength":
        return RunLength.rounded(*map(max, self, other))


class Shortfall(NamedTuple):
    """Why runs are too short, and what would do."""

    reason: str
    needed: RunLength
    observed: bool = True  # the policy showed it, and so might be unstable


def _round_up(number: float) -> int:
    step = 10 ** max(0, math.floor(math.log10(max(number, 1))) - 1)
    return math.ceil(number / step) * step


def _memories(system: PollingSystem) -> tuple[float, float]:
    """The jobs over which the length of a cycle, and the workload, forget their past.

    Under gated service each cycle passes on at most ρ of the last one's error. The workload is
    close to a reflected Brownian motion, whose time scale is its variance over its squared drift.
    """
    arrivals, slack = sum(system.arrival_rates), spare_share(system)
    return arrivals * cycle_time(system) / slack, arrivals * 2 * residual_work(system) / slack**2


def relaxation_jobs(system: PollingSystem) -> float:
    """Roughly the jobs over which the system forgets its state, under a reasonable rule."""
    return sum(_memories(system)) + sum(system.arrival_rates) * filling_time(system)


def batch_jobs(system: PollingSystem) -> float:
    """The jobs that arrive in all during the longest absence that set-up costs call for."""
    return sum(system.arrival_rates) * float(batch_times(system).max())


def _least_jobs(system: PollingSystem) -> float:
    cycle, workload = _memories(system)
    rates = np.array(system.arrival_rates)
    weights = rates * system.holding_costs
    rarest = np.array(system.order_rates)[weights > _RARE_SHARE * weights.sum()].min(initial=np.inf)
    cycles = cycle * max(_CYCLES * spare_share(system), _CYCLE_MEMORIES)
    time = max(_RARE_ARRIVALS / rarest, _PERIODS * (system.period or 0))
    return max(cycles + _WORKLOADS * workload, time * rates.sum())


def fitted_length(system: PollingSystem, start: np.ndarray, least: int) -> RunLength:
    """What the system's scales and the starting backlog call for, with `least` jobs or more."""
    draining = sum(system.arrival_rates) * (start @ mean_services(system)) / spare_share(system)
    jobs, memory = max(least, _MARGIN * _least_jobs(system)), relaxation_jobs(system)
    # The quieter the runs, the less of their start may be left: a third of the likely half-width.
    width = math.sqrt(_memories(system)[1] / (10 * jobs))
    memories = max(math.log(3 * memory / (jobs * width)), _WARMUP_MEMORIES / 2)
    return RunLength.rounded(memories * memory + 2 * (draining + start.sum()), jobs)


def length_for_stays(system: PollingSystem, runs: list[Replication]) -> RunLength:
    """What a policy calls for that keeps jobs as long as it did late in `runs`."""
    stay = _longest_stay(system, runs)
    return RunLength.rounded(_WARMUP_MEMORIES * stay, 2 * _MARGIN * _STAYS * stay)


def _longest_stay(system: PollingSystem, runs: list[Replication]) -> float:
    """By Little's law, the jobs that arrive in all while one stays in the slowest queue."""
    rates = np.array(system.arrival_rates)
    lengths = np.mean([run.between(1 / 2, 1).mean_lengths for run in runs], axis=0)
    return float(rates.sum() * (lengths[rates > 0] / rates[rates > 0]).max())


def find_shortfall(
    system: PollingSystem, start: np.ndarray, runs: list[Replication], length: RunLength
) -> Shortfall | None:
    """The first reason not to trust the interval of `runs`, if there is one."""
    cost = Estimate.from_samples(run.whole.cost_rate for run in runs)
    fitted = length.covering(fitted_length(system, start, 0))
    memory, drift = relaxation_jobs(system), _drift(runs)
    # From empty, the cost falls short by about e^(−jobs / memory) of itself.
    error = cost.mean * math.exp(-length.warmup / memory) * memory / length.jobs
    if length.jobs < _STAYS * _longest_stay(system, runs):
        needed = fitted.covering(length_for_stays(system, runs))
        return Shortfall("jobs wait for too much of a run", needed)
    if drift:
        needed = RunLength.rounded(2 * length.warmup + length.jobs, length.jobs)
        return Shortfall(f"the cost was still {drift}", fitted.covering(needed))
    if length.jobs < _least_jobs(system):
        return Shortfall("the runs are short for the system's scales", fitted, observed=False)
    if error > max(cost.half_width / 2, 1e-5 * cost.mean):
        needed = RunLength.rounded(length.warmup + 3 * memory, length.jobs)
        return Shortfall("the warm-up is short for the system", fitted.covering(needed), False)
    if (growth := growth_for_tails(system, runs)) > 1:
        needed = RunLength.rounded(length.warmup, growth * length.jobs)
        return Shortfall("rare, very long times matter and too few were met", needed, False)
    if _unseen_rejections(system, runs) > max(cost.half_width / 2, _RARE_SHARE * cost.mean):
        needed = RunLength.rounded(length.warmup, 4 * length.jobs)
        return Shortfall("rare rejections may matter and too few were met", needed, False)
    return None


def _unseen_rejections(system: PollingSystem, runs: list[Replication]) -> float:
    """What rejections may cost per unit of time, at the queues where most runs met none.

    Their rate is guessed as if lengths were geometric, but at most three more are taken to be due.
    """
    if system.rejection_costs is None:
        return 0.0
    counts = np.array([run.whole.rejections for run in runs])
    lengths = np.mean([run.whole.mean_lengths for run in runs], axis=0) + companions(system)
    guessed = (lengths / (1 + lengths)) ** system.room * system.arrival_rates
    time, seen = sum(run.whole.time for run in runs) or 1.0, counts.sum(axis=0)
    rates = np.clip(guessed, seen / time, (seen + 3) / time) * ((counts > 0).mean(axis=0) < 0.5)
    return float(rates @ system.rejection_costs)


def _drift(runs: list[Replication]) -> str:
    """Whether the cost is "rising" or "falling" beyond chance; else empty."""
    limit = special.stdtrit(len(runs) - 1, 1 - _FALSE_ALARMS / 2)
    for share in SHARES[1:-1]:
        parts = [(run.between(0, share), run.between(share, 1)) for run in runs]
        if not all(early.time and late.time for early, late in parts):
            continue
        change = Estimate.from_samples(late.cost_rate - early.cost_rate for early, late in parts)
        # What it does to the whole must also matter beside the interval.
        noise = Estimate.from_samples(run.whole.cost_rate for run in runs).standard_error
        if abs(change.mean) > max(limit * change.standard_error, noise / share):
            return "rising" if change.mean > 0 else "falling"
    return ""
