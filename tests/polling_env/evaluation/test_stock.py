"""Stock and convex costs, against closed forms and values worked by hand."""

import math

import numpy as np
import pytest

import polling_env as pe
from baselines import make_policy
from baselines.rules.rule import Rule
from polling_env import theory

stocked = pe.PollingSystem.make_to_stock


class MakeUpTo(Rule):
    """Serve the one queue while it is longer than `unused`."""

    parameters = {"unused": 0}  # noqa: RUF012
    base_stock = property(lambda self: self.system.max_stocks)  # so it sees the whole shortfall

    def decide(context, lengths, place):
        return 1 if lengths[0] > context.parameters.unused else 0


def assert_near(estimate, truth):
    assert abs(estimate.mean - truth) <= 4 * estimate.standard_error + 1e-9


@pytest.mark.parametrize("limit", [10, 25, 5000])
def test_one_product_under_a_base_stock_policy(limit):
    system = stocked([0.8], [1], 1, backorder_costs=9, max_stocks=limit)
    result = pe.evaluate(system, MakeUpTo(system, limit - 10), jobs=50_000)
    backorders = 0.8**11 / 0.2
    assert result.stable
    assert_near(result.cost, 10.29497)
    assert_near(result.mean_backorders[0], backorders)
    assert_near(result.mean_stock[0], 10 - 4 + backorders)
    assert_near(result.mean_jobs[0], limit - 10 + 4)
    assert_near(result.fill_rate[0], 1 - 0.8**10)
    assert sum(result.cost_parts.values()) == pytest.approx(result.cost.mean)
    assert result.mean_wait == result.p95_wait == (None,)
    assert ("max_stock" in result.note) == result.reaches_max_stock[0] == (limit == 10)


def test_lost_sales_are_those_of_m_m_1_k():
    system = stocked([1.2], [1], 2, lost_sale_costs=30, max_stocks=4)
    chances = 1.2 ** np.arange(5) / sum(1.2 ** np.arange(5))
    result = pe.evaluate(system, MakeUpTo(system), jobs=20_000)
    assert_near(result.lost_sales[0], 1.2 * chances[4])
    assert_near(result.fill_rate[0], 1 - chances[4])
    assert_near(result.cost, 2 * chances @ [4, 3, 2, 1, 0] + 36 * chances[4])


def test_the_mean_square_of_m_m_1():
    system = pe.PollingSystem([0.5], [2], [1], cost_exponents=2)
    assert_near(pe.evaluate(system, MakeUpTo(system), jobs=50_000).cost, 2 * 0.5 * 1.5 / 0.25)


def test_a_policy_that_never_makes_is_unstable():
    system = pe.load_system("stock-1")
    assert pe.evaluate(system, MakeUpTo(system, 10**9), jobs=5000).verdict == "unstable"


def test_a_replay_worked_by_hand():
    """The stock is 1, −2 from time 1, −1 from 3 and 0 from 5, until the log ends at 6."""
    system = stocked([0.1], [pe.Deterministic(2)], 1, backorder_costs=9, max_stocks=1)
    options = {"replay": pe.OrderLog([1], [0], [3], 6), "start": {"stock": [1]}}
    result = pe.evaluate(system, MakeUpTo(system), **options)
    assert result.cost.mean == pytest.approx((1 + 36 + 18) / 6)
    assert result.fill_rate[0].mean == pytest.approx(1 / 3)
    assert pe.trace(system, MakeUpTo(system), horizon=6, **options).cost == pytest.approx(55)


def test_a_steps_discounted_cost_worked_by_hand():
    """One service of 0.5, during which demand takes the net stock down from 1."""
    system = stocked([1.9], [pe.Deterministic(0.5)], 1, backorder_costs=9, max_stocks=3)
    env, start = pe.PollingEnv(system, discount_rate=0.3), {"stock": [1]}
    crossed = False
    for seed in range(10):
        events = pe.trace(system, MakeUpTo(system), horizon=0.1, seed=seed, start=start).events
        times = [0, *(e.time for e in events if e.event == "arrival"), 0.5]
        rates = [1, *range(0, 900, 9)]
        weights = -np.diff([math.exp(-0.3 * time) for time in times]) / 0.3
        env.reset(seed=seed, options=start)
        assert -env.step(1)[1] == pytest.approx(weights @ rates[: len(weights)], rel=1e-12)
        crossed |= len(weights) > 2
    assert crossed


@pytest.mark.parametrize("name", ["lost-sales-3", "convex-2", "stock-order-2"])
def test_the_steps_costs_add_up_to_the_traces(name):
    system = pe.load_system(name)

    def policy(observation):
        lengths, here = np.split(observation, 2)
        place = int(here.argmax())
        return 3 * (place if lengths[place] else int(lengths.argmax())) + 1

    env, total = pe.PollingEnv(system), 0.0
    observation, info = env.reset(seed=1)
    assert not system.costs.net_stock(observation[: system.num_queues]).any()
    for _ in range(300):
        observation, *_, info = env.step(policy(observation))
        total += info["cost"]
    traced = pe.trace(system, policy, horizon=info["time"] - 1e-9, seed=1)
    assert traced.cost == pytest.approx(total)


@pytest.mark.slow
def test_the_generic_task_starts_with_no_stock_and_pays_the_true_cost():
    task = pe.TaskEnv("stock-2", aids="generic", features=False, random_starts=False)
    assert task.reset(seed=0)[0].tolist() == [25, 25, 1, 0]
    task.reset(seed=0, options={"stock": [3, 4]})
    info = task.step(0)[-1]
    assert info["cost"] == pytest.approx(7 * info["duration"])


@pytest.mark.parametrize("name", ["stock-2", "lost-sales-2", "convex-2"])
def test_what_assumes_linear_costs_refuses(name):
    for method in (
        pe.lower_bound,
        theory.cmu_waits,
        theory.top_priority_queues,
        theory.cost_without_setups,
        pe.TaskEnv,
        lambda system: pe.PollingEnv(system, reward="completion"),
        lambda system: make_policy("generalist", system),
    ):
        with pytest.raises(pe.InputError, match=r"not cover (products made to stock|convex)"):
            method(name)
