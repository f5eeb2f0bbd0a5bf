"""A fixed sequence of visits, in which a queue may appear several times.

The sequence comes from annealing on its fluid cost. Simulation then picks among the results, and
sets how readily the server skips a visit and how long it idles.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from baselines.rules.moves import Context, idle, serve, set_up
from baselines.rules.parameters import Parameter
from baselines.rules.rule import Rule
from baselines.rules.searched.best_cycle import shortest_cycle
from baselines.rules.searched.index_rule import in_lots, search_budget, standard_form
from baselines.rules.searched.sequences import check_sequence, from_first, spell_sequence
from baselines.rules.tuning import best_of, can_be_scored, search
from polling_env.compile.jit import kernel
from polling_env.files.loading import SystemLike, load_system
from polling_env.model.system import PollingSystem
from polling_env.simulation.layout import record
from polling_env.simulation.streams import derive_seed
from polling_env.theory.fluid.annealing import MOST_VISITS, anneal_rounds, build_fluid, fluid_cost
from polling_env.theory.fluid.prices import find_prices
from polling_env.theory.fluid.routes import with_stops

ENTRY = record(
    queue="i8",
    worth="f8",  # what a job costs if it is left for the queue's next visit
    level="f8",  # the fluid model's holding cost rate when this visit ends
)
_ROUNDS = (1, 2, 3, 4)  # of the best cycle, that the annealings start from
_HUGE = 1e30  # the weight of a job that no other will join


class Schedule(NamedTuple):
    entries: np.ndarray  # ENTRY[visit]
    holding_costs: np.ndarray
    prices: np.ndarray  # [from, to]


@kernel
def _is_due(context: Context, lengths: np.ndarray, place: int, position: int) -> bool:
    """Whether the jobs left by skipping this visit would cost more than `skip` times the saving."""
    entries, prices = context.tables.entries, context.tables.prices
    j, after = entries[position].queue, entries[(position + 1) % len(entries)].queue
    if j == place or (lengths[j] == 0 and context.routes[place, j].time <= context.model.instant):
        return False
    saving = prices[place, j] + prices[j, after] - prices[place, after]
    return lengths[j] * entries[position].worth >= context.parameters.skip * saving


@kernel
def _visit_table(context: Context, lengths: np.ndarray, place: int) -> int:
    if lengths[place] > 0:
        return serve(context, place)
    entries, memory, waiting = context.tables.entries, context.memory, 0.0
    while entries[memory.position].queue != place:
        memory.position = (memory.position + 1) % len(entries)
    for j in range(len(lengths)):
        waiting += context.tables.holding_costs[j] * lengths[j]
    if waiting >= context.parameters.patience * entries[memory.position].level:
        for step in range(1, len(entries)):
            position = (memory.position + step) % len(entries)
            if _is_due(context, lengths, place, position):
                memory.position = position
                return set_up(context, entries[position].queue)
    return idle(place)


class VisitTable(Rule):
    """Empty the queues in a fixed sequence with repeats, skipping and idling where that pays.

    Args:
        system: A name, the path of a system file, or a `PollingSystem`.
        sequence: The queues' numbers, with every queue among them. By default it is searched for.
        seed: Decides the searches, whose streams no evaluation shares.
        values: `skip` and `patience`, which are searched for unless one is given. A visit is
            skipped if its jobs would cost less, by waiting for the next, than `skip` times the
            price that this saves. At an empty queue the server idles until the holding cost
            rate reaches `patience` times the fluid model's. With both 0 it does neither.
    """

    decide = staticmethod(_visit_table)
    parameters: ClassVar = {"skip": Parameter(0.3, low=0), "patience": Parameter(0, 0, 1.5)}
    memory: ClassVar = {"position": np.int64(0)}

    def __init__(
        self,
        system: SystemLike,
        sequence: Sequence[int] | None = None,
        *,
        seed: int = 0,
        **values: float,
    ) -> None:
        system = load_system(system)
        if sequence is not None:
            sequence = check_sequence(sequence, system)
        if sequence is None or not values:
            order = find_prices(system).order
            given = sequence and from_first(np.argsort(order)[list(sequence)].tolist())
            found, searched = _searched(standard_form(system), given, seed)
            sequence, values = sequence or order[list(found)].tolist(), values or searched
            self.searched = True
        super().__init__(system, seed=seed, **values)
        self.sequence = tuple(sequence)
        self._schedule = _schedule(system, self.sequence)

    def prepare(self) -> Schedule:
        """The visits, with their figures from the fluid model."""
        return self._schedule

    def describe(self) -> str:
        """The rule in words, with its sequence."""
        skip, patience = self.values.values()
        line = f"Empty the queues in this sequence: {spell_sequence(self.sequence, self.system)}"
        line += f"; skip a visit that finds too little (skip {skip:g})" * (skip > 0)
        return line + f"; idle while little is waiting (patience {patience:g})" * (patience > 0)

    def _routes(self) -> np.ndarray:
        return find_prices(self.system).routes


def _schedule(system: PollingSystem, sequence: tuple[int, ...]) -> Schedule:
    prices, count = find_prices(system), len(sequence)
    fluid = build_fluid(system, prices, prices.routes, count, may_idle=True)
    entries = np.zeros(count, ENTRY)
    entries["queue"] = queues = np.array(sequence)
    stretch = fluid_cost(fluid, queues)[1]
    ends, before = stretch * fluid.timings["end"], fluid.timings["before"]
    holding = prices.holding_costs * np.where(np.array(system.arrival_rates) > 0, 1, _HUGE)
    intervals = ends - ends[before] + ends[-1] * (before >= np.arange(count))
    entries["worth"][before] = holding[queues] * intervals
    left = np.zeros(system.num_queues)
    left[queues] = ends - ends[-1]
    for k, queue in enumerate(sequence):
        left[queue] = ends[k]
        entries["level"][k] = (prices.holding_costs * system.arrival_rates) @ (ends[k] - left)
    return Schedule(entries, holding, prices.changeovers)


@lru_cache(maxsize=64)
def _searched(
    system: PollingSystem, given: tuple[int, ...] | None, seed: int
) -> tuple[tuple[int, ...], dict[str, float]]:
    sequences = [given] if given else _annealed(system, seed)
    system = in_lots(system)[0]
    if not can_be_scored(system):
        return sequences[-1], {"skip": 0.3, "patience": 0.8 * system.has_setup_costs}
    rules = [VisitTable(system, sequence, skip=0.3) for sequence in sequences]
    starts = [{"skip": skip, "patience": p} for skip in (0, 0.3) for p in (0, 0.8)]
    budget = search_budget(system)
    rule = search(rules[-1], starts, seed, budget * 2 // 3)[0]
    rule = best_of([other.with_values(**rule.values) for other in rules], seed, budget // 3)
    return rule.sequence, rule.values


def _annealed(system: PollingSystem, seed: int) -> list[tuple[int, ...]]:
    """The best cycle and what annealings make of it, by falling fluid cost."""
    prices, count = find_prices(system), system.num_queues
    sequences = [cycle := shortest_cycle(system, prices.routes, seed, may_idle=True)]
    fluid = build_fluid(system, prices, prices.routes, MOST_VISITS * count, may_idle=True)
    if count > 2 and any(system.arrival_rates):
        seeds = {n: derive_seed(seed, f"visit table {n}") for n in _ROUNDS}
        sequences += anneal_rounds(fluid, cycle, seeds)
    sequences.sort(key=lambda sequence: -fluid_cost(fluid, np.array(sequence))[0])
    return list(dict.fromkeys(from_first(with_stops(s, prices.routes)) for s in sequences))
