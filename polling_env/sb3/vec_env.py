"""The native vector environment as a stable-baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from polling_env.envs.vector import PollingVectorEnv
from polling_env.errors import InputError
from polling_env.files.loading import SystemLike
from polling_env.sb3.infos import BatchInfos


class BatchedVecEnv(VecEnv):
    """A `VecEnv` that is one object, not a list of environments."""

    render_mode = None
    _actions: np.ndarray
    _seed: int | None = None

    def action_masks(self) -> np.ndarray:
        raise NotImplementedError

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the next reset. SB3's own seed + i would let nearby seeds share their streams."""
        self._seed = seed
        return [seed] * self.num_envs

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def close(self) -> None:
        pass

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise InputError(f"cannot set {attr_name!r}: settings are fixed when the env is made")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> Any:
        if method_name != "action_masks":
            raise AttributeError(f"the copies have only action_masks(), not {method_name}()")
        masks = self.action_masks()
        return masks if indices is None else masks[list(self._get_indices(indices))]

    def env_is_wrapped(
        self, wrapper_class: type[gymnasium.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class PollingVecEnv(BatchedVecEnv):
    """`num_envs` copies of `Polling-v0` for any SB3 algorithm. `settings` are `PollingEnv`'s."""

    def __init__(self, num_envs: int = 1, system: SystemLike = "paper-13", **settings: Any) -> None:
        env = PollingVectorEnv(num_envs, system, autoreset_mode=AutoresetMode.SAME_STEP, **settings)
        self._env, self.system = env, env.system
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        if any(options != self._options[0] for options in self._options):
            raise InputError("all copies must be reset with the same options")
        observations, _ = self._env.reset(seed=self._seed, options=self._options[0])
        self._seed = None
        self._reset_options()
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self._env.step(self._actions)
        dones, before_reset = terminated | truncated, info.get("final_info", info)
        columns = {key: column for key, column in before_reset.items() if key[0] != "_"}
        endings = {
            int(b): {
                "terminal_observation": info["final_obs"][b],
                "TimeLimit.truncated": bool(truncated[b]),
            }
            for b in np.flatnonzero(dones)
        }
        infos: Any = BatchInfos(columns, endings)
        return observations, rewards.astype(np.float32), dones, infos

    def action_masks(self) -> np.ndarray:
        return self._env.action_masks()
