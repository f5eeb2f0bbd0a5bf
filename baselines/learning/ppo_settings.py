"""The settings of PPO, and their defaults for each kind of system."""

from typing import Any, ClassVar

from pydantic import Field

from baselines.generalist import check_generalist, shipped_weights
from baselines.learning.settings import Settings, Sizes, needs_generic_aids, queues_counted
from baselines.learning.tuned import DEFAULTS
from polling_env import PollingSystem
from polling_env.envs.task.time_scales import EPISODE_SHARE


class PPOSettings(Settings):
    """The settings of PPO."""

    _first_edition: ClassVar = {
        "envs": 256,
        "learning_rate": 5e-3,
        "lopsided_starts": 0.2,
        "rollout_steps": 32,
        "gae_lambda": 0.9,
        "entropy": 0.12,
    }
    _generic: ClassVar = {
        "repeats": (4, 16, 64),
        "policy_width": 64,
        "value_width": 64,
        "learning_rate": 8e-3,
        "rollout_steps": 32,
        "gae_lambda": 0.92,
        "trace_horizon": 0.04,
        "entropy": 0.15,
    }
    # With many queues, a policy that draws its set-ups does well without learning when to make
    # them, and its greedy form would give a queue up. A falling temperature prevents that.
    _embedded: ClassVar = {"policy_width": 16, "value_width": 32, "last_temperature": 0.2}
    # On a plant, what a set-up is worth shows only many steps later.
    _slow: ClassVar = {"rollout_steps": 48, "gae_lambda": 1.0, "entropy": 0.1}
    _network: ClassVar = {
        "rollout_steps": 32,
        "learning_rate": 5e-3,
        "gae_lambda": 1.0,
        "trace_horizon": 0.015,
        "entropy": 0.06,  # with less, it can settle on a priority rule before it has learnt
        "last_temperature": 0.3,
    }
    _network_with_setups: ClassVar = {"learning_rate": 8e-3, "entropy": 0.12}
    # Most of what follows a decision is then the noise of other servers, so a short trace is best.
    _many_servers: ClassVar = {
        "learning_rate": 8e-3,
        "gae_lambda": 0.96,
        "trace_horizon": None,
        "entropy": 0.03,
    }
    # Chosen by experiment on stock-2, stock-costs-2 and convex-2. Actions differ little in value
    # there, so it pays to average more steps in a batch, and to trust the critic sooner.
    _nonlinear: ClassVar = {
        "steps": 4_000_000,
        "envs": 1024,
        "rollout_steps": 16,
        "learning_rate": 0.012,
        "gae_lambda": 0.8,
        "entropy": 0.06,
    }

    lopsided_starts: float = Field(0.1, ge=0, le=1)
    """The share of episodes that start with one queue long, up to the clipping limit."""
    learning_rate: float = Field(0.012, gt=0)
    """Adam's step at the start; it falls linearly to 0."""
    rollout_steps: int = Field(24, ge=1, le=65536)
    """Steps of each sub-environment between updates."""
    epochs: int = Field(1, ge=1)
    """Passes over each rollout. Fresh steps are cheaper here than a second pass."""
    gae_lambda: float = Field(0.95, ge=0, le=1)
    """How far advantages look ahead before they trust the value network."""
    trace_horizon: float | None = Field(None, gt=0)
    """If given, they also look only this share of the discount's horizon ahead in time."""
    last_temperature: float = Field(1.0, gt=0)
    """The actor's scores are divided by a temperature, which falls geometrically from 1 to this."""
    clip_range: float = Field(0.2, gt=0)
    """How far one rollout may move an action's probability."""
    entropy: float = Field(0.17, ge=0)
    """The entropy bonus at the start; it falls with the square of the training left."""
    value_coefficient: float = Field(0.5, gt=0)
    """The weight of the value loss."""

    def _generic_envs(self, steps: int, horizon_steps: float, embeddings: bool) -> int:
        horizons, most = DEFAULTS.ppo_embedded_envs if embeddings else DEFAULTS.ppo_dense_envs
        return min(max(int(steps / (horizons * horizon_steps)), DEFAULTS.generic_fewest_envs), most)

    def sized_by_envs(self) -> dict[str, Any]:
        """The batch follows the rollout, so that fewer `envs` do not mean fewer updates on each."""
        return {
            "batch_size": max(self.envs * self.rollout_steps // DEFAULTS.ppo_generic_batches, 2)
        }

    def sizes(self, system: PollingSystem, indices: bool) -> Sizes:
        count = system.num_queues
        if needs_generic_aids(system):
            return Sizes(self._nonlinear["steps"], 1.0, DEFAULTS.ppo_nonlinear_episode)
        if self.edition == 1:
            steps = DEFAULTS.ppo_first_edition_steps_per_queue * queues_counted(count)
            return Sizes(steps, 1.0, EPISODE_SHARE)
        episode = DEFAULTS.ppo_episode * EPISODE_SHARE
        if self.is_generic:
            return Sizes(DEFAULTS.generic_steps, 1.0, None)
        if not indices:
            steps = DEFAULTS.ppo_dense_steps_per_queue * min(count, DEFAULTS.large_from)
            return Sizes(steps, DEFAULTS.ppo_dense_horizon, episode)
        steps = min(
            DEFAULTS.ppo_indexed_base_steps + DEFAULTS.ppo_indexed_steps_per_queue * count,
            DEFAULTS.ppo_indexed_most_steps,
            DEFAULTS.ppo_indexed_most_rows // count,
        )
        return Sizes(steps, 1.0, episode)

    def _fine_tuning(self, system: PollingSystem) -> dict[str, Any]:
        check_generalist(system)
        width = shipped_weights().layers.second.shape[1]
        network = {"indices": True, "policy_width": width, "value_width": width}
        return network | {
            "learning_rate": DEFAULTS.fine_tuning_learning_rate,
            "entropy": DEFAULTS.fine_tuning_entropy,
            "checkpoints": DEFAULTS.fine_tuning_checkpoints,
        }
