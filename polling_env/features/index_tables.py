"""A system's numbers as the indices need them, and as a network is shown them."""

import numpy as np

from polling_env.features.index_records import (
    NEIGHBOURS,
    PAIR_TERMS,
    QUEUE_TERMS,
    IndexTables,
)
from polling_env.features.polling_table import build_schedule, link_visits
from polling_env.model.coverage import covers
from polling_env.model.scales import mean_entering, mean_services, setup_laws
from polling_env.model.system import PollingSystem
from polling_env.simulation.layout import NO_LIMIT, build_model
from polling_env.simulation.start import MAX_LENGTH
from polling_env.theory.fluid.lot_schedule import LotSchedule, find_lot_schedule
from polling_env.theory.fluid.prices import Prices, find_prices

_DELAY = 0.03  # of a visit's price: what a long step may cost a job that arrives as it begins
_FLUID_VISIT = 2  # jobs: with fewer in a visit, chance upsets any timetable
_LEAST_PRICE = 0.01  # of the mean price of a visit


def build_index_tables(system: PollingSystem, effort: float) -> IndexTables:
    prices, tour, count = find_prices(system), find_lot_schedule(system), system.num_queues
    rates, unit = 1 / mean_services(system), tour.mean_price
    direct, cheapest = _changeovers(system, prices, tour)
    queues, pairs = np.zeros(count, QUEUE_TERMS), np.zeros((count, count), PAIR_TERMS)
    cmu = prices.holding_costs * rates
    queues["price"], queues["cmu"], queues["load"] = (
        tour.prices / unit,
        cmu / cmu.max(),
        1 - prices.spare,
    )
    queues["per_job"], queues["per_whole_job"] = 1 / tour.batches, 1 / (tour.batches + 1)

    jobs_per_visit = prices.arrival_rates.sum() / (1 / tour.intervals).sum()
    queues["unscheduled"] = np.clip((_FLUID_VISIT / jobs_per_visit) ** 4, 0.04, 2)

    trips = (cheapest + cheapest.T) / 2
    pairs["price"] = np.maximum(direct / unit, _LEAST_PRICE)
    pairs["trip_price"] = np.maximum(trips / unit, _LEAST_PRICE)
    pairs["ahead"] = prices.routes["time"] * system.arrival_rates
    pairs["forgone"] = cheapest / tour.time_price * rates
    pairs["forgone_back"] = cheapest.T / tour.time_price * rates * (1 - prices.loads)
    pairs["closeness"], pairs["lure"] = _closeness(cheapest), _lures(system, prices)
    pairs["next_stop"] = np.where(
        prices.routes["indirect"], prices.routes["next_stop"], range(count)
    )

    away = (pairs["price"].round(9) + np.diag([np.inf] * count))[:, prices.order]
    nearest = prices.order[np.argsort(away, axis=1, kind="stable")]
    neighbours = nearest[:, np.minimum(range(NEIGHBOURS), count - 1)].copy("C")
    visits, outlooks = build_schedule(system, effort)
    queues["first_visit"] = link_visits(visits["queue"])[0]
    return IndexTables(queues, pairs, neighbours, visits, outlooks)


def are_sound(terms: IndexTables) -> bool:
    """Whether each index in `terms` is in range, and the visits are linked as they are built."""
    count, visited = len(terms.queues), terms.visits["queue"]
    named = np.r_[terms.neighbours.ravel(), terms.pairs["next_stop"].ravel(), visited]
    links = terms.queues["first_visit"], terms.visits["next"], terms.visits["next_own"]
    linked = all(map(np.array_equal, link_visits(visited), links))
    return linked and bool(((named >= 0) & (named < count)).all())


def _changeovers(
    system: PollingSystem, prices: Prices, tour: LotSchedule
) -> tuple[np.ndarray, np.ndarray]:
    """The price of each direct set-up that is allowed, and that of the cheapest route."""
    cheapest = prices.routes["cost"] + tour.time_price * prices.routes["time"]
    return system.routes.costs + tour.time_price * system.routes.times, cheapest


def _closeness(prices: np.ndarray) -> np.ndarray:
    entering = mean_entering(prices)
    usual = entering + entering[:, None]
    return 1 - np.divide(prices + prices.T, usual, np.ones_like(usual), where=usual > 0).clip(0, 1)


