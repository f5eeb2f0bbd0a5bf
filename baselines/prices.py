"""What a changeover is worth, when it takes both time and money.

In the fluid model, queue i visited at rate nᵢ costs wᵢ/(2nᵢ) + nᵢKᵢ, with wᵢ = cᵢλᵢ(1 − ρᵢ), and
the set-ups must fit the spare time: Σ nᵢDᵢ ≤ 1 − ρ. The best rates are nᵢ = √(wᵢ / 2(Kᵢ + βDᵢ)),
where β, the constraint's multiplier, is the price of the server's time. A changeover's price is
then K + βD.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from baselines.routing import cheapest_routes
from polling_env.model.coverage import check_covers
from polling_env.model.scales import mean_entering, mean_services
from polling_env.model.system import PollingSystem

_LEAST_SHARE = 1e-3


class Prices(NamedTuple):
    """A system as the searched rules weigh it. Nothing here is zero that they divide by."""

    holding_costs: np.ndarray  # a free queue gets a small one, so that it is served at all
    arrival_rates: np.ndarray  # likewise
    time_price: float  # β
    routes: np.ndarray  # ROUTE[from, to]: the cheapest
    changeovers: np.ndarray  # [from, to]: the price of that route
    entering: np.ndarray  # for each queue, the mean price of a route to it
    batches: np.ndarray  # the jobs that a visit finds in the fluid model
    order: np.ndarray  # the queues in an order that their numbers decide, and not their rows


@lru_cache(maxsize=8)
def find_prices(system: PollingSystem) -> Prices:
    """The system's prices, built once and shared: nothing may write to them."""
    check_covers("a searched rule", system)
    services, loads = mean_services(system), np.array(system.loads)
    holding = _holding_costs(system)
    rates = np.array(system.arrival_rates)
    rates = np.where(rates > 0, rates, 1e-9 * (rates.max() or 1 / services.max()))
    weights = holding * rates * (1 - loads)
    least = float(holding @ (rates * services))  # the jobs in service alone cost this much
    price = _time_price(weights, system.routes.times, system.routes.costs, system.load, least)
    routes = cheapest_routes(system, price)
    price = _time_price(weights, routes["time"], routes["cost"], system.load, least)
    changeovers = routes["cost"] + price * routes["time"]
    floor = _LEAST_SHARE * (changeovers.mean() or _LEAST_SHARE * price * services.min())
    changeovers = np.maximum(changeovers, floor) * (1 - np.eye(len(rates)))
    entering = np.maximum(mean_entering(changeovers), floor)
    batches = rates * (1 - loads) / np.sqrt(weights / (2 * entering))
    return Prices(holding, rates, price, routes, changeovers, entering, batches, _order(system))


def _holding_costs(system: PollingSystem) -> np.ndarray:
    costs = np.array(system.holding_costs)
    least = _LEAST_SHARE * costs[costs > 0].min() if costs.any() else 1
    return np.where(costs > 0, costs, least)


def _time_price(
    weights: np.ndarray, times: np.ndarray, costs: np.ndarray, load: float, least: float
) -> float:
    """β by bisection, from `least` to the value that it would have without set-up costs."""
    durations, charges = mean_entering(times), mean_entering(costs)
    weights, charges, durations = (a[durations > 0] for a in (weights, charges, durations))
    low = least
    high = max(least, np.sqrt(weights * durations / 2).sum() ** 2 / (1 - load) ** 2)
    for _ in range(30):
        middle = np.sqrt(low * high)
        busy = durations @ np.sqrt(weights / (2 * (charges + middle * durations)))
        low, high = (middle, high) if busy > 1 - load else (low, middle)
    return float(high)


def _order(system: PollingSystem) -> np.ndarray:
    """By falling cμ, then by the other numbers. Of equals, the nearest to the last is next."""
    times, costs, services = system.routes.times, system.routes.costs, system.service_times
    sides = np.hstack([np.sort(a, axis=1) for a in (times, times.T, costs, costs.T)]).tolist()
    keys = [
        (-c / time.mean, -c, -rate, time.scv, side)
        for c, rate, time, side in zip(
            system.holding_costs, system.arrival_rates, services, sides, strict=True
        )
    ]
    order = sorted(range(len(keys)), key=keys.__getitem__)
    for k in range(1, len(order) - 1):
        ties = [n for n in range(k, len(order)) if keys[order[n]] == keys[order[k]]]
        before = order[k - 1]
        nearest = min(ties, key=lambda n: (times[before, order[n]], costs[before, order[n]]))
        order[k], order[nearest] = order[nearest], order[k]
    return np.array(order)
