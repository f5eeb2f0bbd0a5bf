"""Forks, assigned generators and `np_random_seed`, in all four envs."""

import copy

import gymnasium
import numpy as np
import pytest
from scipy import stats

import polling_env as pe
from polling_env.wrappers import DiscountByTermination

SERVE, IDLE_AT_SECOND, SET_UP_SECOND = 1, 3, 5
KINDS = [(name, count) for name in ("Polling-v0", "PollingTask-v0") for count in (None, 3)]
each_env = pytest.mark.parametrize(("name", "count"), KINDS)
# With these the task's step is one of Polling-v0's, and choice 0 idles.
BARE = {
    "features": False,
    "restricted": False,
    "forced_services": False,
    "visit_share": 0,
    "random_starts": False,
    "episode_time": np.inf,
    "max_backlog": np.inf,
}


def make(name, count, **settings):
    if count is None:
        return gymnasium.make(name, **settings)
    return gymnasium.make_vec(name, count, **settings)


def step(env, action=SERVE):
    return env.step(np.full(env.num_envs, action) if hasattr(env, "num_envs") else action)


def times(env, steps=5):
    return np.array([step(env)[4]["time"] for _ in range(steps)])


def running(name, count, seed=0, steps=3):
    env = make(name, count)
    env.reset(seed=seed)
    times(env, steps)
    return env


@each_env
def test_a_fork_has_the_future_of_its_seed_and_leaves_the_env_alone(name, count):
    env = running(name, count)
    twin, assigned = copy.deepcopy(env), copy.deepcopy(env)
    assigned.np_random = np.random.default_rng(1)
    forks = [env.unwrapped.fork(seed) for seed in (1, 1, 2, None, None)]
    np.testing.assert_equal(forks[0].action_masks(), env.unwrapped.action_masks())
    first, again, *others = map(times, forks)
    real = times(env)
    np.testing.assert_equal(real, times(twin))
    np.testing.assert_equal(real, times(running(name, count)))
    np.testing.assert_equal(first, again)
    np.testing.assert_equal(first, times(assigned))
    futures = np.array([real, first, *others])
    assert len(np.unique(futures)) == futures.size


@each_env
def test_a_fork_with_the_envs_own_seed_does_not_see_its_future(name, count):
    env = running(name, count, seed=7, steps=0)
    assert not np.isin(times(env.unwrapped.fork(7)), times(env)).any()


@each_env
def test_copies_that_are_given_one_generator_differ(name, count):
    env, generator = running(name, count), np.random.default_rng(0)
    first, second = copy.deepcopy(env), copy.deepcopy(env)
    first.np_random = second.np_random = generator
    assert not np.isin(times(first), times(second)).any()


@pytest.mark.parametrize("count", [None, 3])
def test_a_generator_assigned_before_a_reset_gives_the_episode_of_its_seed(count):
    env = running("Polling-v0", count)
    env.np_random = np.random.default_rng(5)
    env.reset()
    assert env.np_random_seed == -1
    np.testing.assert_equal(times(env), times(running("Polling-v0", count, seed=5, steps=0)))


@pytest.mark.parametrize("name", ["Polling-v0", "PollingTask-v0"])
def test_a_partial_reset_keeps_both_the_fork_and_the_seeds(name):
    env = running(name, 3)
    reset = {"seed": [1, 2, 3], "options": {"reset_mask": [True, False, False]}}
    twin, fork = copy.deepcopy(env), env.fork(0)
    for one in (twin, fork):
        one.reset(**reset)
    real, same_seeds, forked = times(env), times(twin), times(fork)
    np.testing.assert_equal(same_seeds[:, 1:], real[:, 1:])
    np.testing.assert_equal(forked[:, 0], same_seeds[:, 0])
    assert not np.isin(forked[:, 1:], real).any()


@pytest.mark.parametrize("name", ["Polling-v0", "PollingTask-v0"])
def test_the_episodes_after_an_automatic_reset_differ_too(name):
    env = make(name, 3, max_episode_steps=3)
    env.reset(seed=0)
    times(env, 3)
    assert not np.isin(times(env.fork(0), 3)[1:], times(env, 3)).any()


