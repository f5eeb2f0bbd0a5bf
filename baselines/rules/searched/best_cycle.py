"""The textbook cyclic server, with the queues in the best order that a search finds."""

import itertools
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from baselines.rules.classical.cyclic import CyclicExhaustive
from baselines.rules.searched.index_rule import standard_form
from baselines.rules.searched.sequences import check_sequence, from_first, spell_sequence
from polling_env.errors import InputError
from polling_env.files.loading import SystemLike
from polling_env.model.coverage import covers
from polling_env.model.scales import mean_services
from polling_env.model.system import PollingSystem
from polling_env.simulation.streams import derive_seed
from polling_env.theory import cyclic_waits
from polling_env.theory.fluid.annealing import anneal, build_fluid
from polling_env.theory.fluid.prices import find_prices
from polling_env.theory.fluid.routes import allowed_routes

_MOST_FOR_EXACT = 30  # queues
_EXACT_COSTS = 200


class BestCycle(CyclicExhaustive):
    """Empty each queue once a round, in the best order, never skipping or stopping.

    Args:
        system: A name, the path of a system file, or a `PollingSystem`.
        sequence: Each queue's number, once. By default it is searched for.
        seed: Decides the search.
    """

    def __init__(
        self, system: SystemLike, sequence: Sequence[int] | None = None, *, seed: int = 0
    ) -> None:
        super().__init__(system)
        if sequence is None:
            order = find_prices(self.system).order
            sequence = from_first(order[_best_order(standard_form(self.system), seed)].tolist())
            self.searched = True
        self.sequence = check_sequence(sequence, self.system)
        if len(self.sequence) != self.system.num_queues:
            raise InputError("a cycle visits each queue once: visit-table takes repeats")

    def prepare(self) -> np.ndarray:
        """The queue that follows each."""
        return np.roll(self.sequence, -1)[np.argsort(self.sequence)]

    def describe(self) -> str:
        """The rule in words, with its order."""
        return f"Empty each queue in turn: {spell_sequence(self.sequence, self.system)}"


def shortest_cycle(
    system: PollingSystem, routes: np.ndarray, seed: int, may_idle: bool
) -> list[int]:
    """The order of least fluid cost, from a few annealings."""
    count = system.num_queues
    matrices = any(isinstance(s[0], tuple) for s in (system.setup_times, system.setup_costs))
    if count < 3 or not matrices:
        return list(range(count))
    prices, order = find_prices(system), [0]
    fluid = build_fluid(system, prices, routes, count, may_idle)
    while len(order) < count:  # nearest first
        ahead = prices.changeovers[order[-1]].copy()
        ahead[order] = np.inf
        order.append(int(ahead.argmin()))
    moves = min(100 * count**3, 20_000_000 // count)
    return anneal(fluid, order, moves, derive_seed(seed, "cycle"), repeats=False)


@lru_cache(maxsize=64)
def _best_order(system: PollingSystem, seed: int) -> list[int]:
    """Orders of equal fluid cost differ in their exact one, which then decides."""
    count = system.num_queues
    order = shortest_cycle(system, allowed_routes(system), seed, may_idle=False)
    if not 3 <= count <= _MOST_FOR_EXACT or not any(system.arrival_rates):
        return order
    if not covers("cyclic_waits", system):
        return order
    if count <= 6:
        orders = [order, *([0, *rest] for rest in itertools.permutations(range(1, count)))]
        return min(orders, key=lambda candidate: _exact_cost(system, candidate))
    return _polished(system, order)


def _polished(system: PollingSystem, order: list[int]) -> list[int]:
    """Move one queue at a time while that lowers the exact cost. Only near ties are worth a try."""
    changeovers = find_prices(system).changeovers
    least, tries = _exact_cost(system, order), 0
    moves = sorted(itertools.permutations(range(len(order)), 2), key=lambda m: -abs(m[0] - m[1]))
    for origin, slot in 2 * moves:
        candidate = order.copy()
        candidate.insert(slot, candidate.pop(origin))
        new, old = (changeovers[o, np.roll(o, -1)].sum() for o in (candidate, order))
        if new <= 1.01 * old and (tries := tries + 1) <= _EXACT_COSTS:
            least, order = min((least, order), (_exact_cost(system, candidate), candidate))
    return order


def _exact_cost(system: PollingSystem, order: list[int]) -> float:
    """Infinite where the closed form does not hold: on a detour, or if a paid round is instant."""
    legs = order, np.roll(order, -1)
    times, charges = system.routes.times[legs].sum(), system.routes.costs[legs].sum()
    if system.routes.avoided[legs].any() or (charges and not times):
        return np.inf
    cycle = PollingSystem(
        np.take(system.arrival_rates, order),
        np.take(system.holding_costs, order),
        [system.service_times[i] for i in order],
        [system.setup_time(order[k - 1], i) for k, i in enumerate(order)],
    )
    sojourns = cyclic_waits(cycle, "exhaustive") + mean_services(cycle)
    holding = np.multiply(cycle.holding_costs, cycle.arrival_rates) @ sojourns
    return holding + (charges and charges * (1 - system.load) / times)
