"""Settings of the algorithms and policies are honoured or refused, and stored models still load."""

import pickle
from pathlib import Path

import cloudpickle
import gymnasium
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.torch_layers import FlattenExtractor

import polling_env as pe
from polling_env.sb3 import (
    ActorCritic,
    DuelingPolicy,
    PollingVecEnv,
    SemiMarkovDQN,
    SemiMarkovPPO,
    TaskVecEnv,
)

STORED = Path(__file__).parents[2] / "data/sb3-zips"


class OwnExtractor(FlattenExtractor):
    pass


def ppo(**settings):
    return SemiMarkovPPO(
        ActorCritic, TaskVecEnv(4), n_steps=16, n_epochs=1, policy_kwargs=settings, seed=0
    )


def dqn(**settings):
    return SemiMarkovDQN(
        DuelingPolicy,
        TaskVecEnv(4),
        buffer_size=200,
        learning_starts=16,
        policy_kwargs=settings,
        seed=0,
    )


@pytest.mark.parametrize("policy", ["MlpPolicy", ActorCritic])
def test_learning_without_masks_after_learning_with_them(policy):
    """With one batch in one epoch, the policy that is judged is the one that acted."""
    model = SemiMarkovPPO(policy, TaskVecEnv(4), n_steps=32, batch_size=128, n_epochs=1, seed=0)
    assert not model.learn(128).rollout_buffer.action_masks.all()
    assert model.learn(128, use_masking=False).rollout_buffer.action_masks.all()
    assert model.logger.name_to_value["train/approx_kl"] == pytest.approx(0, abs=1e-6)


def test_no_arrival_noise_is_left_over_once_control_variates_are_off():
    env = TaskVecEnv(4, surprises=True)
    model = SemiMarkovPPO(ActorCritic, env, n_steps=16, n_epochs=1, control_variates=True, seed=0)
    assert model.learn(64).rollout_buffer.arrival_noise.any()
    model.control_variates = False
    assert not model.learn(64).rollout_buffer.arrival_noise.any()


def test_dqn_keeps_no_masks_from_an_env_that_it_has_left():
    model = SemiMarkovDQN("MlpPolicy", PollingVecEnv(1), buffer_size=20, seed=0).learn(20)
    assert not model.replay_buffer.next_masks.all()

    inner, unmasked = pe.PollingEnv(), gymnasium.Env()
    for name in ("observation_space", "action_space", "reset", "step"):
        setattr(unmasked, name, getattr(inner, name))
    model.set_env(unmasked)
    assert model.learn(20).replay_buffer.next_masks.all()


@pytest.mark.parametrize(
    ("net_arch", "widths"),
    [
        (None, (64, 64)),
        ([32, 32], (32, 32)),
        ([16], (16, 16)),
        ({"pi": [8, 8], "vf": (24,)}, (8, 24)),
    ],
)
def test_widths_are_honoured(net_arch, widths):
    policy = ppo(net_arch=net_arch, activation_fn=torch.nn.ReLU).policy
    for tower, width in zip((policy.actor, policy.value_net.tower), widths, strict=True):
        assert tower.first.out_features == tower.second.out_features == width


@pytest.mark.parametrize("build", [ppo, dqn])
def test_the_optimiser_is_honoured_and_survives_saving(build, tmp_path):
    model = build(optimizer_class=torch.optim.SGD, optimizer_kwargs={"momentum": 0.5})
    model.learn(64).save(tmp_path / "model")
    loaded = type(model).load(tmp_path / "model", TaskVecEnv(4)).learn(64)
    assert type(loaded.policy) is type(model.policy)
    for optimizer in (model.policy.optimizer, loaded.policy.optimizer):
        assert (type(optimizer), optimizer.param_groups[0]["momentum"]) == (torch.optim.SGD, 0.5)


def test_adam_takes_its_settings():
    default = ppo().policy.optimizer.defaults
    assert (default["eps"], default["fused"]) == (1e-8, True)
    assert (
        ppo(optimizer_kwargs={"weight_decay": 0.1}).policy.optimizer.defaults["weight_decay"] == 0.1
    )


