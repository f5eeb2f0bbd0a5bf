"""The training task as a `VecEnv`: features in, one of N + 2 choices out."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from polling_env.actions import check_actions
from polling_env.envs.task_steps import (
    Episodes,
    StepResults,
    build_task,
    restart_copies,
    step_copies,
)
from polling_env.model.system import PollingSystem
from polling_env.policies.encoding import FIRST_SETUP, Encoding, feature_shape
from polling_env.sb3.infos import BatchInfos
from polling_env.sb3.vec_env import BatchedVecEnv
from polling_env.simulation.layout import build_model, new_state
from polling_env.simulation.streams import derive_seed, keys_for_seed

_MEMORY = 0.99


class TrainingEnv(BatchedVecEnv):
    """See `polling_env.envs.task_steps`. Its streams are apart from all that `evaluate` uses."""

    def __init__(
        self,
        num_envs: int,
        system: PollingSystem,
        encoding: Encoding,
        discount_rate: float,
        shaped: bool,
        episodes: Episodes,
    ) -> None:
        count, model = system.num_queues, build_model(system)
        self.system, self.encoding, self.batch = system, encoding, new_state(count, num_envs)
        task = build_task(system, model, discount_rate, shaped, episodes)
        self._setting = tuple(map(tuple, (model, self.batch, task, encoding)))
        self._shape = (num_envs, *feature_shape(encoding))
        self._rate = discount_rate
        self.recent = np.zeros(2)  # decaying sums of rewards and of discounted time
        self.allowed = np.ones((num_envs, FIRST_SETUP + count), bool)
        observations = spaces.Box(-np.inf, np.inf, self._shape[1:], np.float32)
        super().__init__(num_envs, observations, spaces.Discrete(FIRST_SETUP + count))

    def reset(self) -> np.ndarray:
        if self._seed is not None:
            seed, self._seed = derive_seed(self._seed, "training"), None
            self.batch.server["key"][:, 0] = keys_for_seed(seed, self.num_envs)
        features = np.empty(self._shape, np.float32)
        self.allowed = np.empty_like(self.allowed)
        restart_copies(self._setting, np.arange(self.num_envs), features, self.allowed)
        return features

    def step_wait(self) -> VecEnvStepReturn:
        choices = check_actions(self._actions, *self.allowed.shape)
        features = np.empty(self._shape, np.float32)
        numbers, truncated = np.empty((3, self.num_envs), np.float32), np.empty(self.num_envs, bool)
        self.allowed = np.empty_like(self.allowed)
        out = StepResults._make((*numbers, truncated, features, self.allowed))
        step_copies(self._setting, choices, tuple(out))

        self._centre(out)
        ended = np.flatnonzero(truncated)
        endings = {
            b: {
                "terminal_observation": features[b].copy(),
                "TimeLimit.truncated": True,
                "action_mask": self.allowed[b].copy(),
            }
            for b in ended.tolist()
        }
        if endings:
            restart_copies(self._setting, ended, features, self.allowed)
        infos: Any = BatchInfos({"discount": out.discount, "duration": out.duration}, endings)
        return features, out.reward, truncated, infos

    def _centre(self, out: StepResults) -> None:
        """Take the recent reward rate off the rewards, which moves all values by one constant.

        An untrained network values the future at 0, so it would otherwise see every long action
        as a bad one, and learn never to set up.
        """
        spans = -np.expm1(-self._rate * out.duration) / self._rate
        self.recent *= _MEMORY
        self.recent += out.reward.sum(), spans.sum()
        out.reward[:] -= np.float32(self.recent[0] / (self.recent[1] or 1.0)) * spans

    def action_masks(self) -> np.ndarray:
        return self.allowed
