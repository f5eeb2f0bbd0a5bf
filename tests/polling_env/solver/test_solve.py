import math
import time

import numpy as np
import pytest

import polling_env as pe
from baselines import make_policy
from polling_env import theory
from polling_env.solver.bounds.lower import SolvedMDP
from polling_env.solver.bounds.upper import TableRuns
from polling_env.solver.mdp.process import build_process
from polling_env.solver.search import ContradictionError
from polling_env.theory.bound import Bound

# From an independent solver, on truncated state spaces.
OPTIMA = {2: 5.2428, 9: 2.2263, 13: 3.1917, 14: 35.78, 16: 24.39, 26: 10.68}


@pytest.mark.parametrize("example", [2, 13, 26])
def test_the_reference_optima(example):
    solution = pe.solve(f"paper-{example}")
    assert solution.status == "tight"
    assert (solution.lower, solution.upper) == pytest.approx((OPTIMA[example],) * 2, rel=1e-3)


def test_the_shipped_brackets():
    brackets = {n: pe.known_optimum(f"paper-{n}") for n in range(1, 65)}
    assert all(b.lower < b.upper for b in brackets.values())
    assert all(brackets[n].width <= 0.01 for n in range(1, 15))
    assert sum(b.width <= 0.01 for b in brackets.values()) >= 60
    assert max(b.width for b in [*brackets.values(), pe.known_optimum("heavy-2")]) <= 0.05
    for n, optimum in OPTIMA.items():
        bounds = brackets[n].lower, brackets[n].upper
        assert bounds == pytest.approx((optimum, optimum), rel=0.001 if n <= 14 else 0.005)


def test_a_bracket_belongs_to_the_numbers_and_not_the_name():
    system = pe.load_system("paper-13")
    assert pe.known_optimum(system.replace(name="mine", queue_names=["a", "b"])).lower > 3.19
    assert pe.known_optimum(system.replace(holding_costs=[1, 1])) is None


def test_the_heuristic_beats_no_lower_bound():
    for name in pe.system_names("paper")[::4] + pe.system_names("extended"):
        cost = pe.evaluate(name, make_policy("heuristic", name), jobs=8000, replications=8).cost
        assert cost.mean + 4 * cost.standard_error >= pe.known_optimum(name).lower, name


def test_with_no_set_ups_the_optimum_is_cmu(mixed):
    free = mixed.replace(setup_times=0, setup_costs=0)
    solution, truth = pe.solve(free, assume_theorem=False), theory.cost_without_setups(free)
    assert solution.lower <= truth < solution.upper
    assert solution.width <= 1e-3


@pytest.mark.parametrize("rate", [0, 0.05])
def test_simulating_the_policy_gives_the_solvers_cost(mixed, rate, assert_near):
    for system in (mixed, pe.load_system("costs-2")):
        solution = pe.solve(system, discount_rate=rate, tolerance=0.005)
        assert solution.status == "tight"
        cost = pe.evaluate(system, solution.policy, discount_rate=rate, jobs=15_000).cost
        assert_near(cost, solution.lower, slack=solution.upper - solution.lower)


