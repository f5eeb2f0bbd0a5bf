"""A brute-force solver that shares no code or method with ours, and small systems for it."""

import itertools
import math

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import polling_env as pe


def _modes(system):
    """What the server can be busy with, as (from, to, rate of ending, whether a job leaves)."""
    means, count = system.mean_setup_matrix, system.num_queues
    serving = [(i, i, 1 / system.service_times[i].mean, True) for i in range(count)]
    idling = [(i, i, 0.0, False) for i in range(count)]
    pairs = itertools.permutations(range(count), 2)
    moving = [(i, j, 1 / means[i, j], False) for i, j in pairs if 0 < means[i, j] < math.inf]
    return serving + idling + moving


def _brute_force(system, cap, discount_rate=0.0):
    """Policy iteration on the Markov chain of a system with exponential times.

    A job lost at `cap` is fined so heavily that every queue is served in time, even a free one.
    If `cap` is a queue's capacity, the fine is its rejection cost.
    The average cost is the limit of a vanishing discount.
    """
    count, modes, rate = system.num_queues, _modes(system), discount_rate or 1e-9
    lengths = np.array(list(itertools.product(range(cap + 1), repeat=count)))
    points, strides = np.arange(len(lengths)), (cap + 1) ** np.arange(count)[::-1]
    size, arrivals = len(lengths), np.array(system.arrival_rates)
    fines = np.where(system.room == cap, system.rejection_costs or 0, 1e3)
    running = system.costs.rates(lengths).sum(axis=1) + (lengths == cap) @ (fines * arrivals)
    start = system.costs.max_stocks @ strides

    fares = np.where(system.mean_setup_matrix == 0, system.setup_cost_matrix, np.inf)
    for k in range(count):
        fares = np.minimum(fares, fares[:, [k]] + fares[k])
    prices = np.empty((count, len(modes), size))  # of starting each mode, from each place
    for m, (i, j, _, serves) in enumerate(modes):
        empty = np.where(serves & (lengths[:, i] == 0), np.inf, 0)
        prices[:, m] = fares[:, [i]] + system.setup_cost_matrix[i, j] + empty

    choice = prices.argmin(axis=1)
    while True:
        paid = np.take_along_axis(prices, choice[:, None], 1)[:, 0]
        costs, entries = np.tile(running, (len(modes), 1)), []
        for m, (i, j, ending, serves) in enumerate(modes):
            after = points - serves * strides[i] * (lengths[:, i] > 0)
            moves = [(ending, after, True)]
            for k in range(count):
                moves.append((arrivals[k], points + strides[k] * (lengths[:, k] < cap), not ending))
            own = m * size + points
            entries.append((np.full(size, rate + ending + arrivals.sum()), own, own))
            for speed, to, decides in moves:
                mode = choice[j, to] if decides else m
                entries.append((np.full(size, -speed), own, mode * size + to))
                costs[m] += speed * decides * paid[j, to]
        speeds, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        values = spsolve(sparse.csc_array((speeds, (rows, columns))), costs.ravel())
        options = prices + (values - values[count * size]).reshape(len(modes), size)
        kept = np.take_along_axis(options, choice[:, None], 1)[:, 0]
        better = options.min(axis=1) < kept - 1e-5
        if not better.any():
            return (kept[0, start] + values[count * size]) * (1 if discount_rate else rate)
        choice = np.where(better, options.argmin(axis=1), choice)


def _small_system(seed):
    """Two lightly loaded queues. By the seed, the second is ordinary, rare, cheap or free."""
    random = np.random.default_rng(seed)
    services = random.uniform(0.5, 1.5, 2)
    arrivals, costs = random.uniform(0.08, 0.2, 2) / services, random.uniform(1, 4, 2)
    arrivals[1] *= (1, 1e-3, 0.05, 0.1)[seed % 4]
    costs[1] *= (1, 1, 1e-3, 0)[seed % 4]
    times = random.choice([0, 0.3, 1, 2], 2)
    lumps = random.choice([0, 0, 3], 2)
    return pe.PollingSystem(arrivals, costs, services, times, lumps, name=f"small-{seed}")


@pytest.fixture(scope="session")
def brute_force():
    return _brute_force


@pytest.fixture(scope="session", params=range(8))
def small_case(request):
    """A small system and the cost of the brute-force solver's policy."""
    system = _small_system(request.param)
    return system, _brute_force(system, 22)
