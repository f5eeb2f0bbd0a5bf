"""Solving one box after another, each from the values and prices of the last."""

import math
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from polling_env.model.scales import mean_services
from polling_env.model.system import PollingSystem
from polling_env.policies.table import TablePolicy
from polling_env.solver import sizing
from polling_env.solver.iteration import Iterate, Sweeper, Workshop, iterate
from polling_env.solver.penalties import choose_prices
from polling_env.solver.process import Process, build_process
from polling_env.solver.truncation import build_box, from_grid, sure_penalties, to_grid
from polling_env.solver.values import ValueFunction

_FINEST = 1e-8  # relative width
_FINE = 3  # times the highest price of work
_MOST_STATES, _MOST_SECONDS = 500_000, 300  # for values that are solved on demand


class SolvedBox(NamedTuple):
    """A box's values and greedy actions, as arrays [place, x₀, x₁, …]."""

    process: Process
    caps: np.ndarray
    prices: np.ndarray
    values: np.ndarray
    actions: np.ndarray
    gain: float
    low: float  # no stable policy has a lower cost rate: α times a discounted cost
    high: float  # nor has this policy a higher one, within the box
    slack: float  # the greatest residual per unit of time of a greedy action

    def policy(self, edges: np.ndarray) -> TablePolicy:
        return TablePolicy(self.process.system, crop(self.actions, edges))

    def value_function(self, edges: np.ndarray) -> ValueFunction:
        return ValueFunction(self.process, crop(self.values, edges), self.gain)


class Goal(NamedTuple):
    """What is asked of a box, as cost rates."""

    optimum: float | None  # a guess on the high side, to set prices by; None for no prices
    width: float  # between the bounds on the box's own optimum


def solve_box(
    process: Process,
    caps: np.ndarray,
    start: SolvedBox | None,
    goal: Goal,
    workshop: Workshop,
    report: Callable[[Iterate], None] = lambda _: None,
) -> SolvedBox:
    """Iterate until the goal is met or time is up. `start` must have no larger caps."""
    prices = before = start.prices if start else np.zeros(len(caps))
    if goal.optimum and not process.rate:
        prices = choose_prices(process, caps, before, goal.optimum, workshop)
        if (prices < 0.9 * before).any():  # the prices chosen earlier counted on the old one
            prices = choose_prices(process, caps, prices, goal.optimum, workshop)
    grid = sizing.extend_values(start.values, caps) if start else np.zeros((len(caps), *(caps + 1)))
    sweeper = Sweeper(process, build_box(process, caps, prices), workshop)
    return _converge(process, sweeper, prices, grid, goal.width, report)


def solve_cautiously(bounding: SolvedBox, width: float, workshop: Workshop) -> SolvedBox:
    """The same box with a fine for each job beyond a cap. This proves nothing, but where the
    `bounding` box's policy is drawn to the caps, this one's keeps away from them."""
    process = bounding.process
    services = mean_services(process.system)
    prices = np.maximum(bounding.prices, sure_penalties(process, bounding.caps))
    fines = _FINE * (prices / services).max() * services  # no work is cheaper to shed
    sweeper = Sweeper(process, build_box(process, bounding.caps, fines, refund=False), workshop)
    return _converge(process, sweeper, fines, bounding.values, width)._replace(low=0.0)


def _converge(
    process: Process,
    sweeper: Sweeper,
    prices: np.ndarray,
    grid: np.ndarray,
    width: float,
    report: Callable[[Iterate], None] = lambda _: None,
) -> SolvedBox:
    box, best, low = sweeper.box, None, -math.inf
    for latest in iterate(sweeper, from_grid(box, grid)):
        report(latest)
        low = max(low, latest.low)
        best = latest if best is None or latest.width < best.width else best
        if latest.width <= max(width, _FINEST * abs(latest.rate)):
            break
    assert best is not None
    actions = box.options["first_action"].astype(np.int16)[best.choices]
    values, actions = to_grid(box, best.values), to_grid(box, actions)
    return SolvedBox(
        process, box.caps, prices, values, actions, best.gain, low, best.high, best.high - best.rate
    )


def crop(grid: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return grid[(slice(None), *(slice(edge + 1) for edge in edges))]


@lru_cache(maxsize=4)
def solve_values(
    system: PollingSystem, rate: float, caps: tuple[int, ...], optimum: float
) -> ValueFunction:
    """The values for `caps`, shrunk if they would take long, by way of a smaller box."""
    full, process = np.array(caps), build_process(system, rate, assume_theorem=True)
    shrink = min(1, _MOST_STATES / sizing.count_states(full)) ** (
        1 / max(process.unbounded.sum(), 1)
    )
    cost_rate, box = optimum * (rate or 1), None
    with ThreadPoolExecutor(1) as pool:
        workshop = Workshop(pool, 1, time.monotonic() + _MOST_SECONDS)
        for share, precision in ((0.6, 1e-2), (1, 2e-4)):
            goal = Goal(1.03 * cost_rate if share == 1 else None, precision * cost_rate)
            smaller = sizing.table_edges(process, full, share * shrink)
            box = solve_box(process, smaller, box, goal, workshop)
    assert box is not None
    if not workshop.has_time():
        warnings.warn(
            f"The values of {system.name} had not settled after {_MOST_SECONDS} s, so they are "
            "less exact, and depend on the machine's speed and load.",
            stacklevel=2,
        )
    return box.value_function(sizing.table_edges(process, box.caps))
