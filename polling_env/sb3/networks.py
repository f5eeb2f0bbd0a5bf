"""The networks that the default recipes train on the features of `PollingTask-v0`."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.distributions import MaskableDistribution
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import nn

from polling_env.actions import SERVE
from polling_env.errors import InputError
from polling_env.policies.encoding import (
    COST_RATE,
    FIRST_SETUP,
    FIRST_TRAIT,
    HERE,
    LOG_LENGTH_HERE,
    TRAITS,
    WORK,
)
from polling_env.policies.network import Layers
from polling_env.sb3.common import rescale_output

_ADVANTAGE_SCALE = 0.04


def _rows_per_queue(observations: spaces.Space, choices: spaces.Space) -> tuple[int, int]:
    """The shape of an observation as [queue, feature]."""
    count, shape = int(getattr(choices, "n", 0)) - FIRST_SETUP, observations.shape or ()
    if count < 1 or len(shape) != 1 or shape[0] % count or shape[0] < FIRST_TRAIT * count:
        raise InputError(f"this network needs the features of PollingTask-v0, not {observations}")
    return count, shape[0] // count


class Tower(nn.Module):
    """Two ReLU layers from the features to a score per choice, or to `Critic`'s pair.

    If the features include the queues' traits, weights are shared across queues: one layer embeds
    each queue, the two layers see the mean embedding and the server's, and each set-up is scored
    from its own queue's embedding.
    """

    def __init__(self, shape: tuple[int, ...], width: int, *, scores: bool) -> None:
        super().__init__()
        count, features = self.shape = shape
        self.shared = features >= FIRST_TRAIT + TRAITS
        self.points = self.shared and scores
        if self.shared:
            self.embed = _linear(features, width)
        if self.points:
            self.key, self.query = _linear(width, width, 1.0), _linear(width, width, 1.0)
            self.score = _linear(width, 1, 0.01)
        self.first = _linear(2 * width if self.shared else count * features, width)
        self.second = _linear(width, width)
        outputs = 2 if not scores else FIRST_SETUP if self.shared else FIRST_SETUP + count
        self.output = _linear(width, outputs, 0.01 if scores else 0.1)
        if scores:  # a policy that switches at random is unstable, and learns nothing useful
            self.output.bias.data[SERVE] = 2 + math.log(count)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        if self.shared:
            features = features.view(-1, *self.shape)
            embedded = self.embed(features).relu_()
            here = features[:, None, :, HERE]
            pooling = torch.cat([torch.full_like(here, 1 / features.shape[1]), here], dim=1)
            inputs = pooling @ embedded
        else:
            inputs = features
        hidden = self.second(self.first(inputs.flatten(1)).relu_()).relu_()
        if not self.points:
            return self.output(hidden)
        mixed = (self.key(embedded) + self.query(hidden)[:, None]).relu_()
        return torch.cat([self.output(hidden), self.score(mixed).flatten(1)], dim=1)

    def export(self) -> Layers:
        def matrix(name: str) -> np.ndarray:
            if not hasattr(self, name):
                return np.empty((0, 0), np.float32)
            layer = getattr(self, name)
            return torch.vstack([layer.weight.T, layer.bias]).detach().cpu().numpy()

        return Layers(*map(matrix, Layers._fields))


def _linear(inputs: int, outputs: int, gain: float = math.sqrt(2)) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.orthogonal_(layer.weight, gain)
    nn.init.zeros_(layer.bias)
    return layer


class Critic(nn.Module):
    """Values grow like the square of the backlog, so one output is multiplied by the backlog."""

    def __init__(self, shape: tuple[int, ...], width: int) -> None:
        super().__init__()
        self.tower = Tower(shape, width, scores=False)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        level, slope = self.tower(features).unbind(dim=1)
        return torch.addcmul(level, slope, self._backlog(features))[:, None]

    def weights(self, features: torch.Tensor) -> torch.Tensor:
        """Errors grow with the backlog, so unweighted, rare long queues would swamp the usual."""
        return 1 / (0.4 + 4 * self._backlog(features))

    def _backlog(self, features: torch.Tensor) -> torch.Tensor:
        rows = features.view(-1, *self.tower.shape)
        return (rows[:, :, WORK] + rows[:, :, COST_RATE]).mean(dim=1)

    def rescale_output(self, factor: float, offset: float) -> None:
        rescale_output(self.tower, factor, 0.0)
        self.tower.output.bias.data[0] += offset


class ActorCritic(MaskableActorCriticPolicy):
    """PPO's policy for `PollingTask-v0`: two separate towers of two layers.

    `net_arch` is `{"pi": [width], "vf": [width]}`.
    """

    def loss_weights(self, observations: torch.Tensor) -> torch.Tensor:
        """How much each state counts in the loss."""
        return self.value_net.weights(observations)  # type: ignore[operator]

    def _build(self, lr_schedule: Schedule) -> None:
        shape = _rows_per_queue(self.observation_space, self.action_space)
        widths: Any = self.net_arch
        self.actor = Tower(shape, widths["pi"][0], scores=True)
        self.value_net = Critic(shape, widths["vf"][0])  # type: ignore[assignment]
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), eps=1e-8, fused=True)

    def _log_probabilities(self, observations: torch.Tensor, masks: Any) -> torch.Tensor:
        """As [choice, sample]: torch reduces along a short last axis many times slower."""
        scores = self.actor(observations)
        if masks is not None:
            scores = scores.masked_fill(torch.as_tensor(masks, device=self.device) == 0, -1e8)
        return scores.T.log_softmax(dim=0)

    def forward(
        self, obs: torch.Tensor, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        logs = self._log_probabilities(obs, action_masks)
        # Gumbel's trick draws from the softmax.
        noise = 0 if deterministic else torch.rand_like(logs).clamp_(1e-20).log_().neg_().log_()
        actions = (logs - noise).max(dim=0).indices
        return actions, self.value_net(obs), logs.gather(0, actions[None])[0]

    def evaluate_actions(
        self, obs: torch.Tensor, actions: torch.Tensor, action_masks: Any = None
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        logs = self._log_probabilities(obs, action_masks)
        entropy = -(logs.clamp(min=-50).exp() * logs).sum(dim=0)
        return self.value_net(obs), logs.gather(0, actions[None])[0], entropy

    def get_distribution(self, obs: Any, action_masks: Any = None) -> MaskableDistribution:
        return self.action_dist.proba_distribution(self._log_probabilities(obs, action_masks).T)

    def predict_values(self, obs: Any) -> torch.Tensor:
        return self.value_net(obs)


class DuelingNetwork(QNetwork):
    """Q = V + A, from separate towers. Advantages are far smaller than values, and scaled so."""

    def __init__(self, **settings: Any) -> None:
        actor_width, value_width = settings["net_arch"]
        settings["net_arch"] = []
        super().__init__(**settings)
        del self.q_net
        shape = _rows_per_queue(self.observation_space, self.action_space)
        self.actor = Tower(shape, actor_width, scores=True)
        self.value = Critic(shape, value_width)

    def forward(self, obs: Any) -> torch.Tensor:
        advantages = self.actor(obs)
        # Measured from the best feasible choice, so that V is the greedy policy's value.
        rows = obs.view(-1, *self.actor.shape)
        busy = rows[:, :, LOG_LENGTH_HERE].sum(dim=1, keepdim=True) > 0
        infeasible = torch.cat([busy, ~busy, rows[:, :, HERE] > 0], dim=1)
        best = advantages.masked_fill(infeasible, -torch.inf).max(dim=1, keepdim=True).values
        return torch.add(self.value(obs), advantages - best, alpha=_ADVANTAGE_SCALE)

    def rescale_output(self, factor: float, offset: float) -> None:
        self.value.rescale_output(factor, offset)
        rescale_output(self.actor, factor, 0.0)
        if self.actor.points:
            rescale_output(self.actor.score, factor, 0.0)


class DuelingPolicy(DQNPolicy):
    """DQN's policy for `PollingTask-v0`. `net_arch` is `[advantage width, value width]`."""

    def loss_weights(self, observations: torch.Tensor) -> torch.Tensor:
        """How much each state counts in the loss."""
        return self.q_net.value.weights(observations)  # type: ignore[operator,union-attr]

    @property
    def actor(self) -> Tower:
        return self.q_net.actor  # type: ignore[return-value]

    def make_q_net(self) -> QNetwork:
        return DuelingNetwork(**self._update_features_extractor(self.net_args)).to(self.device)

    def set_training_mode(self, mode: bool) -> None:
        self.training = mode  # no layer depends on it, and telling each one is slow