@pytest.mark.parametrize(
    ("build", "settings", "message"),
    [
        (ppo, {"net_arch": [64, 32]}, r"two layers of one width.*not \[64, 32\]"),
        (ppo, {"net_arch": {"pi": [8], "vf": [8, 8, 8]}}, r"not \[8, 8, 8\]"),
        (ppo, {"net_arch": {"pi": [8]}}, "the keys 'pi' and 'vf'"),
        (ppo, {"net_arch": []}, "a list of widths"),
        (ppo, {"net_arch": 64}, "a list of widths"),
        (ppo, {"net_arch": [0]}, "at least 1"),
        (ppo, {"activation_fn": torch.nn.Tanh}, "only activation_fn=ReLU, not Tanh"),
        (ppo, {"ortho_init": False}, "only ortho_init=True"),
        (ppo, {"features_extractor_class": OwnExtractor}, "not OwnExtractor"),
        (dqn, {"net_arch": [8, 8, 8]}, "advantage width, value width"),
        (dqn, {"net_arch": {"pi": [8], "vf": [8]}}, "a list of widths"),
        (dqn, {"activation_fn": torch.nn.Tanh}, "only activation_fn=ReLU, not Tanh"),
        (dqn, {"features_extractor_class": OwnExtractor}, "not OwnExtractor"),
    ],
)
def test_other_networks_are_refused(build, settings, message):
    with pytest.raises(pe.InputError, match=message):
        build(**settings)


def outputs(policy):
    """Those that were stored with the models."""
    observations = torch.linspace(0, 1, 30).view(3, 10)
    with torch.no_grad():
        return policy.actor(observations).numpy()


@pytest.mark.parametrize(
    ("algorithm", "policy", "name"),
    [
        (SemiMarkovPPO, ActorCritic, "ppo"),
        (MaskablePPO, ActorCritic, "maskable"),
        (SemiMarkovDQN, DuelingPolicy, "dqn"),
    ],
)
def test_a_released_zip_file_with_settings_that_were_ignored_loads(algorithm, policy, name):
    """Each states Tanh. PPO's also state the widths 4 and 6, and RMSprop."""
    with pytest.warns(UserWarning, match="had no effect"):
        model = algorithm.load(STORED / f"{name}.zip", TaskVecEnv(4))
    assert isinstance(model.policy, policy)
    assert type(model.policy.optimizer) is torch.optim.Adam
    np.testing.assert_allclose(
        outputs(model.policy), np.load(STORED / "scores.npz")[name], 1e-4, 1e-6
    )
    assert model.learn(64).num_timesteps == 64


def test_a_released_file_of_a_policy_alone_loads():
    policy = ActorCritic.load(STORED / "ppo-policy.pt")
    np.testing.assert_allclose(outputs(policy), np.load(STORED / "scores.npz")["ppo"], 1e-4, 1e-6)


@pytest.mark.parametrize("build", [ppo, dqn])
def test_a_model_whose_arrays_arrive_read_only_learns_on(build):
    model, buffers = build().learn(64), []
    del model._logger  # it holds the standard output
    data = cloudpickle.dumps(model, protocol=5, buffer_callback=buffers.append)
    model = pickle.loads(data, buffers=[bytes(buffer) for buffer in buffers])
    assert model.learn(64, reset_num_timesteps=False).num_timesteps == 128


def test_set_env_changes_the_system_during_training():
    def copies(system):
        return make_vec_env(lambda: pe.TaskEnv(system), 2)

    model = SemiMarkovPPO(ActorCritic, copies("paper-13"), n_steps=32, n_epochs=1).learn(64)
    model.set_env(copies("paper-2"))
    assert model.learn(64, reset_num_timesteps=False).num_timesteps == 128
    assert [system.name for system in model.env.get_attr("system")] == ["paper-2"] * 2
    with pytest.raises(pe.InputError, match="set_env"):
        TaskVecEnv(2).set_attr("system", "paper-2")


@pytest.mark.parametrize("build", [ppo, dqn])
def test_the_architecture_is_honoured_and_survives_saving(build, tmp_path):
    """This task's features would give a dense network by default."""
    assert not hasattr(build().policy.actor, "embed")
    model = build(architecture="shared").learn(64)
    model.save(tmp_path / "model")
    model.policy.save(tmp_path / "policy")
    loaded = type(model).load(tmp_path / "model").policy
    for policy in (loaded, type(model.policy).load(tmp_path / "policy")):
        assert policy.actor.embed.in_features == 5
        np.testing.assert_array_equal(outputs(policy), outputs(model.policy))


@pytest.mark.parametrize(("name", "message"), [("indexed", "indices=True"), ("deep", "not 'deep'")])
def test_an_architecture_that_cannot_be_built_is_refused(name, message):
    with pytest.raises(pe.InputError, match=message):
        ppo(architecture=name)
