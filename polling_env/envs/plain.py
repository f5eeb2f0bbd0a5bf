"""Gymnasium's plain interface, over one sub-environment."""

from typing import Any

import gymnasium
import numpy as np

from polling_env.actions import check_action
from polling_env.envs.arguments import Fixed
from polling_env.envs.native import SubEnvs
from polling_env.envs.rendering import RenderedEnv
from polling_env.model.system import PollingSystem
from polling_env.simulation.layout import State
from polling_env.simulation.streams import draw_keys


class PlainEnv(RenderedEnv):
    """`sub_envs`, of which there is one, as a Gymnasium environment."""

    system = Fixed()

    def __init__(self, sub_envs: SubEnvs, render_mode: str | None) -> None:
        super().__init__(render_mode)
        self._sub_envs, self.system, self._started = sub_envs, sub_envs.system, False
        self.observation_space = sub_envs.observation_space
        self.action_space = sub_envs.action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Begin an episode. With a seed, nothing of earlier episodes is kept."""
        sub_envs = self._sub_envs
        start = sub_envs.read_start(options) if options else None
        if seed is not None:
            self._seed_generator(seed)
            sub_envs.forget()
        self._forget_fork()
        sub_envs.begin(np.ones(1, bool), draw_keys(self.np_random, 1), start)
        self._started = True
        self._show_reset()
        observations, masks = sub_envs.observe()
        info = {key: column[0] for key, column in sub_envs.opening_columns().items()}
        return observations[0], info | {"action_mask": masks[0]}

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Take one action, and run until the next is due."""
        action = check_action(action, int(self._sub_envs.action_space.n))
        sub_envs = self._running()
        if self._redraw_due:
            sub_envs.redraw(self._fork_keys(1))
        if self.render_mode:
            self._display.before_step(sub_envs.state)
        stepped = sub_envs.step(np.array([action], np.int64), np.zeros(1, bool))
        info = {key: column[0] for key, column in stepped.info.items()}
        if self.render_mode:
            self._show_step(sub_envs.state, info["cost"], sub_envs.chose_to_idle(action, info))
        reward, truncated = float(stepped.rewards[0]), bool(stepped.truncated[0])
        return stepped.observations[0], reward, False, truncated, info

    def action_masks(self) -> np.ndarray:
        """An int8 array with 1 for each action that is open now."""
        return self._running().masks()[0]

    def situation(self) -> tuple[PollingSystem, State, int | None]:
        """The system, the run, and None for the last action, as a step may span several."""
        batch = self._running().state
        return self._sub_envs.system_of(0), type(batch)(*(array[0] for array in batch)), None

    def _stream_seed(self, seed: int) -> int:
        return self._sub_envs.stream_seed(seed)

    def _running(self) -> SubEnvs:
        if not self._started:
            raise gymnasium.error.ResetNeeded("call reset() before using the environment")
        return self._sub_envs
