import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import polling_env as pe
from baselines import Gated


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


def test_a_pickle_continues_identically():
    env = pe.PollingVectorEnv(3, horizon=5)
    env.reset(seed=1)
    env.step([0, 5, 0])
    twin = pickle.loads(pickle.dumps(env))
    for actions in np.random.default_rng(0).integers(6, size=(50, 3)):
        np.testing.assert_equal(twin.step(actions), env.step(actions))


@pytest.mark.parametrize(
    ("actions", "message"),
    [([0], "2 whole"), ([0.5, 1], "2 whole"), ([0, -1], "not -1"), ([0, 1], "copy 1.*infeasible")],
)
def test_bad_actions_are_named(actions, message):
    env = pe.PollingVectorEnv(2, strict=True)
    env.reset()
    with pytest.raises(pe.InputError, match=message):
        env.step(actions)
