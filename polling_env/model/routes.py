"""The ways round changeovers that are forbidden, or so long that they stand for "never"."""

from typing import NamedTuple

import numpy as np

# A set-up stands for "never" from this many times the longest quickest route plus a service.
NEVER_FACTOR = 10


class Routes(NamedTuple):
    """Arrays [from, to]. With no avoided set-up, they describe the direct set-ups."""

    avoided: np.ndarray  # the set-up is forbidden, or stands for "never"
    times: np.ndarray  # its mean time, or if it is avoided that of the quickest route
    costs: np.ndarray  # likewise
    first_stop: np.ndarray  # the next queue on the quickest route; −1 if there is none


def find_routes(means: np.ndarray, costs: np.ndarray, longest_service: float) -> Routes:
    """`means` is infinite where a set-up is forbidden. So is a time where no route exists."""
    count = len(means)
    direct = Routes(np.zeros(means.shape, bool), means, costs, np.indices(means.shape)[1])
    others = np.where(np.eye(count, dtype=bool), np.inf, means)
    unavoidable = max(others.min(axis=0).max(), others.min(axis=1).max())
    if means.max() < NEVER_FACTOR * (unavoidable + longest_service):
        return direct

    from scipy.sparse import csgraph  # slow to import

    # On the reversed graph, the routes to one queue form a tree, so following them cannot loop.
    graph = csgraph.csgraph_from_dense(others.T, null_value=np.inf)
    times, stops = (a.T for a in csgraph.shortest_path(graph, return_predecessors=True))
    avoided = means >= NEVER_FACTOR * (times.max() + longest_service)
    if not avoided.any():
        return direct
    stops = np.where(np.eye(count, dtype=bool), direct.first_stop, np.maximum(stops, -1))
    along = _sum_along(stops, costs) if np.isfinite(times).all() else costs
    return Routes(avoided, np.where(avoided, times, means), np.where(avoided, along, costs), stops)


def _sum_along(stops: np.ndarray, costs: np.ndarray) -> np.ndarray:
    here, targets = np.indices(stops.shape)
    total = np.zeros(stops.shape)
    while (here != targets).any():
        ahead = stops[here, targets]
        total, here = total + costs[here, ahead], ahead
    return total
