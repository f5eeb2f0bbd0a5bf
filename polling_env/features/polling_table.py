"""Features from the fluid timetable: where it would go next, and how long each queue would wait.

A policy has no memory of its place in the timetable. So each of the visits to the server's queue is
weighed by how well its fluid backlog fits the real one.
"""

import math

import numpy as np

from polling_env.compile.jit import kernel
from polling_env.features import columns as column
from polling_env.features.index_records import (
    OUTLOOK,
    VISIT,
    IndexTables,
)
from polling_env.model.system import PollingSystem
from polling_env.theory.fluid.lot_schedule import find_lot_schedule
from polling_env.theory.fluid.polling_table import find_polling_table
from polling_env.theory.fluid.prices import find_prices

_LOOK_AHEAD, _SKIP = 8, 0.3  # visits; and as in the rule `visit-table`
_SURE = 40  # jobs: no backlog is taken for more evidence than this many


def link_visits(queues: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first visit to each queue; and for each visit the next, and the next to its queue."""
    visited, firsts = np.unique(queues, return_index=True)
    following = np.empty_like(queues)
    for own in (np.flatnonzero(queues == queue) for queue in visited):
        following[own] = np.roll(own, -1)
    return firsts, np.roll(np.arange(len(queues)), -1), following


def build_schedule(system: PollingSystem, effort: float) -> tuple[np.ndarray, np.ndarray]:
    """VISIT[visit], and OUTLOOK[visit × queue]."""
    prices, tour, timetable = (
        find_prices(system),
        find_lot_schedule(system),
        find_polling_table(system, effort),
    )
    queues, count = timetable.queues, len(timetable.queues)
    visits, outlooks = np.zeros(count, VISIT), np.zeros(timetable.since.shape, OUTLOOK)
    visits["queue"] = queues
    absences = timetable.until[np.arange(count), queues]
    visits["worth"] = prices.holding_costs[queues] * absences / tour.mean_price
    _, visits["next"], visits["next_own"] = link_visits(queues)
    jobs = prices.arrival_rates * (timetable.since + 0.1 * tour.intervals)
    outlooks["log_share"] = np.log(jobs / jobs.sum(axis=1, keepdims=True))
    outlooks["jobs"] = prices.arrival_rates * timetable.since
    outlooks["wait"] = np.minimum(timetable.until / tour.round_time, 4)
    return visits, outlooks.ravel()


@kernel
def _fit(terms: IndexTables, count: int, k: int, lengths: np.ndarray, place: int) -> float:
    """The logarithm of a tempered multinomial likelihood, of being at the k-th visit."""
    total = jobs = 0.0
    outlook = terms.outlooks[k * count : (k + 1) * count]
    for j in range(count):
        length = lengths[j] * (j != place)
        total, jobs = total + length * outlook[j].log_share, jobs + length
    return total / (1 + jobs / _SURE)


@kernel
def _follow(
    terms: IndexTables, lengths: np.ndarray, k: int, chance: float, out: np.ndarray
) -> None:
    """Share `chance` among the visits after the k-th, skipping those that would find little."""
    visits, pairs = terms.visits, terms.pairs
    place, start = visits[k].queue, k
    for _ in range(_LOOK_AHEAD):
        k = visits[k].next
        j, after = visits[k].queue, visits[visits[k].next].queue
        if k == start:
            break
        if j == place:
            continue
        saving = pairs[place, j].price + pairs[j, after].price - pairs[place, after].price
        gain = ((lengths[j] + pairs[place, j].ahead / 4) * visits[k].worth) ** 2
        going = chance * gain / (gain + (_SKIP * max(saving, 0.0)) ** 2 + 1e-12)
        out[j], chance = out[j] + going, chance - going


@kernel
def _evidence(terms: IndexTables, count: int, lengths: np.ndarray, place: int) -> float:
    """The logarithm of the likelihoods' sum, over the visits to `place`."""
    first = terms.queues[place].first_visit
    k, total = terms.visits[first].next_own, _fit(terms, count, first, lengths, place)
    while k != first:
        total = np.logaddexp(total, _fit(terms, count, k, lengths, place))
        k = terms.visits[k].next_own
    return total


@kernel
def _average(
    terms: IndexTables, count: int, lengths: np.ndarray, place: int, rows: np.ndarray
) -> None:
    """Over the visits to `place`: the chance of being next, the wait, and the jobs planned."""
    for j in range(count):
        rows[j, column.NEXT_VISIT] = rows[j, column.WAIT] = rows[j, column.SURPLUS] = 0
    k, evidence = terms.queues[place].first_visit, _evidence(terms, count, lengths, place)
    while True:
        outlook = terms.outlooks[k * count : (k + 1) * count]
        chance = math.exp(_fit(terms, count, k, lengths, place) - evidence)
        if chance > 1e-3:
            _follow(terms, lengths, k, chance, rows[:, column.NEXT_VISIT])
            for j in range(count):
                rows[j, column.WAIT] += chance * outlook[j].wait
                rows[j, column.SURPLUS] += chance * outlook[j].jobs
        k = terms.visits[k].next_own
        if k == terms.queues[place].first_visit:
            return


@kernel
def write_schedule(
    terms: IndexTables, count: int, lengths: np.ndarray, place: int, rows: np.ndarray
) -> None:
    """Write the timetable's columns. `NEXT_VISIT` is left as a chance."""
    _average(terms, count, lengths, place, rows)
    planned = 0.0
    for j in range(count):
        row, expected = rows[j], rows[j, column.SURPLUS]
        row[column.SURPLUS] = (lengths[j] - expected) / (lengths[j] + expected + 2)
        row[column.COST_AHEAD] = 2 * row[column.COST_RATE] * row[column.WAIT] * (j != place)
        planned += row[column.COST_AHEAD]
    for j in range(count):
        rows[j, column.ALL_COST_AHEAD] = planned
