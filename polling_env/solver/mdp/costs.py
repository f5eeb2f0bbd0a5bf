"""What one queue costs during a sojourn, in the notation of `process`.

Costs add over queues, so each queue's share is one array, indexed by the jobs that wait there at
the sojourn's start. A job in service is not among them: `bellman.option_row` adds its cost.
"""

from collections import Counter

import numpy as np

from polling_env.model.system import PollingSystem
from polling_env.solver.mdp.process import Process, Sojourn

_NEGLIGIBLE = 1e-20  # a chance that is lost in the rounding of any sum of chances


def size_chances(system: PollingSystem, queue: int) -> dict[int, float]:
    """The probability of each number of jobs that an order can have, from the least up."""
    sizes = system.order_sizes[queue] if system.order_sizes else (1,)
    return {size: count / len(sizes) for size, count in sorted(Counter(sizes).items())}


def capped_costs(
    process: Process, sojourn: Sojourn, queue: int, cap: int, penalty: float
) -> np.ndarray:
    """Holding costs and penalties at a queue with no capacity, for x = 0 … `cap` jobs waiting.

    All jobs are held until the sojourn ends, and only then do those beyond the cap leave. With A
    arrivals, the cost is c·(x·τ + λ·`newcomer_time`) + penalty·E[e^(−αT)·(x + A − cap)⁺].
    """
    system, rate = process.system, process.rate
    held = np.arange(cap + 1) * sojourn.duration(rate, sum(system.order_rates))
    held += system.arrival_rates[queue] * sojourn.newcomer_time(rate)
    dropped = mean_excess(*_job_counts(process, sojourn, queue, cap))[::-1]
    return system.holding_costs[queue] * held + penalty * dropped


def finite_costs(process: Process, sojourn: Sojourn, queue: int) -> np.ndarray:
    """Holding and rejection costs at a queue with a capacity, where a job in service takes room.

    The discounted time tₖ for which k jobs have come obeys the balance
    (ν + α)·tₖ = [k = 0] − P(it ends with k) + ν·Σ P(size b)·tₖ₋ᵦ, with ν orders per unit of time.
    """
    from scipy.signal import lfilter  # slow to import

    system, rate, capacity = process.system, process.rate, int(process.system.room[queue])
    orders, sizes = system.order_rates[queue], size_chances(system, queue)
    duration, limit = (
        sojourn.duration(rate, sum(system.order_rates)),
        capacity - (sojourn.holds == queue),
    )
    first = np.arange(capacity + 1) == 0
    if orders:
        ending = _job_counts(process, sojourn, queue, capacity)[0]
        chances = _with_order(1.0 * first, sizes)[1 : max(sizes) + 1]
        times = lfilter([1], np.append(orders + rate, -orders * chances), first - ending)
    else:
        times = duration * first
    # By the room r at the start: the free places, and the jobs that an order gets in, over time.
    rooms, within = np.arange(capacity + 1), np.cumsum(times)
    free = np.append(0, np.cumsum(within[:-1]))
    admitted = np.append(0, np.cumsum((within - _with_order(within, sizes))[:-1]))
    fee = system.rejection_costs[queue] if system.rejection_costs else 0.0
    costs = system.holding_costs[queue] * (limit * duration - free)
    costs += fee * (system.arrival_rates[queue] * duration - orders * admitted)
    return costs[np.maximum(limit - rooms, 0)]


def mean_excess(chances: np.ndarray, mass: float, mean: float) -> np.ndarray:
    """E[(count − m)⁺] for m = 0, 1, …"""
    above = mass - np.cumsum(chances)
    return np.maximum(mean - np.cumsum(above) + above, 0.0)


def building_work(process: Process, sojourn: Sojourn, queue: int, cap: int) -> int:
    """Roughly the multiplications that `capped_costs` or `finite_costs` takes."""
    sizes = size_chances(process.system, queue)
    if max(sizes) == 1:
        return cap
    adding = len(_order_counts(process, sojourn, queue, cap)[0]) * len(sizes)
    balancing = 0 if np.isinf(process.system.room[queue]) else min(max(sizes), cap)
    return cap * (adding + balancing)


def _job_counts(
    process: Process, sojourn: Sojourn, queue: int, most: int
) -> tuple[np.ndarray, float, float]:
    """As `Sojourn.counts`, for the jobs in the queue's orders."""
    sizes, jobs = size_chances(process.system, queue), np.zeros(most + 1)
    orders, mass, mean = _order_counts(process, sojourn, queue, most)
    if max(sizes) == 1:
        jobs[: len(orders)] = orders
        return jobs, mass, mean
    for chance in orders[::-1]:  # Horner's rule
        jobs = _with_order(jobs, sizes)
        jobs[0] += chance
    return jobs, mass, mean * sum(size * chance for size, chance in sizes.items())


def _order_counts(
    process: Process, sojourn: Sojourn, queue: int, most_jobs: int
) -> tuple[np.ndarray, float, float]:
    """As `Sojourn.counts`, for as many orders as can come and bring at most `most_jobs` jobs."""
    rates, most = process.system.order_rates, most_jobs // min(size_chances(process.system, queue))
    chances, mass, mean = sojourn.counts(rates[queue], most, process.rate, sum(rates))
    return chances[: np.flatnonzero(chances > _NEGLIGIBLE).max(initial=0) + 1], mass, mean


def _with_order(by_jobs: np.ndarray, sizes: dict[int, float]) -> np.ndarray:
    """A distribution over numbers of jobs after one more order, cut off at the same length."""
    after = np.zeros(len(by_jobs))
    for size, chance in sizes.items():
        after[size:] += chance * by_jobs[:-size]
    return after
