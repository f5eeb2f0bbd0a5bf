import math
import pickle
from collections import Counter

import pytest
from scipy import stats

import baselines
import polling_env as pe
from baselines import make_policy, rule_names
from baselines.registry import NETWORK_SUMMARIES, SUMMARIES
from polling_env.evaluation.scoring import search_cost
from polling_env.suites.catalog import all_names

THREE = pe.PollingSystem([0.1, 0.2, 0.3], [1, 5, 2], [1, 1, 1], 1)
TWO = pe.PollingSystem([0.2, 0.2], [1, 5], [1, 1], 1)

# Each step: the lengths, the server's place, and the action worked by hand.
SCRIPTS = {
    "exhaustive": [([1, 0, 2], 0, 1), ([0, 0, 2], 0, 8), ([0, 0, 0], 2, 6), ([1, 1, 0], 2, 2)],
    "gated": [
        *[([2, 0, 0], 0, 1), ([3, 0, 1], 0, 1), ([2, 0, 1], 0, 8), ([0, 0, 1], 2, 7)],
        *[([0, 0, 2], 2, 7), ([1, 0, 1], 2, 7), ([1, 0, 4], 2, 2)],
    ],
    "cmu": [([1, 0, 1], 0, 8), ([1, 1, 1], 2, 5), ([1, 1, 1], 1, 4), ([0, 0, 0], 1, 3)],
    "k-limited=2": [([5, 1, 0], 0, 1), ([4, 1, 0], 0, 1), ([3, 1, 0], 0, 5), ([3, 1, 0], 1, 4)],
    "longest-queue": [([1, 2, 9], 0, 1), ([0, 2, 9], 0, 8), ([0, 0, 0], 2, 6)],
    "cyclic-exhaustive": [([0, 0, 4], 0, 5), ([0, 0, 0], 1, 8), ([0, 0, 1], 2, 7)],
    "cyclic-gated": [([1, 0, 0], 0, 1), ([3, 0, 0], 0, 5), ([3, 0, 0], 1, 8)],
    # Indices (10, 5, 20): then (10, 5, 3.3) for a cycle that starts where the server stands.
    "exh-by": [
        *[([0, 0, 5], 0, 5), ([0, 0, 5], 1, 2), ([0, 0, 5], 0, 8), ([0, 0, 1], 2, 7)],
        ([0, 0, 0], 2, 5),
    ],
    "gate-by": [([0, 0, 0], 0, 8), ([0, 0, 1], 2, 7), ([0, 0, 3], 2, 5), ([0, 0, 3], 1, 2)],
    "best-cycle=0,2,1": [([0, 5, 0], 0, 8), ([0, 5, 1], 2, 7), ([0, 5, 0], 2, 5), ([0] * 3, 1, 2)],
    # The weights are x·(1, 5, 2). Another queue must weigh over twice as much, after one service.
    "max-weight=0,1,0": [([2, 1, 0], 0, 1), ([3, 1, 3], 0, 1), ([2, 1, 3], 0, 8), ([0] * 3, 2, 6)],
    "ex-tr=1,2": [([0, 2], 0, 0), ([0, 3], 0, 5), ([9, 1], 1, 4), ([1, 0], 1, 3), ([2, 0], 1, 2)],
    "ex-tr=0,-1": [([0, 0], 0, 5), ([0, 0], 1, 3)],
    "nonex-tr=0,0,2": [([4, 2], 0, 1), ([4, 3], 0, 5), ([9, 1], 1, 4)],
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_decisions_worked_by_hand(name, observation):
    rule = make_policy(name, TWO if "tr=" in name else THREE)
    for _ in range(2):
        actions = [rule(observation(lengths, place)) for lengths, place, _ in SCRIPTS[name]]
        assert actions == [action for *_, action in SCRIPTS[name]]
        rule.reset()


@pytest.mark.parametrize("name", sorted(set(rule_names()) - {"random"}))
@pytest.mark.slow
def test_the_agent_is_the_compiled_rule_and_always_feasible(name):
    system = pe.load_system("paper-9" if name.endswith("-tr") else "paper-41")
    rule = pickle.loads(pickle.dumps(make_policy(name, system)))
    env = pe.PollingEnv(system, strict=True, horizon=1e9)
    observation, served, cost = env.reset(seed=7)[0], 0, 0.0
    while served < 1000:
        action = rule(observation)
        observation, *_, info = env.step(action)
        served, cost = served + (action % 3 == 1), cost + info["cost"]
    compiled = pe.evaluate(system, rule, jobs=1000, replications=2, warmup=0, seed=7)
    assert compiled.cost.samples[0] == pytest.approx(cost / info["time"])


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(rule_names(THREE)) - {"random"}))
def test_rules_cope_with_one_queue_and_with_no_set_ups(name, assert_near):
    """Any rule that never idles with work keeps ρ / (1 − ρ) = 1 job in these systems."""
    for rates in ([0.5], [0.3, 0, 0.2]):
        system = pe.PollingSystem(rates, [1] * len(rates), [1] * len(rates))
        assert_near(pe.evaluate(system, make_policy(name, system), jobs=5000).cost, 1.0)


