import pickle

import gymnasium
import joblib
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import polling_env as pe
from baselines import Gated
from polling_env.envs.task import TaskVectorEnv

BOTH = pytest.mark.parametrize("kind", [pe.PollingVectorEnv, TaskVectorEnv])


def test_each_copy_follows_the_single_env(mixed):
    native, plain = (
        gymnasium.make_vec("Polling-v0", 4, mode, system=mixed) for mode in (None, "sync")
    )
    assert isinstance(native, pe.PollingVectorEnv)
    np.testing.assert_equal(native.reset(seed=[5, 6, 7, 8]), plain.reset(seed=5))
    for actions in np.random.default_rng(0).integers(9, size=(200, 4)):
        np.testing.assert_equal(native.step(actions), plain.step(actions))


def test_compiled_evaluation_walks_the_same_paths(mixed):
    jobs, env, agent = 300, pe.PollingVectorEnv(3, mixed, horizon=1e9), Gated(mixed)
    observations, _ = env.reset(seed=9)
    served, cost, time = np.zeros((3, 3))
    while (live := served < jobs).any():
        actions, _ = agent.predict(observations)
        observations, _, _, _, info = env.step(actions)
        served += actions % 3 == pe.ActionKind.SERVE
        cost, time = cost + live * info["cost"], time + live * info["duration"]
    result = pe.evaluate(mixed, agent, jobs=jobs, replications=3, warmup=0, seed=9)
    assert result.average_cost.samples == pytest.approx(cost / time, rel=1e-12)


def test_neighbouring_seeds_share_no_streams():
    def first_arrivals(seed):
        env = pe.PollingVectorEnv(50)
        env.reset(seed=seed)
        return set(env.step([0] * 50)[4]["time"])

    assert len(first_arrivals(0) | first_arrivals(1)) == 100


def test_the_filler_step_takes_no_time_and_starts_new_streams():
    env = pe.PollingVectorEnv(2, horizon=1e-9)
    env.reset(seed=0)
    *_, truncated, first = env.step([0, 0])
    assert truncated.all()
    observations, rewards, _, truncated, info = env.step([5, 5])
    assert observations.tolist() == [[0, 0, 1, 0]] * 2
    assert not np.any([rewards, truncated, info["duration"], info["cost"], info["discount"] - 1])
    assert (env.step([0, 0])[4]["time"] != first["time"]).all()


def test_same_step_mode_keeps_the_last_observation():
    env = pe.PollingVectorEnv(2, horizon=1e-9, autoreset_mode=AutoresetMode.SAME_STEP)
    env.reset(seed=0)
    observations, _, _, _, info = env.step([5, 5])
    assert observations.tolist() == [[0, 0, 1, 0]] * 2
    assert info["final_obs"][0][2:].tolist() == [0, 1]
    assert (info["final_info"]["action_mask"][0, 3], info["action_mask"][0, 0]) == (1, 1)


def through_joblib(env, path):
    joblib.dump(env, path)
    return joblib.load(path)


@BOTH
@pytest.mark.parametrize("clone", [lambda env, _: pickle.loads(pickle.dumps(env)), through_joblib])
def test_a_stored_env_continues_and_resets_identically(kind, clone, tmp_path):
    env = kind(3, max_episode_steps=20)
    env.reset(seed=1)
    env.step([0, 3, 0])
    twin = clone(env, tmp_path / "env")
    for _ in range(2):
        for actions in np.random.default_rng(0).integers(4, size=(30, 3)):
            np.testing.assert_equal(twin.step(actions), env.step(actions))
        np.testing.assert_equal(twin.reset(), env.reset())


@BOTH
def test_a_list_of_seeds_decides_the_next_reset_too(kind):
    def times(seeds):
        env = kind(2)
        env.reset(seed=seeds)
        env.reset()
        return env.step([3, 3])[4]["time"].tolist()

    assert times([1, 2]) == times([1, 2]) != times([1, 3])


@BOTH
def test_with_autoreset_disabled_an_ended_copy_must_be_reset(kind):
    env = kind(2, autoreset_mode="Disabled", max_episode_steps=2)
    assert env.autoreset_mode is AutoresetMode.DISABLED
    env.reset(seed=0)
    env.step([0, 0])
    env.reset(options={"reset_mask": [True, False]})
    truncated = env.step([0, 0])[3]
    assert truncated.tolist() == [False, True]
    with pytest.raises(gymnasium.error.ResetNeeded, match="env 1"):
        env.step([0, 0])
    env.reset(options={"reset_mask": truncated})
    assert env.step([0, 0])[3].tolist() == [True, False]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_limit_on_steps_is_gymnasiums(mode):
    native = gymnasium.make_vec("Polling-v0", 2, max_episode_steps=3, autoreset_mode=mode)
    plain = gymnasium.make_vec(
        "Polling-v0", 2, "sync", {"autoreset_mode": mode}, max_episode_steps=3
    )
    native.reset(), plain.reset()
    ends = [[env.step([0, 0])[3].tolist() for _ in range(12)] for env in (native, plain)]
    assert ends[0] == ends[1]
    assert np.sum(ends[0]) >= 6


@pytest.mark.parametrize(
    ("actions", "message"),
    [([0], "2 whole"), ([0.5, 1], "2 whole"), ([0, -1], "not -1"), ([0, 1], "env 1.*infeasible")],
)
def test_bad_actions_are_named(actions, message):
    env = pe.PollingVectorEnv(2, strict=True)
    env.reset()
    with pytest.raises(pe.InputError, match=message):
        env.step(actions)


def test_staggered_copies_reach_their_step_limit_in_turn():
    envs = gymnasium.make_vec("Polling-v0", 4, max_episode_steps=8, autoreset_mode="SameStep")
    envs.reset(seed=0)
    envs.stagger_episodes()
    ended = [envs.step(np.ones(4, int))[3].nonzero()[0].tolist() for _ in range(10)]
    assert ended == [[], [3], [], [2], [], [1], [], [0], [], [3]]
