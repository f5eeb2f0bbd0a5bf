import numpy as np
import pytest

import polling_env as pe
from baselines import make_policy, rule_names
from polling_env import theory

# From an independent solver, on truncated state spaces.
OPTIMA = {2: 5.2428, 9: 2.2263, 13: 3.1917, 14: 35.78, 16: 24.39, 26: 10.68}


@pytest.mark.parametrize("example", [2, 9, 13, 26])
def test_the_reference_optima(example):
    solution = pe.solve(f"paper-{example}")
    assert solution.status == "tight"
    assert (solution.lower, solution.upper) == pytest.approx((OPTIMA[example],) * 2, rel=1e-3)


def test_the_shipped_brackets():
    brackets = {n: pe.known_optimum(f"paper-{n}") for n in range(1, 65)}
    assert all(b.lower <= b.upper for b in brackets.values())
    assert all(brackets[n].width <= 0.01 for n in range(1, 15))
    assert sum(b.width <= 0.01 for b in brackets.values()) >= 40
    for n, optimum in OPTIMA.items():
        bounds = brackets[n].lower, brackets[n].upper
        assert bounds == pytest.approx((optimum, optimum), rel=0.001 if n <= 14 else 0.005)


def test_a_bracket_belongs_to_the_numbers_and_not_the_name():
    system = pe.load_system("paper-13")
    assert pe.known_optimum(system.replace(name="mine", queue_names=["a", "b"])).lower > 3.19
    assert pe.known_optimum(system.replace(holding_costs=[1, 1])) is None


def test_no_rule_beats_a_lower_bound():
    for name in pe.system_names("paper") + pe.system_names("extended"):
        for rule in ("heuristic", "exhaustive", "longest-queue"):
            cost = pe.evaluate(name, make_policy(rule, name), jobs=8000, replications=8).cost
            assert cost.mean + 4 * cost.standard_error >= pe.known_optimum(name).lower, (name, rule)


def test_with_no_set_ups_the_optimum_is_cmu(mixed):
    free = mixed.replace(setup_times=0, setup_costs=0)
    solution, truth = pe.solve(free, assume_theorem=False), theory.cost_without_setups(free)
    assert solution.lower <= truth <= solution.upper + 1e-12
    assert solution.width <= 1e-3


@pytest.mark.parametrize("rate", [0, 0.05])
def test_simulating_the_policy_gives_the_solvers_cost(mixed, rate, assert_near):
    for system in (mixed, pe.load_system("costs-2")):
        solution = pe.solve(system, discount_rate=rate)
        assert solution.status == "tight"
        cost = pe.evaluate(system, solution.policy, discount_rate=rate).cost
        assert_near(cost, solution.lower, slack=solution.upper - solution.lower)
        for name in rule_names(mixed):
            rule = pe.evaluate(
                system, make_policy(name, system), discount_rate=rate, jobs=5000
            ).cost
            assert rule is None or rule.mean + 4 * rule.standard_error >= solution.lower


def test_the_two_ways_of_taking_expectations_agree():
    """A gamma time with scv 1 is exponential, but goes through the arrival counts."""
    system = pe.load_system("paper-9")
    general = pe.solve(system.map_times(lambda time: pe.Gamma(time.mean, 1)), discount_rate=0.1)
    assert general.lower == pytest.approx(pe.solve(system, discount_rate=0.1).lower, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "rate", "top"), [("paper-13", 0, [0]), ("ring-3", 0.05, [0]), ("paper-2", 0.1, [0, 1])]
)
def test_theorem_1_and_corollary_1_hold_unassumed(name, rate, top, observation):
    solution = pe.solve(name, discount_rate=rate, assume_theorem=False)
    for lengths in np.ndindex(*[cap // 2 for cap in solution.caps]):
        for queue in (queue for queue in top if lengths[queue]):
            assert solution.policy(observation(lengths, queue)) == 3 * queue + 1
    assert solution.lower == pytest.approx(pe.solve(name, discount_rate=rate).lower, rel=1e-3)


def test_a_loose_bracket_is_still_honest():
    solution = pe.solve("paper-14", max_gigabytes=4e-4)
    assert solution.status == "budget spent"
    assert solution.lower < OPTIMA[14] < solution.upper
    far_out = {"queues": [2000, 2000]}
    assert pe.evaluate("paper-14", solution.policy, start=far_out, replications=4).stable


@pytest.mark.parametrize("settings", [{}, {"max_gigabytes": 1e9}])
def test_a_system_too_large_gets_a_lower_bound(settings):
    solution = pe.solve("graded-10", **settings)
    assert (solution.status, solution.upper, solution.policy) == ("too large", None, None)
    assert solution.lower == theory.cost_without_setups("graded-10")
    assert "e+10 states" in solution.note


def test_threads_do_not_change_the_bracket():
    one, two = (pe.solve("paper-26", tolerance=0.0005, threads=n) for n in (1, 2))
    assert (one.lower, one.upper, one.caps) == (two.lower, two.upper, two.caps)
