"""A value for every state, however long its queues, and the Bellman residuals against it.

Whatever the values h, a policy's cost rate is the gain plus its mean residual per unit of time,
where an action's residual is its expected cost + E[h after] − h before − gain × its mean duration.
Only the policy's departures from the best action add to that, so the noise of the costs is gone.

h is a quadratic that is fitted to a solved table, plus the table's remainder at the nearest state
in it. So h grows beyond the table as true values do, and its expectations are exact everywhere.
"""

from typing import NamedTuple

import numpy as np

from polling_env.actions import SERVE, count_actions, kind_of, queue_of
from polling_env.compile.jit import kernel
from polling_env.evaluation.simulator import Steps
from polling_env.model.scales import companions
from polling_env.simulation.layout import record
from polling_env.simulation.masks import masks_for
from polling_env.solver.bellman import expect_all
from polling_env.solver.costs import finite_costs
from polling_env.solver.process import Process
from polling_env.solver.truncation import build_box, flat_strides, from_grid

_MOST_FITTED = 5000  # states
# `arrivals` is a stream's expected jobs over its rate. `fixed` is all of the cost and of the
# quadratic's rise that does not depend on the state.
_PASSAGE = record(span="f8", mass="f8", arrivals="f8", fixed="f8")


class _Tables(NamedTuple):
    edges: np.ndarray
    strides: np.ndarray
    remainder: np.ndarray  # [place, state]
    expected: np.ndarray  # [passage, state]: the remainder at its end, and finite queues' costs
    square: np.ndarray  # Q in x'Qx / 2
    linear: np.ndarray  # [place, queue]
    pull: np.ndarray  # Qλ
    passage_of: np.ndarray
    passages: np.ndarray  # _PASSAGE
    holding_costs: np.ndarray
    setup_costs: np.ndarray


@kernel
def _look_ahead(h: _Tables, lengths: np.ndarray, place: int, action: int) -> tuple[float, ...]:
    """The state's value, the action's value, and its expected span."""
    target, served = queue_of(action), place if kind_of(action) == SERVE else -1
    state, before, after, holding, pull = 0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(lengths)):
        state += min(lengths[i], h.edges[i]) * h.strides[i]
        half = 0.0
        for j in range(len(lengths)):
            half += h.square[i, j] * lengths[j] / 2
        before += lengths[i] * (half + h.linear[place, i])
        after += lengths[i] * (half + h.linear[target, i])
        if i == served:
            after += h.square[i, i] / 2 - 2 * half - h.linear[place, i]
        holding += lengths[i] * h.holding_costs[i]
        pull += (lengths[i] - (i == served)) * h.pull[i]
    value, lump = before + h.remainder[place, state], h.setup_costs[place, target]
    p = h.passage_of[place, action]
    if p < 0:
        return value, lump + after + h.remainder[target, state], 0.0
    if served >= 0 and lengths[place] <= h.edges[place]:
        state -= h.strides[place]
    passage = h.passages[p]
    cost = lump + passage.fixed + passage.span * holding + passage.arrivals * pull
    return value, cost + passage.mass * after + h.expected[p, state], passage.span


@kernel(forceinline=False)
def _look_ahead_all(
    tables: tuple, lengths: np.ndarray, places: np.ndarray, actions: np.ndarray, out: np.ndarray
) -> None:
    h = _Tables(*tables)
    for k in range(len(places)):
        out[0, k], out[1, k], out[2, k] = _look_ahead(h, lengths[k], places[k], actions[k])


