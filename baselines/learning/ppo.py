"""PPO's settings."""

from typing import Any, ClassVar

from pydantic import Field

from baselines.generalist import check_generalist, shipped_weights
from baselines.learning.settings import LARGE_FROM, Settings, Sizes
from polling_env import PollingSystem
from polling_env.envs.task.time_scales import EPISODE_SHARE


class PPOSettings(Settings):
    _first_edition: ClassVar = {
        "envs": 256,
        "learning_rate": 5e-3,
        "lopsided_starts": 0.2,
        "rollout_steps": 32,
        "gae_lambda": 0.9,
        "entropy": 0.12,
    }

    lopsided_starts: float = Field(0.1, ge=0, le=1)
    """The share of episodes that start with one queue long, up to the edge of the reach."""
    learning_rate: float = Field(0.012, gt=0)
    """Adam's step at the start; it falls linearly to 0."""
    rollout_steps: int = Field(24, ge=1, le=65536)
    """Steps of each copy between updates."""
    epochs: int = Field(1, ge=1)
    """Passes over each rollout. Fresh steps are cheaper here than a second pass."""
    gae_lambda: float = Field(0.95, ge=0, le=1)
    """How far advantages look ahead before they trust the value network."""
    clip_range: float = Field(0.2, gt=0)
    """How far one rollout may move an action's probability."""
    entropy: float = Field(0.17, ge=0)
    """The entropy bonus at the start; it falls with the square of the training left."""
    value_coefficient: float = Field(0.5, gt=0)
    """The weight of the value loss."""

    def _sizes(self, count: int, indices: bool) -> Sizes:
        if self.edition == 1:
            return Sizes(1_200_000 * (4 if count >= LARGE_FROM else count), 1.0, EPISODE_SHARE)
        if not indices:
            return Sizes(500_000 * min(count, LARGE_FROM), 4.0, 2.5 * EPISODE_SHARE)
        steps = min(400_000 + 150_000 * count, 2_000_000, 60_000_000 // count)
        return Sizes(steps, 1.0, 2.5 * EPISODE_SHARE)

    def _tuning(self, system: PollingSystem) -> dict[str, Any]:
        check_generalist(system)
        width = shipped_weights().layers.second.shape[1]
        network = {"indices": True, "policy_width": width, "value_width": width}
        return network | {"learning_rate": 0.0015, "entropy": 0.005, "checkpoints": 4}
