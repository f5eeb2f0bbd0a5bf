"""Searching for a sequence of visits by annealing on its fluid cost.

In the fluid model a queue that was left a time A ago is served for Aρᵢ/(1 − ρᵢ), and its jobs have
cost cᵢλᵢA²/(2(1 − ρᵢ)). Idling is taken to stretch all times by one factor s ≥ 1, which
multiplies the holding costs by s and divides the rate of set-up costs by it.
"""

import math
from typing import NamedTuple

import numpy as np

from polling_env.compile.jit import kernel
from polling_env.model.scales import mean_services
from polling_env.model.system import PollingSystem
from polling_env.simulation.layout import record
from polling_env.simulation.streams import Stream, keys_for_seed, uniform
from polling_env.theory.fluid.prices import Prices

FLOW = record(load="f8", growth="f8", weight="f8", visits="i8", last="i8")
TIMING = record(before="i8", length="f8", end="f8")  # `before`: the same queue's previous visit
MOST_VISITS = 5  # per queue, on average
_PASSES = 4
_LENGTH_PENALTY = 3e-4  # for each visit per queue: a planner prefers a short sequence
_COOLING = 100


class Fluid(NamedTuple):
    """The fluid model, with room for timing one sequence."""

    flows: np.ndarray  # FLOW[N]
    times: np.ndarray  # [from, to]
    costs: np.ndarray
    spare: float  # 1 − ρ
    may_idle: bool
    timings: np.ndarray  # TIMING[visit], without idling


def build_fluid(
    system: PollingSystem, prices: Prices, routes: np.ndarray, longest: int, may_idle: bool
) -> Fluid:
    """For sequences of up to `longest` visits, joined by `routes`."""
    flows, loads = np.zeros(system.num_queues, FLOW), prices.loads
    flows["load"], flows["growth"] = loads, loads / (1 - loads)
    flows["weight"] = prices.holding_costs * prices.arrival_rates / (2 * (1 - loads))
    times = routes["time"] + 1e-6 * mean_services(system).min()  # so that a round takes some time
    costs = np.array(routes["cost"])
    return Fluid(flows, times, costs, prices.spare, may_idle, np.zeros(longest, TIMING))


@kernel(forceinline=False)
def fluid_cost(fluid: Fluid, sequence: np.ndarray) -> tuple[float, float]:
    """The cost rate, infinite if a queue is left out, and the stretch. Writes `fluid.timings`.

    The visits to a queue start equally long. Each pass keeps their sum, which is exact.
    """
    flows, timings, count = fluid.flows, fluid.timings, len(sequence)
    period = charges = holding = 0.0
    for j in range(len(flows)):
        flows[j].visits = 0
    for k in range(count):
        flows[sequence[k]].visits += 1
        flows[sequence[k]].last = k
        period += fluid.times[sequence[k - 1], sequence[k]] / fluid.spare
        charges += fluid.costs[sequence[k - 1], sequence[k]]
    for j in range(len(flows)):
        if flows[j].visits == 0:
            return math.inf, 1.0
    for k in range(count):
        flow = flows[sequence[k]]
        timings[k].before, timings[k].length = flow.last, flow.load * period / flow.visits
        flow.last = k
    for _ in range(_PASSES if count > len(flows) else 1):
        clock = holding = 0.0
        for k in range(count):
            clock += fluid.times[sequence[k - 1], sequence[k]] + timings[k].length
            timings[k].end = clock
        for k in range(count):
            visit, flow = timings[k], flows[sequence[k]]
            absence = visit.end - visit.length - timings[visit.before].end
            absence += period * (visit.before >= k)
            visit.length = flow.growth * absence
            holding += flow.weight * absence * absence
    stretch = math.sqrt(charges / holding) if fluid.may_idle and charges > holding else 1.0
    return (holding * stretch + charges / stretch) / period, stretch


def anneal(fluid: Fluid, start: list[int], moves: int, seed: int, repeats: bool) -> list[int]:
    """The best sequence met in `moves` random changes. Without `repeats` they only reorder it."""
    rows = np.zeros((3, 2 * len(fluid.timings) + 1), np.int64)
    rows[0, : len(start)] = start
    count = _anneal(fluid, rows, len(start), moves, keys_for_seed(seed, 1)[0], repeats)
    return rows[2, :count].tolist()


@kernel
def _anneal(
    fluid: Fluid, rows: np.ndarray, count: int, moves: int, stream: Stream, repeats: bool
) -> int:
    """`rows` hold the current sequence, the candidate and the best. Returns the best's length."""
    queues, hottest = len(fluid.flows), 0.03 / len(fluid.flows)
    current = least = math.inf
    size = best_size = count
    for move in range(moves):
        if move:
            size, stream = _change(rows[0, :count], rows[1], queues, stream, repeats)
        else:
            _append(rows[1], 0, rows[0, :count], 0, count, 1)
        if not queues <= size <= len(fluid.timings):
            continue
        cost = fluid_cost(fluid, rows[1, :size])[0] * (1 + _LENGTH_PENALTY * size / queues)
        u, stream = uniform(stream)
        if cost < current * (1 - math.log(u) * hottest * _COOLING ** (-move / moves)):
            current, count = cost, _append(rows[0], 0, rows[1, :size], 0, size, 1)
            if cost < least * (1 - 1e-12):
                least, best_size = cost, _append(rows[2], 0, rows[1, :size], 0, size, 1)
    return best_size


@kernel
def _change(
    old: np.ndarray, new: np.ndarray, queues: int, stream: Stream, repeats: bool
) -> tuple[int, Stream]:
    """Move, reverse, copy or delete a run of visits, or add one. Returns the new length."""
    kind, stream = uniform(stream)
    where, stream = uniform(stream)
    share, stream = uniform(stream)
    to, stream = uniform(stream)
    count, kind = len(old), int(kind * (6 if repeats else 3))
    first, run = int(where * count), 1 + int(share**4 * (count - 1))
    cut = first + run + int(to * (count - run + 1))  # the sequence is read as a ring from `first`
    size = _append(new, 0, old, first if kind in (3, 4) else first + run, cut, 1)
    if kind in (0, 1, 3):
        size = _append(new, size, old, first, first + run, 1)
    elif kind == 2:
        size = _append(new, size, old, first + run - 1, first - 1, -1)
    elif kind == 4:
        new[size] = int(share * queues)
        size += size == 0 or new[size] != new[size - 1]
    size = _append(new, size, old, cut, first + count, 1)
    return size - (size > 1 and new[size - 1] == new[0]), stream


@kernel(forceinline=False)
def _append(new: np.ndarray, size: int, old: np.ndarray, start: int, stop: int, step: int) -> int:
    """Copy from the ring `old`. Two visits in a row to one queue are one visit."""
    for k in range(start, stop, step):
        new[size] = old[k - len(old) if k >= len(old) else k]
        size += size == 0 or new[size] != new[size - 1]
    return size


def anneal_rounds(
    fluid: Fluid, cycle: list[int], seeds: dict[int, int], effort: float = 1.0
) -> list[list[int]]:
    """For each key of `seeds`, a sequence with repeats, annealed from so many rounds of `cycle`."""
    count = len(fluid.flows)
    moves = max(1, int(effort * min(1000 * count**2, 12_000_000 // count)))
    return [anneal(fluid, cycle * n, moves, seed, repeats=True) for n, seed in seeds.items()]
