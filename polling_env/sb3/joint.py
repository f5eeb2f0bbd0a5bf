"""PPO on several tasks at once, with one policy."""

from collections.abc import Sequence

import torch
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import update_learning_rate

from polling_env.sb3.ppo import SemiMarkovPPO


class JointPPO:
    """Each update sums the losses of a batch from every model.

    So systems of very different sizes can be in tasks of their own, and need little padding. All
    models take the first one's policy, and must split their rollouts into as many batches.
    """

    def __init__(self, models: Sequence[SemiMarkovPPO]) -> None:
        self.models, self.policy = models, models[0].policy
        for model in models:
            model.policy = self.policy
            model.set_logger(Logger(None, []))
            model.learn(0)

    def iterate(self, learning_rate: float, entropy: float) -> None:
        """Collect a rollout from each task, and learn from them."""
        optimizer, callback = self.policy.optimizer, ConvertCallback(None)
        update_learning_rate(optimizer, learning_rate)
        for model in self.models:
            callback.init_callback(model)
            model.ent_coef = entropy
            model.collect_rollouts(model.env, callback, model.rollout_buffer, model.n_steps)  # type: ignore[arg-type]
        parameters = list(self.policy.parameters())
        for batches in zip(*(model.batches() for model in self.models), strict=True):
            optimizer.zero_grad()
            for model, batch in zip(self.models, batches, strict=True):
                model.loss(batch)[0].backward()
            torch.nn.utils.clip_grad_norm_(parameters, self.models[0].max_grad_norm)
            optimizer.step()
