"""Anderson acceleration (1965) of a fixed-point iteration x ← f(x).

The next x is Σ wₖ·f(xₖ) over the latest steps. The weights add up to 1 and minimise the norm of
Σ wₖ·(f(xₖ) − xₖ), so they are proportional to G⁻¹1, where G is the Gram matrix of those residuals.
"""

import numpy as np

from polling_env.solver.settings import ITERATION

# Mixing pauses if the squared residual stops falling to this share of its least, or grows this
# many times. Each pause doubles, up to a longest. All three were chosen by experiment.
_PROGRESS, _DIVERGENCE, _LONGEST_PAUSE = 0.98, 100, 64
_RIDGE = 1e-10  # keeps the Gram matrix invertible when residuals are parallel


class AndersonMixer:
    """Remembers the latest steps of an iteration on vectors of one size."""

    def __init__(self, size: int) -> None:
        self._results = np.empty((ITERATION.history, size))
        self._residuals = np.empty((ITERATION.history, size))
        self._products = np.empty((ITERATION.history, ITERATION.history))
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
        self._stalled = 0 if size < _PROGRESS * self._least else self._stalled + 1
        if self._stalled > ITERATION.history or size > _DIVERGENCE * self._least:
            # Where a bad policy gets stuck, values climb steadily, and no mix cancels that.
            self._pause, self._next_pause = (
                self._next_pause,
                min(2 * self._next_pause, _LONGEST_PAUSE),
            )
            self._count, self._stalled, self._least = 0, 0, np.inf
            return after
        self._least = min(self._least, size)
        slot, self._count = self._count % ITERATION.history, self._count + 1
        known = min(self._count, ITERATION.history)
        self._results[slot], self._residuals[slot] = after, residual
        # einsum stays on this thread, where BLAS would compete with the sweeps.
        products = np.einsum("ki,i", self._residuals[:known], residual)
        self._products[slot, :known] = self._products[:known, slot] = products
        gram = self._products[:known, :known]
        if not (np.isfinite(gram).all() and gram.diagonal().all()):
            self._count = 0
            return after
        weights = np.linalg.solve(gram + _RIDGE * np.diag(gram.diagonal()), np.ones(known))
        return np.einsum("k,ki", weights / weights.sum(), self._results[:known])
