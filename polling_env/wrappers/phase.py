"""Showing an agent of `Polling-v0` where in their period the arrival rates are."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from polling_env.envs.arguments import Fixed
from polling_env.envs.episode import phase_at
from polling_env.wrappers.vector import NativeWrapper


class ObservePhase(gymnasium.Wrapper, RecordConstructorArgs):
    """Append `info["phase"]`, from 0 to 1, to the observation. It stays 0 if rates are constant."""

    system = Fixed()

    def __new__(cls, env: Any = None, *_: Any, **__: Any) -> Any:
        return _VectorObservePhase(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: gymnasium.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)
        self.system = env.get_wrapper_attr("system")
        self.observation_space = _widened(env.observation_space)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """As the env's, with the phase appended."""
        observation, info = super().reset(seed=seed, options=options)
        return _appended(observation, info.get("phase", 0)), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """As the env's, with the phase appended."""
        observation, reward, terminated, truncated, info = super().step(action)
        return _appended(observation, info.get("phase", 0)), reward, terminated, truncated, info


class _VectorObservePhase(NativeWrapper):
    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self.single_observation_space = _widened(env.single_observation_space)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(**arguments)
        return _appended(observations, self._phases()), info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        for b in np.flatnonzero(info.get("_final_obs", ())):
            phase = info["phase"][b] if "phase" in info else 0
            info["final_obs"][b] = _appended(info["final_obs"][b], phase)
        return _appended(observations, self._phases()), rewards, terminated, truncated, info

    def _phases(self) -> Any:
        """The present ones: `info` tells of the step, which a reset may have followed."""
        period = self.system and self.system.period
        return phase_at(self._native.sub_envs.state.server["time"][:, 0], period) if period else 0


def _widened(space: Any) -> spaces.Box:
    return spaces.Box(_appended(space.low, 0), _appended(space.high, 1), dtype=space.dtype)


def _appended(observations: np.ndarray, phases: Any) -> np.ndarray:
    column = np.full(observations.shape[:-1], phases, observations.dtype)
    return np.concatenate([observations, column[..., None]], axis=-1)
