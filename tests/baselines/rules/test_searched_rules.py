import itertools
import math

import numpy as np
import pytest

import polling_env as pe
from baselines import BestCycle, LookAhead, SqrtIndex, VisitTable, make_policy, rule_names
from baselines.rules.searched import standard_form
from polling_env import theory
from polling_env.theory.fluid.prices import find_prices

NEW = ["best-cycle", "visit-table", "sqrt-index", "look-ahead", "max-weight"]
# Only the ring 0 → 2 → 1 → 3 → 0 is allowed.
RING = [[0, None, 0.2, None], [None, 0, None, 0.2], [None, 0.2, 0, None], [0.2, None, None, 0]]


@pytest.fixture(autouse=True)
def _brief_searches(monkeypatch):
    for module in ("index_rule", "visit_table"):
        monkeypatch.setattr(
            f"baselines.rules.searched.{module}.search_budget", lambda system: 300_000
        )


def ring(never):
    times = [[never if time is None else time for time in row] for row in RING]
    return pe.PollingSystem([0.05, 0.1, 0.05, 0.1], [1, 4, 2, 1], [1] * 4, times)


def permuted(system, order):
    return pe.PollingSystem(
        np.take(system.arrival_rates, order),
        np.take(system.holding_costs, order),
        [system.service_times[i] for i in order],
        [[system.setup_time(i, j) for j in order] for i in order],
        system.setup_cost_matrix[np.ix_(order, order)],
    )


@pytest.mark.parametrize("name", sorted(set(rule_names(ring(math.inf))) - {"random"}))
def test_every_rule_goes_round_what_is_forbidden_or_endless(name):
    forbidden, endless = (
        pe.evaluate(system, make_policy(name, system), jobs=5000, replications=4)
        for system in (ring(math.inf), ring(999))
    )
    assert forbidden.infeasible_share == 0
    assert forbidden.cost.mean == endless.cost.mean < 2.5
    assert max(jobs.mean for jobs in forbidden.mean_jobs) < 0.5


def test_a_route_is_followed_to_its_end_past_other_work(observation):
    rule = make_policy("cmu", ring(math.inf))
    steps = [([0, 0, 0, 1], 0), ([0, 3, 1, 1], 2), ([0, 3, 1, 1], 1), ([0, 3, 1, 1], 3)]
    assert [rule(observation(*step)) for step in steps] == [8, 5, 11, 2]


def test_random_never_asks_for_a_forbidden_set_up(observation):
    rule = make_policy("random", ring(math.inf))
    assert {rule(observation([1, 1, 1, 1], 0)) for _ in range(100)} == {0, 1, 8}


def test_the_best_cycle_is_the_best_of_all_orders_and_has_its_closed_form(assert_near):
    system = pe.random_system(4, seed=3, sequence_dependent=True)

    def cost(order):
        cycle = permuted(system, order)
        sojourns = theory.cyclic_waits(cycle, "exhaustive") + [t.mean for t in cycle.service_times]
        return np.multiply(cycle.holding_costs, cycle.arrival_rates) @ sojourns

    rule, least = BestCycle(system), min(map(cost, itertools.permutations(range(4))))
    assert cost(rule.sequence) == pytest.approx(least)
    assert_near(pe.evaluate(system, rule, jobs=20_000).cost, least)


def test_the_one_quick_order_is_found_among_shuffled_rows():
    order = [3, 6, 0, 5, 2, 7, 1, 4]
    sequence = BestCycle(permuted(pe.load_system("one-way-8"), order)).sequence
    assert set(np.diff(np.take(order, sequence)) % 8) == {1}


def test_a_table_repeats_the_busy_queue_and_prints_its_sequence():
    system = pe.PollingSystem([4, 0.5, 0.5], [4, 1, 1], [0.1] * 3, 2, queue_names=list("abc"))
    rule = VisitTable(system)
    assert rule.sequence == (0, 1, 0, 2) or rule.sequence == (0, 2, 0, 1)
    assert " → ".join("abc"[queue] for queue in rule.sequence) in rule.describe()


