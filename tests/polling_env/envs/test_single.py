import copy
import math
import pickle
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

import polling_env as pe
from baselines import Exhaustive, Heuristic, Random

FIXED = pe.PollingSystem(
    [0, 0], [2, 1], [pe.Deterministic(1), pe.Deterministic(3)], pe.Deterministic(0.5), [7, 4]
)


def run(env, policy, seed):
    """Each step's observation, reward and info, to the episode's end."""
    observation, _ = env.reset(seed=seed)
    steps, done = [], False
    while not done:
        observation, reward, terminated, truncated, info = env.step(policy(observation))
        steps.append((observation, reward, info))
        done = terminated or truncated
    return steps


def chained(steps):
    discounts = np.cumprod([1] + [info["discount"] for _, _, info in steps[:-1]])
    return discounts @ [reward for _, reward, _ in steps]


@pytest.mark.parametrize("system", ["paper-13", "costs-2", "mixed-5", FIXED])
def test_gymnasium_accepts_it_with_no_warning(system):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*deprecated - use")  # by pyparsing, of matplotlib 3.9
        warnings.filterwarnings("ignore", ".*argument is deprecated, use")
        warnings.filterwarnings("ignore", ".*maximum value is infinity")  # as queues' lengths are
        check_env(gymnasium.make("polling_env:Polling-v0", system=system).unwrapped)


def test_an_episode_worked_by_hand():
    env = gymnasium.make("Polling-v0", system=FIXED, discount_rate=0.1)
    observation, info = env.reset(options={"queues": [1, 1]})
    assert observation.tolist() == [1, 1, 1, 0]
    assert info["action_mask"].tolist() == [1, 1, 0, 0, 0, 1]
    assert info["action_mask"].dtype == np.int8
    for action, rate, duration, lump, after in [
        (1, 3, 1.0, 0, [0, 1, 1, 0]),
        (5, 1, 0.5, 4, [0, 1, 0, 1]),
        (4, 1, 3.0, 0, [0, 0, 0, 1]),
    ]:
        observation, reward, terminated, truncated, info = env.step(action)
        assert reward == pytest.approx(-lump - rate * (1 - math.exp(-0.1 * duration)) / 0.1, 1e-14)
        assert (info["duration"], info["cost"]) == (duration, lump + rate * duration)
        assert info["discount"] == pytest.approx(math.exp(-0.1 * duration), 1e-14)
        assert (observation.tolist(), terminated, truncated) == (after, action == 4, False)
    assert info["time"] == 4.5


@pytest.mark.parametrize("rate", [0, 1e-7, 0.05, 2.0])
def test_rewards_chain_to_the_cost_integral_of_the_path(mixed, rate):
    env = gymnasium.make("Polling-v0", system=mixed, discount_rate=rate, horizon=150)
    steps = run(env, Heuristic(mixed), seed=3)
    events = pe.trace(mixed, Heuristic(mixed), horizon=150, seed=3).events
    times = np.array([event.time for event in events], np.longdouble)
    clock = -np.expm1(-rate * times) / rate if rate else times
    total = np.diff(clock) @ [np.dot(e.lengths, mixed.holding_costs) for e in events[:-1]]
    place = 0
    for event in (event for event in events if event.event == "setup"):
        total += math.exp(-rate * event.time) * mixed.setup_cost_matrix[place, event.queue]
        place = event.queue
    end = steps[-1][2]["time"]
    last = (math.exp(-rate * events[-1].time) - math.exp(-rate * end)) / rate if rate > 1e-3 else 0
    last = last or (end - events[-1].time) * math.exp(-rate * end)
    total += last * np.dot(events[-1].lengths, mixed.holding_costs)
    assert -chained(steps) == pytest.approx(float(total), rel=1e-9)


def test_the_completion_reward_satisfies_identity_3_2(mixed):
    """Cost = what holding every arrival for ever would cost, less the completion rewards."""
    rate, settings = 0.1, {"system": mixed, "discount_rate": 0.1, "horizon": 400}
    cost, reward = (
        chained(run(gymnasium.make("Polling-v0", reward=kind, **settings), Heuristic(mixed), 5))
        for kind in ("holding", "completion")
    )
    arrivals = [
        e
        for e in pe.trace(mixed, Heuristic(mixed), horizon=400, seed=5).events
        if e.event == "arrival"
    ]
    forever = sum(mixed.holding_costs[e.queue] * math.exp(-rate * e.time) / rate for e in arrivals)
    assert -cost == pytest.approx(forever - reward, rel=1e-9)


