"""The PPO recipe."""

from typing import TYPE_CHECKING, Any

from pydantic import Field

from baselines.learning.settings import Settings

if TYPE_CHECKING:
    from polling_env.sb3 import SemiMarkovPPO


class PPOSettings(Settings):
    _episode_factor = 0.15
    _horizon_factor = 1.0
    _steps_per_queue = 1_200_000

    rollout_steps: int = Field(32, ge=1, le=65536)
    """Steps of each copy between updates."""
    epochs: int = Field(1, ge=1)
    """Passes over each rollout. Fresh steps are cheaper here than a second pass."""
    gae_lambda: float = Field(0.9, ge=0, le=1)
    """How far advantages look ahead before they trust the value network."""
    clip_range: float = Field(0.2, gt=0)
    """How far one rollout may move an action's probability."""
    entropy: float = Field(0.12, ge=0)
    """The entropy bonus at the start; it falls with the square of the training left."""
    value_coefficient: float = Field(0.5, gt=0)
    """The weight of the value loss."""

    def build(self, env: Any, **common: Any) -> "SemiMarkovPPO":
        from polling_env.sb3 import SemiMarkovPPO
        from polling_env.sb3.networks import ActorCritic

        return SemiMarkovPPO(
            ActorCritic,
            env,
            n_steps=self.rollout_steps,
            n_epochs=self.epochs,
            gae_lambda=self.gae_lambda,
            clip_range=self.clip_range,
            ent_coef=lambda left: self.entropy * max(left, 0.0) ** 2,
            vf_coef=self.value_coefficient,
            policy_kwargs={"net_arch": {"pi": [self.policy_width], "vf": [self.value_width]}},
            **common,
        )
