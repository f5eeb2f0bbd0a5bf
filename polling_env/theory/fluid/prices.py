"""What a changeover is worth, when it takes both time and money.

In the fluid model, queue i visited at rate nᵢ costs wᵢ/(2nᵢ) + nᵢKᵢ, with wᵢ = cᵢλᵢ(1 − ρᵢ), and
the set-ups must fit the spare time: Σ nᵢDᵢ ≤ 1 − ρ. The best rates are nᵢ = √(wᵢ / 2(Kᵢ + βDᵢ)),
where β, the constraint's multiplier, is the price of the server's time. A changeover's price is
then K + βD.

That model has steady flows and no limits. For other systems it gives only scales: rates count by
their means, an overload is scaled down, and the risk of a rejection adds to a job's holding cost.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from polling_env.model.scales import mean_entering, mean_services, spare_share, typical_lengths
from polling_env.model.system import PollingSystem
from polling_env.theory.fluid.routes import cheapest_routes

_LEAST_SHARE = 1e-3  # of the mean price
_RISK_WEIGHT = 0.25  # did better than 0 and 1 in trials at and below an overload
_LEAST_GROWTH = 1e-3  # of the highest cλ. Visits for such a queue add about √that to the cost.


class Prices(NamedTuple):
    """A system as rules and features weigh it. Nothing here is zero that they divide by."""

    floored_costs: np.ndarray  # a free queue gets a small holding cost, so that it is served at all
    holding_costs: np.ndarray  # the same, with the risk of rejections
    arrival_rates: np.ndarray
    loads: np.ndarray
    spare: float  # 1 − ρ
    time_price: float  # β
    routes: np.ndarray  # ROUTE[from, to]: the cheapest
    changeovers: np.ndarray  # [from, to]: the price of that route
    entering: np.ndarray  # for each queue, the mean price of a route to it
    batches: np.ndarray  # the jobs that a visit finds in the fluid model
    order: np.ndarray  # the queues in an order that their numbers decide, and not their rows


@lru_cache(maxsize=8)
def find_prices(system: PollingSystem) -> Prices:
    """The system's prices, built once and shared: nothing may write to them."""
    services, (loads, spare) = mean_services(system), _loads(system)
    rates = np.array(system.arrival_rates)
    rates = np.where(rates > 0, rates, 1e-9 * (rates.max() or 1 / services.max()))
    risks = _rejection_risks(system)
    floored = _floored(np.array(system.holding_costs), rates, risks)
    holding = floored + risks
    weights = holding * rates * (1 - loads)
    least = float(holding @ (rates * services))  # the jobs in service alone cost this much
    direct = mean_entering(system.routes.times), mean_entering(system.routes.costs)
    routes = cheapest_routes(system, price_of_time(weights, *direct, spare, least))
    cheapest = mean_entering(routes["time"]), mean_entering(routes["cost"])
    price = price_of_time(weights, *cheapest, spare, least)
    changeovers = routes["cost"] + price * routes["time"]
    floor = _LEAST_SHARE * (changeovers.mean() or _LEAST_SHARE * price * services.min())
    changeovers = np.maximum(changeovers, floor) * (1 - np.eye(len(rates)))
    entering = np.maximum(mean_entering(changeovers), floor)
    batches = np.minimum(rates * (1 - loads) / np.sqrt(weights / (2 * entering)), system.room)
    figures = floored, holding, rates, loads, spare, price, routes, changeovers, entering, batches
    return Prices(*figures, _order(system))


def _loads(system: PollingSystem) -> tuple[np.ndarray, float]:
    """Each queue's load and the spare share. With finite queues, those of the jobs let in."""
    loads, spare = np.array(system.loads), min(spare_share(system), 0.5)
    if system.capacities and system.load > 1 - spare:
        return loads * (1 - spare) / system.load, spare
    return loads, 1 - system.load


def _rejection_risks(system: PollingSystem) -> np.ndarray:
    """Roughly the rate of rejection costs that each job adds, by the room that it takes."""
    if not system.rejection_costs:
        return np.zeros(system.num_queues)
    fullness = _RISK_WEIGHT * typical_lengths(system) / system.room
    return np.multiply(system.rejection_costs, system.arrival_rates) * fullness / system.room


def _floored(costs: np.ndarray, rates: np.ndarray, risks: np.ndarray) -> np.ndarray:
    """No queue's cost may grow so slowly that it would go unserved for all of a search's run."""
    whole = costs + risks
    if not whole.any():
        return np.ones(len(costs))
    return np.maximum(costs, np.minimum(_LEAST_GROWTH * (whole * rates).max() / rates, whole.max()))


def price_of_time(
    weights: np.ndarray, durations: np.ndarray, charges: np.ndarray, spare: float, least: float
) -> float:
    """β by bisection, from `least` to the value that it would have without set-up costs."""
    weights, charges, durations = (a[durations > 0] for a in (weights, charges, durations))
    low = least
    high = max(least, np.sqrt(weights * durations / 2).sum() ** 2 / spare**2)
    if not charges.any():
        return float(high)
    for _ in range(30):
        middle = np.sqrt(low * high)
        busy = durations @ np.sqrt(weights / (2 * (charges + middle * durations)))
        low, high = (middle, high) if busy > spare else (low, middle)
    return float(high)


def _order(system: PollingSystem) -> np.ndarray:
    """By falling cμ, then by the other numbers. Of equals, the nearest to the last is next."""
    times, costs, services = system.routes.times, system.routes.costs, system.service_times
    sides = np.hstack([np.sort(a, axis=1) for a in (times, times.T, costs, costs.T)]).tolist()
    further = (system.room, system.order_rates, system.rejection_costs or system.room)
    peaks = [p.factors if p else () for p in system.rate_profiles or [None] * len(sides)]
    numbers = system.holding_costs, system.arrival_rates, services, sides, *further, peaks
    keys = [
        (-c / time.mean, -c, -rate, time.scv, *rest)
        for c, rate, time, *rest in zip(*numbers, strict=True)
    ]
    order = sorted(range(len(keys)), key=keys.__getitem__)
    for k in range(1, len(order) - 1):
        ties = [n for n in range(k, len(order)) if keys[order[n]] == keys[order[k]]]
        before = order[k - 1]
        nearest = min(ties, key=lambda n: (times[before, order[n]], costs[before, order[n]]))
        order[k], order[nearest] = order[nearest], order[k]
    return np.array(order)
