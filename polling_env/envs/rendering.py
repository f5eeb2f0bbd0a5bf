"""The environments' render modes. matplotlib is imported only once a picture is asked for."""

from typing import Any, ClassVar

import gymnasium
import numpy as np

from polling_env.actions import kind_of
from polling_env.envs.arguments import JsonSpec
from polling_env.envs.forking import Forkable
from polling_env.errors import InputError
from polling_env.model.system import PollingSystem
from polling_env.simulation.layout import State
from polling_env.simulation.writable import WritableArrays

_DONE = ("idled", "served", "set up")
_MAX_BAR = 50


class RenderedEnv(Forkable, WritableArrays, JsonSpec, gymnasium.Env[np.ndarray, Any]):
    """An env that can show its queues. With no screen, `human` prints the `ansi` frames."""

    metadata: ClassVar = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 8}  # type: ignore[misc]

    def __init__(self, render_mode: str | None) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            modes = ", ".join(self.metadata["render_modes"])
            raise InputError(f"render_mode must be one of {modes}, not {render_mode!r}")
        self.render_mode = render_mode
        self._scene: Any = None

    def situation(self) -> tuple[PollingSystem, State, int | None]:
        """What `render` shows: the system, the run and its last action."""
        raise NotImplementedError

    def render(self) -> Any:
        """Text for "ansi", pixels for "rgb_array", and None for "human"."""
        if self.render_mode is None:
            gymnasium.logger.warn("render() needs a render_mode, given when the env is made")
            return None
        system, run, action = self.situation()
        place, time = int(run.server["place"][0]), run.server["time"][0]
        caption = f"time {time:.2f}" + ("" if action is None else f": {_DONE[kind_of(action)]}")
        text = _as_text(system.queue_names, run.lengths, place, caption)
        if self.render_mode == "ansi":
            return text
        if self._scene is None:
            from polling_env.plots.scene import Scene

            self._scene = Scene(system.queue_names, windowed=self.render_mode == "human")
        self._scene.update(run.lengths, place, caption)
        if self.render_mode == "rgb_array":
            return self._scene.pixels()
        if self._scene.has_screen:
            self._scene.show(1 / self.metadata["render_fps"])
        else:
            print(text)
        return None

    def close(self) -> None:
        """Close the picture, if there is one."""
        if self._scene is not None:
            self._scene.close()
            self._scene = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_scene": None}


def _as_text(names: tuple[str, ...], lengths: np.ndarray, place: int, caption: str) -> str:
    width = max(map(len, names))
    lines = [
        f"{'>' if j == place else ' '} {name:<{width}} {length:>4} " + "#" * min(length, _MAX_BAR)
        for j, (name, length) in enumerate(zip(names, lengths, strict=True))
    ]
    return "\n".join([caption, *map(str.rstrip, lines)]) + "\n"