class ValueFunction:
    """The values `grid[place, x₀, x₁, …]`, relative to `gain`, carried on beyond that table."""

    def __init__(self, process: Process, grid: np.ndarray, gain: float) -> None:
        self.system, self.rate = system, rate = process.system, process.rate
        self.edges = np.array(grid.shape[1:]) - 1
        self._gain, self._empty = gain, float(grid.flat[0])
        unbounded = np.isinf(system.room)
        square, linear = _fit_quadratic(grid, unbounded)
        box = build_box(process, self.edges, np.zeros(len(grid)))
        remainder = from_grid(box, grid - _quadratic_grid(square, linear, grid.shape))
        expected = expect_all(box, remainder)

        arrivals, holding = box.arrival_rates, box.holding_costs * unbounded
        spread = square.diagonal() * (1 + companions(system)) / 2
        passages = np.zeros(len(expected), _PASSAGE)
        for p, passage in enumerate(process.passages):
            span = box.passages["span"][p]
            one, two = passage.arrival_moments(rate, sum(system.order_rates))
            rise = one * arrivals @ (linear[passage.place] + spread)
            rise += two * arrivals @ square @ arrivals / 2
            newcomers = holding @ arrivals * passage.newcomer_span(rate)
            served = box.holding_costs[passage.holds] if passage.holds >= 0 else 0.0
            passages[p] = span, 1 - rate * span, one, rise + newcomers + (served - gain) * span
            for j in np.flatnonzero(~unbounded).tolist():
                costs = finite_costs(process, passage, j)
                expected[p] += costs if j == box.inner else costs[box.row_lengths[:, [j]]]
        self._tables = _Tables(
            edges=self.edges,
            strides=flat_strides(box),
            remainder=remainder.reshape(len(grid), -1),
            expected=expected.reshape(len(expected), -1),
            square=square,
            linear=linear,
            pull=square @ arrivals,
            passage_of=process.passage_of,
            passages=passages,
            holding_costs=holding,
            setup_costs=system.setup_cost_matrix.copy(),
        )

    def values(self, lengths: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Discounted costs, or at rate 0 costs above those from the empty start."""
        return self._look_ahead(lengths, places, np.zeros_like(places))[0] + self._offset

    def action_values(self, lengths: np.ndarray, places: np.ndarray) -> np.ndarray:
        """[state, action], on the scale of `values`; infinite where an action is not feasible."""
        result = np.full((len(places), count_actions(len(self.edges))), np.inf)
        rows, actions = np.nonzero(masks_for(self.system, lengths, places))
        result[rows, actions] = self._look_ahead(lengths[rows], places[rows], actions)[1]
        return result + self._offset

    def residuals(self, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        """Each step's residual and expected span, discounted to the run's start."""
        records = steps.records
        value, taken, span = self._look_ahead(steps.lengths, records["place"], records["action"])
        return (taken - value) * records["discount"], span * records["discount"]

    def __call__(self, steps: Steps) -> np.ndarray:
        """The sums of `residuals`: this is a simulation's meter."""
        return np.array([terms.sum() for terms in self.residuals(steps)])

    def cost(self, metered: np.ndarray) -> float:
        """A sample of the policy's cost, from the sums of a long run, or else of a discounted
        one from the empty start."""
        if self.rate:
            return float(self._empty + self._offset + metered[0])
        if not np.any(metered):  # one wait for an order took up all of the run
            return float(self._gain)
        return float(self._gain + metered[0] / metered[1])

    @property
    def _offset(self) -> float:
        return self._gain / self.rate if self.rate else -self._empty

    def _look_ahead(self, *steps: np.ndarray) -> np.ndarray:
        out = np.empty((3, len(steps[0])))
        arrays = (np.ascontiguousarray(array, np.int64) for array in steps)
        _look_ahead_all(tuple(self._tables), *arrays, out)
        return out


def _fit_quadratic(grid: np.ndarray, unbounded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares for x'Qx / 2 + b[place]·x + a[place], with no negative entry in Q.

    A queue with a capacity never leaves the table, and gets no terms.
    """
    count, sizes = len(grid), np.array(grid.shape[1:])
    states = np.random.default_rng(0).choice(grid.size, min(grid.size, _MOST_FITTED), False)
    index = np.unravel_index(states, grid.shape)
    values, x = grid[index], unbounded * np.transpose(index[1:]) / sizes
    first, second = np.triu_indices(count)
    products = x[:, first] * x[:, second]
    affine = np.column_stack([x, np.ones(len(x))])
    by_place = (np.eye(count)[index[0], :, None] * affine[:, None]).reshape(len(x), -1)
    fitted = np.linalg.lstsq(np.hstack([products, by_place]), values)[0]
    square = np.zeros((count, count))
    square[first, second] = curvature = np.maximum(fitted[: len(first)], 0)
    linear = np.linalg.lstsq(by_place, values - products @ curvature)[0].reshape(count, -1)
    scales = unbounded / sizes
    return (square + square.T) * np.outer(scales, scales), linear[:, :-1] * scales


def _quadratic_grid(square: np.ndarray, linear: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    places, *lengths = np.indices(shape, sparse=True)
    total = np.zeros(shape)
    for i, x in enumerate(lengths):
        total += x * (linear[places, i] + sum(square[i, j] * y for j, y in enumerate(lengths)) / 2)
    return total
