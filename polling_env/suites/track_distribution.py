"""Version 1 of the track's distribution. Scores are published on it, so it never changes.

A system is drawn part by part: its size and load, its service times, each queue's share of the
load, its holding costs, its set-ups, and the variability of its times. The sequence of the draws is
part of the distribution, as a seed must give the same system in every release.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import RandomState

from polling_env.errors import InputError, check_count, check_number
from polling_env.model.distributions import Deterministic, Distribution, Exponential, Gamma
from polling_env.model.system import PollingSystem
from polling_env.suites.random_systems import random_plant, random_state

TRAINING_QUEUES, TRAINING_LOADS = (2, 24), (0.05, 0.95)


@dataclass(frozen=True)
class Mixture:
    """How often the distribution draws each kind of system.

    These shares, like the ranges in the functions below, were chosen to cover many kinds of system
    and are not fitted to data. The track's scores and the shipped generalist depend on them all.
    """

    load_beta: tuple[float, float] = (2.6, 1.1)  # of the load's place in its range
    plant: float = 0.15  # drawn by `random_plant`, from three queues on
    plant_with_costs: float = 0.3
    unequal_services: float = 0.7
    urgent_queue: float = 0.06  # one queue's jobs are rare and costly
    costs_by_work: float = 0.4  # holding costs are in proportion to the service times
    scattered_costs: float = 0.8
    long_setups: float = 0.17  # of 6 to 150 services, and not 0.08 to 6
    setup_costs: float = 0.27
    costs_like_times: float = 0.5  # of the systems with set-up costs
    costs_alone: float = 0.2  # of those too: their set-ups take no time
    forbidden: float = 0.12  # of the systems with a matrix of set-ups
    # Set-ups depend only on the queue entered: with up to two queues, with three, and with more.
    by_queue_entered: tuple[float, float, float] = (0.9, 0.65, 0.35)
    # Cumulative shares of the matrices: at random, by family, by distance. The rest are one-way.
    random_matrix: float = 0.25
    family_matrix: float = 0.7
    distance_matrix: float = 0.88
    # Cumulative shares of the times: exponential, with an scv up to 1. The rest have up to 8.
    exponential: float = 0.55
    regular: float = 0.88


MIXTURE = Mixture()


def sample_system(
    random: np.random.Generator,
    queues: tuple[int, int] = TRAINING_QUEUES,
    loads: tuple[float, float] = TRAINING_LOADS,
) -> PollingSystem:
    """Draw a system from the track's training distribution: a sampler for `PollingTask-v0`.

    docs/benchmark/track.md describes the distribution. It never draws a test system.

    Args:
        random: Decides the system.
        queues: The least and the most queues. Their number is log-uniform.
        loads: The least and the highest load. Higher ones are likelier.

    Returns:
        The system.

    Example:
        >>> sample_system(np.random.default_rng(0), queues=(3, 3)).num_queues
        3
    """
    if not 1 <= check_count(queues[0], "queues") <= check_count(queues[1], "queues"):
        raise InputError(f"queues must be the least and the most, from 1 on, not {queues}")
    if not 0 < check_number(loads[0], "loads") <= check_number(loads[1], "loads") < 1:
        raise InputError(f"loads must be the least and the highest, within 0 and 1, not {loads}")
    seed = int(random.integers(2**32, 2**63))  # those of the test systems are smaller
    return system_for_seed(seed, queues, loads)


def system_for_seed(
    seed: int, queues: tuple[int, int], loads: tuple[float, float]
) -> PollingSystem:
    """The system that a seed stands for, within these ranges of queues and loads."""
    random = random_state(seed)
    count = int(_log_uniform(random, queues[0], queues[1] + 1))
    load = round(loads[0] + (loads[1] - loads[0]) * random.beta(*MIXTURE.load_beta), 3)
    if count > 2 and random.uniform() < MIXTURE.plant:
        return plant_for_seed(seed, count, load)
    services = _rounded(
        _log_spread(random, count, 1.0)
        if random.uniform() < MIXTURE.unequal_services
        else np.ones(count)
    )
    shares, costs = _log_spread(random, count, 1.3), _holding_costs(random, services)
    if random.uniform() < MIXTURE.urgent_queue:
        shares[0], costs[0] = shares[0] / 30, costs[0] * _log_uniform(random, 4, 40)
    rates = load * shares / shares.sum() / services
    times, setup_costs = _setups(
        random, count, load / rates.sum(), float(costs @ shares / shares.sum())
    )
    service_scv, setup_scv = _variability(random)
    laws = {mean: _law(mean, setup_scv) for mean in np.unique(times).tolist()}
    return PollingSystem(
        arrival_rates=_rounded(rates, 5),
        holding_costs=_rounded(costs),
        service_times=[_law(mean, service_scv) for mean in services.tolist()],
        setup_times=np.vectorize(laws.get, [object])(times).tolist(),
        setup_costs=setup_costs,
        name=f"sample-{seed}",
    )


def plant_for_seed(seed: int, count: int, load: float) -> PollingSystem:
    """A `random_plant` with changeovers of 3 to 100 services, which may cost money too."""
    random = random_state(seed + 1)
    services = round(_log_uniform(random, 3, 100))
    rate = round(_log_uniform(random, 0.5, 20), 1)
    if random.uniform() >= MIXTURE.plant_with_costs:
        rate = 0.0
    return random_plant(count, load, seed=seed, setup_services=services, setup_cost_rate=rate)


def _log_uniform(random: RandomState, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _log_spread(random: RandomState, shape: int | tuple[int, int], most: float) -> np.ndarray:
    """Lognormal values, whose logarithms have a standard deviation of up to `most`."""
    return np.exp(random.uniform(0, most) * random.standard_normal(shape).clip(-2, 2))


def _rounded(values: np.ndarray, digits: int = 3) -> np.ndarray:
    """So that no machine's last bit shows."""
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values)


