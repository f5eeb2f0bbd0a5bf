"""What one step of the task charges, discounts, reports and allows, worked by hand."""

import math

import numpy as np
import pytest

import polling_env as pe

HALVING = math.log(2)  # the discount rate at which a unit of time halves what follows
SPAN = 0.5 / HALVING  # the discounted length of a unit of time
RAW = {"features": False, "centred": False, "reward_unit": 1.0, "visit_share": 0, "max_backlog": 99}
SINGLE_ACTIONS = RAW | {"restricted": False, "forced_services": False}
IDLE, SERVE, TO_0, TO_1 = range(4)


def quiet(setup=1):
    """Holding costs of 2 and 1, services of exactly 1, and in effect no arrivals."""
    services = [pe.Deterministic(1)] * 2
    return pe.PollingSystem([1e-9, 1e-9], [2, 1], services, pe.Deterministic(setup))


def started(system, queues, server, **options):
    env = pe.TaskEnv(system, **options)
    env.reset(seed=0, options={"queues": queues, "server": server})
    return env


def test_each_service_in_a_step_is_discounted_from_the_steps_start():
    """The set-up and three forced services cost 8, 8, 6 and 4 per unit of time, one unit each."""
    env = started(quiet(), [3, 2], 1, discount_rate=HALVING, **RAW | {"reward_unit": 10})
    _, reward, _, _, info = env.step(TO_0)
    assert reward == pytest.approx(-SPAN * (8 + 8 / 2 + 6 / 4 + 4 / 8) / 10)
    assert [info["discount"], info["duration"], info["cost"]] == pytest.approx([1 / 16, 4, 26])


def test_shaped_charges_in_a_step_are_discounted_likewise():
    """With k = 1 and ρ = 0, a set-up is charged c·x = 8, and a service c·x − W = x₀ = 3, 2, 1."""
    env = started(quiet(), [3, 2], 1, training_rate=HALVING, reward="shaped", **RAW)
    assert env.step(TO_0)[1] == pytest.approx(-(8 + 3 / 2 + 2 / 4 + 1 / 8))


@pytest.mark.parametrize(
    ("server", "action", "charge"),
    [
        (1, SERVE, 22 - 2 * 8.8),  # areas 2x + 2λ = (4.4, 2.2)
        (0, TO_1, 5 + 22 + 2 * (8.8 / 0.6 - 8.8)),  # the same areas
        (1, TO_0, 7 + 39 + 2 * (15.6 / 0.6 - 15.6)),  # areas 3x + 9λ = (7.8, 3.9)
        (0, IDLE, (10 + 2 * (4 / 0.6 - 4)) / 0.3),  # areas x / 0.3, as an arrival ends it
    ],
)
def test_shaped_charges_follow_the_direction_of_a_set_up(server, action, charge):
    """Here x = (2, 1), k = min(3, 2) and ρ = 0.4. A time T has the areas E[T]·x + E[T²]/2·λ.

    Their holding cost is H = (3, 4)·areas, and their work is W = (1, 2)·areas. A service is
    charged H − kW. Any other action is also charged kW/(1 − ρ), and a set-up its own cost.
    """
    one, two = pe.Deterministic(1), pe.Deterministic(2)
    times, costs = [[0, two], [pe.Exponential(3), 0]], [[0, 5], [7, 0]]
    system = pe.PollingSystem([0.2, 0.1], [3, 4], [one, two], times, costs)
    env = started(system, [2, 1], server, reward="shaped", **SINGLE_ACTIONS)
    assert env.step(action)[1] == pytest.approx(-charge)


def test_centring_takes_off_the_recent_cost_per_unit_of_discounted_time():
    """A service of 1 at a cost rate of 3 is followed by a set-up of 2 at a cost rate of 1.

    Their discounted lengths are SPAN and 1.5 × SPAN, and the older one fades by 0.99.
    """
    options = SINGLE_ACTIONS | {"centred": True, "discount_rate": HALVING}
    env = pe.TaskVectorEnv(128, quiet(setup=2), **options)
    env.reset(seed=0, options={"queues": [1, 1], "server": 0})
    assert env.step(np.full(128, SERVE))[1] == pytest.approx(0, abs=1e-5)
    recent = (0.99 * 3 + 1.5 * 1) / (0.99 + 1.5)
    assert env.step(np.full(128, TO_1))[1] == pytest.approx((recent - 1) * 1.5 * SPAN, rel=1e-5)


