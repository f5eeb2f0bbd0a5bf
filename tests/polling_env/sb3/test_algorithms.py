import warnings

import gymnasium
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecFrameStack, VecMonitor, VecNormalize

import polling_env as pe
from baselines import Gated
from polling_env.sb3 import PollingVecEnv, SemiMarkovDQN, SemiMarkovPPO, TaskVecEnv
from polling_env.sb3.buffers import SemiMarkovRolloutBuffer

SMALL = {
    "ppo": {"n_steps": 32, "batch_size": 32, "n_epochs": 2},
    "dqn": {"learning_starts": 64, "buffer_size": 2000},
}
OURS = [(SemiMarkovPPO, SMALL["ppo"]), (SemiMarkovDQN, SMALL["dqn"])]


class Script(gymnasium.Env):
    """Three steps with rewards 1, 2, 4 and discounts 1/2, 1/4, 1/10. The observation counts them.

    In the last state only action 0 is allowed.
    """

    observation_space = gymnasium.spaces.Box(0, 3, (1,))
    action_space = gymnasium.spaces.Discrete(2)

    def __init__(self, truncate=True):
        self.truncate = truncate

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.t += 1
        info = {"discount": [0.5, 0.25, 0.1][self.t - 1], "action_mask": self.action_masks()}
        end = self.t == 3
        flags = end and not self.truncate, end and self.truncate
        return np.float32([self.t]), 2.0 ** (self.t - 1), *flags, info

    def action_masks(self):
        return np.array([1, self.t < 3], np.int8)


class Constant(gymnasium.Wrapper):
    def step(self, action):
        *result, info = super().step(action)
        return *result, info | {"discount": 0.9}


def set_linear(layer, weights):
    layer.weight.data[:], layer.bias.data[:] = torch.tensor(weights)[:, None], 0


def test_stock_algorithms_accept_the_env():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gymnasium.make("Polling-v0").unwrapped)
    for algorithm, settings in [(PPO, "ppo"), (MaskablePPO, "ppo"), (DQN, "dqn")]:
        for env in (gymnasium.make("Polling-v0", horizon=20), PollingVecEnv(2, horizon=20)):
            model = algorithm("MlpPolicy", env, **SMALL[settings]).learn(128)
            assert model.num_timesteps == 128


def test_evaluate_policy_takes_a_rule_with_memory():
    env = VecMonitor(PollingVecEnv(3, "paper-26", strict=True, horizon=50, discount_rate=0))
    env.seed(0)
    mean, spread = evaluate_policy(Gated("paper-26"), env, 30)
    assert 5 < -mean / 50 < 21
    assert spread > 0


def test_with_a_constant_discount_ppo_is_maskable_ppo():
    def trained(algorithm, gamma):
        env = Constant(gymnasium.make("Polling-v0", horizon=10))
        return algorithm("MlpPolicy", env, gamma=gamma, seed=0, **SMALL["ppo"]).learn(64)

    ours, stock = trained(SemiMarkovPPO, gamma=0.1), trained(MaskablePPO, gamma=0.9)
    assert ours.rollout_buffer.episode_starts.sum() > 1
    np.testing.assert_allclose(ours.rollout_buffer.returns, stock.rollout_buffer.returns, 1e-4)
    torch.testing.assert_close(ours.policy.state_dict(), stock.policy.state_dict())


@pytest.mark.parametrize(("truncate", "last_error"), [(True, 4 + 0.1 * 30 - 20), (False, 4 - 20)])
def test_ppo_returns_by_hand(truncate, last_error):
    settings = {"n_steps": 4, "batch_size": 4, "gae_lambda": 0.8, "policy_kwargs": {"net_arch": []}}
    model = SemiMarkovPPO("MlpPolicy", Script(truncate), **settings)
    set_linear(model.policy.value_net, [10.0])  # V = 10t
    model.learn(4)
    second = (2 + 0.25 * 20 - 10) + 0.25 * 0.8 * last_error
    first = (1 + 0.5 * 10 - 0) + 0.5 * 0.8 * second
    expected = [first, second + 10, last_error + 20, 1 + 0.5 * 10]
    assert model.rollout_buffer.returns.ravel() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("n_steps", [1, 3])
def test_with_a_constant_discount_dqn_targets_are_stock(n_steps):
    def filled(algorithm):
        env = Constant(gymnasium.make("CartPole-v1", max_episode_steps=9))
        settings = {"exploration_initial_eps": 0, "exploration_final_eps": 0, "learning_starts": 0}
        settings |= {"gradient_steps": 0, "buffer_size": 50, "n_steps": n_steps, "gamma": 0.9}
        model = algorithm("MlpPolicy", env, seed=0, **settings).learn(80)
        return model, model.replay_buffer._get_samples(np.arange(50))

    (ours, batch), (stock, theirs) = filled(SemiMarkovDQN), filled(DQN)
    discounts = 0.9 if theirs.discounts is None else theirs.discounts
    ahead = stock.q_net_target(theirs.next_observations).max(dim=1, keepdim=True).values
    expected = theirs.rewards + (1 - theirs.dones) * discounts * ahead
    torch.testing.assert_close(ours._targets(batch), expected.detach())


