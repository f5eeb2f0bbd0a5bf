"""Solving the capped process: relative value iteration with Anderson acceleration."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from polling_env.solver.bellman import certify, expect, minimise
from polling_env.solver.capped import Box

HISTORY = 8  # earlier iterates that each extrapolation mixes
_SWEEPS_PER_STEP = 24
_MIN_SHARED_POINTS = 20_000  # below this, handing work to a thread costs more than it saves


class Iterate(NamedTuple):
    """Relative values with what they imply. Cost rates are α times a discounted cost."""

    values: np.ndarray
    expected: np.ndarray  # [passage, row, column], for these values
    actions: np.ndarray
    gain: float
    rate: float  # the cost rate from the empty start, were every residual zero
    low: float  # bounds on the box's optimal cost rate
    high: float


class Sweeper:
    """Applies the Bellman operator, on several threads if the box is large."""

    def __init__(self, box: Box, pool: Executor, threads: int) -> None:
        self.box, self._pool = box, pool
        rows, columns = len(box.row_lengths), box.column_costs.shape[1]
        threads = threads if rows * columns >= _MIN_SHARED_POINTS else 1
        self._expected = np.empty((len(box.passages), rows, columns))
        self._scratch = np.empty((threads, columns + 8))
        self._rows = np.linspace(0, rows, threads + 1).astype(int)
        effort = np.maximum(box.passages["last"] - box.passages["first"], 3)
        order = np.argsort(-effort, kind="stable")
        self._shares = [order[t::threads].copy() for t in range(threads)]
        # The gain follows the empty state's value, gently enough not to oscillate.
        self._lag = 4 * box.passages["span"].max()

    def sweep(self, values: np.ndarray) -> None:
        gain, rows = self._expect(values), self._rows
        self._share(
            lambda t: minimise(self.box, rows[t], rows[t + 1], gain, self._expected, values)
        )

    def certify(self, values: np.ndarray) -> Iterate:
        """The result's `expected` holds only until the next sweep."""
        gain, actions = self._expect(values), np.zeros(values.shape, np.int16)
        scratch = np.empty((2, len(values), values.shape[2]))
        low, high = certify(self.box, gain, values, self._expected, scratch, actions)
        rate = gain + self.box.rate * values[0, 0, 0]
        return Iterate(values, self._expected, actions, gain, rate, rate + low, rate + high)

    def _expect(self, values: np.ndarray) -> float:
        self._share(
            lambda t: expect(self.box, self._shares[t], values, self._expected, self._scratch[t])
        )
        return float(values[0, 0, 0] / self._lag)

    def _share(self, work: Callable[[int], None]) -> None:
        others = [self._pool.submit(work, t) for t in range(1, len(self._shares))]
        work(0)
        for other in others:
            other.result()


def iterate(
    sweeper: Sweeper,
    values: np.ndarray,
    precision: float,
    deadline: float,
    report: Callable[[Iterate], None],
) -> Iterate:
    """Improve `values` until their bounds agree to `precision` or the deadline passes.

    Plain sweeps need as many steps as the backlog takes to drain. So after each run of sweeps,
    the latest results are mixed so as to cancel their residuals (Anderson, 1965). A bad mix only
    costs time, because the bounds hold for any values.
    """
    mixer = _Mixer(values.size)
    best, best_width = values, np.inf
    while True:
        swept = values.copy()
        for _ in range(_SWEEPS_PER_STEP):
            sweeper.sweep(swept)
            if time.monotonic() > deadline:
                break
        current = sweeper.certify(swept)
        report(current)
        width = current.high - current.low
        if width < best_width:
            best, best_width = swept, width
        if width <= precision * abs(current.rate):
            return current
        if time.monotonic() > deadline:
            return sweeper.certify(best)
        values = mixer.mix(values.ravel(), swept.ravel()).reshape(values.shape)


class _Mixer:
    def __init__(self, size: int) -> None:
        self._results = np.empty((HISTORY, size))
        self._residuals = np.empty((HISTORY, size))
        self._products = np.empty((HISTORY, HISTORY))
        self._count = self._stalled = 0
        self._pause, self._next_pause = 0, 2  # steps without mixing
        self._least = np.inf

    def mix(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        residual = after - before
        size = float(np.einsum("i,i", residual, residual))
        if self._pause > 0:
            self._pause -= 1
            return after
        self._stalled = 0 if size < 0.98 * self._least else self._stalled + 1
        if self._stalled > HISTORY or size > 100 * self._least:
            # Values of a bad policy's trap must climb steadily, and no mix cancels that residual.
            self._pause, self._next_pause = self._next_pause, min(2 * self._next_pause, 64)
            self._count, self._stalled, self._least = 0, 0, np.inf
            return after
        self._least = min(self._least, size)
        slot, self._count = self._count % HISTORY, self._count + 1
        known = min(self._count, HISTORY)
        self._results[slot], self._residuals[slot] = after, residual
        # einsum stays on this thread, where BLAS would compete with the sweeps.
        products = np.einsum("ki,i", self._residuals[:known], residual)
        self._products[slot, :known] = self._products[:known, slot] = products
        gram = self._products[:known, :known]
        if not (np.isfinite(gram).all() and gram.diagonal().all()):
            self._count = 0
            return after
        weights = np.linalg.solve(gram + 1e-10 * np.diag(gram.diagonal()), np.ones(known))
        return np.einsum("k,ki", weights / weights.sum(), self._results[:known])
