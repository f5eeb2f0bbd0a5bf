"""DQN on the task. This is what `polling-env train SYSTEM --algo dqn` runs.

Copy this file, change `train`, and run `python my_dqn.py SYSTEM [RUN_FOLDER]`. Around it, `learn`
fills in the settings, keeps the best checkpoint that proves stable, and starts again if none does.
`polling-env list settings` explains each setting.
"""

import sys
from functools import partial
from typing import Any

from stable_baselines3.common.utils import LinearSchedule

from baselines import Attempt, learn
from polling_env import evaluate
from polling_env.sb3 import BoltzmannDQN, DuelingPolicy, SemiMarkovDQN, TaskVecEnv


def train(attempt: Attempt) -> None:
    """Train one network from scratch."""
    settings = attempt.settings

    # The task. The networks standardise their own values, so the rewards need no larger unit.
    env = TaskVecEnv(
        settings.envs,
        attempt.system,
        aids=settings.aids,
        discount_rate=settings.discount_rate,
        training_rate=settings.training_rate,
        traits=settings.shared_weights,
        indices=settings.indices,
        surprises=settings.control_variates,
        reach=settings.reach,
        visit_share=settings.visit_share,
        repeats=settings.repeats,
        reward=settings.reward,
        reward_unit="arrival",
        lopsided_starts=settings.lopsided_starts,
        episode_time=settings.episode_time,
    )

    # The algorithm: DQN with masks and each step's own discount. It explores in one of two ways.
    algorithm: Any = SemiMarkovDQN
    if settings.temperature:
        algorithm = partial(
            BoltzmannDQN,
            temperature=lambda left: settings.temperature * max(left, 0.0) ** 2,
            standardise_inputs=settings.is_generic,
        )
    model = algorithm(
        DuelingPolicy,
        env,
        policy_kwargs={
            "net_arch": [settings.policy_width, settings.value_width],
            "architecture": settings.architecture,
            "repeats": len(settings.repeats),
            "restricted": not settings.is_generic,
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
        centre_rewards=settings.is_generic,  # the informed task centres its own
        constant_discount=settings.constant_discount,
        gamma=attempt.gamma,
        seed=attempt.seed,
        device="cpu",
    )

    # The training. An interrupted run is taken up where it was; checkpoints are scored and saved.
    checkpoints = attempt.watch(model)
    model.learn(
        settings.steps - model.num_timesteps,
        callback=checkpoints,
        log_interval=None,
        reset_num_timesteps=False,
    )


def main(system: str = "paper-13", folder: str | None = None) -> None:
    """Train with this file's recipe, and print the policy's cost."""
    policy = learn(system, "dqn", seed=0, out=folder, recipe=train, edition=3)
    print(evaluate(policy.system, policy).cost)


if __name__ == "__main__":
    main(*sys.argv[1:3])
