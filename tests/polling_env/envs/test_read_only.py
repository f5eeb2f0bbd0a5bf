"""joblib hands large arrays to its workers as read-only maps."""

import pickle

import cloudpickle
import gymnasium
import joblib
import numpy as np
import pytest

import polling_env as pe
from baselines import make_policy


def read_only_copy(value):
    buffers = []
    data = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return pickle.loads(data, buffers=[bytes(buffer) for buffer in buffers])


def rewards(env):
    """Over several episodes, and from the middle of one."""
    action = np.ones(env.num_envs, int) if hasattr(env, "num_envs") else 1
    earned = [env.step(action)[1] for _ in range(5)]
    env.reset()
    return [*earned, env.step(action)[1]]


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Polling-v0", {}),
        ("PollingTask-v0", {}),
        ("PollingTask-v0", {"system": ["paper-13", "paper-26"], "traits": False}),
        ("PollingTask-v0", {"system": lambda _: "paper-13", "traits": False, "max_queues": 3}),
    ],
)
def test_an_env_whose_arrays_all_arrive_read_only_goes_on(name, settings, vector):
    if vector:
        env = gymnasium.make_vec(name, 4, max_episode_steps=3, **settings)
    else:
        env = gymnasium.make(name, **settings)
    env.reset(seed=0)
    rewards(env)
    np.testing.assert_equal(rewards(read_only_copy(env)), rewards(env))


@pytest.mark.slow
def test_a_large_task_with_a_sampler_runs_in_a_worker():
    env = pe.TaskVectorEnv(256, lambda random: f"paper-{random.choice([13, 26])}", max_queues=16)
    env.reset(seed=0)
    job = joblib.delayed(type(env).reset)(env, seed=1)
    np.testing.assert_equal(joblib.Parallel(2)([job]), [env.reset(seed=1)])


def test_a_policy_that_has_decided_goes_on_with_read_only_arrays(observation):
    policy = make_policy("generalist", "paper-26")
    first, second = observation([0, 3, 1], 0), observation([4, 0, 2], 1)
    policy(first)
    assert read_only_copy(policy)(second) == policy(second)
