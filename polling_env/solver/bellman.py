"""The Bellman operator on a box, in two compiled passes.

`expect` takes each passage's expectation over its arrivals. `minimise` or `choose` then takes the
best option in each state. Values are relative: a running `gain` per unit of time is taken off
every cost. Kernels that Python calls often take a `Box` as a plain tuple, which crosses faster.
"""

from typing import Any

import numpy as np

from polling_env.compile.jit import kernel
from polling_env.solver.truncation import Box


@kernel
def _row_after(box: Box, limits: np.ndarray, r: int, order: Any) -> int:
    """The row that `order` leads to, for a queue that columns do not count."""
    room = limits[order.queue] - box.row_lengths[r, order.queue]
    return r + box.row_strides[order.queue] * max(min(order.size, room), 0)


@kernel(fastmath={"contract"})
def _expect_memoryless(
    box: Box, limits: np.ndarray, end_rate: float, values: np.ndarray, out: np.ndarray
) -> None:
    """W(x) = (μV(x) + Σλ·W(x + order)) / (μ + Σλ + α), solved from the caps down."""
    along, last, largest = 0.0, limits[box.inner], 1
    for order in box.orders:
        if order.queue == box.inner:
            along, largest = along + order.rate, max(largest, order.size)
    for r in range(len(values) - 1, -1, -1):
        row, source, leaving = out[r], values[r], end_rate + box.rate
        for c in range(last + 1):
            row[c] = end_rate * source[c]
        for order in box.orders:
            after = _row_after(box, limits, r, order)
            if after != r:
                above, rate = out[after], order.rate
                leaving += rate
                for c in range(last + 1):
                    row[c] += rate * above[c]
        row[last] = carried = row[last] / leaving
        own = 1 / (leaving + along)
        passed = along * own
        if largest == 1:
            for c in range(last - 1, -1, -1):
                row[np.uint64(c)] = carried = own * row[np.uint64(c)] + passed * carried
            continue
        for c in range(last - 1, -1, -1):
            for order in box.orders:
                if order.queue == box.inner:
                    row[c] += order.rate * row[min(c + order.size, last)]
            row[c] *= own