def test_random_is_uniform_over_the_feasible_actions(observation):
    rule = baselines.Random(THREE, seed=1)
    counts = Counter(rule(observation([0, 1, 0], 1)) for _ in range(4000))
    assert sorted(counts) == [2, 3, 4, 8]
    assert stats.chisquare(list(counts.values())).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("example", [1, 2, 9, 13, 14])
def test_searched_thresholds_come_near_the_optimum(example, assert_near):
    name = f"paper-{example}"
    optimum = pe.known_optimum(name).lower
    cost = pe.evaluate(name, make_policy("nonex-tr", name)).cost
    assert_near(cost, optimum, slack=(0.06 if example == 14 else 0.02) * optimum)


def test_the_search_widens_its_range():
    """Switching for y jobs costs about 2000 × 0.2 / y + y / 2, which is least at y = 28."""
    system = pe.PollingSystem([0.2, 0.2], [1, 1], [0.1, 0.1], 0, 2000)
    assert baselines.ExhaustiveThreshold(system).thresholds == pytest.approx((28, 28), abs=7)


@pytest.mark.slow
def test_thresholds_of_many_thousands_are_found():
    """In the fluid model, rounds of T cost (400 + 0.128 (T + 2)²) / T: at best 14.8, at T = 56."""
    times = [pe.Deterministic(0.000225)] * 2
    system = pe.PollingSystem([2000] * 2, [0.000141] * 2, times, pe.Deterministic(1), 200)
    rule = baselines.ExhaustiveThreshold(system)
    assert min(rule.thresholds) > 10_000
    assert search_cost(system, rule, jobs=4_000_000, seed=0) == pytest.approx(14.8, rel=0.025)


@pytest.mark.slow
def test_every_named_system_but_one_has_a_pretrained_policy():
    with pytest.raises(pe.InputError, match="has no pretrained policy"):
        make_policy("pretrained", "bomberger-10")
    for name in sorted(set(all_names()) - {"bomberger-10"}):
        policy = make_policy("pretrained", name)
        assert policy.system == pe.load_system(name)
        assert search_cost(policy.system, policy, jobs=5000, seed=0) < math.inf, name


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("heurstic", "did you mean 'heuristic'"),
        ("ex-tr", "for two queues"),
        ("k-limited=0", "at least 1"),
        ("k-limited=x", "whole numbers"),
        ("max-weight=a", "numbers such as"),
        ("max-weight=-1", "margin must be from 0"),
        ("max-weight=1,1,1,1", "takes the parameters margin, bias, nearness"),
        ("visit-table=0,1", "never visits 'queue 2'"),
        ("visit-table=0,1,3", "count from 0 to 2"),
        ("visit-table=0,1,2,0", "twice in a row"),
        ("best-cycle=0,1,0,2", "each queue once"),
        ("gated=2", "no parameters"),
        ("pretrained", "only for the named systems"),
    ],
)
def test_mistakes_are_named(name, message):
    with pytest.raises(pe.InputError, match=message):
        make_policy(name, THREE)


def test_every_named_system_has_a_best_known_cost_within_its_bracket():
    for name in all_names():
        best, optimum = baselines.best_known(name), pe.known_optimum(name)
        assert name in best.command
        assert best.policy in SUMMARIES | NETWORK_SUMMARIES, name
        if optimum:
            assert optimum.lower <= best.cost + 2 * best.half_width, name
            assert best.cost <= (optimum.upper or best.cost), name
    assert baselines.best_known(THREE) is None


def test_a_best_known_cost_is_met_again_on_other_streams(assert_near):
    best = baselines.best_known(pe.load_system("press-3").replace(name="mine"))
    result = pe.evaluate("press-3", make_policy(best.policy, "press-3"), jobs=50_000, seed=1)
    assert_near(result.cost, best.cost, slack=best.half_width)
