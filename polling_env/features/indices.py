"""The rules' indices as features, in terms that mean the same on any system.

A visit to j that finds b times its fluid batch earns a prize of Pⱼ·b·(1 + b)/2, where Pⱼ is what
the tour charges for it (see `theory.tour`). An index is a prize over the price of getting to it,
so about 1 is a fair deal.
"""

import math

import numpy as np

from polling_env.compile.jit import kernel
from polling_env.features import columns as column
from polling_env.features.index_records import (
    NEIGHBOURS,
    IndexTables,
)
from polling_env.features.polling_table import write_schedule

_VISITS, _DISCOUNT = 6, 0.85  # of a route, and per visit: it puts the best one first
_TINY = 1e-4


@kernel
def _bounded_log(ratio: float) -> float:
    """log(ratio) / 2 near 1, and from −1 to 1."""
    return (ratio - 1) / (ratio + 1)


@kernel
def _log(ratio: float) -> float:
    return 0.4 * math.log(np.float32(ratio))


@kernel
def _odds(value: float) -> float:
    return value / (1 + abs(value))


@kernel
def _route_index(
    terms: IndexTables, place: int, first: int, prizes: np.ndarray, met: np.ndarray
) -> float:
    """The index of the route from `first` that grows by a neighbour while that raises it."""
    prize, price = np.float64(prizes[first]), terms.pairs[place, first].price
    last, weight = np.uint64(first), 1.0
    for _ in range(_VISITS - 1):
        met[last], weight = first, weight * _DISCOUNT
        best, gain = last, 0.0
        for n in range(NEIGHBOURS):
            j = np.uint64(terms.neighbours[last, n])
            more = (prizes[j] * price - terms.pairs[last, j].price * prize) * (met[j] != first)
            best, gain = j if more > gain else best, max(gain, more)
        if best == last:
            break
        prize, price = prize + weight * prizes[best], price + weight * terms.pairs[last, best].price
        last = best
    return prize / price


@kernel
def _write_own(terms: IndexTables, length: int, place: int, j: int, row: np.ndarray) -> float:
    """Write what needs no other queue's length, and return the prize."""
    queue, pair, here = terms.queues[j], terms.pairs[place, j], terms.queues[place]
    found = length + pair.ahead
    prize = queue.price * found * queue.per_job * (1 + (found + 1) * queue.per_whole_job) / 2
    efficiency = found / (length + pair.forgone + _TINY)  # ψⱼ/cⱼμⱼ, of the paper's (4.42)
    phi = queue.cmu * found / (length + pair.forgone + pair.forgone_back + _TINY)  # (4.41)
    spare = 1 - queue.load
    bar = queue.load * queue.cmu + spare * here.cmu  # (4.40)
    edge = max(1 - here.cmu / queue.cmu, 0.0)
    row[column.WAITING] = length > 0
    row[column.RIPENESS] = _bounded_log(2 * length * queue.per_whole_job)
    row[column.EFFICIENCY] = _odds((efficiency - queue.load) / spare)
    row[column.REWARD_RATE] = queue.cmu * efficiency
    row[column.ROUND_TRIP] = _odds(2 * (phi - bar) / (spare * (queue.cmu + here.cmu)))
    row[column.URGENCY] = 1 + _bounded_log(edge * math.sqrt(prize / pair.trip_price))
    return prize


@kernel
def _write_family(terms: IndexTables, j: int, prizes: np.ndarray, features: np.ndarray) -> None:
    """Attend to the neighbours, each by its closeness."""
    prize, price = np.float64(prizes[j]), terms.queues[j].price
    backlog = np.float64(features[j, column.COST_RATE])
    for n in range(NEIGHBOURS):
        k = np.uint64(terms.neighbours[j, n])
        closeness = terms.pairs[j, k].closeness * (k != np.uint64(j))
        prize, price = prize + closeness * prizes[k], price + closeness * terms.queues[k].price
        backlog += closeness * features[k, column.COST_RATE]
    features[j, column.FAMILY_RIPENESS] = _bounded_log(prize / price)
    features[j, column.FAMILY_BACKLOG] = 2 * backlog


@kernel
def _write_preferences(terms: IndexTables, count: int, place: int, features: np.ndarray) -> float:
    """Turn the indices into logarithms, and their products into shares. Return the highest."""
    for j in range(count):  # the way to a queue is worth as much as the queue
        stop = terms.pairs[place, j].next_stop
        onward = features[j, column.ROUTE_INDEX]
        features[stop, column.ROUTE_INDEX] = max(features[stop, column.ROUTE_INDEX], onward)
    total, highest = _TINY**3, -math.inf
    for j in range(count):
        row = features[j]
        own, route = row[column.INDEX] + 100 * _TINY, row[column.ROUTE_INDEX] + 100 * _TINY
        due = row[column.NEXT_VISIT] + terms.queues[j].unscheduled
        row[column.PREFERENCE], row[column.NEXT_VISIT] = own * route * due * (j != place), _log(due)
        row[column.INDEX], row[column.ROUTE_INDEX] = _log(own), _log(route)
        total, highest = total + row[column.PREFERENCE], max(highest, row[column.ROUTE_INDEX])
    offset = _log(total)
    for j in range(count):
        row = features[j]
        row[column.PREFERENCE] /= total
        logarithm = row[column.INDEX] + row[column.ROUTE_INDEX] + row[column.NEXT_VISIT] - offset
        row[column.LOG_PREFERENCE] = max(logarithm, -3.0) * (j != place)
    return highest


@kernel(forceinline=False)
def write_indices(
    terms: IndexTables, count: int, lengths: np.ndarray, place: int, features: np.ndarray
) -> None:
    """Write the last columns of the first `count` rows, whose first columns are written."""
    # These two columns are written last, and until then are room to work in.
    prizes, met = features[:, column.ALL_WORK], features[:, column.ALL_COST_RATE]
    write_schedule(terms, count, lengths, place, features)
    work = cost_rate = 0.0
    place = np.uint64(place)  # type: ignore[assignment]
    fastest = _TINY**3
    for j in range(count):
        row = features[j]
        prizes[j], met[j] = _write_own(terms, lengths[j], place, j, row), -1
        work, cost_rate = work + row[column.WORK], cost_rate + row[column.COST_RATE]
        fastest = max(fastest, row[column.REWARD_RATE])
    for j in range(count):
        _write_family(terms, j, prizes, features)
    prizes[place] = 0
    for j in range(count):
        index = features[j, column.INDEX] = prizes[j] / terms.pairs[place, j].price
        if lengths[j] > 0 and j != place:
            index = _route_index(terms, place, j, prizes, met)
        features[j, column.ROUTE_INDEX] = index
    highest = _write_preferences(terms, count, place, features)
    for j in range(count):
        row = features[j]
        row[column.REWARD_RATE] /= fastest
        backlog = row[column.WORK] + row[column.COST_RATE]
        row[column.BACKLOG_SHARE] = backlog / (work + cost_rate + _TINY)
        row[column.ALL_WORK], row[column.ALL_COST_RATE] = work, cost_rate
        row[column.BEST_INDEX] = highest
