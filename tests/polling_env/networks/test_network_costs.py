"""Simulated and solved costs of networks, against closed forms and published figures."""

import copy
import math

import numpy as np
import pytest

from baselines import NetworkRule, Parameter, make_policy, tune
from polling_env import (
    BatchPolicy,
    Deterministic,
    Gamma,
    InputError,
    NetworkEnv,
    PollingNetwork,
    PollingSystem,
    evaluate,
    load_policy,
    load_system,
    solve,
)
from polling_env.evaluation.experiment import make_experiment


def assert_near(estimate, truth):
    assert abs(estimate.mean - truth) < 4 * estimate.standard_error < 0.08 * truth


def cost_of(network, rule="clearing", jobs=30_000, **options):
    return evaluate(network, make_policy(rule, network), jobs=jobs, **options)


def test_one_server_without_routes_meets_the_very_jobs_of_the_polling_system():
    numbers = [0.2, 0.3, 0.1], [3, 1, 2], [Gamma(1, 0.5), 1, Deterministic(1)], [0.5, 1, 0], 2
    options = {"jobs": 3000, "replications": 3, "discount_rate": 0.05}
    single = cost_of(PollingSystem(*numbers), "exhaustive", **options)
    network = cost_of(PollingNetwork(*numbers), **options)
    assert network.average_cost.samples == pytest.approx(single.average_cost.samples, rel=1e-9)
    assert network.discounted_cost.mean == pytest.approx(single.discounted_cost.mean, rel=1e-6)
    assert network.time_shares == pytest.approx(single.time_shares)


@pytest.mark.parametrize("preemptive", [False, True])
def test_a_jackson_network_has_the_lengths_of_separate_queues(preemptive):
    routes, servers = [{1: 0.5, 2: 0.5}, {0: 0.4}, None], [[0], [1], [2]]
    network = PollingNetwork(
        [0.4, 0, 0], [1, 1, 1], [1, 2.4, 1], routes=routes, servers=servers, preemptive=preemptive
    )
    loads = 0.5, 0.6, 0.25  # 0.4 / (1 − 0.5 × 0.4) jobs pass the first queue
    for jobs, load in zip(cost_of(network).mean_jobs, loads, strict=True):
        assert_near(jobs, load / (1 - load))


def erlang_jobs(load, servers):
    tail = load**servers / math.factorial(servers) / (1 - load / servers)
    waits = tail / (tail + sum(load**k / math.factorial(k) for k in range(servers)))
    return load + waits * load / (servers - load)


def test_servers_that_share_a_queue_are_an_mmc_queue():
    network = PollingNetwork([2], [1], [1], servers=[[0]] * 3)
    assert_near(cost_of(network).cost, erlang_jobs(2, 3))
    solution = solve(network)
    assert solution.lower <= erlang_jobs(2, 3) <= solution.upper
    assert solution.status == "tight"


def test_preemptive_priority_has_its_closed_form():
    network = PollingNetwork([0.3, 0.4], [1, 2], [1, 1], preemptive=True)
    urgent, both = 0.4 / 0.6, 0.7 / 0.3  # each is an M/M/1 queue
    assert_near(cost_of(network, "last-buffer-first").cost, both + urgent)
    solution = solve(network)
    assert solution.lower <= both + urgent <= solution.upper < 1.002 * solution.lower


@pytest.mark.slow
@pytest.mark.parametrize(
    ("classes", "published"), [(6, 15.749), (9, 25.257), (12, 34.660), (15, 45.110)]
)
def test_last_buffer_first_costs_what_was_published(classes, published):
    line = load_system(f"reentrant-{classes}").replace(preemptive=False)  # see the manual's page
    assert_near(cost_of(line, "last-buffer-first", jobs=1_000_000).cost, published)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("tandem-3", 5.4619),
        ("parallel-2", 4.8858),
        ("criss-cross", 2.916),
        ("criss-cross-setups", 4.2144),
        ("criss-cross-imbalanced-light", 0.671),
        ("criss-cross-balanced-light", 0.843),
        ("criss-cross-imbalanced-medium", 2.084),
        ("criss-cross-balanced-medium", 2.829),
    ],
)
def test_the_solver_finds_the_known_optimum_and_its_policy_attains_it(name, optimum):
    solution = solve(name, max_seconds=600)
    assert (solution.lower, solution.upper) == pytest.approx((optimum, optimum), rel=0.002)
    assert_near(evaluate(name, solution.policy, jobs=50_000).cost, optimum)


@pytest.mark.slow
def test_both_solvers_agree_where_set_ups_are_instant_and_a_detour_is_cheaper(tmp_path):
    times, costs = [[0, 0, 1], [0.5, 0, 0], [0, 2, 0]], [[0, 1, 9], [0, 0, 1], [3, 0, 0]]
    numbers = [0.1, 0.15, 0.1], [1, 2, 3], [1, 1, 1], times, costs
    single, network = solve(PollingSystem(*numbers)), solve(PollingNetwork(*numbers))
    assert network.lower == pytest.approx(single.lower, rel=0.002)
    network.policy.save(tmp_path / "policy.npz")
    policy = load_policy(tmp_path / "policy.npz")
    assert_near(evaluate(policy.system, policy, jobs=50_000).cost, single.lower)


