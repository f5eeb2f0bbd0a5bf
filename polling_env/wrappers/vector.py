"""What the wrappers become around a native vector env."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from polling_env.envs.arguments import Fixed
from polling_env.envs.native import NativeVectorEnv
from polling_env.envs.vector import PollingVectorEnv
from polling_env.errors import InputError
from polling_env.simulation.streams import derive_seed
from polling_env.wrappers.coin import TossesCoin
from polling_env.wrappers.views import Compact, Pairs


class NativeWrapper(VectorWrapper):
    """Keeps the env's `system` and masks in reach."""

    system = Fixed()

    def __init__(self, env: VectorEnv) -> None:
        if not isinstance(env.unwrapped, NativeVectorEnv):
            raise InputError(
                "only the native vector env is wrapped as a whole: wrap the sub-envs of this one, "
                "with make_vec(..., wrappers=[...])"
            )
        super().__init__(env)
        self._native, self.system = env.unwrapped, env.unwrapped.system

    def action_masks(self) -> np.ndarray:
        """A row of flags per sub-environment."""
        inner: Any = self.env
        while not hasattr(inner, "action_masks"):
            inner = inner.env
        return inner.action_masks()


class VectorActionView(NativeWrapper):
    """Another action space, with `info["action_mask"]` restated in it."""

    def __init__(self, env: VectorEnv, view: Callable[[int], Pairs | Compact]) -> None:
        super().__init__(env)
        own = isinstance(self._native, PollingVectorEnv)
        if not own or env.single_action_space != self._native.single_action_space:
            raise InputError("an action wrapper needs the actions of Polling-v0 itself")
        self._view = view(self.system.num_queues)
        self.single_action_space = self._view.space
        self.action_space = batch_space(self._view.space, env.num_envs)

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(**arguments)
        return observations, self._restated(info)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        actions = self._view.actions(actions, self._native.action_masks())
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        return observations, rewards, terminated, truncated, self._restated(info)

    def action_masks(self) -> np.ndarray:
        return self._view.flat_mask(self._native.action_masks())

    def _restated(self, info: dict[str, Any]) -> dict[str, Any]:
        info["action_mask"] = self._view.sampling_mask(info["action_mask"])
        if "final_info" in info:
            self._restated(info["final_info"])
        return info


class VectorDiscountByTermination(TossesCoin, NativeWrapper):
    """Each sub-environment tosses its own coin, and starts again as `autoreset_mode` says."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._coin = np.random.default_rng()

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        result = self.env.reset(seed=seed, options=options)
        seeds = [seed] if np.ndim(seed) == 0 else seed
        if given := [derive_seed(one, "termination") for one in seeds if one is not None]:
            self._coin = np.random.default_rng(given)
        return result

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        with self._native.terminating(self._toss):
            result = self.env.step(actions)
        for info in (result[4], result[4].get("final_info", result[4])):
            info["discount"] = np.ones(self.num_envs)
        return result
