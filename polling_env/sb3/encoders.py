"""The layers that the actors and critics of `PollingTask-v0` are made of."""

import math

import numpy as np
import torch
from torch import nn

from polling_env.actions import SERVE
from polling_env.features.columns import (
    FIRST_TRAIT,
    HERE,
    INDEXED_WIDTH,
    LOG_PREFERENCE,
    POOLS,
    TRAITS,
)
from polling_env.features.encoding import FIRST_SETUP
from polling_env.features.forward_pass import Layers
from polling_env.sb3.fused import embed_and_pool, join

_FIRST_SCORES = -1.0, 2.0  # of idling and serving
_FIRST_PREFERENCE = 2.5  # at this weight, set-ups are drawn in proportion to `PREFERENCE`


def linear(inputs: int, outputs: int, gain: float = math.sqrt(2)) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.orthogonal_(layer.weight, gain)
    nn.init.zeros_(layer.bias)
    return layer


class Encoder(nn.Module):
    """Two ReLU layers from the features to a summary of the state.

    If the features include the queues' traits, weights are shared across queues, and so fit any
    number of them. One layer embeds each queue, and the two see means of the embeddings. With
    `per_queue`, a further layer joins each queue's embedding to the summary.
    """

    def __init__(self, shape: tuple[int, int], width: int, *, per_queue: int, gain: float) -> None:
        super().__init__()
        count, self.features = shape
        self.shared = self.features >= FIRST_TRAIT + TRAITS
        self.indexed = self.features >= INDEXED_WIDTH
        self.points = self.shared and per_queue > 0
        if self.shared:
            self.embed = linear(self.features, width)
        if self.points:
            self.key, self.query = linear(width, width, 1.0), linear(width, width, 1.0)
            self.score = linear(width, per_queue, gain)
        pools = len(POOLS) if self.indexed else 2
        self.first = linear(pools * width if self.shared else count * self.features, width)
        self.second = linear(width, width)

    def rows(self, features: torch.Tensor) -> torch.Tensor:
        """As [sample, queue, feature]."""
        return features.view(len(features), -1, self.features)

    def summarise(self, features: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The summary, and the outputs [sample, queue, `per_queue`] if there are any."""
        if self.indexed:
            layers = self.embed.weight, self.embed.bias, self.key.weight
            means, keys = embed_and_pool(self.rows(features), *layers)
            hidden = self._two_layers(means)
            queries = self.query(hidden) + self.key.bias
            return hidden, join(keys, queries, self.score.weight) + self.score.bias
        if not self.shared:
            return (hidden := self._two_layers(features)), hidden
        rows = self.rows(features)
        embedded, here = self.embed(rows).relu(), rows[:, None, :, HERE]
        pooling = torch.cat([torch.full_like(here, 1 / rows.shape[1]), here], dim=1)
        hidden = self._two_layers(pooling @ embedded)
        if not self.points:
            return hidden, hidden
        return hidden, self.score((self.key(embedded) + self.query(hidden)[:, None]).relu())

    def _two_layers(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.second(self.first(inputs.flatten(1)).relu_()).relu_()


class Actor(Encoder):
    """A score for each choice."""

    def __init__(self, shape: tuple[int, int], width: int) -> None:
        super().__init__(shape, width, per_queue=1, gain=0.01)
        self.output = linear(width, FIRST_SETUP + shape[0] * (not self.shared), 0.01)
        # A policy that switches at random is unstable, and learns nothing useful.
        self.output.bias.data[SERVE] = 2 + math.log(shape[0])
        if self.indexed:
            self.output.bias.data[:] = torch.tensor(_FIRST_SCORES)
            self.direct = nn.Parameter(torch.zeros(self.features))
            self.direct.data[LOG_PREFERENCE] = _FIRST_PREFERENCE

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        hidden, scores = self.summarise(features)
        if not self.shared:
            return self.output(hidden)
        scores = scores.flatten(1)
        if self.indexed:
            scores = scores + (features.view(-1, self.features) @ self.direct).view_as(scores)
        return torch.cat([self.output(hidden), scores], dim=1)

    def first_scores(self, features: torch.Tensor) -> torch.Tensor:
        """Those that an untrained actor with the indices gives."""
        setups = _FIRST_PREFERENCE * self.rows(features)[:, :, LOG_PREFERENCE]
        return torch.cat([setups.new_tensor(_FIRST_SCORES).expand(len(setups), -1), setups], dim=1)

    @torch.no_grad()
    def rescale(self, factor: float) -> None:
        """Multiply every score."""
        layers = [self.output, *([self.score] if self.points else [])]
        for weights in (weights for layer in layers for weights in layer.parameters()):
            weights.mul_(factor)
        if self.indexed:
            self.direct.mul_(factor)

    def export(self) -> Layers:
        """The weights, for a `NetworkPolicy`."""

        def matrix(name: str) -> np.ndarray:
            if not hasattr(self, name):
                return np.empty((0, 0), np.float32)
            layer = getattr(self, name)
            direct = [self.direct[:, None]] if name == "score" and self.indexed else []
            return torch.vstack([layer.weight.T, *direct, layer.bias]).detach().cpu().numpy()

        return Layers(*map(matrix, Layers._fields))