@pytest.mark.parametrize(("load", "tolerance"), [(0.95, 0.3), (0.99, 0.01), (0.998, 0.001)])
def test_a_bracket_in_heavy_traffic_holds_or_has_no_upper_end(load, tolerance):
    solution = solve(PollingNetwork([load], [1], [1]), tolerance=tolerance, max_seconds=0.3)
    assert solution.lower <= load / (1 - load) <= (solution.upper or math.inf)


def test_the_solver_refuses_other_times_and_says_when_a_network_is_too_large():
    with pytest.raises(InputError, match="only networks with exponential times"):
        solve("flow-line-8")
    solution = solve("reentrant-12", max_gigabytes=0.01)
    assert (solution.status, solution.upper, solution.policy) == ("too large", None, None)


@pytest.mark.slow
def test_clearing_is_unstable_on_kumar_seidman_and_a_limit_on_runs_mends_it():
    assert cost_of("kumar-seidman", jobs=None).verdict == "unstable"
    assert cost_of("kumar-seidman", "limited-clearing", jobs=None).verdict == "stable"


def test_a_rule_costs_the_same_compiled_batched_and_as_a_function():
    rule, keys = make_policy("clearing", "parallel-2"), np.arange(2, dtype=np.uint64)
    batched = BatchPolicy(lambda observations, _: rule.predict(observations)[0])
    outcomes = set()
    for policy in (rule, batched, lambda observation: rule(observation)):
        runs = make_experiment(rule.system, policy, None, 2, None).long_runs(keys, 10, 100, 1000)
        outcomes.add(tuple((run.whole.cost, run.steps, run.infeasible) for run in runs))
    assert len(outcomes) == 1


def test_endless_instant_set_ups_are_judged_unstable():
    def circle(observations, masks):
        return 3 * masks[:, 2::3].argmax(axis=1) + 2

    result = evaluate("criss-cross", BatchPolicy(circle), jobs=100, replications=2)
    assert (result.verdict, result.cost) == ("unstable", None)


@pytest.mark.slow
def test_a_users_rule_is_tuned_to_the_best_threshold():
    class Threshold(NetworkRule):
        parameters = {"least": Parameter(6, low=1, high=20, whole=True)}  # noqa: RUF012

        @staticmethod
        def choose(view, values):
            return 0 if view.lengths[0] >= values.least else -1

    queue = PollingNetwork([0.5], [1], [1])  # to wait for more than one job only adds cost
    assert tune(Threshold, queue, budget=500_000).values == {"least": 1}


FAVOURITE = 0


@pytest.mark.slow
def test_a_users_rule_keeps_the_globals_that_it_was_made_with(monkeypatch):
    def favourite():  # a helper needs no decorator
        return FAVOURITE

    class Loyal(NetworkRule):
        @staticmethod
        def choose(view, values):
            return favourite()

    first = Loyal("tandem-3")
    monkeypatch.setitem(globals(), "FAVOURITE", 2)
    observation, _ = NetworkEnv("tandem-3").reset(options={"queues": [1, 1, 1]})
    rules = first, copy.deepcopy(first), first.with_values(), Loyal("tandem-3")
    assert [rule(observation) for rule in rules] == [1, 1, 1, 8]  # serve queue 0; set up queue 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda view, values: 1, "one of view.queues"),
        (lambda view, values: view.size, "not compile"),
    ],
)
def test_a_mistaken_rule_is_refused(function, message):
    with pytest.raises(InputError, match=message):
        type("Mine", (NetworkRule,), {"choose": staticmethod(function)})("criss-cross")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "lengths", "action"),
    [
        ("max-weight", [3, 5, 2], 1),  # serve the longer queue
        ("max-pressure", [3, 5, 2], 8),  # queue 0 feeds a longer one, so set up queue 2
        ("max-pressure", [3, 5, 0], 0),  # or idle
        ("max-pressure", [3, 0, 4], 8),
        ("biased-max-pressure=1,1", [3, 0, 4], 1),  # a lead of 2 is below 2 √7
        ("biased-max-pressure=1,1", [1, 0, 5], 8),  # and one of 8 is above 2 √6
        ("cmu", [1, 0, 9], 1),  # a tie stays
    ],
)
def test_rules_decide_as_worked_by_hand(rule, lengths, action):
    first, second = [1, 0, 0, 0, 0, 0, 1], [0, 1, 0, 0, 0, 0, 0]
    assert make_policy(rule, "criss-cross-setups")(np.r_[lengths, first, second]) == action


def test_a_network_rule_refuses_more_values_than_it_has_parameters():
    rule = make_policy("biased-max-pressure=2,0.5", "criss-cross")
    assert rule.with_values(3).values == {"bias": 3, "downstream": 0.5}
    assert rule.with_values(downstream=0).values == {"bias": 2, "downstream": 0}
    with pytest.raises(InputError, match="takes the parameters bias, downstream"):
        rule.with_values(3, 1, 7)
    with pytest.raises(InputError, match="twice"):
        rule.with_values(3, bias=4)
