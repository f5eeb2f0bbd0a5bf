"""The value of a state of `PollingTask-v0`, and what chance does to it within a step."""

from typing import NamedTuple

import torch
from torch import nn
from torch.nn import functional

from polling_env.features.columns import COST_RATE, INDEXED_WIDTH, WORK
from polling_env.sb3.encoders import Encoder, linear

_LEAST_SPREAD, _USUAL_SPREAD = 1e-3, 0.1  # of standardised advantages


class Appraisal(NamedTuple):
    """A batch of states, in the units of the values."""

    values: torch.Tensor
    slopes: torch.Tensor  # [sample, N + 1]: what each entry of `info["surprise"]` adds to a return
    spreads: torch.Tensor  # the usual size of an advantage


class Critic(nn.Module):
    """Values grow like the square of the backlog, so some outputs are multiplied by the backlog."""

    def __init__(self, shape: tuple[int, int], width: int) -> None:
        super().__init__()
        indexed = shape[1] >= INDEXED_WIDTH
        self.tower = Encoder(shape, width, per_queue=2 * indexed, gain=0.1)
        self.tower.output = linear(width, 2, 0.1)
        self.noise = linear(width, 2 + shape[0] * (not indexed), 0.1)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return self._values(features, *self.tower.summarise(features))[:, None]

    def appraise(self, features: torch.Tensor) -> Appraisal:
        """The values, with all else that the same pass gives."""
        hidden, by_queue = self.tower.summarise(features)
        weight, bias = self.noise.weight, self.noise.bias
        slopes = functional.linear(hidden, weight[1:], bias[1:])
        if self.tower.indexed:
            slopes = torch.cat([by_queue[:, :, 1], slopes], dim=1)
        spreads = functional.softplus(torch.addmv(bias[0], hidden.detach(), weight[0]))
        values = self._values(features, hidden, by_queue)
        return Appraisal(values, slopes, _LEAST_SPREAD + _USUAL_SPREAD * spreads)

    def weights(self, features: torch.Tensor) -> torch.Tensor:
        """Errors grow with the backlog, so unweighted, rare long queues would swamp the usual."""
        return 1 / (0.4 + 4 * self._backlogs(features).sum(dim=1))

    @torch.no_grad()
    def rescale_output(self, factor: float, offset: float) -> None:
        """Give factor × the values + offset."""
        output: nn.Linear = self.tower.output  # type: ignore[assignment]
        for weights in (*output.parameters(), self.noise.weight[1:], self.noise.bias[1:]):
            weights.mul_(factor)
        for weights in self.tower.score.parameters() if self.tower.points else ():
            weights.mul_(factor)
        output.bias[0] += offset

    def _values(
        self, features: torch.Tensor, hidden: torch.Tensor, by_queue: torch.Tensor
    ) -> torch.Tensor:
        level, slope = self.tower.output(hidden).unbind(dim=1)  # type: ignore[operator]
        backlogs = self._backlogs(features)
        values = torch.addcmul(level, slope, backlogs.sum(dim=1))
        return values + (by_queue[:, :, 0] * backlogs).sum(dim=1) if self.tower.indexed else values

    def _backlogs(self, features: torch.Tensor) -> torch.Tensor:
        """By queue. They sum to about 2/3 at the usual backlog."""
        rows = self.tower.rows(features)
        return (rows[:, :, WORK] + rows[:, :, COST_RATE]) / (
            3 if self.tower.indexed else rows.shape[1]
        )
