import numpy as np
import pytest

import polling_env as pe
from baselines import make_policy
from polling_env import theory


@pytest.fixture(scope="module")
def solution():
    return pe.solve("paper-13")


def test_the_values_of_a_single_queue(observation):
    """In M/M/1 with cost c, the relative value of x jobs is c·x(x + 1) / (2(μ − λ))."""
    solved = pe.solve(pe.PollingSystem([0.5], [2], [1]))
    lengths = np.arange(solved.caps[0] // 2)
    values = solved.values([observation([x], 0) for x in lengths])
    assert values == pytest.approx(2 * lengths * (lengths + 1), rel=0.01)
    assert solved.values(observation([500], 0)) == pytest.approx(2 * 500 * 501, rel=0.2)


@pytest.mark.parametrize("rate", [0, 0.05])
def test_the_best_action_has_the_states_value(mixed, rate, observation):
    solved = pe.solve(mixed, discount_rate=rate, tolerance=0.003)
    states = np.array([[observation(x, p) for x in np.ndindex(3, 3, 3)] for p in range(3)])
    values, by_action = solved.values(states), solved.action_values(states)
    assert (values.shape, by_action.shape) == ((3, 27), (3, 27, 9))
    assert by_action.min(axis=2) == pytest.approx(values, abs=0.03)
    assert values[0, 0] == pytest.approx(solved.lower if rate else 0, rel=3e-3)
    chosen = np.array([[solved.policy(state) for state in row] for row in states])
    taken = np.take_along_axis(by_action, chosen[..., None], 2)[..., 0]
    assert taken == pytest.approx(values, abs=0.03)
    assert np.isfinite(by_action[0, 0]).tolist() == [1, 0, 0, 0, 0, 1, 0, 0, 1]


@pytest.mark.parametrize("bad", [[1, 2, 1], [1, 2, 1, 1], [-1, 0, 1, 0], [0.5, 0, 1, 0], "text"])
def test_a_bad_observation_is_refused(solution, bad):
    with pytest.raises(pe.InputError, match="observation"):
        solution.values(bad)


@pytest.mark.parametrize("discipline", ["exhaustive", "gated"])
@pytest.mark.parametrize("gigabytes", [2, 5e-5])
def test_regret_matches_the_closed_form_of_a_rule(discipline, gigabytes, assert_near):
    """These rules have memory. They often leave the small table that little memory allows."""
    system = pe.PollingSystem([0.3, 0.2], [2, 1], [pe.Deterministic(1), pe.Gamma(1, 2)], 2)
    solved = pe.solve(system, max_gigabytes=gigabytes)
    jobs = theory.cyclic_waits(system, discipline) * system.arrival_rates + system.loads
    regret = solved.regret(make_policy(f"cyclic-{discipline}", system), jobs=20_000)
    assert_near(regret, jobs @ system.holding_costs - (solved.lower + solved.upper) / 2)
    assert regret.half_width > (solved.upper - solved.lower) / 2


def test_a_discounted_regret_matches_plain_runs(mixed, assert_near):
    solved, policy = (
        pe.solve(mixed, discount_rate=0.05, tolerance=0.01),
        make_policy("exhaustive", mixed),
    )
    plain = pe.evaluate(mixed, policy, discount_rate=0.05, jobs=15_000, seed=1).cost
    regret = solved.regret(policy, jobs=3000)
    assert_near(plain, solved.lower + regret.mean, slack=2 * regret.half_width)


def test_regret_is_far_less_noisy_than_the_cost(assert_near):
    known, policy = pe.known_optimum("paper-26"), make_policy("pretrained", "paper-26")
    plain = pe.evaluate("paper-26", policy, jobs=20_000).cost
    regret = known.regret(policy, jobs=20_000)
    assert 5 * regret.half_width < plain.half_width
    assert_near(plain, known.lower + regret.mean)


def test_a_python_function_has_the_regret_of_its_compiled_twin(solution):
    rule = make_policy("exhaustive", "paper-13")
    settings = {"jobs": 1500, "warmup": 300, "replications": 3}
    ours = solution.regret(lambda observation: rule(observation), **settings)
    assert ours.mean == pytest.approx(solution.regret(rule, **settings).mean)


def test_the_optimal_policy_has_no_regret(solution):
    regret = solution.regret(solution.policy, jobs=20_000)
    assert regret.low < 0 < regret.high < 0.002 * solution.lower


def test_an_unstable_policy_has_no_number():
    with pytest.raises(pe.InputError, match="the verdict is unstable"):
        pe.known_optimum("paper-2").regret(make_policy("cmu", "paper-2"))