@pytest.fixture
def twins():
    """Each queue usually holds λ·(λ₀ + λ₁)/(1 − ρ) = 1/4 job. With 1 more each, that is 2.5."""
    return pe.PollingSystem([0.25, 0.25], [1, 1], [1, 1], 0)


@pytest.mark.parametrize(("name", "unit"), [("arrival", 5), ("auto", 5 * 2**0.5), ("value", 10)])
def test_named_reward_units(twins, name, unit):
    """The usual cost between two arrivals is 2.5 / 0.5 = 5.

    The relaxation time is ΣλE[S²] / 2(1 − ρ)² = 2, in which n = 1 job arrives. "auto" multiplies
    the unit by √(1 + n), and "value" by 2n.
    """
    options = SINGLE_ACTIONS | {"reward": "plain"}
    raw, scaled = (
        started(twins, [2, 1], 0, **options | {"reward_unit": given}).step(SERVE)[1]
        for given in (1, name)
    )
    assert raw / scaled == pytest.approx(unit)


def test_surprises_are_arrivals_and_durations_less_their_means(twins):
    """A job is 1/2.5 of the usual backlog. A service is expected to last 1, and bring λ jobs."""
    env = pe.TaskVectorEnv(50, twins, surprises=True, **SINGLE_ACTIONS)
    env.reset(seed=0, options={"queues": [2, 1], "server": 0})
    observations, *_, info = env.step(np.full(50, SERVE))
    arrivals = observations[:, :2] - [1, 1]
    assert arrivals.any(axis=0).all()
    expected = np.column_stack([arrivals - 0.25, 0.5 * (info["duration"] - 1)]) / 2.5
    np.testing.assert_allclose(info["surprise"], expected, atol=1e-6)


@pytest.mark.parametrize(("discount_rate", "held"), [(0, 1), (HALVING, 0)])
def test_the_queue_that_may_not_be_left_follows_the_discount(discount_rate, held):
    """cμ is (1, 1.25). With S = (1/2, 1/16), the discounted index cS/(1 − S) is (1, 1/3)."""
    system = pe.PollingSystem([0.1, 0.1], [1, 5], [pe.Deterministic(1), pe.Deterministic(4)], 1)
    options = RAW | {"restricted": False, "discount_rate": discount_rate}
    masks = [started(system, [2, 2], server, **options).action_masks() for server in (0, 1)]
    assert masks[held].tolist() == [0, 1, 0, 0]
    assert masks[1 - held][[IDLE, SERVE, TO_0 + held]].all()


@pytest.mark.parametrize(
    ("queues", "setup", "mask"),
    [
        ([1, 1, 1], 1, [0, 1, 1, 0, 0]),  # work is left only for work of a higher cμ
        ([0, 1, 1], 1, [0, 1, 0, 0, 0]),
        ([0, 0, 0], 1, [1, 0, 1, 0, 1]),  # an empty queue may be left for any other
        ([0, 0, 0], 0, [1, 0, 1, 0, 0]),  # but an instant set-up must lead to a higher cμ
        ([0, 0, 1], 0, [1, 0, 1, 0, 1]),  # or to work
    ],
)
def test_masks_at_the_middle_one_of_three_queues(queues, setup, mask):
    system = pe.PollingSystem([0.1] * 3, [3, 2, 1], [1] * 3, setup)
    assert started(system, queues, 1, **RAW).action_masks().tolist() == mask


@pytest.mark.parametrize(
    ("limit", "truncated"),
    [
        ({"max_backlog": 4}, False),
        ({"max_backlog": 3}, True),
        ({"episode_time": 1.01}, False),
        ({"episode_time": 1}, True),
    ],
)
def test_an_episode_ends_at_its_time_or_above_its_backlog(limit, truncated):
    """One service leaves four jobs at time 1."""
    env = started(quiet(), [3, 2], 0, **SINGLE_ACTIONS | limit)
    assert env.step(SERVE)[2:4] == (False, truncated)


def test_a_masked_choice_serves_the_last_job():
    observation, *_, info = started(quiet(), [0, 1], 1, **RAW).step(IDLE)
    assert (observation.tolist(), info["masked"], info["duration"]) == ([0, 0, 0, 1], True, 1)


