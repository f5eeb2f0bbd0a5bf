"""Searching a rule's parameters by simulation.

A scan along each axis finds the scale. An evolution strategy then follows the slope: it meets new
jobs in each generation, so the noise averages out. Longer runs make the last choice. Candidates
that are compared always meet the same jobs, on streams that no evaluation shares.
"""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import TypeVar

import numpy as np

from baselines.rules.parameters import Parameter, as_parameters
from baselines.rules.rule import Rule
from polling_env.errors import InputError, check_count
from polling_env.evaluation.scoring import search_cost, search_jobs
from polling_env.files.loading import SystemLike
from polling_env.model.system import PollingSystem
from polling_env.simulation.streams import derive_seed
from polling_env.theory.fluid.prices import find_prices

AnyRule = TypeVar("AnyRule", bound=Rule)
Point = tuple[float, ...]
Cost = Callable[[Point], float]

_RUNS = (36, 400)  # the fewest that let a strategy evolve, and the most
_SHORTEST_RUN = 10_000  # jobs; a shorter one would spend its time in Python
_LONGEST_RUN = 300_000  # unless the budget is large
_ABSENCES = 25  # the longest of the fluid model, in a run
_LAST_RUNS = 10  # times as long as the others
_STEP, _DOUBLINGS = 0.8, 6
_FAR = 50  # the furthest position
_SPREAD = (0.15, 0.5, 0.9)  # of a generation: the least, the first and the most


def tune(
    rule: type[AnyRule] | AnyRule,
    system: SystemLike | None = None,
    *,
    seed: int = 0,
    budget: int = 30_000_000,
) -> AnyRule:
    """The rule with the parameters of least average cost that a local search finds.

    Args:
        rule: A subclass of `Rule`, searched from its defaults on `system`; or an instance,
            searched from its own values on its own system.
        system: For a class: a name, the path of a system file, or a `PollingSystem`.
        seed: Decides the search's streams. An evaluation with the same seed has other ones.
        budget: About how many jobs to simulate in all. More are spent if the system is so slow
            to settle that the runs would mislead.
    """
    is_class = inspect.isclass(rule)
    if not issubclass(rule if inspect.isclass(rule) else type(rule), Rule):
        raise InputError(f"tune takes a subclass of Rule or an instance of one, not {rule!r}")
    if is_class == (system is None):
        raise InputError("give tune a class and a system, or an instance alone")
    start: AnyRule = rule(system) if is_class else rule  # type: ignore[assignment, arg-type]
    name = type(start).__name__
    if not start.parameters:
        raise InputError(f"{name} has no parameters to tune")
    if not any(start.system.arrival_rates):
        raise InputError(f"no jobs arrive at {start.system.name}, so it has no cost to tune for")
    found, cost = search(start, (), seed, check_count(budget, "the budget", least=1))
    if cost == math.inf:
        raise InputError(
            f"{name} lets a queue of {start.system.name} run away with all the values that were "
            "tried: start from other values"
        )
    found.searched = True
    return found


