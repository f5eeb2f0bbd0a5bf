"""Learning from `Lessons`: a policy gradient with exact advantages, so with no critic or noise."""

from collections.abc import Sequence

import numpy as np
import torch
from torch.nn.functional import softplus

from baselines.learning.generalist.action_values import Lessons

_LARGEST_REGRET = 3.0
_MARGINS, _ENTROPY, _LEAST = 0.3, 0.01, 0.02
_EASY_SHARE = 0.3  # of the mean regret: added to each state's, so that none is never drawn


def join_lessons(lessons: Sequence[Lessons]) -> list[torch.Tensor]:
    """The fields of all, end to end. Their systems must have as many queues."""
    return [torch.from_numpy(np.concatenate(field)) for field in zip(*lessons, strict=True)]


class Teacher:
    """Batches of `join_lessons`, in which the states that `actor` gets wrong come more often."""

    def __init__(self, actor: torch.nn.Module, lessons: Sequence[torch.Tensor]) -> None:
        self._actor = actor
        self._features, self._regrets, self._shares = lessons
        self._weights, self._sums = torch.ones(len(self._shares)), self._shares.cumsum(0)

    @torch.no_grad()
    def review(self) -> float:
        """Choose anew how often each state is drawn, and return the systems' mean gap."""
        parts = torch.arange(len(self._shares)).split(4096)
        lost = torch.cat([self._losses(rows)[0] for rows in parts]).double()
        mean = lost @ self._shares / self._shares.sum()
        chances = (lost / mean + _EASY_SHARE) / (1 + _EASY_SHARE)
        self._weights, self._sums = 1 / chances.float(), (chances * self._shares).cumsum(0)
        return float(mean)

    def loss(self, size: int, left: float) -> torch.Tensor:
        """The mean regret, with two aids that fade with the share of the training that is `left`.

        The regret has no slope where the actor is sure and wrong, and the margins' loss has.
        """
        rows = torch.searchsorted(self._sums, torch.rand(size).double() * self._sums[-1])
        regret, margins, entropy = self._losses(rows)
        aids = _MARGINS * (left + _LEAST) * margins - _ENTROPY * (left**2 + _LEAST) * entropy
        return ((regret + aids) * self._weights[rows]).mean()

    def _losses(self, rows: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        regrets = self._regrets[rows].T
        scores = self._actor(self._features[rows].float().flatten(1)).T
        logs = scores.masked_fill(regrets.isinf(), -1e4).log_softmax(dim=0)
        best = logs.gather(0, regrets.min(dim=0, keepdim=True).indices)
        regrets, chances = regrets.nan_to_num(posinf=0).clamp(max=_LARGEST_REGRET), logs.exp()
        terms = chances * regrets, regrets * softplus(logs - best), -chances * logs
        return terms[0].sum(dim=0), terms[1].sum(dim=0), terms[2].sum(dim=0)
