"""DQN's settings."""

from pydantic import Field

from baselines.learning.settings import Settings


class DQNSettings(Settings):
    _episode_factor = 1.0
    _horizon_factor = 0.6
    _steps_per_queue = 700_000

    lopsided_starts: float = Field(0.5, ge=0, le=1)
    """The share of episodes that start with one queue long, up to the edge of the reach."""
    envs: int = Field(512, ge=1, le=65536)
    """Copies of the system simulated side by side."""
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
