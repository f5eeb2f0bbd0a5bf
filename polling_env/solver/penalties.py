"""Choosing the price of a job beyond each cap. Any prices give a bound; good ones a close bound.

Too low a price lets the box shed its work. Too high a one lets it keep a queue full and live off
the refunds. That regime is a box with one dimension less, which is quick to solve. So each price
is raised for as long as that regime stays dearer than the optimum.
"""

from collections.abc import Callable
from itertools import islice

import numpy as np

from polling_env.model.scales import mean_services, typical_lengths
from polling_env.model.system import PollingSystem
from polling_env.solver.iteration import Sweeper, Workshop, iterate
from polling_env.solver.process import Process
from polling_env.solver.truncation import build_box, sure_penalties

_FACTORS = (2, 1.4, 1.2, 1.1, 1.05, 1.02)
_COARSE = 4  # so many of them are enough once the regime is too dear to be chosen
_BARRIER = 1.3
_MOST_STEPS, _MOST_MOVES = 40, 12


def choose_prices(
    process: Process, caps: np.ndarray, start: np.ndarray, target: float, workshop: Workshop
) -> np.ndarray:
    """Prices near `start`, at which no full queue costs less than `target` if that can be had."""
    system, sure = process.system, sure_penalties(process, caps)
    live = np.flatnonzero(process.unbounded).tolist()
    if np.count_nonzero(caps) < 2:
        return sure
    prices, least = np.maximum(start, sure), 0.01 * target * mean_services(system)
    for queue in sorted(live, key=lambda j: system.holding_costs[j] * caps[j]):
        cost = _full_queue_cost(process, caps, prices, queue, target, workshop)
        floor = max(sure[queue], least[queue])
        price = _climb(cost, max(prices[queue], floor), floor, target)
        prices[queue] = price if price > floor else sure[queue]
    return prices


def grow_caps(
    process: Process, caps: np.ndarray, prices: np.ndarray, chosen: np.ndarray, growth: float
) -> np.ndarray:
    """Grow the `chosen` caps, and any other that would then hold their prices down.

    A box sheds work through the queue where its price is lowest, unless it costs more than that
    saves to keep the queue full.
    """
    system = process.system
    costs, per_work = process.unbounded * system.holding_costs, prices / mean_services(system)
    saving = np.multiply(system.loads, growth * per_work[chosen].max() - per_work)
    enough = np.divide(_BARRIER * saving, costs, out=np.zeros(len(caps)), where=costs > 0)
    return np.ceil(np.clip(np.where(chosen, np.inf, enough), caps, growth * caps)).astype(np.int64)


def _full_queue_cost(
    process: Process,
    caps: np.ndarray,
    prices: np.ndarray,
    queue: int,
    target: float,
    workshop: Workshop,
) -> Callable[[float], float]:
    """By the price of `queue`, a floor on the cost rate while it stays full; at most `target`."""
    own = np.arange(len(caps)) == queue
    worth, values = _worth(process.system, queue, caps[queue]), None

    def cost(price: float) -> float:
        nonlocal values
        if not workshop.has_time():
            return -np.inf
        # At a price above a job's worth it may pay to empty the queue and let it fill again.
        held = process.system.holding_costs[queue] * caps[queue] * (price <= worth)
        box = build_box(process, np.where(own, 0, caps), np.where(own, price, prices))
        if values is None:
            values = np.zeros((len(caps), len(box.row_lengths), box.column_costs.shape[1]))
        low, high = -np.inf, np.inf
        for latest in islice(iterate(Sweeper(process, box, workshop), values), _MOST_STEPS):
            low, high = max(low, latest.low + held), min(high, latest.high + held)
            if low >= target or high - low <= 0.001 * target + 0.02 * (target - high):
                break
        values = latest.values
        return min(low, target)

    return cost


def _worth(system: PollingSystem, queue: int, length: int) -> float:
    """What one more job costs while the backlog drains under cμ, with the other queues short."""
    services, lengths = mean_services(system), typical_lengths(system) / 2
    lengths[queue] = length
    unbounded = np.isinf(system.room)
    works, loads = lengths * services * unbounded, system.loads * unbounded
    order = np.argsort(-(rates := system.holding_costs / services), kind="stable")
    draining = np.cumsum(works[order]) / (1 - np.cumsum(loads[order]))
    steps = -np.diff(rates[order], append=0.0)
    return float(services[queue] * (steps * draining)[list(order).index(queue) :].sum())


def _climb(cost: Callable[[float], float], price: float, floor: float, target: float) -> float:
    """The highest price at which the concave `cost` reaches `target`, or else its peak."""
    best = cost(price)
    for tried, factor in enumerate(_FACTORS):
        if (best >= target and tried >= _COARSE) or best == -np.inf:
            break
        for step in (factor, 1 / factor):
            before = price
            for _ in range(_MOST_MOVES):
                trial = max(price * step, floor)
                if trial == price or (step < 1 and best >= target):
                    break
                if (found := cost(trial)) < best:
                    break
                price, best = trial, found
            if price != before:
                break
    return price
