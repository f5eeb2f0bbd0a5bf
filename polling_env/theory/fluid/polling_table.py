"""A sequence of visits that is good in the fluid model, with the time of each."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from polling_env.model.system import PollingSystem
from polling_env.theory.fluid.annealing import MOST_VISITS, anneal_rounds, build_fluid, fluid_cost
from polling_env.theory.fluid.lot_schedule import find_lot_schedule
from polling_env.theory.fluid.prices import find_prices
from polling_env.theory.fluid.routes import with_stops

_ROUNDS = (2, 3, 4)  # of the tour, that the annealings start from


class PollingTable(NamedTuple):
    """It repeats, and a queue may appear in it several times."""

    queues: np.ndarray  # [visit]
    since: np.ndarray  # [visit, queue]: at the visit's end, the time since that queue was left
    until: np.ndarray  # and the time until it is next left


@lru_cache(maxsize=8)
def find_polling_table(system: PollingSystem, effort: float = 1.0) -> PollingTable:
    """The best of a few annealings, whose length goes with `effort`. The rows' order is ignored."""
    prices = find_prices(system)
    queues = np.array(with_stops(_best_sequence(system, effort), prices.routes))
    fluid = build_fluid(system, prices, prices.routes, len(queues), may_idle=True)
    ends = fluid_cost(fluid, queues)[1] * fluid.timings["end"]
    since, until = np.empty((2, len(queues), system.num_queues))
    for j in range(system.num_queues):
        own = np.flatnonzero(queues == j)
        around = np.r_[ends[own[-1]] - ends[-1], ends[own], ends[own[0]] + ends[-1]]
        passed = np.searchsorted(own, np.arange(len(queues)), "right")
        since[:, j], until[:, j] = ends - around[passed], around[passed + 1] - ends
    return PollingTable(queues, since, until)


def _best_sequence(system: PollingSystem, effort: float) -> list[int]:
    prices, count = find_prices(system), system.num_queues
    order = prices.order
    fluid = build_fluid(system, prices, prices.routes, MOST_VISITS * count, may_idle=True)
    both = np.ix_(order, order)
    fluid = fluid._replace(
        flows=fluid.flows[order], times=fluid.times[both], costs=fluid.costs[both]
    )
    sequences = [tour := np.argsort(order)[find_lot_schedule(system).visits].tolist()]
    if count > 2:
        sequences += anneal_rounds(fluid, tour, {n: n for n in _ROUNDS}, effort)
    costs = np.array([fluid_cost(fluid, np.array(sequence))[0] for sequence in sequences])
    return order[sequences[(costs <= costs.min() * (1 + 1e-9)).argmax()]].tolist()
