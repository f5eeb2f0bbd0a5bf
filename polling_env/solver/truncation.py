"""The process on a box of queue lengths, as arrays. Its optimum is a lower bound.

A queue with a capacity is held whole, and rejects jobs as it really does. At any other, an arrival
beyond the cap leaves the box, and is charged in one of two ways.

- A sure penalty, no more than its true cost. One more job in a queue that holds x can be left till
  last, and then stays at least for the busy period that x + 1 jobs start there.
- Any higher price, which is paid back for serving a job beyond the cap. The box may do that
  whenever the queue is full. A stable policy serves all such jobs, so its payments cancel.
"""

import math
from typing import NamedTuple

import numpy as np

from polling_env.simulation.layout import record
from polling_env.solver.costs import capped_costs, finite_costs, mean_excess, size_chances
from polling_env.solver.process import OPTION, Passage, Process
from polling_env.theory.priority import busy_exponent

# `first` and `last` delimit the passage's arrival-count probabilities in `Box.counts`. They are
# equal for an exponential time, which ends at `end_rate`.
PASSAGE = record(place="i8", span="f8", end_rate="f8", first="i8", last="i8")
ORDER = record(queue="i8", size="i8", rate="f8")
_LOST_ARRIVALS = 1e-8  # per passage, from cutting off its arrival-count distribution


class Box(NamedTuple):
    """Values are arrays [place, row, column]. Columns count the queue with the largest cap."""

    caps: np.ndarray
    limits: np.ndarray  # [passage, queue]: the caps, less the room of a job in service
    inner: int  # the queue that columns count
    row_strides: np.ndarray  # rows from one length of a queue to the next; 0 for `inner`
    row_lengths: np.ndarray  # int[row, queue]
    arrival_rates: np.ndarray
    orders: np.ndarray  # ORDER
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
    system, rate, inner = process.system, process.rate, int(caps.argmax())
    sizes = np.where(np.arange(len(caps)) == inner, 1, caps + 1)
    row_strides = sizes.prod() // np.cumprod(sizes)
    row_strides[inner] = 0
    sure = sure_penalties(process, caps)
    priced = np.flatnonzero(refund & process.unbounded & (prices > sure))
    surplus = process.options[np.isin(process.options["served"], priced)]
    surplus["surplus"] = True
    surplus["lump"] -= prices[surplus["served"]]

    passages = np.zeros(len(process.passages), PASSAGE)
    counts: list[float] = []
    for p, passage in enumerate(process.passages):
        span, first = passage.span(rate, sum(system.order_rates)), len(counts)
        counts.extend(count_chances(process, passage, caps))
        end_rate = 1 / passage.time.mean if passage.time else 0.0
        passages[p] = passage.place, span, end_rate, first, len(counts)
    orders = [
        (queue, size, system.order_rates[queue] * chance)
        for queue in np.flatnonzero(system.arrival_rates).tolist()
        for size, chance in size_chances(system, queue).items()
    ]
    box = Box(
        caps=caps,
        limits=np.array([caps - (np.arange(len(caps)) == p.holds) for p in process.passages]),
        inner=inner,
        row_strides=row_strides,
        row_lengths=np.indices(sizes.tolist()).reshape(len(caps), -1).T.copy(),
        arrival_rates=np.array(system.arrival_rates),
        orders=np.array(orders, ORDER),
        holding_costs=np.array(system.holding_costs),
        rate=rate,
        passages=passages,
        counts=np.array(counts, np.float64),
        row_costs=np.zeros((len(passages), sizes.prod())),
        column_costs=np.zeros((len(passages), caps[inner] + 1)),
        options=np.concatenate([process.options, surplus], dtype=OPTION),
    )
    _fill_costs(box, process, np.maximum(sure, prices))
    return box


def _fill_costs(box: Box, process: Process, penalties: np.ndarray) -> None:
    for j, cap in enumerate(box.caps):
        for p, passage in enumerate(process.passages):
            if np.isinf(process.system.room[j]):
                by_length = capped_costs(process, passage, j, cap, penalties[j])
            else:
                by_length = finite_costs(process, passage, j)
            add_costs(box, p, j, by_length)


def add_costs(box: Box, passage: int, queue: int, by_length: np.ndarray) -> None:
    """Charge a passage what `queue` costs at each of its lengths."""
    if queue == box.inner:
        box.column_costs[passage] += by_length
    else:
        box.row_costs[passage] += by_length[box.row_lengths[:, queue]]


def sure_penalties(process: Process, caps: np.ndarray) -> np.ndarray:
    """What one more job at each full queue costs at least; 0 at a queue with a capacity."""
    stays = [
        _least_stay(process, j, cap) if process.unbounded[j] else 0 for j, cap in enumerate(caps)
    ]
    return np.multiply(process.system.holding_costs, stays)


def flat_strides(box: Box) -> np.ndarray:
    """By queue, the step from one length to the next in a flattened [row, column]."""
    strides = box.row_strides * box.column_costs.shape[1]
    strides[box.inner] = 1
    return strides


def to_grid(box: Box, values: np.ndarray) -> np.ndarray:
    """[place, row, column] as [place, x₀, x₁, …]."""
    sizes = box.caps + 1
    grid = values.reshape(len(values), *np.delete(sizes, box.inner), sizes[box.inner])
    return np.moveaxis(grid, -1, box.inner + 1)


def from_grid(box: Box, grid: np.ndarray) -> np.ndarray:
    rows = np.moveaxis(grid, box.inner + 1, -1).reshape(len(grid), -1, box.caps[box.inner] + 1)
    return np.ascontiguousarray(rows)


def count_chances(process: Process, passage: Passage, caps: np.ndarray) -> np.ndarray:
    """P(k orders in all), with the tail lumped into the last k. Empty if memoryless.

    The tail starts where it no longer matters, or where every queue is surely full.
    """
    if passage.is_memoryless:
        return np.empty(0)
    arrivals = np.array(process.system.order_rates)
    total, live = float(arrivals.sum()), arrivals > 0
    full = math.ceil(((caps + 6 * np.sqrt(caps) + 6)[live] * total / arrivals[live]).max())
    most = 32
    while True:
        chances, mass, mean = passage.counts(total, min(most, full), process.rate, total)
        enough = mean_excess(chances, mass, mean) < _LOST_ARRIVALS
        if enough.any() or most >= min(full, 2**15):
            chances = chances[: enough.argmax() + 1] if enough.any() else chances
            return np.append(chances[:-1], mass - chances[:-1].sum())
        most *= 4


def _least_stay(process: Process, queue: int, cap: int) -> float:
    """The expected discounted length of the busy period that cap + 1 jobs start at `queue`."""
    system, rate = process.system, process.rate
    service = system.service_times[queue]
    if rate == 0:
        return (cap + 1) * service.mean / (1 - system.loads[queue])
    exponent = busy_exponent([system.order_rates[queue]], [service], rate)  # larger orders only add
    return (1 - service.laplace(exponent) ** (cap + 1)) / rate