def test_a_fork_goes_on_from_the_same_jobs_place_and_time():
    system = pe.PollingSystem([1e-9, 1e-9], [2, 3], [pe.Deterministic(1)] * 2, [1, 1])
    env = pe.PollingEnv(system, discount_rate=0)
    env.reset(seed=0, options={"queues": [4, 5], "server": 1})
    env.step(4)
    observation, reward, *_, info = env.fork(0).step(4)
    assert (observation.tolist(), reward, info["time"]) == ([4, 3, 0, 1], -(2 * 4 + 3 * 4), 2)


def test_a_fork_still_counts_the_set_ups_that_took_no_time():
    env = pe.PollingEnv(pe.PollingSystem([0.1, 0.1], [1, 1], [1, 1]))
    env.reset(seed=0)
    for k in range(1199):
        assert not env.step(2 if k % 2 else SET_UP_SECOND)[3]
    assert env.fork(0).step(2)[3]


@pytest.mark.parametrize("name", ["Polling-v0", "PollingTask-v0"])
def test_the_next_order_follows_the_profile_from_the_present_time(name):
    """Orders come at the rate 0.2 from time 5 to 10 of each period, with 1 or 3 jobs."""
    system = pe.PollingSystem(
        [0.2, 0],
        [1, 1],
        [1, 1],
        [1, pe.Deterministic(7)],
        rate_profiles=[pe.RateProfile(10, [0, 1]), None],
        order_sizes=[[1, 3], None],
    )
    count, is_task = 2000, name == "PollingTask-v0"
    env = make(name, count, system=system, **(BARE if is_task else {}))
    env.reset(seed=[0] * count)  # so every copy has drawn the same next order
    before, *_, info = step(env, 3 if is_task else SET_UP_SECOND)
    assert (info["time"] == 7).all()
    after, *_, info = step(env.fork(0), 0 if is_task else IDLE_AT_SECOND)
    periods, phases = np.divmod(info["time"], 10)
    assert phases.min() >= 5
    open_time = 5 * periods + phases - 7
    assert stats.kstest(0.2 * open_time, "expon").pvalue > 1e-3
    sizes = (after - before)[:, 0]
    assert set(sizes) == {1, 3}
    assert abs(sizes.mean() - 2) < 4 / np.sqrt(count)


def test_a_fork_of_a_task_keeps_each_copys_system():
    env = make("PollingTask-v0", 8, system=["paper-13", "paper-26"], traits=False)
    env.reset(seed=0)
    fork = env.fork(0)
    observations = step(fork)[0].reshape(8, 3, -1)
    assert fork.current_systems == env.current_systems
    smaller = np.array([system.num_queues == 2 for system in env.current_systems])
    assert 0 < smaller.sum() < 8
    assert not observations[smaller, 2].any()


@pytest.mark.parametrize("count", [None, 3])
def test_the_coin_of_discounting_follows_the_assigned_generator(count):
    """Every step takes 1, and ends the episode with a chance of a half."""
    system = pe.PollingSystem([0.5], [1], [pe.Deterministic(1)])
    settings = {"system": system, "discount_rate": np.log(2)}
    env = DiscountByTermination(make("Polling-v0", count, **settings))
    env.reset(seed=0, options={"queues": [100]})

    def first_toss(seed):
        twin = copy.deepcopy(env)
        twin.unwrapped.np_random = np.random.default_rng(seed)
        return np.ravel(step(twin)[2])[0]

    tosses = [first_toss(seed) for seed in range(100)]
    assert abs(np.mean(tosses) - 0.5) < 4 * 0.05
    assert tosses[:20] == [first_toss(seed) for seed in range(20)]


@each_env
@pytest.mark.parametrize("seed", [3, None])
def test_resetting_with_np_random_seed_repeats_the_episode(name, count, seed):
    env = running(name, count, seed, steps=0)
    reported, first = env.np_random_seed, times(env)
    assert seed in (None, reported)
    env.reset(seed=reported)
    np.testing.assert_equal(times(env), first)


@each_env
def test_np_random_seed_can_be_read_before_the_first_reset(name, count):
    env = make(name, count)
    seed = env.np_random_seed
    env.reset()
    np.testing.assert_equal(times(env), times(running(name, count, seed, steps=0)))


@pytest.mark.parametrize("seed", [-1, 0.5, "a"])
def test_a_fork_refuses_a_bad_seed(seed):
    with pytest.raises(pe.InputError, match="the seed must be"):
        pe.PollingEnv().fork(seed)