@pytest.mark.parametrize(
    ("truncate", "n_steps", "explored", "targets"),
    [
        (True, 1, False, [1 + 0.5 * 20, 2 + 0.25 * 40, 4 + 0.1 * 30]),
        (False, 1, False, [11, 12, 4]),
        (True, 2, False, [1 + 0.5 * 12, 2 + 0.25 * 7, 7]),
        (True, 5, False, [1 + 0.5 * 3.75, 3.75, 7]),
        (True, 5, True, [11, 3.75, 7]),
    ],
)
def test_dqn_targets_by_hand(truncate, n_steps, explored, targets):
    settings = {"n_steps": n_steps, "buffer_size": 10, "policy_kwargs": {"net_arch": []}}
    model = SemiMarkovDQN("MlpPolicy", Script(truncate), **settings).learn(4)
    set_linear(model.q_net_target.q_net[0], [10.0, 20.0])  # Q = (10t, 20t)
    model.replay_buffer.explored[:4, 0] = False, explored, False, False
    batch = model.replay_buffer._get_samples(np.arange(3))
    assert model._targets(batch).ravel().tolist() == pytest.approx(targets)


@pytest.mark.parametrize(("algorithm", "settings"), OURS)
def test_no_masked_action_is_ever_taken(algorithm, settings):
    """A strict env raises on any infeasible action."""
    single = gymnasium.make("Polling-v0", system="paper-26", strict=True, horizon=15)
    normalised = VecNormalize(PollingVecEnv(4, "paper-26", strict=True, horizon=15))
    for env in (single, normalised):
        model = algorithm("MlpPolicy", env, seed=0, normalize_values=True, **settings).learn(512)
        assert model.num_timesteps == 512
    mask = np.eye(9, dtype=bool)[[7] * 20]
    assert (model.predict(np.zeros((20, 6)), action_masks=mask)[0] == 7).all()


@pytest.mark.parametrize(("algorithm", "settings"), OURS)
def test_callbacks_logger_and_saving(algorithm, settings, tmp_path):
    def make():
        return VecMonitor(PollingVecEnv(2, horizon=10))

    model = algorithm("MlpPolicy", make(), normalize_values=True, seed=0, **settings)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    callback = EvalCallback(make(), eval_freq=50, n_eval_episodes=2, verbose=0)
    model.learn(256, callback)
    logged = (tmp_path / "progress.csv").read_text()
    assert all(key in logged for key in ("train/loss", "rollout/ep_rew_mean", "eval/mean_reward"))
    model.save(tmp_path / "model")
    loaded = algorithm.load(tmp_path / "model", make())
    assert loaded.value_std == model.value_std != 1
    assert pe.trace("paper-13", loaded, horizon=20) == pe.trace("paper-13", model, horizon=20)
    assert loaded.learn(128).num_timesteps == 128


@pytest.mark.parametrize(("algorithm", "settings"), OURS)
def test_a_missing_discount_is_an_error(algorithm, settings):
    with pytest.raises(pe.InputError, match=r"info\['discount'\]"):
        algorithm("MlpPolicy", "CartPole-v1", **settings).learn(8)


def test_normalising_keeps_the_values():
    model = SemiMarkovPPO("MlpPolicy", Script(), normalize_values=True, **SMALL["ppo"]).learn(32)
    states = np.float32([[0], [1], [2]])
    before = model._values(states)
    model._adapt_scale(torch.tensor([-50.0, 300.0]), 0.5, [model.policy.value_net])
    torch.testing.assert_close(model._values(states), before, atol=1e-4, rtol=0)
    assert model.value_std > 100


@pytest.mark.parametrize(("algorithm", "settings"), OURS)
def test_parameters_carry_the_scale_of_values(algorithm, settings, tmp_path):
    def make():
        return algorithm("MlpPolicy", Script(), normalize_values=True, **settings)

    model = make().learn(96)
    model.save(tmp_path / "model")
    for source in (model.get_parameters(), tmp_path / "model"):
        other = make()
        other.set_parameters(source)
        assert (other.value_mean, other.value_std) == (model.value_mean, model.value_std) != (0, 1)


@pytest.mark.parametrize(
    ("stock", "ours", "settings"),
    [
        (MaskablePPO, SemiMarkovPPO, SMALL["ppo"]),
        (DQN, SemiMarkovDQN, SMALL["dqn"] | {"n_steps": 3}),
    ],
)
def test_a_stock_zip_goes_on_learning(stock, ours, settings, tmp_path):
    stock("MlpPolicy", Script(), **settings).save(tmp_path / "model")
    model = ours.load(tmp_path / "model", Script()).learn(96)
    buffer = getattr(model, "replay_buffer", None) or model.rollout_buffer
    assert np.float32(0.25) in buffer.discounts


