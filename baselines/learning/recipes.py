"""The recipes that `learn` runs by default.

train/ppo.py and train/dqn.py spell the same out for people to copy, and a test holds them equal.
"""

from typing import Any

from stable_baselines3.common.utils import LinearSchedule

from baselines.learning.job import Attempt, Recipe
from polling_env.sb3 import ActorCritic, DuelingPolicy, SemiMarkovDQN, SemiMarkovPPO, TaskVecEnv


def train_ppo(attempt: Attempt) -> None:
    settings = attempt.settings
    model = SemiMarkovPPO(
        ActorCritic,
        _task(attempt),
        policy_kwargs={"net_arch": {"pi": [settings.policy_width], "vf": [settings.value_width]}},
        n_steps=settings.rollout_steps,
        n_epochs=settings.epochs,
        batch_size=settings.batch_size,
        learning_rate=LinearSchedule(settings.learning_rate, 0.0, 1.0),
        max_grad_norm=settings.max_grad_norm,
        gae_lambda=settings.gae_lambda,
        clip_range=settings.clip_range,
        ent_coef=lambda left: settings.entropy * max(left, 0.0) ** 2,
        vf_coef=settings.value_coefficient,
        normalize_values=settings.normalize_values,
        control_variates=settings.control_variates,
        constant_discount=settings.constant_discount,
        gamma=attempt.gamma,
        seed=attempt.seed,
        device="cpu",
    )
    _learn(attempt, model)


def train_dqn(attempt: Attempt) -> None:
    settings = attempt.settings
    model = SemiMarkovDQN(
        DuelingPolicy,
        _task(attempt),
        policy_kwargs={
            "net_arch": [settings.policy_width, settings.value_width],
            "optimizer_kwargs": {"fused": True},
        },
        buffer_size=settings.buffer_size,
        learning_starts=settings.learning_starts,
        train_freq=1,
        gradient_steps=settings.updates_per_step,
        batch_size=settings.batch_size,
        learning_rate=LinearSchedule(settings.learning_rate, 0.0, 1.0),
        max_grad_norm=settings.max_grad_norm,
        n_steps=settings.return_steps,
        double_q=settings.double_q,
        squared_loss=True,
        target_update_interval=settings.envs,
        tau=settings.target_rate,
        exploration_initial_eps=settings.first_epsilon,
        exploration_final_eps=settings.last_epsilon,
        exploration_fraction=1.0,
        normalize_values=settings.normalize_values,
        control_variates=settings.control_variates,
        constant_discount=settings.constant_discount,
        gamma=attempt.gamma,
        seed=attempt.seed,
        device="cpu",
    )
    _learn(attempt, model)


def _task(attempt: Attempt) -> TaskVecEnv:
    settings = attempt.settings
    return TaskVecEnv(
        settings.envs,
        attempt.system,
        discount_rate=settings.discount_rate,
        training_rate=settings.training_rate,
        traits=settings.shared_weights,
        indices=settings.indices,
        surprises=settings.control_variates,
        reach=settings.reach,
        visit_share=settings.visit_share,
        reward=settings.reward,
        reward_unit="arrival",
        lopsided_starts=settings.lopsided_starts,
        episode_time=settings.episode_time,
    )


def _learn(attempt: Attempt, model: Any) -> None:
    checkpoints = attempt.watch(model)
    steps_left = attempt.settings.steps - model.num_timesteps
    model.learn(steps_left, callback=checkpoints, log_interval=None, reset_num_timesteps=False)


DEFAULT_RECIPES: dict[str, Recipe] = {"ppo": train_ppo, "dqn": train_dqn}
