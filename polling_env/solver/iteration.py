"""Solving a box: relative value iteration, sped up by policy evaluation and by mixing.

Each step takes some sweeps, which settle the policy, and then evaluates that policy over the next
visits, which sees far ahead. A bad step only costs time, because the bounds hold for any values.
"""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np

from polling_env.model.scales import slowest_job, spare_share
from polling_env.solver.bellman import choose, expect, minimise
from polling_env.solver.mixing import Mixer
from polling_env.solver.process import Process
from polling_env.solver.truncation import Box
from polling_env.solver.visits import Plan, Visit, accumulate, plan_visits

_SWEEPS_PER_STEP, _ROUNDS_PER_STEP = 24, 6
_RETIME_STEPS = 4  # how long the next visits take changes slowly, so it is reused
_PATIENCE = 12  # steps without progress, after which evaluations look less far ahead
_MIN_SHARED_POINTS = 20_000  # below this, handing work to a thread costs more than it saves


class Workshop(NamedTuple):
    """The threads and the time that solving may use."""

    pool: Executor
    threads: int
    deadline: float

    def has_time(self) -> bool:
        return time.monotonic() < self.deadline


class Iterate(NamedTuple):
    """Relative values with what they imply. Cost rates are α times a discounted cost."""

    values: np.ndarray
    choices: np.ndarray  # the greedy options
    gain: float
    rate: float  # the cost rate from the empty start, were every residual zero
    low: float  # bounds on the box's optimal cost rate
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low


class Sweeper:
    """The operators on one box. Sweeps use several threads if it is large."""

    def __init__(self, process: Process, box: Box, workshop: Workshop) -> None:
        self.box, self.workshop, self._fields = box, workshop, tuple(box)
        rows, columns = len(box.row_lengths), box.column_costs.shape[1]
        threads = workshop.threads if rows * columns >= _MIN_SHARED_POINTS else 1
        self._expected = np.empty((len(box.passages), rows, columns))
        self._residuals, self._serving = np.empty((2, len(box.caps), rows, columns))
        self._scratch = np.empty((threads, columns + 8))
        self._rows = np.linspace(0, rows, threads + 1).astype(int)
        effort = np.maximum(box.passages["last"] - box.passages["first"], 3)
        order = np.argsort(-effort, kind="stable")
        self._shares = [order[t::threads].copy() for t in range(threads)]
        self._visits = plan_visits(box, process.passage_of)[::-1] * _ROUNDS_PER_STEP
        self._times = np.empty(0)
        # The gain follows the empty state's value, gently enough not to oscillate.
        wait = 1 / box.orders["rate"].sum()
        self._lag = 4 * min(box.passages["span"].max(), max(slowest_job(process.system), wait))
        filling = (box.arrival_rates / (box.caps + 1))[box.arrival_rates > 0]
        self._damping = spare_share(process.system) * float(filling.min())

    def sweep(self, values: np.ndarray) -> None:
        """Apply the Bellman operator in place."""
        gain, rows = self._expect(values), self._rows
        self._share(
            lambda t: minimise(self._fields, rows[t], rows[t + 1], gain, self._expected, values)
        )

    def certify(self, values: np.ndarray) -> Iterate:
        """The greedy policy for `values`, and the bounds that they prove."""
        gain, choices = self._expect(values), np.zeros(values.shape, np.int16)
        scratch = np.empty((len(values) + 1, values.shape[2]))
        low, high = choose(
            self.box, gain, values, self._expected, choices, self._residuals, self._serving, scratch
        )
        rate = gain + self.box.rate * float(values[0, 0, 0])
        return Iterate(values, choices, gain, rate, rate + low, rate + high)

    def evaluate(self, latest: Iterate, bounds: tuple[float, float], retime: bool) -> np.ndarray:
        """Values nearer to those of the policy that was last certified.

        Its residuals over the next visits are added. Their rate from the empty state goes to the
        gain, which is kept within `bounds`.
        """
        plan = Plan(latest.choices.copy(), self._residuals, self._serving)
        values = self._accumulate(plan)
        if retime:
            spans = self.box.passages["span"][self.box.options["passage"]]
            self._times = self._accumulate(Plan(plan.choices, spans[plan.choices], values[:, :0]))
        rate = latest.rate + values[0, 0, 0] / (self._times[0, 0, 0] or np.inf)
        change = np.clip(rate, *bounds) - latest.rate
        values += latest.values - change * self._times
        offset = self._lag * (latest.gain + change) - values[0, 0, 0]
        values += offset / (1 + self.box.rate * self._lag)
        return values

    def shorten_horizon(self) -> None:
        """A far-sighted evaluation of a policy that keeps flipping does more harm than good."""
        self._damping = min(4 * self._damping, 1 / self._lag)

    def _accumulate(self, plan: Plan) -> np.ndarray:
        visits: Iterator[Visit] = takewhile(lambda _: self.workshop.has_time(), self._visits)
        return accumulate(self.box, visits, plan, self._damping, self._expected)

    def _expect(self, values: np.ndarray) -> float:
        self._share(
            lambda t: expect(
                self._fields, self._shares[t], values, self._expected, self._scratch[t]
            )
        )
        return float(values[0, 0, 0] / self._lag)

    def _share(self, work: Callable[[int], None]) -> None:
        others = [self.workshop.pool.submit(work, t) for t in range(1, len(self._shares))]
        work(0)
        for other in others:
            other.result()


def iterate(sweeper: Sweeper, values: np.ndarray) -> Iterator[Iterate]:
    """Improve `values` step by step until the deadline. It yields at least once."""
    mixer, has_time = Mixer(values.size), sweeper.workshop.has_time
    low, high, narrowest, stalled = -np.inf, np.inf, np.inf, 0
    for step in count():
        swept = values.copy()
        for _ in takewhile(lambda _: has_time(), range(_SWEEPS_PER_STEP)):
            sweeper.sweep(swept)
        yield (latest := sweeper.certify(swept))
        low, high = max(low, latest.low), min(high, latest.high)
        stalled = 0 if latest.width < 0.9 * narrowest else stalled + 1
        narrowest = min(narrowest, latest.width)
        if restart := stalled >= _PATIENCE:
            sweeper.shorten_horizon()
            mixer, narrowest, stalled = Mixer(values.size), np.inf, 0
        retime = restart or step < _RETIME_STEPS or step % _RETIME_STEPS == 0
        evaluated = sweeper.evaluate(latest, (low, high), retime)
        if not has_time():
            return
        values = mixer.mix(values.ravel(), evaluated.ravel()).reshape(values.shape)