def test_n_steps_may_be_given_to_the_buffer():
    model = SemiMarkovDQN("MlpPolicy", Script(), buffer_size=9, replay_buffer_kwargs={"n_steps": 5})
    assert model.replay_buffer.n_steps == 5


def test_updates_are_counted_as_maskable_ppo_counts_them():
    settings = {"n_steps": 32, "batch_size": 16, "target_kl": 1e-12, "seed": 0}
    ours = SemiMarkovPPO("MlpPolicy", Script(), **settings).learn(64)
    assert ours._n_updates == PPO("MlpPolicy", Script(), **settings).learn(64)._n_updates == 2


@pytest.mark.parametrize("kind", [PollingVecEnv, TaskVecEnv])
def test_infos_are_as_in_a_list_of_envs(kind):
    env = kind(2, max_episode_steps=1)
    env.set_options({"queues": np.array([0, 4]), "server": 1})
    env.reset()
    before = env.reset_infos[1]["action_mask"]
    np.testing.assert_equal(before, env.action_masks()[1])
    infos = env.step(np.zeros(2, int))[3]
    assert infos[1]["TimeLimit.truncated"]
    np.testing.assert_equal([info["action_mask"] for info in env.reset_infos], env.action_masks())
    infos[0] = {"mine": 1}
    assert [len(info) > 1 for info in infos] == [False, True]


@pytest.mark.parametrize(
    "make",
    [
        lambda: TaskVecEnv(2, "paper-26"),
        lambda: VecNormalize(TaskVecEnv(2, "paper-26")),
        lambda: gymnasium.make("PollingTask-v0", system="paper-26"),
    ],
)
def test_a_model_of_the_task_is_scored_as_it_is(make):
    model = MaskablePPO("MlpPolicy", make(), seed=0, **SMALL["ppo"]).learn(64)
    torch.nn.init.normal_(model.policy.action_net.weight)
    normalise = getattr(model.get_env(), "normalize_obs", np.asarray)

    def choose(observations, masks):
        return model.predict(normalise(observations), action_masks=masks, deterministic=True)[0]

    task, start = TaskVecEnv(1, "paper-26"), {"queues": [4, 5, 6]}
    runs = [
        pe.trace("paper-26", policy, horizon=30, start=start)
        for policy in (model, task.policy(model), task.policy(choose))
    ]
    assert runs[0] == runs[1] == runs[2]


@pytest.mark.parametrize(
    ("wrap", "message"),
    [(VecNormalize, "VecNormalize"), (lambda env: VecFrameStack(env, 2), "VecFrameStack")],
)
def test_a_model_that_saw_other_observations_is_refused(wrap, message, tmp_path):
    MaskablePPO("MlpPolicy", wrap(TaskVecEnv(2)), **SMALL["ppo"]).learn(64).save(tmp_path / "model")
    with pytest.raises(pe.InputError, match=message):
        TaskVecEnv().policy(MaskablePPO.load(tmp_path / "model"))


def test_arrival_noise_and_offsets_come_off_the_errors_by_hand():
    """Two steps with a discount of 1/2 and values of 0 have errors of their rewards, 3 and 5."""
    space = gymnasium.spaces.Box(0, 1, (1,))
    buffer = SemiMarkovRolloutBuffer(2, space, gymnasium.spaces.Discrete(2), "cpu", gae_lambda=1)
    for reward in (3.0, 5.0):
        zero = torch.zeros(1)
        buffer.add(np.zeros(1), np.zeros(1), reward, False, zero, zero, discounts=0.5)
    buffer.arrival_noise[:, 0] = 1, -1
    buffer.compute_returns_and_advantage(zero, np.zeros(1))
    assert buffer.advantages.ravel().tolist() == [2 + 6 / 2, 6]
    buffer.raise_values(np.full((2, 1), 8))
    assert buffer.advantages.ravel().tolist() == [-2 + 2 / 2, 2]


def test_the_target_network_moves_by_tau_at_each_interval():
    settings = {"tau": 0.25, "target_update_interval": 2, "policy_kwargs": {"net_arch": []}}
    model = SemiMarkovDQN("MlpPolicy", Script(), buffer_size=10, **settings)
    set_linear(model.q_net.q_net[0], [16.0, 32.0])
    set_linear(model.q_net_target.q_net[0], [0.0, 0.0])
    model.learn(4)  # two moves and no gradient step, so 1 − (3/4)² of the way
    assert model.q_net_target.q_net[0].weight.ravel().tolist() == [7, 14]
