"""The cost of the extracted policy on the uncapped system, by simulation.

For any values h, a policy's cost rate is the gain plus its mean Bellman residual per unit of time.
Inside the table that residual is almost zero, so only the rare time outside it adds variance.
"""

from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from polling_env.actions import SERVE, kind_of, queue_of
from polling_env.evaluation.estimate import Estimate
from polling_env.policies.table import ActionTable, look_up
from polling_env.simulation.dynamics import POLICY_STREAM, advance, restart
from polling_env.simulation.jit import kernel
from polling_env.simulation.layout import Model, State, build_model, new_state
from polling_env.simulation.streams import Stream, keys_for_seed, substream, uniform
from polling_env.solver.capped import Box
from polling_env.solver.iteration import Iterate
from polling_env.solver.process import Process

RUNS = 16


class Excess(NamedTuple):
    """What the policy's cost rate exceeds `Iterate.rate` by."""

    total: Estimate
    by_queue: np.ndarray  # the part met after that queue was the first past the table's edge
    time: float  # simulated in all


class _Values(NamedTuple):
    box: Box
    passage_of: np.ndarray
    values: np.ndarray
    expected: np.ndarray
    gain: float


@kernel
def _locate(box: Box, lengths: np.ndarray, served: int) -> tuple[int, int, float, float]:
    """Row and column nearest to `lengths` less the `served` job; and for the jobs beyond the
    caps, their penalties and their holding cost rate."""
    row = column = 0
    penalty = holding = 0.0
    for j in range(len(lengths)):
        length = lengths[j] - (j == served)
        inside = min(length, box.caps[j])
        row += inside * box.row_strides[j]
        column += inside * (j == box.inner)
        penalty += (length - inside) * box.penalties[j]
        holding += (length - inside) * box.holding_costs[j]
    return row, column, penalty, holding


@kernel
def _residual(h: _Values, lengths: np.ndarray, place: int, action: int) -> tuple[float, float]:
    """The residual, less any set-up cost, and the expected span. Past the caps, h grows by the
    penalties, and then the box's expectations hold exactly."""
    box, p = h.box, h.passage_of[place, action]
    row, column, penalty, _ = _locate(box, lengths, -1)
    if p < 0:
        return h.values[queue_of(action), row, column] - h.values[place, row, column], 0.0
    here, passage = h.values[place, row, column] + penalty, box.passages[p]
    serving = kind_of(action) == SERVE
    row, column, penalty, holding = _locate(box, lengths, place if serving else -1)
    cost_rate = holding + serving * box.holding_costs[place] - h.gain
    cost = box.row_costs[p, row] + box.column_costs[p, column] + cost_rate * passage.span
    return cost + h.expected[p, row, column] + passage.mass * penalty - here, passage.span


@kernel
def _run(
    model: Model,
    state: State,
    table: ActionTable,
    h: _Values,
    key: Stream,
    time: float,
    sums: np.ndarray,
) -> float:
    """Add residuals to `sums`, by queue and last for inside the table. Returns the span covered.

    Under discounting, a run starts again from empty with probability 1 − discount.
    """
    coin, covered, rate = substream(key, POLICY_STREAM), 0.0, h.box.rate
    culprit = inside = len(sums) - 1
    while covered < time:
        state.lengths[:] = 0
        _, coin = uniform(coin)
        restart(model, state, substream(coin, 0), state.lengths, 0)
        while rate > 0 or covered < time:
            place = state.server[0].place
            action = look_up(table, state.lengths, place)
            residual, span = _residual(h, state.lengths, place, action)
            beyond = inside
            for j in range(len(state.lengths)):
                if state.lengths[j] > table.edges[j]:
                    beyond = j
            if culprit == inside or beyond == inside:
                culprit = beyond
            step = advance(model, state, action, rate, np.inf)
            sums[culprit] += residual + step.setup_cost
            covered += span
            if rate > 0:
                u, coin = uniform(coin)
                if u > step.discount:
                    break
    return covered


def compile_runs(process: Process, box: Box, solved: Iterate, table: ActionTable) -> None:
    """Compile the simulation, or load it from the cache, by a run of no length."""
    h = _Values(box, process.passage_of, solved.values, solved.expected, solved.gain)
    state = new_state(len(box.caps))
    _run(build_model(process.system), state, table, h, np.uint64(0), 0.0, np.zeros(1))


def measure_excess(
    process: Process,
    box: Box,
    solved: Iterate,
    table: ActionTable,
    time: float,
    seed: int,
    pool: Executor,
) -> Excess:
    model, count = build_model(process.system), process.system.num_queues
    h = _Values(box, process.passage_of, solved.values, solved.expected, solved.gain)

    def run(key: Stream) -> tuple[np.ndarray, float]:
        sums = np.zeros(count + 1)
        return sums, _run(model, new_state(count), table, h, key, time / RUNS, sums)

    sums, spans = map(np.array, zip(*pool.map(run, keys_for_seed(seed, RUNS)), strict=True))
    total = Estimate.from_samples(sums.sum(axis=1) / spans)
    return Excess(total, sums.sum(axis=0)[:count] / spans.sum(), float(spans.sum()))
