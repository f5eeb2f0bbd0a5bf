"""PPO's settings."""

from pydantic import Field

from baselines.learning.settings import Settings
from polling_env.envs.task.options import EPISODE_SHARE


class PPOSettings(Settings):
    _episode_factor = EPISODE_SHARE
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
