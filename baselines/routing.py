"""How a rule gets to the queue that it chose, where that takes several set-ups."""

from typing import Any

import numpy as np

from baselines.moves import NOWHERE, Context
from polling_env.actions import SETUP, action_for, kind_of, queue_of
from polling_env.model.system import PollingSystem
from polling_env.simulation.layout import record

ROUTE = record(
    time="f8",  # the mean, over all of the route's set-ups
    cost="f8",
    indirect="?",
    next_stop="i8",  # for a server that is on an indirect route
)
_MOST_TURNS = 2
choose: Any = None  # stands for the rule's own kernel in `follow_routes`


def follow_routes(context: Context, lengths: np.ndarray, place: int) -> int:
    """A template. On the way a rule is not asked, or may turn only twice, so it cannot circle."""
    visit, busy = context.visit, lengths[place] > 0
    on_way = visit.goal != NOWHERE and visit.goal != place
    if not on_way or (visit.reconsiders and (busy or visit.turns < _MOST_TURNS)):
        action = int(np.int64(choose(context, lengths, place)))
        target = queue_of(action)
        moves = target != place and 0 <= target < len(lengths) and kind_of(action) == SETUP
        if not on_way or busy or (moves and lengths[target] > 0):
            visit.turns = 0 if busy else visit.turns + (on_way and target != visit.goal)
            visit.goal = target if moves and context.routes[place, target].indirect else NOWHERE
            if visit.goal == NOWHERE:
                return action
    return action_for(context.routes[place, visit.goal].next_stop, SETUP)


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