def test_the_two_ways_of_taking_expectations_agree():
    """A gamma time with scv 1 is exponential, but goes through the arrival counts."""
    system = pe.load_system("paper-9")
    general = system.map_times(lambda each: pe.Gamma(each.mean, 1))
    one, other = (pe.solve(s, discount_rate=0.3, tolerance=0.01) for s in (system, general))
    assert one.lower == pytest.approx(other.lower, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rate", "top"), [("paper-13", 0, [0]), ("ring-3", 0.05, [0]), ("paper-2", 0.1, [0, 1])]
)
def test_theorem_1_and_corollary_1_hold_unassumed(name, rate, top, observation):
    solution = pe.solve(name, discount_rate=rate, tolerance=0.005, assume_theorem=False)
    for lengths in np.ndindex(*[cap // 2 for cap in solution.caps]):
        for queue in (queue for queue in top if lengths[queue]):
            assert solution.policy(observation(lengths, queue)) == 3 * queue + 1
    assumed = pe.solve(name, discount_rate=rate, tolerance=0.005)
    assert max(solution.lower, assumed.lower) < min(solution.upper, assumed.upper)


@pytest.mark.slow
def test_a_loose_bracket_is_still_honest():
    solution = pe.solve("paper-14", max_gigabytes=5e-4)
    assert solution.status == "budget spent"
    assert solution.lower < OPTIMA[14] < solution.upper
    far_out = {"queues": [2000, 2000]}
    assert pe.evaluate("paper-14", solution.policy, start=far_out, replications=4).stable


@pytest.mark.parametrize("settings", [{}, {"max_gigabytes": 1e9}])
def test_a_system_too_large_gets_a_lower_bound(settings):
    solution = pe.solve("graded-10", **settings)
    assert (solution.status, solution.upper, solution.policy) == ("too large", None, None)
    assert solution.lower == pytest.approx(pe.lower_bound("graded-10"))
    assert "10,737,418,240 states" in solution.note
    with pytest.raises(pe.InputError, match="no values, as it is too large"):
        solution.values(np.eye(20)[10])


def test_threads_do_not_change_the_bracket(monkeypatch):
    monkeypatch.setattr("polling_env.solver.algorithm.value_iteration._MIN_SHARED_POINTS", 0)
    one, two = (pe.solve("paper-13", tolerance=0.05, threads=n) for n in (1, 2))
    assert (one.lower, one.upper, one.caps) == (two.lower, two.upper, two.caps)


def test_the_bracket_holds_the_brute_force_optimum(small_case):
    """That solver's cap keeps its cost up to 0.2% above the optimum where a queue is cheap."""
    system, optimum = small_case
    solution = pe.solve(system, tolerance=0.005)
    assert solution.status == "tight"
    assert solution.lower <= optimum * (1 + 1e-5)
    assert solution.upper >= optimum * (1 - 0.002)


def test_the_discounted_bracket_holds_the_brute_force_optimum(brute_force):
    system = pe.PollingSystem([0.2, 0.15], [1, 3], [1, 0.7], [0, 1.5], [2, 0])
    solution = pe.solve(system, discount_rate=0.1)
    assert solution.lower * (1 - 1e-6) <= brute_force(system, 22, 0.1) <= solution.upper


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arrivals", "cost", "setup", "optimum"), [(1e-3, 1e-5, 10, 1.0415), (0.01, 0, 5, 1.2)]
)
def test_a_cheap_or_free_queue_is_still_served(arrivals, cost, setup, optimum, assert_near):
    """Leaving the second queue to grow for ever would cost 1."""
    system = pe.PollingSystem([0.5, arrivals], [1, cost], [1, 1], setup)
    solution = pe.solve(system, tolerance=0.02)
    assert solution.status == "tight"
    assert (solution.lower, solution.upper) == pytest.approx((optimum, optimum), rel=0.02)
    result = pe.evaluate(system, solution.policy, jobs=250_000, replications=8)
    assert_near(result.cost, solution.lower, slack=solution.upper - solution.lower)


def test_a_table_that_overlooks_a_slow_queue_gets_long_runs_or_no_bound():
    """It costs 1 until queue 1 is far beyond the table, and then makes a trip for each job."""
    system = pe.PollingSystem([0.5, 1e-3], [1, 1e-5], [1, 1], 10)
    process, caps = build_process(system, 0.0, True), np.array([20, 3])
    actions = np.full((2, 21, 4), pe.encode_action(0, pe.ActionKind.SETUP))
    actions[0] = pe.encode_action(0, pe.ActionKind.SERVE)
    actions[0, 0] = pe.encode_action(0, pe.ActionKind.IDLE)
    lengths = np.arange(21.0)[:, None]
    values = np.broadcast_to(lengths * (lengths + 1), actions.shape)  # those of M/M/1
    solved = SolvedMDP(
        process, caps, np.zeros(2), values, actions, 1.0, low=1.0, high=1.0, slack=0.0
    )
    assert TableRuns(solved, caps, 0, 1, most_jobs=1e6).bound(1e5, "test").cost == math.inf
    assert TableRuns(solved, caps, 0, 1, most_jobs=1e8).bound(1e5, "test").cost > 1.2


def test_a_contradiction_is_raised(monkeypatch):
    monkeypatch.setattr("polling_env.solver.solve.find_lower_bound", lambda *_: Bound(1.3))
    with pytest.raises(ContradictionError, match="below its lower bound"):
        pe.solve("paper-1")


@pytest.mark.parametrize("never", [999, math.inf])
def test_a_changeover_that_is_never_made(never):
    setups = [[0, 0.5, 0.5], [0.5, 0, 0.5], [never, 0.5, 0]]
    system = pe.PollingSystem([0.2, 0.15, 0.1], [3, 2, 1], [1, 1, 1], setups)
    solution = pe.solve(system)
    assert solution.status == "tight"
    assert solution.lower - 1e-4 < 2.5384 < solution.upper + 1e-4
    assert 2.35 < pe.lower_bound(system) < solution.lower
    for lengths in [*np.ndindex(9, 9, 3), (1000, 0, 0)]:
        assert solution.policy(np.array([*lengths, 0, 0, 1])) != 2
    with pytest.raises(pe.InputError, match="'queue 2' to 'queue 0' is never made"):
        theory.cyclic_waits(system, "gated")


def test_a_heavy_discount_needs_no_long_runs():
    """Jobs come at rate λ and are all but never served, so the cost is about Σcλ / α²."""
    system = pe.load_system("paper-2")
    solution = pe.solve(system, discount_rate=1000, max_seconds=2)
    assert solution.status == "tight"
    unserved = np.dot(system.holding_costs, system.arrival_rates) / 1000**2
    assert solution.lower == pytest.approx(unserved, rel=0.01)


def test_nothing_is_iterated_after_the_deadline(monkeypatch):
    """A clock that gains a second at each reading."""
    ticks, lines = iter(range(10**9)), []
    monkeypatch.setattr(time, "monotonic", lambda: next(ticks))
    solution = pe.solve("paper-13", max_seconds=100, threads=1, progress=lines.append)
    assert solution.status == "budget spent"
    assert solution.lower < OPTIMA[13] < solution.upper
    assert len(lines) < 20


def test_a_rival_may_give_the_upper_bound():
    system = pe.PollingSystem([0.05] * 10, [1] * 10, [1] * 10, 3)
    rivals = {name: make_policy(name, system) for name in ("cyclic-gated", "cyclic-exhaustive")}
    solution = pe.solve(system, rivals=rivals)
    assert (solution.status, solution.rival, solution.policy) == (
        "too large",
        "cyclic-exhaustive",
        None,
    )
    cost = theory.cyclic_waits(system, "exhaustive") @ system.arrival_rates + system.load
    assert solution.upper == pytest.approx(cost, rel=0.01)


def test_rivals_are_not_read_for_a_tight_bracket():
    assert pe.solve("paper-1", rivals=map(pytest.fail, ["read"])).status == "tight"


@pytest.mark.parametrize("load", [0.3, 0.5, 0.8])
def test_the_bracket_holds_the_md1_queues_length(load):
    """By Pollaczek and Khinchine, L = ρ + ρ² / (2(1 − ρ))."""
    solution = pe.solve(pe.PollingSystem([load], [1], [pe.Deterministic(1)]))
    assert solution.lower <= (load + load**2 / (2 * (1 - load))) * (1 + 1e-9)
    assert load + load**2 / (2 * (1 - load)) <= solution.upper
