"""PPO on several tasks at once, with one policy."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import update_learning_rate

from polling_env.sb3.buffers import SemiMarkovRolloutBuffer
from polling_env.sb3.ppo import SemiMarkovPPO

_MEMORY = 0.8  # per rollout


class _Offsets:
    """For each copy, the constant that would make the recent errors of its episode sum to 0."""

    def __init__(self, copies: int) -> None:
        self._sums = np.zeros((2, copies))  # of errors, and of 1 − discount

    def fit(self, buffer: SemiMarkovRolloutBuffer) -> np.ndarray:
        """As [step, copy]."""
        terms = np.array([buffer.errors - buffer.luck, 1 - buffer.discounts], np.float64)
        fresh = buffer.episode_starts.cumsum(axis=0) > 0
        old, new = _MEMORY * self._sums + (terms * ~fresh).sum(axis=1), (terms * fresh).sum(axis=1)
        self._sums = np.where(fresh[-1], new, old)
        errors, spans = np.where(fresh, new[:, None], old[:, None])
        return np.divide(errors, spans, np.zeros_like(spans), where=spans > 0)


class JointPPO:
    """Each update sums the losses of a batch from every model.

    So systems of very different sizes can be in tasks of their own, and need little padding. All
    models take the first one's policy, and must split their rollouts into as many batches.

    Each episode's values get a constant of their own, fitted to its errors. A critic cannot learn
    every system's average cost, and what it misses favours long steps or short.
    """

    def __init__(self, models: Sequence[SemiMarkovPPO]) -> None:
        self._offsets = [_Offsets(model.n_envs) for model in models]
        self.models, self.policy = models, models[0].policy
        for model in models:
            model.policy = self.policy
            model.set_logger(Logger(None, []))
            model.learn(0)
            model.env.native.stagger_episodes()  # type: ignore[union-attr]

    def iterate(
        self, learning_rate: float, entropy: float, other: Callable[[], torch.Tensor]
    ) -> None:
        """Collect a rollout from each task, and learn from them and from the `other` loss."""
        optimizer, callback = self.policy.optimizer, ConvertCallback(None)
        update_learning_rate(optimizer, learning_rate)
        for model in self.models:
            callback.init_callback(model)
            model.ent_coef = entropy
            model.collect_rollouts(model.env, callback, model.rollout_buffer, model.n_steps)  # type: ignore[arg-type]
        for model, offsets in zip(self.models, self._offsets, strict=True):
            model.rollout_buffer.raise_values(offsets.fit(model.rollout_buffer))
        parameters = list(self.policy.parameters())
        for batches in zip(*(model.batches() for model in self.models), strict=True):
            optimizer.zero_grad()
            other().backward()
            for model, batch in zip(self.models, batches, strict=True):
                model.loss(batch)[0].backward()
            torch.nn.utils.clip_grad_norm_(parameters, self.models[0].max_grad_norm)
            optimizer.step()
