"""The settings of DQN, and their defaults for each kind of system."""

from typing import Any, ClassVar, Self

from pydantic import Field

from baselines.learning.settings import Settings, Sizes, queues_counted
from baselines.learning.tuned import DEFAULTS
from polling_env import InputError, PollingSystem
from polling_env.envs.task.time_scales import EPISODE_SHARE


class DQNSettings(Settings):
    """The settings of DQN."""

    _boltzmann: ClassVar = {
        "temperature": 0.1,
        "learning_rate": 6e-3,
        "return_steps": 10,
        "lopsided_starts": 0.1,
    }
    _generic: ClassVar = _boltzmann | {
        "repeats": (4, 16, 64),
        "policy_width": 32,
        "value_width": 32,
    }
    _informed: ClassVar = _boltzmann | {
        "temperature": 0.07,
        "learning_rate": 8e-3,
        "return_steps": 4,
    }
    _embedded: ClassVar = {"policy_width": 16}
    _nonlinear: ClassVar = _boltzmann
    _network: ClassVar = _boltzmann

    lopsided_starts: float = Field(0.5, ge=0, le=1)
    """The share of episodes that start with one queue long, up to the clipping limit."""
    batch_size: int = Field(512, ge=2)
    """Steps per gradient update."""
    max_grad_norm: float = Field(10.0, gt=0)
    """Gradients are clipped to this norm."""
    buffer_size: int = Field(100_000, ge=1)
    """Steps kept for replay."""
    learning_starts: int = Field(2048, ge=0)
    """Random steps before the first update."""
    updates_per_step: int = Field(1, ge=1)
    """Gradient updates after each step of all sub-environments."""
    target_rate: float = Field(0.15, gt=0, le=1)
    """How far the target network moves towards the online one after each step."""
    return_steps: int = Field(5, ge=1, le=1000)
    """Rewards summed before a target bootstraps."""
    temperature: float = Field(0.0, ge=0)
    """Of Boltzmann exploration at the start, in units of the errors. It falls with the square of
    the training left. 0 explores by the next two settings. By default it is 0 with indices."""
    first_epsilon: float = Field(0.05, ge=0, le=1)
    """The chance of a random action at the start."""
    last_epsilon: float = Field(0.02, ge=0, le=1)
    """The same at the end."""
    double_q: bool = True
    """Pick the target's action by the online network."""

    def resolved(self, system: PollingSystem) -> Self:
        """A setting that only ε-greedy exploration has turns that on."""
        if not (given := self.model_fields_set & {"first_epsilon", "last_epsilon", "double_q"}):
            return super().resolved(system)
        if self.temperature:
            raise InputError(f"{min(given)} has no effect with a temperature: leave one out")
        return Settings.resolved(self.model_copy(update={"temperature": 0.0}), system)

    def earliest_edition(self) -> int:
        return self.edition if self.temperature else min(self.edition, 2)

    def _generic_envs(self, steps: int, horizon_steps: float, embeddings: bool) -> int:
        return max(steps // DEFAULTS.dqn_generic_steps_per_env, DEFAULTS.generic_fewest_envs)

    def sized_by_envs(self) -> dict[str, Any]:
        return {
            "buffer_size": DEFAULTS.dqn_buffer_steps * self.envs,
            "learning_starts": self.return_steps * self.envs,
            "batch_size": max(self.envs, DEFAULTS.dqn_least_batch),
        }

    def sizes(self, system: PollingSystem, indices: bool) -> Sizes:
        count = system.num_queues
        if self.is_generic:
            return Sizes(DEFAULTS.generic_steps, 1.0, None)
        if self.temperature and not indices:
            steps = DEFAULTS.dqn_boltzmann_steps_per_queue * min(count, DEFAULTS.large_from)
            return Sizes(
                steps, DEFAULTS.dqn_boltzmann_horizon, DEFAULTS.ppo_episode * EPISODE_SHARE
            )
        if not indices:
            steps = DEFAULTS.dqn_dense_steps_per_queue * queues_counted(count)
            return Sizes(steps, DEFAULTS.dqn_dense_horizon, 1.0)
        steps = min(DEFAULTS.dqn_indexed_steps, DEFAULTS.dqn_indexed_most_rows // count)
        return Sizes(steps, DEFAULTS.dqn_indexed_horizon, 1.0)

    def _without_indices(self) -> dict[str, Any]:
        """With ε-greedy exploration, it gains nothing from control variates or action repeat."""
        if self.temperature or (self.edition == 3 and "temperature" not in self.model_fields_set):
            return self._informed | self.with_defaults(self._informed).sized_by_envs()
        return {
            "control_variates": False,
            "visit_share": 0.0,
            "checkpoints": DEFAULTS.dqn_dense_checkpoints,
        }
