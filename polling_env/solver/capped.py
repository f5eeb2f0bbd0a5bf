"""The process on a box of queue lengths, as arrays. Its optimum is a lower bound.

An arrival beyond a cap leaves the box, and is charged in one of two ways.

- A sure penalty, no more than its true cost. One more job in a queue that holds x can be left till
  last, and then stays at least for the busy period that x + 1 jobs start there.
- Any higher price, which is paid back for serving a job beyond the cap. The box may do that
  whenever the queue is full. A stable policy serves all such jobs, so its payments cancel.
"""

import math
from typing import NamedTuple

import numpy as np

from polling_env.simulation.layout import record
from polling_env.solver.process import OPTION, Passage, Process
from polling_env.theory.priority import busy_exponent

# `first` and `last` delimit the passage's arrival-count probabilities in `Box.counts`. They are
# equal for an exponential time, which ends at `end_rate`.
PASSAGE = record(place="i8", span="f8", mass="f8", end_rate="f8", first="i8", last="i8")
_LOST_ARRIVALS = 1e-8  # per passage, from cutting off its arrival-count distribution


class Box(NamedTuple):
    """Values are arrays [place, row, column]. Columns count the queue with the largest cap."""

    caps: np.ndarray
    inner: int  # the queue that columns count
    row_strides: np.ndarray  # rows from one length of a queue to the next; 0 for `inner`
    row_lengths: np.ndarray  # int[row, queue]
    arrival_rates: np.ndarray
    holding_costs: np.ndarray
    rate: float
    passages: np.ndarray  # PASSAGE
    counts: np.ndarray
    # A passage's expected holding cost and penalties are the sum of these two.
    row_costs: np.ndarray  # [passage, row]
    column_costs: np.ndarray  # [passage, column]
    options: np.ndarray  # OPTION


def build_box(process: Process, caps: np.ndarray, prices: np.ndarray, refund: bool = True) -> Box:
    """`prices` count only where they are above the sure penalties. With no `refund`, the box's
    optimum is no bound."""
    system, rate = process.system, process.rate
    arrivals, holding = np.array(system.arrival_rates), np.array(system.holding_costs)
    total, inner = float(arrivals.sum()), int(caps.argmax())
    sizes = np.where(np.arange(len(caps)) == inner, 1, caps + 1)
    row_lengths = np.indices(sizes.tolist()).reshape(len(caps), -1).T.copy()
    row_strides = sizes.prod() // np.cumprod(sizes)
    row_strides[inner] = 0
    sure = sure_penalties(process, caps)
    penalties = np.maximum(sure, prices)
    surplus = process.options[
        np.isin(process.options["served"], np.flatnonzero(refund & (prices > sure)))
    ]
    surplus["surplus"] = True
    surplus["lump"] -= prices[surplus["served"]]

    passages = np.zeros(len(process.passages), PASSAGE)
    counts: list[float] = []
    row_costs = np.zeros((len(passages), len(row_lengths)))
    column_costs = np.zeros((len(passages), caps[inner] + 1))
    for p, passage in enumerate(process.passages):
        span, first = passage.span(rate, total), len(counts)
        counts.extend(count_chances(process, passage, caps))
        end_rate = 1 / passage.time.mean if passage.time else 0.0
        passages[p] = passage.place, span, 1 - rate * span, end_rate, first, len(counts)
        row_costs[p] = holding @ arrivals * passage.newcomer_span(rate)
        for j, cap in enumerate(caps):
            dropped = _mean_excess(*passage.counts(arrivals[j], cap, rate, total))[::-1]
            by_length = holding[j] * span * np.arange(cap + 1) + penalties[j] * dropped
            if j == inner:
                column_costs[p] = by_length
            else:
                row_costs[p] += by_length[row_lengths[:, j]]
    return Box(
        caps=caps,
        inner=inner,
        row_strides=row_strides,
        row_lengths=row_lengths,
        arrival_rates=arrivals,
        holding_costs=holding,
        rate=rate,
        passages=passages,
        counts=np.array(counts, np.float64),
        row_costs=row_costs,
        column_costs=column_costs,
        options=np.concatenate([process.options, surplus], dtype=OPTION),
    )


def sure_penalties(process: Process, caps: np.ndarray) -> np.ndarray:
    """What one more job at each full queue costs at least."""
    stays = [_least_stay(process, j, cap) for j, cap in enumerate(caps)]
    return np.multiply(process.system.holding_costs, stays)


def to_grid(box: Box, values: np.ndarray) -> np.ndarray:
    """[place, row, column] as [place, x₀, x₁, …]."""
    sizes = box.caps + 1
    grid = values.reshape(len(values), *np.delete(sizes, box.inner), sizes[box.inner])
    return np.moveaxis(grid, -1, box.inner + 1)


def from_grid(box: Box, grid: np.ndarray) -> np.ndarray:
    rows = np.moveaxis(grid, box.inner + 1, -1).reshape(len(grid), -1, box.caps[box.inner] + 1)
    return np.ascontiguousarray(rows)


def count_chances(process: Process, passage: Passage, caps: np.ndarray) -> np.ndarray:
    """P(k arrivals in all), with the tail lumped into the last k. None if memoryless.

    The tail starts where it no longer matters, or where every queue is surely full.
    """
    if passage.is_memoryless:
        return np.empty(0)
    arrivals = np.array(process.system.arrival_rates)
    total, live = float(arrivals.sum()), arrivals > 0
    full = math.ceil(((caps + 6 * np.sqrt(caps) + 6)[live] * total / arrivals[live]).max())
    most = 32
    while True:
        chances, mass, mean = passage.counts(total, min(most, full), process.rate, total)
        enough = _mean_excess(chances, mass, mean) < _LOST_ARRIVALS
        if enough.any() or most >= min(full, 2**15):
            chances = chances[: enough.argmax() + 1] if enough.any() else chances
            return np.append(chances[:-1], mass - chances[:-1].sum())
        most *= 4


def _mean_excess(chances: np.ndarray, mass: float, mean: float) -> np.ndarray:
    """E[(count − m)⁺] for m = 0, 1, …"""
    above = mass - np.cumsum(chances)
    return np.maximum(mean - np.cumsum(above) + above, 0.0)


def _least_stay(process: Process, queue: int, cap: int) -> float:
    """The expected discounted length of the busy period that cap + 1 jobs start at `queue`."""
    system, rate = process.system, process.rate
    service = system.service_times[queue]
    if rate == 0:
        return (cap + 1) * service.mean / (1 - system.loads[queue])
    exponent = busy_exponent([system.arrival_rates[queue]], [service], rate)
    return (1 - service.laplace(exponent) ** (cap + 1)) / rate
