"""What one queue costs during a passage, by its length at the start, less any job being served."""

import numpy as np

from polling_env.model.system import PollingSystem
from polling_env.solver.process import Passage, Process


def size_chances(system: PollingSystem, queue: int) -> np.ndarray:
    """P(an order has 0, 1, 2, … jobs)."""
    sizes = system.order_sizes[queue] if system.order_sizes else (1,)
    return np.bincount(sizes) / len(sizes)


def capped_costs(
    process: Process, passage: Passage, queue: int, cap: int, penalty: float
) -> np.ndarray:
    """For a queue with no capacity, whose jobs beyond `cap` leave at the passage's end."""
    system, rate = process.system, process.rate
    held = np.arange(cap + 1) * passage.span(rate, sum(system.order_rates))
    held += system.arrival_rates[queue] * passage.newcomer_span(rate)
    dropped = mean_excess(*_job_counts(process, passage, queue, cap))[::-1]
    return system.holding_costs[queue] * held + penalty * dropped


def finite_costs(process: Process, passage: Passage, queue: int) -> np.ndarray:
    """Holding and rejection costs at a queue with a capacity, where a job in service takes room.

    The discounted time tₖ for which k jobs have come obeys the balance
    (ν + α)·tₖ = [k = 0] − P(it ends with k) + ν·Σ P(size b)·tₖ₋ᵦ, with ν orders per unit of time.
    """
    from scipy.signal import lfilter  # slow to import

    system, rate, capacity = process.system, process.rate, int(process.system.room[queue])
    orders, sizes = system.order_rates[queue], size_chances(system, queue)
    span, limit = passage.span(rate, sum(system.order_rates)), capacity - (passage.holds == queue)
    first = np.arange(capacity + 1) == 0
    if orders:
        ending = _job_counts(process, passage, queue, capacity)[0]
        times = lfilter([1], [orders + rate, *(-orders * sizes[1:])], first - ending)
    else:
        times = span * first
    # By the room r at the start: the free places, and the jobs that an order gets in, over time.
    rooms = np.arange(capacity + 1)
    fitting = np.append(0, np.cumsum(1 - np.cumsum(sizes)))[np.minimum(rooms, len(sizes))]
    free, admitted = (np.convolve(times, by_room)[: capacity + 1] for by_room in (rooms, fitting))
    fee = system.rejection_costs[queue] if system.rejection_costs else 0.0
    costs = system.holding_costs[queue] * (limit * span - free)
    costs += fee * (system.arrival_rates[queue] * span - orders * admitted)
    return costs[np.maximum(limit - rooms, 0)]


def mean_excess(chances: np.ndarray, mass: float, mean: float) -> np.ndarray:
    """E[(count − m)⁺] for m = 0, 1, …"""
    above = mass - np.cumsum(chances)
    return np.maximum(mean - np.cumsum(above) + above, 0.0)


def _job_counts(
    process: Process, passage: Passage, queue: int, most: int
) -> tuple[np.ndarray, float, float]:
    """As `Passage.counts`, for the jobs in the queue's orders."""
    rates, sizes = process.system.order_rates, size_chances(process.system, queue)
    orders, mass, mean = passage.counts(rates[queue], most, process.rate, sum(rates))
    if len(sizes) == 2:
        return orders, mass, mean
    jobs = np.zeros(most + 1)
    for chance in orders[::-1]:  # Horner's rule
        jobs = np.convolve(jobs, sizes[: most + 1])[: most + 1]
        jobs[0] += chance
    return jobs, mass, mean * float(sizes @ np.arange(len(sizes)))
