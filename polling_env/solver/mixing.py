"""Anderson acceleration (1965): mix the latest results of a map so as to cancel their residuals."""

import numpy as np

HISTORY = 6  # earlier iterates that each extrapolation mixes


class Mixer:
    """Remembers the latest steps of an iteration on vectors of one size."""

    def __init__(self, size: int) -> None:
        self._results = np.empty((HISTORY, size))
        self._residuals = np.empty((HISTORY, size))
        self._products = np.empty((HISTORY, HISTORY))
        self._count = self._stalled = 0
        self._pause, self._next_pause = 0, 2  # steps without mixing
        self._least = np.inf

    def mix(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Where to go on from, after a step that took `before` to `after`."""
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
