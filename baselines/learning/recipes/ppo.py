"""PPO on the task. This is what `polling-env train SYSTEM --algo ppo` runs.

Copy this file, change `train`, and run `python my_ppo.py SYSTEM [RUN_FOLDER]`. Around it, `learn`
fills in the settings, keeps the best checkpoint that proves stable, and starts again if none does.
`polling-env list settings` explains each setting.
"""

import sys

from stable_baselines3.common.utils import LinearSchedule

from baselines import Attempt, learn
from polling_env import evaluate
from polling_env.sb3 import ActorCritic, SemiMarkovPPO, TaskVecEnv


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

    # The algorithm: MaskablePPO with each step's own discount.
    model = SemiMarkovPPO(
        ActorCritic,
        env,
        policy_kwargs={
            "net_arch": {"pi": [settings.policy_width], "vf": [settings.value_width]},
            "architecture": settings.architecture,
            "repeats": len(settings.repeats),
        },
        n_steps=settings.rollout_steps,
        n_epochs=settings.epochs,
        batch_size=settings.batch_size,
        learning_rate=LinearSchedule(settings.learning_rate, 0.0, 1.0),
        max_grad_norm=settings.max_grad_norm,
        gae_lambda=settings.gae_lambda,
        trace_horizon=settings.trace_horizon,
        temperature=lambda left: settings.last_temperature ** (1 - max(left, 0.0)),
        clip_range=settings.clip_range,
        ent_coef=lambda left: settings.entropy * max(left, 0.0) ** 2,
        vf_coef=settings.value_coefficient,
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
        log_interval=None,  # type: ignore[arg-type]
        reset_num_timesteps=False,
    )


def main(system: str = "paper-13", folder: str | None = None) -> None:
    """Train with this file's recipe, and print the policy's cost."""
    policy = learn(system, "ppo", seed=0, out=folder, recipe=train)
    print(evaluate(policy.system, policy).cost)


if __name__ == "__main__":
    main(*sys.argv[1:3])
