"""Our entries for the protocol of `polling-env core`, each with one set of settings.

A model-free entry is a function of `(problem, seed)`, and sees only the problem's envs and budget.
`ppo` and `dqn` have the settings of `aids="generic"`. A model-based entry is given the system.
"""

from typing import Any

import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import LinearSchedule

from baselines.learning.settings import DQNSettings, PPOSettings
from baselines.learning.threads import one_core
from polling_env import PollingSystem
from polling_env.policies.network import NetworkPolicy
from polling_env.sb3 import ActorCritic, DuelingPolicy, SemiMarkovDQN, SemiMarkovPPO, TaskVecEnv

__all__ = ["dqn", "maskable_ppo", "ppo", "untrained"]

_REPORTS = 4  # points on the learning curve, evenly spaced; the last is at the end


def ppo(problem: Any, seed: int) -> SemiMarkovPPO:
    """Our PPO: a dense network, each step's own discount, PopArt and reward centring."""
    settings = PPOSettings.generic()
    with one_core():
        model = SemiMarkovPPO(
            ActorCritic,
            problem.sb3_env(settings.envs, lopsided_starts=settings.lopsided_starts),
            policy_kwargs={
                "net_arch": {"pi": [settings.policy_width], "vf": [settings.value_width]}
            },
            n_steps=settings.rollout_steps,
            n_epochs=settings.epochs,
            batch_size=settings.batch_size,
            learning_rate=LinearSchedule(settings.learning_rate, 0.0, 1.0),
            gae_lambda=settings.gae_lambda,
            ent_coef=lambda left: settings.entropy * max(left, 0.0) ** 2,
            normalize_values=True,
            centre_rewards=True,
            seed=seed,
            device="cpu",
        )
        _train(model, problem, model.n_steps)
    return model


def dqn(problem: Any, seed: int) -> SemiMarkovDQN:
    """Our DQN: double and dueling, with returns over several steps and reward centring."""
    settings = DQNSettings.generic()
    with one_core():
        model = SemiMarkovDQN(
            DuelingPolicy,
            problem.sb3_env(settings.envs, lopsided_starts=settings.lopsided_starts),
            policy_kwargs={
                "net_arch": [settings.policy_width, settings.value_width],
                "restricted": False,
                "optimizer_kwargs": {"fused": True},
            },
            buffer_size=settings.buffer_size,
            learning_starts=settings.learning_starts,
            train_freq=1,
            batch_size=settings.batch_size,
            learning_rate=LinearSchedule(settings.learning_rate, 0.0, 1.0),
            n_steps=settings.return_steps,
            double_q=True,
            squared_loss=True,
            target_update_interval=settings.envs,
            tau=settings.target_rate,
            exploration_initial_eps=settings.first_epsilon,
            exploration_final_eps=settings.last_epsilon,
            exploration_fraction=1.0,
            normalize_values=True,
            centre_rewards=True,
            seed=seed,
            device="cpu",
        )
        _train(model, problem, 1)
    return model


def maskable_ppo(problem: Any, seed: int) -> MaskablePPO:
    """Stock MaskablePPO from sb3-contrib, with its `MlpPolicy`."""
    with one_core():
        model = MaskablePPO(
            "MlpPolicy",
            problem.sb3_env(256),
            policy_kwargs={"activation_fn": torch.nn.ReLU},
            n_steps=32,
            n_epochs=2,
            batch_size=1024,
            learning_rate=LinearSchedule(3e-3, 0.0, 1.0),
            gamma=0.995,  # per step, as it cannot read info["discount"]
            gae_lambda=0.9,
            ent_coef=0.02,
            seed=seed,
            device="cpu",
        )
        _train(model, problem, model.n_steps)
    return model


def untrained(system: PollingSystem, seed: int) -> NetworkPolicy:
    """The informed PPO's network before any training, which shows what its aids alone are worth."""
    settings = PPOSettings.from_values({}).resolved(system)
    env = TaskVecEnv(
        1,
        system,
        traits=settings.shared_weights,
        indices=settings.indices,
        reach=settings.reach,
        visit_share=settings.visit_share,
    )
    network = {"net_arch": [settings.policy_width], "architecture": settings.architecture}
    with one_core():
        model: Any = SemiMarkovPPO(ActorCritic, env, policy_kwargs=network, seed=seed, device="cpu")
    encoding = env.native.sub_envs.options.encoding(system)
    return NetworkPolicy(system, encoding, model.policy.actor.export())


def _train(model: Any, problem: Any, rollout_steps: int) -> None:
    """Train for as many whole rollouts as the budget holds, and report along the way."""
    steps = problem.budget - problem.budget % (rollout_steps * model.n_envs)
    model.learn(steps, callback=_Reporter(problem, steps), log_interval=None)
    problem.report(model)


class _Reporter(BaseCallback):
    """Reports the model between rollouts, at each point of the curve but the last."""

    def __init__(self, problem: Any, steps: int) -> None:
        super().__init__()
        self.problem, self.steps, self.reported = problem, steps, 0

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        due = self.model.num_timesteps * _REPORTS // self.steps
        if due > self.reported:
            self.reported = due
            self.problem.report(self.model)
