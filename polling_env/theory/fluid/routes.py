"""The routes that rules follow from one queue to another, as records that kernels can read.

A route is one set-up or several in a row. There are two searches for routes, with different aims:

- `model.routes.find_routes` goes round only the set-ups that are forbidden or stand for "never", by
  the quickest way. `allowed_routes` puts its answer in records. Textbook rules use these routes,
  since they must take a direct set-up whenever there is one.
- `cheapest_routes` takes any detour that lowers the price. It needs the price of time, which in
  turn needs the first search. It adds up time and cost apart, and breaks ties in a set way.
"""

import numpy as np

from polling_env.model.scales import has_setup_matrix
from polling_env.model.system import PollingSystem
from polling_env.simulation.layout import record

ROUTE = record(
    time="f8",  # the mean, over all of the route's set-ups
    cost="f8",
    indirect="?",  # whether it has more than one set-up
    next_stop="i8",  # for a server that is on an indirect route
)
# Of two routes of equal price, these prefer that of shorter legs; of two free ones, the direct one.
_LONG_LEG_PENALTY = 1e-6
_LEG_PENALTY = 1e-13


def allowed_routes(system: PollingSystem) -> np.ndarray:
    """Direct set-ups, but the quickest way round those that are forbidden or stand for "never"."""
    routes = system.routes
    return _as_records(routes.times, routes.costs, routes.avoided, routes.first_stop)


def cheapest_routes(system: PollingSystem, time_price: float) -> np.ndarray:
    """The routes of least cost + `time_price` × time, by Floyd and Warshall's method."""
    if not has_setup_matrix(system):
        return allowed_routes(system)
    times, costs = system.routes.times, system.routes.costs
    prices = costs + time_price * times
    prices /= prices.max()
    legs = prices + _LONG_LEG_PENALTY * prices**2 + _LEG_PENALTY
    lengths = np.where(system.routes.avoided, np.inf, legs)
    np.fill_diagonal(lengths, 0)
    stops = targets = np.indices(lengths.shape)[1]
    for k in range(len(lengths)):
        shorter = lengths[:, [k]] + lengths[k] < lengths
        if shorter.any():
            lengths, times, costs = (
                np.where(shorter, a[:, [k]] + a[k], a) for a in (lengths, times, costs)
            )
            stops = np.where(shorter, stops[:, [k]], stops)
    return _as_records(times, costs, stops != targets, stops)


def _as_records(*columns: np.ndarray) -> np.ndarray:
    routes = np.zeros(columns[0].shape, ROUTE)
    for name, column in zip(ROUTE.names or (), columns, strict=True):
        routes[name] = column
    return routes


def with_stops(sequence: list[int], routes: np.ndarray) -> list[int]:
    """`sequence` with the queues that its routes pass through, so that each step is one set-up."""
    visits = [sequence[-1]]
    for target in sequence:
        while routes[visits[-1], target]["indirect"]:
            visits.append(int(routes[visits[-1], target]["next_stop"]))
        visits.append(target)
    return visits[1:]
