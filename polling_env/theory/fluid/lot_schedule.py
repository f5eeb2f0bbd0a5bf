"""How often each queue is worth a visit, when what a visit costs depends on its company.

A product whose family is visited anyway costs only a short changeover. So queues join a tour one at
a time, the one with the highest wⱼ (see `prices`) over the price of its cheapest insertion first.
A queue is visited every √(2·price/wⱼ). Where that would be more often than a queue that it rides
on, the two pool their prices, as in the joint replenishment problem (Roundy, 1985).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from polling_env.model.scales import (
    filling_time,
    lengths_after,
    mean_services,
    residual_work,
    surge_work,
)
from polling_env.model.system import PollingSystem
from polling_env.theory.fluid.prices import Prices, find_prices, price_of_time

_DIGITS = 9  # that decide a comparison, so that a change of units breaks no tie


class LotSchedule(NamedTuple):
    """The fluid model's answer, and the scales that follow from it."""

    visits: list[int]  # each queue once
    time_price: float  # β
    prices: np.ndarray  # what a visit to each queue is charged
    mean_price: float  # over all visits
    intervals: np.ndarray  # between visits
    batches: np.ndarray  # the jobs that a visit finds
    setup_share: float  # of the spare time
    usual: np.ndarray  # the jobs that a visit finds once chance is counted
    round_time: float  # the mean of `intervals`, by what each queue costs
    memory: float  # roughly how long a decision is felt, apart from its effect on the workload
    cost: float  # per unit of time: the set-ups, and the holding that they cause


@lru_cache(maxsize=8)
def find_lot_schedule(system: PollingSystem) -> LotSchedule:
    """The system's tour, built once and shared: nothing may write to it."""
    prices, services = find_prices(system), mean_services(system)
    growth = prices.arrival_rates * (1 - prices.loads)
    weights = prices.holding_costs * growth
    visits, joined, times, costs = _insert(prices, weights)
    least = float(prices.holding_costs @ (prices.arrival_rates * services))
    price, durations, charges = prices.time_price, times, costs
    for _ in range(2):
        durations, charges = _pool(joined, weights, costs + price * times, times, costs)
        price = price_of_time(weights, durations, charges, prices.spare, least)
    shares = np.maximum(charges + price * durations, prices.entering.min() * 1e-3)
    intervals = np.sqrt(2 * shares / weights)
    holding = weights * intervals / 2
    round_time = float(holding @ intervals / holding.sum())
    setup_share = float(durations @ (1 / intervals)) / prices.spare
    echoes = 1 + setup_share * (1 - prices.spare) / (2 * prices.spare)
    chance = 2 * residual_work(system) / prices.spare + float(services.mean())
    return LotSchedule(
        visits=visits,
        time_price=price,
        prices=shares,
        mean_price=float(np.average(shares, weights=1 / intervals)),
        intervals=intervals,
        batches=np.minimum(growth * intervals, system.room),
        setup_share=setup_share,
        usual=lengths_after(system, (1 - prices.loads) * intervals),
        round_time=round_time,
        memory=echoes * round_time + chance + surge_work(system) + filling_time(system),
        cost=float(holding.sum() + charges @ (1 / intervals)),
    )


def _insert(
    prices: Prices, weights: np.ndarray
) -> tuple[list[int], list[int], np.ndarray, np.ndarray]:
    """The tour, the order in which its queues joined, and the time and cost that each added."""
    matrix = prices.changeovers / prices.entering.max()
    left = prices.order.tolist()
    joined = [left.pop(np.log(weights[left] / weights.max()).round(_DIGITS).argmax())]
    visits, added = joined.copy(), np.zeros((2, len(weights)))
    while left:
        after = visits[1:] + visits[:1]
        extra = matrix[np.ix_(visits, left)] + matrix[np.ix_(left, after)].T
        extra = (extra - matrix[visits, after][:, None]).round(_DIGITS)
        merit = np.log(weights[left] / weights.max() / np.maximum(extra.min(axis=0), 1e-6))
        best = merit.round(_DIGITS).argmax()
        gap = extra[:, best].argmin()
        i, j, k = visits[gap], left.pop(best), after[gap]
        for row, way in zip(added, (prices.routes["time"], prices.routes["cost"]), strict=True):
            row[j] = max(way[i, j] + way[j, k] - way[i, k], 0.0)
        visits.insert(gap + 1, j)
        joined.append(j)
    return visits, joined, added[0], added[1]


def _pool(
    joined: list[int], weights: np.ndarray, prices: np.ndarray, *amounts: np.ndarray
) -> list[np.ndarray]:
    """Share out `amounts` by weight, within each run of queues that must keep one pace."""
    from scipy.optimize import isotonic_regression  # slow to import

    squares = (prices / weights)[joined]
    squares[:2] = prices[joined[:2]].sum() / weights[joined[:2]].sum()  # these two take turns
    firsts = isotonic_regression(squares, weights=weights[joined]).blocks[:-1]
    firsts = firsts[firsts != 1]
    run = np.empty(len(joined), int)
    run[joined] = np.searchsorted(firsts, np.arange(len(joined)), "right") - 1
    return [weights * (np.bincount(run, a) / np.bincount(run, weights))[run] for a in amounts]