def _lures(system: PollingSystem, prices: Prices) -> np.ndarray:
    """[i, j]: the least xⱼ at which the reward rate ψⱼ, set-up included, is above cᵢμᵢ.

    If no queue's is, a job at i is better served before leaving than after.
    """
    queues = build_model(system).queues
    cmu, here = queues["cmu"], queues["cmu"][:, None]
    if not covers("Theorem 1", system):
        higher = (queues["rank"] < queues["rank"][:, None]) | (system.capacities is not None)
        return np.where(higher & ~np.eye(len(cmu), dtype=bool), 1, NO_LIMIT)
    times = np.minimum(prices.routes["time"], system.routes.times)
    needed = times * (here * queues["service_rate"] - cmu * queues["arrival_rate"])
    lures = np.divide(needed, cmu - here, np.full(times.shape, float(NO_LIMIT)), where=cmu > here)
    return np.ceil(lures * (1 - 1e-9)).clip(1, NO_LIMIT)


def index_traits(system: PollingSystem, terms: IndexTables) -> np.ndarray:
    """[place, queue, trait]: of the queue, of the way to it, and of the whole system."""
    prices, tour = find_prices(system), find_lot_schedule(system)
    parts = (
        _queue_traits(system, terms),
        _way_traits(system, terms),
        _system_traits(system, prices, tour),
    )
    return np.stack(np.broadcast_arrays(*(trait for part in parts for trait in part)), axis=-1)


def _log(ratio: np.ndarray | float) -> np.ndarray:
    return 0.4 * np.log(np.clip(ratio, 1e-3, 1e3))


def _queue_traits(system: PollingSystem, terms: IndexTables) -> list[np.ndarray]:
    prices, tour = find_prices(system), find_lot_schedule(system)
    shares = prices.holding_costs * (tour.usual + 1e-9)
    shares /= shares.sum()
    cmu = terms.queues["cmu"]
    return [
        shares,
        _log(cmu / np.exp(shares @ np.log(cmu))),
        _log(cmu / cmu.min()),
        2 * prices.loads,
        2 * prices.arrival_rates / prices.arrival_rates.sum(),
        _log(tour.intervals / tour.round_time),
        _log(tour.batches / 4 + 0.02),
        _log(terms.queues["price"]),
        0.5 * np.log1p([time.scv for time in system.service_times]),
    ]


def _way_traits(system: PollingSystem, terms: IndexTables) -> list[np.ndarray]:
    prices, tour, count = find_prices(system), find_lot_schedule(system), system.num_queues
    direct, cheapest = _changeovers(system, prices, tour)
    price, others = terms.pairs["price"], 1 - np.eye(count)
    least = _LEAST_PRICE * tour.mean_price
    return [
        _log(price) * others,
        _log(price.T) * others,
        (price + np.diag([np.inf] * count)).min(axis=1, initial=1e9)[:, None] / price * others,
        terms.pairs["closeness"],
        _log((direct + least) / (cheapest + least)),
        system.routes.costs / (direct + least),
        _log(terms.queues["cmu"] / terms.queues["cmu"][:, None]),
        0.4 * np.log1p(system.routes.times * prices.arrival_rates.sum()),
    ]


def _system_traits(
    system: PollingSystem, prices: Prices, tour: LotSchedule
) -> list[np.ndarray | float]:
    laws = [time for time in setup_laws(system) if 0 < time.mean <= system.routes.times.max()]
    scvs = [time.scv for time in laws] or [0.0]
    by_setups = prices.holding_costs @ tour.batches / (prices.holding_costs @ (tour.usual + 1e-9))
    return [
        _log(0.25 / prices.spare),
        _log(system.num_queues / 4),
        tour.setup_share,
        min(by_setups, 1.0),
        _log(tour.memory * prices.arrival_rates.sum() / 50),
        0.25 * np.log1p([min(scvs), max(scvs)]).sum(),
    ]


def action_repeats(system: PollingSystem, visit_share: float) -> tuple[np.ndarray, float]:
    """The jobs that a choice to serve lasts for at each queue, and the least time of one to idle.

    They are `visit_share` of a visit, unless that would keep a costlier job waiting too long.
    """
    if not visit_share or system.capacities:  # a queue that is about to overflow cannot wait
        return np.ones(system.num_queues, np.int64), 0.0
    prices, tour, services = find_prices(system), find_lot_schedule(system), mean_services(system)
    cheapest, cmu = _changeovers(system, prices, tour)[1], build_model(system).queues["cmu"]
    patience = _DELAY * (cheapest + cheapest.T) / prices.holding_costs
    stay = np.where(cmu > cmu[:, None], patience, np.inf).min(axis=1)
    jobs = np.minimum(visit_share * tour.batches, stay / services)
    gap = 1 / (1 / tour.intervals).sum()
    wait = min(visit_share * gap / 2, float((_DELAY * tour.prices / prices.holding_costs).min()))
    strides = (jobs * (1 + 1e-9)).clip(1, MAX_LENGTH).astype(np.int64)
    return strides, wait if wait * sum(system.arrival_rates) > 1 else 0.0
