"""A small sparse conic program, stated by arrays of variable numbers and solved by Clarabel."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

Term = tuple[Any, np.ndarray]  # coefficients, and the variables that they multiply
# Clarabel's statuses. Any other is a failure.
SOLVED, OUT_OF_TIME = ("Solved", "AlmostSolved"), "CallbackTerminated"


class Rows(NamedTuple):
    """Affine expressions: `matrix @ point + constant`."""

    matrix: Any
    constant: np.ndarray

    def at(self, point: np.ndarray) -> np.ndarray:
        return self.matrix @ point + self.constant


class Variables:
    """Hands out variable numbers. Declare them all before building any rows."""

    def __init__(self) -> None:
        self.sizes = np.empty(0)

    def new(self, sizes: np.ndarray) -> np.ndarray:
        """A variable for each of `sizes`, which say roughly how large it will be."""
        first, self.sizes = len(self.sizes), np.append(self.sizes, sizes)
        return np.arange(first, len(self.sizes)).reshape(sizes.shape)

    def rows(self, constant: np.ndarray, *terms: Term) -> Rows:
        """A row per entry of `constant`. A term with a second axis is summed over it."""
        size, parts = len(constant), []
        for coefficients, variables in terms:
            depth = max(np.ndim(coefficients), np.ndim(variables), 1)
            rows = np.arange(size).reshape(size, *[1] * (depth - 1))
            values, rows, columns = np.broadcast_arrays(coefficients, rows, variables)
            used = values != 0
            parts.append((values[used].astype(float), rows[used], columns[used]))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), shape=(size, len(self.sizes)))
        matrix.eliminate_zeros()
        return Rows(matrix, np.asarray(constant, float))


def stack(blocks: list[Rows]) -> Rows:
    matrices, constants = zip(*blocks, strict=True)
    return Rows(sparse.vstack(matrices, format="csr"), np.concatenate(constants))


def maximise(
    variables: Variables,
    objective: int,
    zero: Rows,
    positive: Rows,
    cones: np.ndarray,
    deadline: float,
) -> tuple[np.ndarray, str]:
    """A point near the one that maximises variable `objective`, and Clarabel's status.

    The search ends with the first iteration after `deadline`, a reading of `time.monotonic`.

    Rows `zero` are to be 0 and rows `positive` at least 0. For each row (w, t, e) of `cones`,
    w, t ≥ 0 and e² ≤ 4wt, and the sizes must have e² = wt. Only the cones are sure to hold: the
    caller must check the rows.
    """
    count, (w, t, e) = len(variables.sizes), cones.T
    unit = sparse.eye_array(count, format="csr")
    by_cone = np.arange(3 * len(cones)).reshape(3, -1).T.ravel()
    conic = sparse.vstack([unit[w] + unit[t], unit[w] - unit[t], unit[e]], format="csr")[by_cone]
    linear = stack([zero, positive])
    scaled = linear.matrix @ sparse.diags_array(variables.sizes)
    sizes = np.maximum(abs(scaled).max(axis=1).toarray().ravel(), abs(linear.constant))
    sizes[sizes == 0] = 1
    matrix = sparse.vstack([sparse.diags_array(1 / sizes) @ scaled, conic])

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.direct_solve_method = "qdldl"
    settings.tol_gap_rel, settings.tol_gap_abs, settings.tol_feas = 1e-5, 1e-9, 1e-9
    problem = (
        sparse.csc_matrix((count, count)),
        -1.0 * (np.arange(count) == objective),
        sparse.csc_matrix(-matrix),
        np.concatenate([linear.constant / sizes, np.zeros(3 * len(cones))]),
        [
            clarabel.ZeroConeT(len(zero.constant)),
            clarabel.NonnegativeConeT(len(positive.constant)),
            *[clarabel.SecondOrderConeT(3)] * len(cones),
        ],
        settings,
    )
    solution, status = _solve(problem, deadline)
    point = np.array(solution.x)
    plus, minus, _ = np.array(solution.s)[len(sizes) :].reshape(-1, 3).T
    point[w], point[t] = np.maximum(plus + minus, 0) / 2, np.maximum(plus - minus, 0) / 2
    limit = 2 * np.sqrt(point[w] * point[t])
    point[e] = np.clip(point[e], -limit, limit)
    return point * variables.sizes, status


def _solve(problem: tuple[Any, ...], deadline: float) -> tuple[Any, str]:
    """Clarabel swallows an exception raised in its callback, as Ctrl-C's would be in the main
    thread. So it runs in another, and is told to stop when this one is interrupted."""
    stop, ended = threading.Event(), threading.Event()

    def should_stop(_: Any) -> bool:
        if stop.is_set() or time.monotonic() >= deadline:
            ended.set()
        return ended.is_set()

    def run() -> Any:
        solver = clarabel.DefaultSolver(*problem)
        solver.set_termination_callback(should_stop)
        return solver.solve()

    with ThreadPoolExecutor(1) as pool:
        try:
            solution = pool.submit(run).result()
        finally:
            stop.set()
    return solution, OUT_OF_TIME if ended.is_set() else str(solution.status)