@kernel(fastmath={"contract"})
def _expect_by_counts(
    box: Box,
    limits: np.ndarray,
    chances: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """W = Σₖ P(k orders)·AᵏV by Horner's rule, where A adds one order."""
    total, last = 0.0, limits[box.inner]
    for order in box.orders:
        total += order.rate
    for k in range(len(chances) - 2, -1, -1):
        first = k == len(chances) - 2
        inside, weight = (values, chances[k + 1] / total) if first else (out, 1 / total)
        for r in range(len(values)):
            source, chance = values[r], chances[k]
            for c in range(last + 1):
                scratch[c] = chance * source[c]
            for order in box.orders:
                shift = min(order.size, last) if order.queue == box.inner else 0
                above, share = (
                    inside[_row_after(box, limits, r, order), shift:],
                    weight * order.rate,
                )
                for c in range(last + 1 - shift):
                    scratch[c] += share * above[c]
                for c in range(last + 1 - shift, last + 1):
                    scratch[c] += share * above[last - shift]
            row = out[r]
            for c in range(last + 1):
                row[c] = scratch[c]


@kernel
def expect(
    fields: tuple, which: np.ndarray, values: np.ndarray, expected: np.ndarray, scratch: np.ndarray
) -> None:
    """For each passage in `which`, the discounted value at its end by the lengths at its start."""
    box = Box(*fields)
    for p in which:
        passage, limits = box.passages[p], box.limits[p]
        if passage.first == passage.last:
            _expect_memoryless(box, limits, passage.end_rate, values[passage.place], expected[p])
        else:
            chances = box.counts[passage.first : passage.last]
            _expect_by_counts(box, limits, chances, values[passage.place], expected[p], scratch)


def expect_all(box: Box, values: np.ndarray) -> np.ndarray:
    """`expect` for every passage, in a new array."""
    expected = np.zeros((len(box.passages), *values.shape[1:]))
    expect(tuple(box), np.arange(len(expected)), values, expected, np.empty(values.shape[2] + 8))
    return expected


@kernel
def option_row(box: Box, option: Any, r: int, gain: float) -> tuple[int, int, int, int, float]:
    """Where `option` applies in row r: columns `begin` to `end`, which read the expectations in
    row `source` from column `first` on; and the part of the cost that they share."""
    begin, end, source, first = 0, box.column_costs.shape[1], r, 0
    if option.barred:
        end = 1 if option.origin == box.inner else end * (box.row_lengths[r, option.origin] == 0)
    span = box.passages[option.passage].span
    shared = option.lump - gain * span
    if option.served >= 0:
        shared += box.holding_costs[option.served] * span
        if option.surplus and option.served == box.inner:
            begin = first = box.caps[box.inner]
        elif option.surplus:
            end *= box.row_lengths[r, option.served] == box.caps[option.served]
        elif option.served == box.inner:
            begin = 1
        elif box.row_lengths[r, option.served] > 0:
            source -= box.row_strides[option.served]
        else:
            end = 0
    return begin, end, source, first, shared + box.row_costs[option.passage, source]


@kernel(fastmath={"nnan", "nsz"})
def minimise(
    fields: tuple,
    first_row: int,
    last_row: int,
    gain: float,
    expected: np.ndarray,
    values: np.ndarray,
) -> None:
    """Overwrite those rows of `values` with the cost of the best option."""
    box = Box(*fields)
    for r in range(first_row, last_row):
        for place in range(len(values)):
            best = values[place, r]
            for c in range(len(best)):
                best[c] = 1e300
        for option in box.options:
            begin, end, source, first, shared = option_row(box, option, r, gain)
            best = values[option.origin, r, begin:]
            p = option.passage
            ahead, own = expected[p, source, first:], box.column_costs[p, first:]
            for c in range(end - begin):
                best[c] = min(best[c], shared + own[c] + ahead[c])


@kernel(fastmath={"nnan", "nsz"})
def choose(
    box: Box,
    gain: float,
    values: np.ndarray,
    expected: np.ndarray,
    choices: np.ndarray,
    residuals: np.ndarray,
    serving: np.ndarray,
    rates: np.ndarray,
) -> tuple[float, float]:
    """Write the greedy options and their residuals, and bound the box's optimal cost rate above
    `gain`. `serving` gets the residuals of serving. `rates` is scratch, [place + 1, column].

    For any values at all, that rate lies between the least residual per unit of time of any option
    and the greatest of a greedy one (Odoni, 1969).
    """
    least, high = rates[len(values)], -1e300
    least[:] = 1e300
    for r in range(values.shape[1]):
        for place in range(len(values)):
            residuals[place, r] = 1e300
        for number in range(len(box.options)):
            option = box.options[number]
            begin, end, source, first, shared = option_row(box, option, r, gain)
            p, place = option.passage, option.origin
            ahead, own = expected[p, source, first:], box.column_costs[p, first:]
            per_time = 1 / box.passages[p].span
            here, best = values[place, r, begin:], residuals[place, r, begin:]
            chosen, rate = choices[place, r, begin:], rates[place, begin:]
            for c in range(end - begin):
                residual = shared + own[c] + ahead[c] - here[c]
                least[c] = min(least[c], residual * per_time)
                if residual < best[c]:
                    best[c], chosen[c], rate[c] = residual, number, residual * per_time
            if option.served == place and not option.surplus:
                served = serving[place, r, begin:]
                for c in range(end - begin):
                    served[c] = shared + own[c] + ahead[c] - here[c]
        for place in range(len(values)):
            for greedy in rates[place]:
                high = max(high, greedy)
    low = 1e300
    for lowest in least:
        low = min(low, lowest)
    return low, high