@pytest.mark.parametrize(("waiting", "served"), [(0, 3), (1, 1)])
def test_services_run_on_unless_another_queue_is_worth_leaving_for(waiting, served):
    """With x jobs, queue 0 earns 2x / (x + 1). That reaches queue 1's cμ of 1 at x = 1."""
    env = started(quiet(), [waiting, 3], 1, indices=True, **RAW)
    assert env.step(SERVE)[4]["duration"] == served


def test_surprises_add_up_over_the_services_of_a_step(twins):
    """Exact services halve the usual 1/4 job, so the usual backlog is 2.25. Each one lasts 1."""
    system = twins.replace(service_times=[pe.Deterministic(1)] * 2)
    env = pe.TaskVectorEnv(50, system, surprises=True, **RAW)
    env.reset(seed=0, options={"queues": [3, 1], "server": 0})
    observations, *_, info = env.step(np.full(50, SERVE))
    served = info["duration"]
    assert served.min() == 3
    arrivals = np.array([served - 3, observations[:, 1] - 1])
    np.testing.assert_allclose(info["surprise"].T[:2], (arrivals - served / 4) / 2.25, atol=1e-6)
    np.testing.assert_allclose(info["surprise"][:, 2], 0, atol=1e-6)


def test_centring_weighs_systems_alike_whatever_their_unit_of_time(twins, restate):
    """Both systems take the same step and are charged above 0, so each meets the recent rate."""
    system = twins.replace(holding_costs=[2, 1], service_times=[pe.Deterministic(1)] * 2)
    systems = [system, restate(system, [0, 1], time=60, cost=1)]
    options = SINGLE_ACTIONS | {"centred": True, "reward_unit": "auto", "reward": "shaped"}
    env = pe.TaskVectorEnv(16, systems, traits=False, **options)
    env.reset(seed=0, options={"queues": [2, 1], "server": 0})
    _, rewards, _, _, info = env.step(np.full(16, SERVE))
    assert set(info["duration"]) == {1, 60}
    assert rewards == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(("reward", "cost_rate"), [("plain", 90 + 2.2), ("shaped", 90 + 2.2 - 1.5)])
def test_with_the_indices_the_reward_unit_follows_the_fluid_cost(reward, cost_rate):
    """A round of 250 holds batches of 40 and 60, which cost (3 × 40 + 60) / 2 = 90.

    Without set-ups, priority would hold 0.35 and 1.15 jobs, which cost 2.2. Shaping takes off k = 1
    times the mean workload of 1.5. Jobs arrive at a rate of 0.6.
    """
    system = pe.PollingSystem([0.2, 0.4], [3, 1], [1, 1], [30, 70])
    options = SINGLE_ACTIONS | {"indices": True, "reward": reward}
    raw, scaled = (
        started(system, [2, 1], 0, **options | {"reward_unit": unit}).step(SERVE)[1]
        for unit in (1, "arrival")
    )
    assert raw / scaled == pytest.approx(cost_rate / 0.6)


@pytest.fixture
def long_rounds():
    """A round takes 1600, and a visit finds 300 jobs."""
    setups = [pe.Deterministic(790), pe.Deterministic(10)]
    return pe.PollingSystem([0.25, 0.25], [2, 1], [1, 1], setups)


def test_only_idling_is_lengthened(long_rounds):
    """Idling lasts 0.5 × 800 / 2. The set-up of 10 is followed only by its few arrivals."""
    options = RAW | {"traits": False, "visit_share": 0.5}
    assert started(long_rounds, [0, 0], 0, **options).step(IDLE)[4]["duration"] >= 200
    assert 10 <= started(long_rounds, [0, 0], 0, **options).step(TO_1)[4]["duration"] < 50


def test_three_random_starts_in_ten_are_empty(long_rounds, assert_near):
    """Of the others, under 1 in 200 round down to no jobs."""
    env = pe.TaskVectorEnv(3000, long_rounds, features=False, traits=False, lopsided_starts=0)
    assert_near(pe.Estimate.from_samples(~env.reset(seed=0)[0][:, :2].any(axis=1)), 0.3, 0.005)


def test_an_episode_that_starts_late_in_a_period_is_not_cut_short():
    """Starts fall anywhere in the first period of 80, so `episode_time` counts from its end."""
    env = pe.TaskVectorEnv(1000, "peaks-2", episode_time=1, max_backlog=math.inf)
    env.reset(seed=0)
    *_, truncated, info = env.step(np.full(1000, SERVE))
    assert truncated.any()
    np.testing.assert_equal(truncated, info["time"] >= 81)
