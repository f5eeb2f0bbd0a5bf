"""Finite queues and orders of several jobs."""

import numpy as np
import pytest

import polling_env as pe
from baselines import make_policy


def test_two_finite_queues_have_the_optimum_of_an_independent_solver():
    solution = pe.solve("buffers-2")
    assert (solution.status, solution.upper_is_statistical) == ("tight", False)
    assert (solution.lower, solution.upper) == pytest.approx((18.70346,) * 2, abs=6e-6)


@pytest.mark.parametrize("service", [pe.Exponential(1), pe.Gamma(1, 1)])
@pytest.mark.parametrize(("load", "room"), [(0.8, 5), (1.5, 9), (0.5, 1)])
def test_m_m_1_k(service, load, room):
    chances = load ** np.arange(room + 1) / np.sum(load ** np.arange(room + 1))
    truth = 2 * chances @ np.arange(room + 1) + 7 * load * chances[-1]
    solution = pe.solve(
        pe.PollingSystem([load], [2], [service], capacities=room, rejection_costs=7)
    )
    assert (solution.lower, solution.upper) == pytest.approx((truth, truth), rel=1e-6)


@pytest.mark.parametrize("service", [pe.Exponential(1), pe.Deterministic(1)])
def test_m_g_1_with_orders(service):
    """L = ρ + λ(λE[S²] + E[S](E[B²]/E[B] − 1)) / (2(1 − ρ)), with B one of 1, 1 and 4."""
    system = pe.PollingSystem([0.5], [1], [service], order_sizes=[[1, 1, 4]])
    truth = 0.5 + 0.5 * (0.5 * service.second_moment + 2) / (2 * 0.5)
    solution = pe.solve(system)
    assert solution.status == "tight"
    assert solution.lower <= truth * (1 + 1e-7) < solution.upper * (1 + 1e-7)
    assert truth * 0.999 < pe.lower_bound(system) <= truth


@pytest.mark.parametrize(("capacities", "rate"), [([3, 5], 0.1), ([4, None], 0)])
def test_simulation_agrees_on_a_system_with_everything(capacities, rate, assert_near):
    system = pe.PollingSystem(
        [0.7, 0.3],
        [1, 2],
        [pe.Uniform(0.8), 0.9],
        [pe.Deterministic(1), 0.5],
        [1, 0],
        capacities=capacities,
        rejection_costs=[9, 20],
        order_sizes=[[1, 3], [1, 2]],
    )
    solution, rule = pe.solve(system, discount_rate=rate, tolerance=0.005), "exhaustive"
    assert solution.status == "tight"
    settings, slack = {"jobs": 10_000, "discount_rate": rate}, solution.upper - solution.lower
    assert_near(pe.evaluate(system, solution.policy, **settings).cost, solution.lower, slack)
    regret = solution.regret(make_policy(rule, system), jobs=10_000)
    plain = pe.evaluate(system, make_policy(rule, system), seed=1, **settings).cost
    assert_near(plain, solution.lower + regret.mean, 2 * regret.half_width)


def test_what_is_not_covered_is_refused():
    with pytest.raises(pe.InputError, match="the solver does not cover rates that vary"):
        pe.solve("peaks-2")
    with pytest.raises(pe.InputError, match="lower_bound does not cover finite capacities"):
        pe.lower_bound("buffers-3")
    with pytest.raises(pe.InputError, match="over a capacity"):
        pe.solve("buffers-2").values([7, 0, 1, 0])
