"""DQN's settings."""

from typing import Any

from pydantic import Field

from baselines.learning.settings import LARGE_FROM, Settings, Sizes


class DQNSettings(Settings):
    lopsided_starts: float = Field(0.5, ge=0, le=1)
    """The share of episodes that start with one queue long, up to the edge of the reach."""
    batch_size: int = Field(512, ge=2)
    """Steps per gradient update."""
    max_grad_norm: float = Field(10.0, gt=0)
    """Gradients are clipped to this norm."""
    buffer_size: int = Field(100_000, ge=1)
    """Steps kept for replay."""
    learning_starts: int = Field(2048, ge=0)
    """Random steps before the first update."""
    updates_per_step: int = Field(1, ge=1)
    """Gradient updates after each step of all copies."""
    target_rate: float = Field(0.15, gt=0, le=1)
    """How far the target network moves towards the online one after each step."""
    return_steps: int = Field(5, ge=1, le=1000)
    """Rewards summed before a target bootstraps."""
    first_epsilon: float = Field(0.05, ge=0, le=1)
    """The chance of a random action at the start."""
    last_epsilon: float = Field(0.02, ge=0, le=1)
    """The same at the end."""
    double_q: bool = True
    """Pick the target's action by the online network."""

    def _sizes(self, count: int, indices: bool) -> Sizes:
        if not indices:
            return Sizes(700_000 * (4 if count >= LARGE_FROM else count), 0.6, 1.0)
        return Sizes(min(400_000, 10_000_000 // count), 0.4, 1.0)

    def _without_indices(self) -> dict[str, Any]:
        """Neither aid helped a dense network in trials."""
        return {"control_variates": False, "visit_share": 0.0, "checkpoints": 20}