def test_every_policy_meets_the_same_jobs(mixed):
    def jobs(policy):
        events = pe.trace(mixed, policy, horizon=300, seed=2).events
        arrivals = [(e.time, e.queue) for e in events if e.event == "arrival"][:100]
        return arrivals, [e.duration for e in events if (e.event, e.queue) == ("serve", 1)][:15]

    (arrivals, services), (other_arrivals, other_services) = map(
        jobs, (Exhaustive(mixed), Random(mixed))
    )
    assert arrivals == other_arrivals
    assert services == pytest.approx(other_services, abs=1e-12)
    assert len(services) == 15


@pytest.mark.parametrize(
    ("lengths", "asked", "done"),
    [([1, 1], 3, 5), ([1, 1], 4, 5), ([1, 1], 2, 1), ([0, 1], 2, 0), ([0, 1], 1, 0)],
)
def test_an_infeasible_action_is_repaired_or_refused(lengths, asked, done):
    results = []
    for action in (asked, done):
        env = gymnasium.make("Polling-v0")
        env.reset(seed=0, options={"queues": lengths})
        observation, reward, _, _, info = env.step(action)
        results.append((observation.tolist(), reward, info["infeasible"]))
    assert results[0] == (*results[1][:2], True)
    assert results[1][2] is False
    strict = pe.PollingEnv(strict=True)
    strict.reset(options={"queues": lengths})
    with pytest.raises(pe.InputError, match="infeasible"):
        strict.step(asked)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_mid_episode_continues_identically(mixed, clone):
    env = gymnasium.make("Polling-v0", system=mixed)
    env.reset(seed=4)
    actions = np.random.default_rng(0).integers(9, size=60)
    for action in actions:
        env.step(action)
    twin = clone(env)
    for action in actions:
        np.testing.assert_equal(twin.step(action), env.step(action))
    env.reset(), twin.reset()
    np.testing.assert_equal(twin.step(0), env.step(0))


def test_nothing_hangs():
    stuck = pe.PollingEnv(FIXED, horizon=50)
    stuck.reset(options={"queues": [1, 0]})
    *_, terminated, truncated, info = stuck.step(0)
    assert (terminated, truncated, info["time"], info["cost"]) == (False, True, 50, 100)
    for setup in (0, 1e-12):
        spinning = pe.PollingEnv(pe.PollingSystem([0.1, 0.1], [1, 1], [1, 1], setup))
        assert len(run(spinning, lambda o: 5 if o[2] else 2, seed=0)) == 1200


@given(st.integers(1, 5), st.integers(0, 100), st.lists(st.integers(0, 10**6), max_size=50))
def test_any_actions_keep_the_books_straight(count, seed, choices):
    env = pe.PollingEnv(pe.random_system(count, seed=seed, mean_setup_cost=1), discount_rate=0.3)
    before, info = env.reset(seed=seed)
    for action in (choice % (3 * count) for choice in choices):
        allowed, time = info["action_mask"][action], info["time"]
        after, reward, _, _, info = env.step(action)
        assert after in env.observation_space
        assert info["infeasible"] == (not allowed)
        assert info["time"] == pytest.approx(time + info["duration"])
        assert info["discount"] == pytest.approx(math.exp(-0.3 * info["duration"]))
        assert info["discount"] * info["cost"] - 1e-12 <= -reward <= info["cost"] + 1e-12
        assert np.maximum(before - after, 0)[:count].sum() <= 1
        before = after


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda env: env.step(6), "from 0 to 5"),
        (lambda env: env.step(-1), "at least 0"),
        (lambda env: env.step(1.5), "whole number"),
        (lambda env: env.reset(options={"queue": [1, 1]}), "did you mean 'queues'"),
        (lambda env: env.reset(options={"queues": [1]}), "must list 2"),
        (lambda env: env.reset(options={"server": 2}), "from 0 to 1"),
        (lambda env: pe.PollingEnv(discount_rate=0, reward="completion"), "above 0"),
        (lambda env: pe.PollingEnv(horizon=math.nan), "finite"),
    ],
)
def test_mistakes_are_named(mistake, message):
    env = pe.PollingEnv()
    env.reset()
    with pytest.raises(pe.InputError, match=message):
        mistake(env)


def test_actions_encode_and_decode():
    assert pe.encode_action(2, pe.ActionKind.SERVE) == 7
    assert pe.decode_action(np.int64(5)) == (1, pe.ActionKind.SETUP)