def search(
    rule: AnyRule, starts: Iterable[Mapping[str, float]], seed: int, budget: int
) -> tuple[AnyRule, float]:
    """The best rule found from the best of `rule` and its variants `starts`, and its score."""
    axes = list(as_parameters(rule.parameters).values())
    jobs = _run_length(rule.system, max(_SHORTEST_RUN, budget // _RUNS[1]), budget)
    # Long runs are worth their time in Python, and one scan on them may well be misled.
    runs = max(budget // jobs, _RUNS[0] * (jobs > 2 * _SHORTEST_RUN))

    def scorer(purpose: str, length: int = 1) -> Cost:
        stream = derive_seed(seed, f"tuning: {purpose}")
        # In a regular system, runs of one length would all end at the same point of a round.
        count = int(length * jobs * (0.75 + stream % 1000 / 2000))
        return cache(
            lambda at: search_cost(rule.system, rule.with_values(*at), jobs=count, seed=stream)
        )

    cost = scorer("scan")
    start = min((tuple((rule.values | dict(s)).values()) for s in ({}, *starts)), key=cost)
    scanned, active = _scan(cost, start, axes, _STEP)
    finalists = [scanned, start]
    if active and runs >= _RUNS[0]:
        random = np.random.default_rng(derive_seed(seed, "tuning"))
        finalists.insert(0, _evolve(scorer, scanned, axes, active, runs * 2 // 3, random))
    last = min(_LAST_RUNS, max(2, runs // 16))
    # Between whole numbers it is the last choice that counts.
    cost = scorer("last", max(last, runs // 10 * all(axis.whole for axis in axes)))
    best = min(finalists, key=cost)
    for k in active:
        if axes[k].whole and abs(best[k]) < 10:  # where rounding may have taken the wrong side
            best = min([best, *(_moved(best, k, axes[k], s) for s in (-0.01, 0.01))], key=cost)
    return rule.with_values(*best), cost(best)


def best_of(rules: Sequence[AnyRule], seed: int, budget: int) -> AnyRule:
    """The one of least cost on the same jobs, of which `budget` are simulated in all."""
    if len(rules) == 1:
        return rules[0]
    system, stream = rules[0].system, derive_seed(seed, "tuning: choice")
    jobs = _run_length(system, budget // len(rules), budget)
    return min(rules, key=lambda rule: search_cost(system, rule, jobs=jobs, seed=stream))


def can_be_scored(system: PollingSystem) -> bool:
    """Whether there is a choice to make, and runs of a search's length can tell which is best."""
    slow = search_jobs(system, 0, 10**15) > 30 * _LONGEST_RUN
    return system.num_queues > 1 and any(system.arrival_rates) and not slow


def _run_length(system: PollingSystem, least: int, budget: int) -> int:
    """In a shorter run, never serving a slow or cheap queue would look like a saving."""
    prices, most = find_prices(system), max(least, _LONGEST_RUN, budget // 10)
    rates = np.array(system.arrival_rates)
    absence = (prices.batches / prices.arrival_rates)[rates > 0].max() * rates.sum()
    return search_jobs(system, max(least, int(_ABSENCES * absence)), most)


def _scan(cost: Cost, best: Point, axes: list[Parameter], step: float) -> tuple[Point, list[int]]:
    """Along each axis, double the step while that does no harm. Also lists the axes that matter."""
    active = []
    for k, axis in enumerate(axes):
        start, seen = best, {cost(best)}
        for sign in (1, -1):
            for doubling in range(_DOUBLINGS if best == start else 0):
                point = _moved(start, k, axis, sign * step * 2**doubling)
                seen.add(cost(point))
                if cost(point) > cost(best):
                    break
                best = min(best, point, key=cost)
        active += [k] * (len(seen) > 1 or math.inf in seen)
    return best, active


def _evolve(
    scorer: Callable[[str], Cost],
    start: Point,
    axes: list[Parameter],
    active: list[int],
    runs: int,
    random: np.random.Generator,
) -> Point:
    """Each generation is drawn in mirrored pairs, and its better half gives the next one's mean."""

    def point(position: np.ndarray) -> Point:
        moved = {k: _value(axes[k], u) for k, u in zip(active, position, strict=True)}
        return tuple(moved.get(k, value) for k, value in enumerate(start))

    pairs = 2 + len(active) // 2
    weights = np.log((pairs + 0.5) / np.arange(1, pairs + 1))
    weights /= weights.sum()
    low, mean, high = np.array(
        [[_position(axes[k], v) for v in (axes[k].low, start[k], axes[k].high)] for k in active]
    ).T
    spread, means = np.full(len(active), _SPREAD[1]), []
    for generation in range(max(1, runs // (2 * pairs))):
        cost, steps = scorer(f"generation {generation}"), random.normal(size=(pairs, len(active)))
        steps = np.vstack([steps, -steps])
        costs = np.array([cost(point(mean + spread * step)) for step in steps])
        shares = np.append(weights, np.zeros(pairs))[np.argsort(np.argsort(costs))]
        ties = costs[:, None] == costs  # share their weight, or a level axis would drift
        shares = ties @ shares / ties.sum(axis=1)
        mean = np.clip(mean + spread * (shares @ steps), low, high)
        spread = np.clip(spread * np.sqrt(0.7 + 0.3 * shares @ steps**2), _SPREAD[0], _SPREAD[2])
        means.append(mean)
    return point(np.mean(means[len(means) * 2 // 3 :], axis=0))


def _moved(point: Point, k: int, axis: Parameter, step: float) -> Point:
    """A whole number moves by at least 1."""
    value = _value(axis, _position(axis, point[k]) + step)
    if axis.whole and value == point[k]:
        value = min(max(value + math.copysign(1, step), axis.low), axis.high)
    return (*point[:k], value, *point[k + 1 :])


def _position(axis: Parameter, value: float) -> float:
    """A step of 1 is a third of a bounded range; otherwise a factor e, or less near 0."""
    if math.isfinite(span := axis.high - axis.low):
        return 3 * value / (span or 1)
    return min(max(math.asinh(value / _unit(axis)), -_FAR), _FAR)


def _value(axis: Parameter, position: float) -> float:
    """The inverse of `_position`, rounded so that the printed values are the rule's own."""
    if math.isfinite(span := axis.high - axis.low):
        value = position * span / 3
        digits = 2 - math.floor(math.log10(span or 1))
    else:
        value = _unit(axis) * math.sinh(min(max(position, -_FAR), _FAR))
        digits = 2 - math.floor(math.log10(max(abs(value), _unit(axis))))
    return float(min(max(round(value, 0 if axis.whole else digits) + 0.0, axis.low), axis.high))


def _unit(axis: Parameter) -> float:
    return abs(axis.default) / 3 if 0 < abs(axis.default) < math.inf and not axis.whole else 1.0
