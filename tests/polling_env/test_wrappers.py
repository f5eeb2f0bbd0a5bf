import math

import gymnasium
import pytest
from gymnasium.utils.env_checker import check_env

import polling_env as pe
from polling_env.wrappers import CompactActions, DiscountByTermination, PairActions


@pytest.mark.filterwarnings("error", "ignore:.*different from the unwrapped")
@pytest.mark.parametrize("wrapper", [PairActions, CompactActions, DiscountByTermination])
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