def test_a_table_skips_and_idles_as_told(observation):
    system = pe.PollingSystem([0.25, 0.125, 0.125], [3, 2, 2], [1] * 3, 1)

    def actions(steps, **values):
        rule = VisitTable(system, [0, 1, 0, 2], **values)
        return [rule(observation(*step)) for step in steps]

    empty = [([0, 0, 0], place) for place in (0, 1, 0, 2)]
    assert actions(empty, skip=0) == [5, 2, 8, 2]
    assert actions([([0, 0, 0], 0), ([0, 0, 4], 0)], skip=0.1) == [0, 8]
    # On leaving queue 0 first, the fluid has been away for 6 and 2: a cost rate of 2.
    assert actions([([0, 1, 0], 0)], skip=0, patience=1.01) == [0]
    assert actions([([0, 1, 0], 0)], skip=0, patience=0.99) == [5]


def test_the_square_root_index_worked_by_hand(observation):
    """With costs alone, the batches are 8 and 2.85. Queue 1 has twice the cμ."""
    system = pe.PollingSystem([0.2, 0.1], [1, 2], [1, 1], 0, [200, 90])
    rule = SqrtIndex(system, leave=0.9, interrupt=1, power=0, hold=0.1).stationary_view()
    assert [rule(observation([x, 0], 1)) for x in (7, 8)] == [3, 2]
    assert [rule(observation([0, x], 0)) for x in (2, 3)] == [0, 5]
    # (x₁/2.85)/2 against 1 + 0.1·x₀/8
    assert [rule(observation(x, 0)) for x in ([4, 5], [4, 6], [5, 6])] == [1, 5, 1]


def test_looking_ahead_prefers_a_family_to_a_single_longer_queue(observation):
    family = np.array([0, 1, 1, 1, 2, 2, 2, 0, 0])
    times = np.where(family[:, None] == family, 0.1, 3) * (1 - np.eye(9))
    system = pe.PollingSystem([0.05] * 9, [1] * 9, [1] * 9, times)
    state = observation([0, 3, 3, 3, 4, 0, 0, 0, 0], 0)
    assert LookAhead(system, leave=0)(state) in [pe.encode_action(j, 2) for j in (1, 2, 3)]
    assert SqrtIndex(system, leave=0)(state) == pe.encode_action(4, 2)


@pytest.mark.parametrize("name", NEW)
def test_the_order_of_the_rows_changes_no_decision(name, mixed, observation):
    order = [2, 0, 1]
    rule, other = make_policy(name, mixed), make_policy(name, permuted(mixed, order))
    assert rule.values == other.values
    env = pe.PollingEnv(mixed, strict=True, horizon=1e9)
    state = env.reset(seed=1)[0]
    for _ in range(500):
        action = rule(state)
        queue, kind = pe.decode_action(other(np.r_[state[:3][order], state[3:][order]]))
        assert pe.encode_action(order[queue], kind) == action
        state = env.step(action)[0]


@pytest.mark.parametrize("name", NEW)
def test_free_queues_and_queues_without_arrivals_are_served(name):
    system = pe.PollingSystem([0.3, 0.1, 0], [1, 0, 1], [1] * 3, 1, 5)
    start = {"queues": [0, 0, 1]}
    result = pe.evaluate(
        system, make_policy(name, system), jobs=20_000, replications=4, start=start
    )
    assert result.mean_jobs[1].mean < 200
    assert result.mean_jobs[2].mean == 0


@pytest.mark.parametrize(("name", "optimum"), [("big-costs-3", 23.97), ("light-4", 2.455)])
def test_the_index_comes_near_the_optimum_where_waiting_matters(name, optimum, assert_near):
    cost = pe.evaluate(name, make_policy("sqrt-index", name), jobs=20_000).cost
    assert_near(cost, optimum, slack=0.05 * optimum)


@pytest.mark.slow
def test_searches_weigh_capacities_and_rejections_in_any_order_of_the_rows():
    """The optimum is 18.703."""
    system = pe.load_system("buffers-2")
    swapped = permuted(system.replace(arrival_rates=[0.1, 0.1]), [1, 0]).replace(
        arrival_rates=[1, 0.6], capacities=[10, 6], rejection_costs=[15, 40]
    )
    assert SqrtIndex(system).values == SqrtIndex(swapped).values
    costs = {n: pe.evaluate(system, make_policy(n, system), jobs=20_000).cost.mean for n in NEW}
    assert list(costs.values()) == pytest.approx([18.703] * len(NEW), rel=0.02)


def test_lots_keep_the_flows():
    system = pe.PollingSystem([2000] * 2, [0.01] * 2, [0.000225] * 2, 1)
    lots, size = standard_form.in_lots(system)
    assert lots.loads == pytest.approx(system.loads)
    assert find_prices(lots).batches * size == pytest.approx([22_000] * 2)
