"""Choosing the penalty for a job beyond each cap, so that the lower bound is close.

Any refunded penalties give a bound (see `mdp.truncation`), but the truncated MDP can exploit a bad
one by keeping a queue full. If the penalty is too low, it lets that queue's jobs overflow and saves
their work. If it is too high, it serves jobs that never came, for their refunds.

While a queue stays full its length is fixed, so the cost of doing that is the optimum of an MDP
with one dimension less, which is quick to solve. That cost is a minimum of functions linear in the
penalty, and so concave in it. A line search raises each penalty for as long as the cost stays above
a *target*, which is a guess at the true optimum on the high side.

A nonlinear cost falls steeply below the cap, so it may pay to drain such a queue and let it fill
again. Its own cost is therefore left out, which can only understate what exploiting it costs.
"""

from collections.abc import Callable
from itertools import islice

import numpy as np

from polling_env.model.scales import mean_services, typical_lengths
from polling_env.model.system import PollingSystem
from polling_env.solver.algorithm.value_iteration import Resources, Sweeper, iterate
from polling_env.solver.mdp.costs import nonlinear_costs
from polling_env.solver.mdp.process import Process
from polling_env.solver.mdp.truncation import add_costs, base_penalties, truncate
from polling_env.solver.settings import PENALTY


def choose_penalties(
    process: Process, caps: np.ndarray, start: np.ndarray, target: float, resources: Resources
) -> np.ndarray:
    """Penalties near `start`, at which no full queue costs less than `target`, if possible."""
    system, base = process.system, base_penalties(process, caps)
    live = np.flatnonzero(process.unbounded).tolist()
    if np.count_nonzero(caps) < 2:
        return base
    penalties, least = np.maximum(start, base), PENALTY.least_share * target * mean_services(system)
    for queue in sorted(live, key=lambda j: system.costs.rate(j, caps[j])):
        cost = _full_queue_cost(process, caps, penalties, queue, target, resources)
        floor = max(base[queue], least[queue])
        penalty = _line_search(cost, max(penalties[queue], floor), floor, target)
        penalties[queue] = penalty if penalty > floor else base[queue]
    return penalties


def grow_caps(
    process: Process, caps: np.ndarray, penalties: np.ndarray, chosen: np.ndarray, growth: float
) -> np.ndarray:
    """Grow the `chosen` caps by `growth`, and any other that would hold their penalties down.

    The truncated MDP lets work overflow at the queue with the lowest penalty per unit of work,
    unless holding that queue full costs more than this saves. So such a queue needs a higher cap.
    """
    system, stocks = process.system, process.system.costs.max_stocks
    waiting = caps - stocks
    costs = process.unbounded * _costs_per_job(system, waiting)
    per_work = penalties / mean_services(system)
    saving = np.multiply(system.loads, growth * per_work[chosen].max() - per_work)
    enough = np.divide(PENALTY.cap_margin * saving, costs, out=np.zeros(len(caps)), where=costs > 0)
    grown = np.clip(np.where(chosen, np.inf, enough), waiting, growth * waiting)
    return stocks + np.ceil(grown).astype(np.int64)


def _costs_per_job(system: PollingSystem, waiting: np.ndarray) -> np.ndarray:
    """By queue, the mean cost per job and unit of time while so many jobs wait or are owed."""
    return system.costs.waiting_costs * np.maximum(waiting, 1) ** (system.costs.exponents - 1)


def _full_queue_cost(
    process: Process,
    caps: np.ndarray,
    penalties: np.ndarray,
    queue: int,
    target: float,
    resources: Resources,
) -> Callable[[float], float]:
    """By `queue`'s penalty, a lower bound on the cost rate while it is full, up to `target`."""
    own, costs = np.arange(len(caps)) == queue, process.system.costs
    marginal, values = _marginal_cost(process.system, queue, caps[queue]), None

    def cost(penalty: float) -> float:
        nonlocal values
        if not resources.has_time():
            return -np.inf
        # Above a job's marginal cost, it may pay to empty the queue and let it fill again.
        stays_full = penalty <= marginal and not costs.nonlinear[queue]
        held = process.system.holding_costs[queue] * caps[queue] if stays_full else 0.0
        mdp = truncate(process, np.where(own, 0, caps), np.where(own, penalty, penalties))
        if costs.nonlinear[queue]:
            for p, sojourn in enumerate(process.sojourns):
                add_costs(mdp, p, queue, -nonlinear_costs(process, sojourn, queue, np.zeros(1)))
        if values is None:
            values = np.zeros((len(caps), len(mdp.row_lengths), mdp.column_costs.shape[1]))
        low, high = -np.inf, np.inf
        for latest in islice(iterate(Sweeper(process, mdp, resources), values), PENALTY.most_steps):
            low, high = max(low, latest.low + held), min(high, latest.high + held)
            enough = PENALTY.target_width * target + PENALTY.shortfall_width * (target - high)
            if low >= target or high - low <= enough:
                break
        values = latest.values
        return min(low, target)

    return cost


def _marginal_cost(system: PollingSystem, queue: int, length: int) -> float:
    """What one more job costs while the backlog drains under cμ, with the other queues short."""
    services, lengths = mean_services(system), typical_lengths(system) / 2
    lengths[queue] = length
    unbounded = np.isinf(system.room)
    works, loads = lengths * services * unbounded, system.loads * unbounded
    rates = _costs_per_job(system, lengths) / services
    ranking = np.argsort(-rates, kind="stable")
    draining = np.cumsum(works[ranking]) / (1 - np.cumsum(loads[ranking]))
    steps = -np.diff(rates[ranking], append=0.0)
    return float(services[queue] * (steps * draining)[list(ranking).index(queue) :].sum())


def _line_search(
    cost: Callable[[float], float], penalty: float, floor: float, target: float
) -> float:
    """The highest penalty at which the concave `cost` reaches `target`, or else its peak."""
    best = cost(penalty)
    for tried, factor in enumerate(PENALTY.factors):
        if (best >= target and tried >= PENALTY.coarse_factors) or best == -np.inf:
            break
        for step in (factor, 1 / factor):
            before = penalty
            for _ in range(PENALTY.most_moves):
                proposed = max(penalty * step, floor)
                if proposed == penalty or (step < 1 and best >= target):
                    break
                if (found := cost(proposed)) < best:
                    break
                penalty, best = proposed, found
            if penalty != before:
                break
    return penalty
