import numpy as np
import pytest

import polling_env as pe
from polling_env import lower_bound, theory
from polling_env.theory.relaxation import Relaxation

# From another implementation of the relaxation, which has no absences from families.
LISTED = {"families-6": 8.62, "graded-10": 6.60, "families-10": 7.78}


def cyclic_cost(system):
    jobs = theory.cyclic_waits(system, "exhaustive") * system.arrival_rates + system.loads
    return jobs @ system.holding_costs


def test_the_brute_force_solver_finds_published_optima(brute_force):
    assert brute_force(pe.load_system("paper-9"), 22) == pytest.approx(2.2263, rel=1e-3)


def test_the_bound_is_below_the_brute_force_optimum(small_case):
    system, optimum = small_case
    assert 0.6 * optimum < lower_bound(system) <= optimum * (1 + 1e-5)


@pytest.mark.slow
def test_the_bound_is_below_every_solved_optimum():
    for name in pe.system_names("paper") + pe.system_names("extended") + pe.system_names("hard"):
        known = pe.known_optimum(name)
        if known and known.upper and known.caps:  # the others' lower ends are this bound
            assert lower_bound(name) <= known.upper, name


@pytest.mark.parametrize("name", LISTED)
def test_the_bound_is_as_strong_as_another_implementations(name):
    assert lower_bound(name) >= 0.995 * LISTED[name]


@pytest.mark.parametrize("volume", [1, 2000])
def test_the_bound_is_almost_exact_where_a_cycle_is_almost_optimal(volume):
    system = pe.PollingSystem(
        [volume] * 2, [1, 1], [0.45 / volume] * 2, pe.Deterministic(100 / volume**0.5)
    )
    assert 0.98 * cyclic_cost(system) < lower_bound(system) <= cyclic_cost(system)


def test_the_bound_does_not_depend_on_the_units():
    system = pe.load_system("costs-times-3")
    other = system.map_times(
        lambda time: time.scaled(3600),
        arrival_rates=np.divide(system.arrival_rates, 3600),
        holding_costs=np.divide(system.holding_costs, 3600),
    )
    assert 3600 * lower_bound(other) == pytest.approx(lower_bound(system), rel=1e-3)


def test_a_point_that_is_not_feasible_proves_no_more(monkeypatch):
    """The solver's point is spoilt as rounding or an early stop would spoil it."""
    system, random = pe.load_system("families-6"), np.random.default_rng(0)
    program = Relaxation(system, None, False, 5.0)
    best, solve = program.solve(np.inf)[0], theory.relaxation.maximise

    def spoilt(variables, objective, zero, positive, cones, deadline):
        point, status = solve(variables, objective, zero, positive, cones, deadline)
        noisy = point * (1 + size * random.standard_normal(len(point)))
        noisy[cones], noisy[objective] = point[cones], 1.1 * point[objective]
        return noisy, status

    monkeypatch.setattr(theory.relaxation, "maximise", spoilt)
    for size in (0, 1e-6, 1e-2):  # noqa: B007
        assert program.solve(np.inf)[0] <= best * (1 + 1e-4)


def test_without_time_a_closed_form_serves_any_number_of_queues():
    system = pe.PollingSystem([0.008] * 100, [1] * 100, [1] * 100, 20)
    bound = lower_bound(system, max_seconds=0)
    assert 0.6 * cyclic_cost(system) < bound < cyclic_cost(system)


def test_systems_with_nothing_to_switch_or_pay():
    assert lower_bound(pe.PollingSystem([0.5], [2], [1])) == pytest.approx(2)  # M/M/1
    assert lower_bound(pe.PollingSystem([0.2, 0], [0, 1], [1, 1], 3)) == 0
    assert lower_bound(pe.PollingSystem([0.5, 0], [2, 1], [1, 1], 3)) == pytest.approx(2)