def _holding_costs(random: RandomState, services: np.ndarray) -> np.ndarray:
    """Equal, or in proportion to the work, or scattered about either."""
    costs = services.copy() if random.uniform() < MIXTURE.costs_by_work else np.ones(len(services))
    return (
        costs * _log_spread(random, len(costs), 1.4)
        if random.uniform() < MIXTURE.scattered_costs
        else costs
    )


def _setups(
    random: RandomState, count: int, service: float, holding: float
) -> tuple[np.ndarray, ...]:
    """Mean times and costs, on the scale of a `service` and its `holding` cost."""
    shape = _shape(random, count)
    long = random.uniform() < MIXTURE.long_setups
    times = (
        service * shape * (_log_uniform(random, 6, 150) if long else _log_uniform(random, 0.08, 6))
    )
    setup_costs = np.zeros(shape.shape)
    if random.uniform() < MIXTURE.setup_costs:
        own = (
            shape
            if random.uniform() < MIXTURE.costs_like_times
            else _log_spread(random, shape.shape, 1.0) * (shape > 0)
        )
        setup_costs = service * holding * own * _log_uniform(random, 0.5, 500)
        if random.uniform() <= MIXTURE.costs_alone:
            times = np.zeros(shape.shape)
    if times.ndim == 2 and random.uniform() < MIXTURE.forbidden:
        # One ring through all the queues stays allowed, so that each can be reached.
        forbidden = random.uniform(size=shape.shape) < random.uniform(0.1, 0.6)
        ring = random.permutation(count)
        forbidden[ring, ring] = forbidden[ring, np.roll(ring, -1)] = False
        times[forbidden], setup_costs[forbidden] = np.inf, 0
    return _rounded(times), _rounded(setup_costs)


def _shape(random: RandomState, count: int) -> np.ndarray:
    """Set-ups of about 1: by the queue entered, at random, by family, by distance, or one-way."""
    kind, others = random.uniform(), 1 - np.eye(count)
    for_two, for_three, for_more = MIXTURE.by_queue_entered
    if kind < (for_two if count < 3 else for_three if count == 3 else for_more):
        return _log_spread(random, count, 1.6)
    kind = random.uniform()
    if kind < MIXTURE.random_matrix:
        return _log_spread(random, (count, count), 1.2) * others
    rank = random.permutation(count)
    uphill = np.where(rank[:, None] > rank, _log_uniform(random, 1, 8), 1)
    if kind < MIXTURE.family_matrix:
        family = random.randint(max(2, round(count**0.5 * random.uniform(0.7, 1.4))), size=count)
        between = _log_spread(random, (count, count), 0.5)[np.ix_(family, family)]
        matrix = np.where(family[:, None] == family, _log_uniform(random, 0.03, 0.4), between)
        matrix = matrix * uphill ** (0.5 if random.uniform() < 0.5 else 0.0)
    elif kind < MIXTURE.distance_matrix:
        points = random.uniform(size=(count, random.randint(1, 3)))
        matrix = (0.05 + abs(points[:, None] - points).sum(axis=2)) * uphill ** random.randint(2)
    else:
        matrix = np.where((rank - rank[:, None]) % count == 1, _log_uniform(random, 0.02, 0.3), 1)
    return matrix * others / max(matrix[others > 0].mean(), 1e-9) if count > 1 else others


def _variability(random: RandomState) -> tuple[float, float]:
    """The squared coefficients of variation of the services and of the set-ups."""
    kind = random.uniform()
    if kind < MIXTURE.exponential:
        return 1.0, 1.0
    scvs = (0.0, 0.1, 0.25, 0.5, 1.0) if kind < MIXTURE.regular else (1.0, 2.0, 4.0, 8.0)
    return scvs[random.randint(len(scvs))], scvs[random.randint(len(scvs))]


def _law(mean: float, scv: float) -> Distribution | float:
    if not 0 < mean < np.inf:
        return mean
    return Deterministic(mean) if scv == 0 else Exponential(mean) if scv == 1 else Gamma(mean, scv)
