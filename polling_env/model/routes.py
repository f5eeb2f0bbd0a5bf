"""The ways round changeovers that are forbidden, or so long that they stand for "never".

A plant's table often marks an impossible changeover with a time such as 999. Taken at its word,
that time would swamp every scale of the system. So such a set-up is *avoided*, like a forbidden
one: scales and rules use the quickest route through other queues in its place.

`theory.fluid.routes` has the other search for routes, by price, and says why there are two.
"""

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
    """Find the set-ups to avoid, and the shortest paths round them.

    Args:
        means: The mean set-up times [from, to], infinite where a set-up is forbidden.
        costs: The set-up costs [from, to].
        longest_service: The longest mean service time.

    Returns:
        The routes. A time is infinite where no route exists.
    """
    count = len(means)
    direct = Routes(np.zeros(means.shape, bool), means, costs, np.indices(means.shape)[1])
    others = np.where(np.eye(count, dtype=bool), np.inf, means)
    # Every queue must be entered and left, so some route takes this long. That spares most systems
    # the search.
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
    """[from, to]: the sum of `costs` along the route that `stops` gives."""
    here, targets = np.indices(stops.shape)
    total = np.zeros(stops.shape)
    while (here != targets).any():
        ahead = stops[here, targets]
        total, here = total + costs[here, ahead], ahead
    return total
