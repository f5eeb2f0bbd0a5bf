import math

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import polling_env as pe
from polling_env.wrappers import CompactActions, DiscountByTermination, ObservePhase, PairActions


@pytest.mark.filterwarnings("error", "ignore:.*(different from the unwrapped|is infinity)")
@pytest.mark.parametrize(
    "wrapper", [PairActions, CompactActions, DiscountByTermination, ObservePhase]
)
def test_gymnasium_accepts_it_and_its_masks(wrapper):
    env = wrapper(gymnasium.make("Polling-v0", system="paper-26"))
    check_env(env, skip_render_check=True)
    assert env.action_space.sample(env.reset()[1]["action_mask"]) in env.action_space


def test_pairs_are_queue_and_kind():
    env = PairActions(gymnasium.make("Polling-v0", system="paper-26"))
    env.reset()
    assert env.action([2, 1]) == 7
    assert env.action_masks().tolist() == [1, 1, 1, 1, 0, 1]


@pytest.mark.parametrize(("lengths", "actions"), [([0, 2], [2, 4, 3]), ([2, 0], [2, 3, 3])])
def test_every_compact_action_is_legal(lengths, actions):
    env = CompactActions(gymnasium.make("Polling-v0", strict=True))
    env.reset(options={"queues": lengths, "server": 1})
    assert [env.action(choice) for choice in range(3)] == actions


def test_termination_turns_the_sum_of_rewards_into_the_discounted_cost(assert_near):
    """A server that only idles pays Σcλ/α²."""
    env = DiscountByTermination(pe.PollingEnv("paper-13", discount_rate=0.4))
    totals = []
    for seed in range(4000):
        env.reset(seed=seed)
        total, ended = 0.0, False
        while not ended:
            _, reward, ended, _, info = env.step(0)
            total += reward
        totals.append(total)
    assert info["discount"] == 1
    assert_near(pe.Estimate.from_samples(totals), -1.2 / math.pow(0.4, 2))


@pytest.mark.parametrize("wrapper", [PairActions, CompactActions])
def test_around_the_vector_env_each_copy_is_wrapped(wrapper, mixed):
    native = wrapper(gymnasium.make_vec("Polling-v0", 3, system=mixed))
    singles = [wrapper(gymnasium.make("Polling-v0", system=mixed)) for _ in range(3)]
    native.reset(seed=[0, 1, 2])
    native.action_space.seed(0)
    for seed, single in enumerate(singles):
        single.reset(seed=seed)
    for _ in range(30):
        actions = native.action_space.sample()
        observations, *_, info = native.step(actions)
        for b, single in enumerate(singles):
            observation, *_, own = single.step(actions[b])
            np.testing.assert_equal(observations[b], observation)
            np.testing.assert_equal(native.action_masks()[b], single.action_masks())
            assert (np.array(info["action_mask"])[..., b, :] == own["action_mask"]).all()


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_termination_in_the_vector_env_gives_that_cost_too(mode, assert_near):
    env = pe.PollingVectorEnv(2000, "paper-13", discount_rate=0.4, autoreset_mode=mode)
    env = gymnasium.wrappers.vector.NormalizeObservation(env) if mode == "NextStep" else env
    env = DiscountByTermination(CompactActions(env))
    env.reset(seed=0)
    totals, episodes = np.zeros((2, 2000)), np.zeros(2000, int)
    while episodes.min() < 2:
        _, rewards, terminated, _, info = env.step(np.full(2000, 2))
        totals += rewards * (episodes == [[0], [1]])
        episodes += terminated
    assert (info["discount"] == 1).all()
    for total in totals:
        assert_near(pe.Estimate.from_samples(total), -1.2 / math.pow(0.4, 2))


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (lambda: gymnasium.make("PollingTask-v0"), "Polling-v0 itself"),
        (lambda: gymnasium.make_vec("PollingTask-v0", 2), "Polling-v0 itself"),
        (lambda: gymnasium.make_vec("Polling-v0", 2, "sync"), "wrappers="),
    ],
)
def test_an_action_wrapper_refuses_other_envs(env, message):
    with pytest.raises(pe.InputError, match=message):
        CompactActions(env())


def test_the_phase_is_appended():
    single = ObservePhase(gymnasium.make("Polling-v0", system="peaks-2", horizon=100))
    native = ObservePhase(pe.PollingVectorEnv(1, "peaks-2", horizon=100, autoreset_mode="SameStep"))
    assert (
        single.reset(seed=0)[0].tolist() == native.reset(seed=0)[0][0].tolist() == [0, 0, 1, 0, 0]
    )
    truncated = False
    while not truncated:
        observation, _, _, truncated, info = single.step(1)
        assert observation[-1] == pytest.approx(info["time"] % 80 / 80) == info["phase"]
        observations, *_, infos = native.step([1])
        np.testing.assert_equal(infos.get("final_obs", observations)[0], observation)
    assert observations[0, -1] == 0
