"""Routes of several set-ups, where they are allowed and the direct one is not, or are cheaper."""

import numpy as np

from polling_env.model.system import PollingSystem
from polling_env.simulation.layout import record

ROUTE = record(
    time="f8",  # the mean, over all of the route's set-ups
    cost="f8",
    indirect="?",
    next_stop="i8",  # for a server that is on an indirect route
)


def allowed_routes(system: PollingSystem) -> np.ndarray:
    """Direct set-ups, but the quickest way round those that are forbidden or stand for "never"."""
    routes = system.routes
    return _as_records(routes.times, routes.costs, routes.avoided, routes.first_stop)


def cheapest_routes(system: PollingSystem, time_price: float) -> np.ndarray:
    """The routes of least cost + `time_price` × time, by Floyd and Warshall's method."""
    if not any(isinstance(setups[0], tuple) for setups in (system.setup_times, system.setup_costs)):
        return allowed_routes(system)
    times, costs = system.routes.times, system.routes.costs
    prices = costs + time_price * times
    prices /= prices.max()
    # Of two equal routes this prefers that of shorter legs, and of two free ones the direct one.
    lengths = np.where(system.routes.avoided, np.inf, prices + 1e-6 * prices**2 + 1e-13)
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
    """A queue that a route passes through is visited too, so each step is one allowed set-up."""
    visits = [sequence[-1]]
    for target in sequence:
        while routes[visits[-1], target]["indirect"]:
            visits.append(int(routes[visits[-1], target]["next_stop"]))
        visits.append(target)
    return visits[1:]
