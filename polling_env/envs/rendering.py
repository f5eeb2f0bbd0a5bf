"""The environment's render modes. matplotlib is imported only once a picture is asked for."""

from typing import Any, NamedTuple

import numpy as np

from polling_env.actions import kind_of
from polling_env.model.system import PollingSystem

_DONE = ("idled", "served", "set up")
_MAX_BAR, _MAX_LABELS = 50, 25


class Scene(NamedTuple):
    lengths: np.ndarray
    place: int
    time: float
    last_action: int | None

    @property
    def caption(self) -> str:
        done = "" if self.last_action is None else f": {_DONE[kind_of(self.last_action)]}"
        return f"time {self.time:.2f}{done}"


class Renderer:
    """`human` opens a window, or prints the `ansi` frames where there is no screen."""

    def __init__(self, system: PollingSystem, mode: str, fps: float) -> None:
        self._names, self._mode, self._fps = system.queue_names, mode, fps
        self._figure: Any = None
        self._tallest = 5

    def render(self, scene: Scene) -> str | np.ndarray | None:
        if self._mode == "ansi":
            return self._text(scene)
        if self._figure is None:
            self._open()
        canvas = self._figure.canvas
        if self._mode == "rgb_array":
            self._draw(scene)
            canvas.draw()
            return np.array(canvas.buffer_rgba())[:, :, :3].copy()
        if canvas.required_interactive_framework is None:
            print(self._text(scene))
        else:
            self._draw(scene)
            self._figure.show()
            canvas.draw_idle()
            canvas.start_event_loop(1 / self._fps)
        return None

    def close(self) -> None:
        if self._mode == "human" and self._figure is not None:
            from matplotlib import pyplot

            pyplot.close(self._figure)

    def _text(self, scene: Scene) -> str:
        width = max(map(len, self._names))
        lines = [
            f"{'>' if j == scene.place else ' '} {name:<{width}} {length:>4} "
            + "#" * min(length, _MAX_BAR)
            for j, (name, length) in enumerate(zip(self._names, scene.lengths, strict=True))
        ]
        return "\n".join([scene.caption, *map(str.rstrip, lines)]) + "\n"

    def _open(self) -> None:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator

        from polling_env.plots.style import colour, plain

        if self._mode == "human":
            from matplotlib import pyplot

            self._figure = pyplot.figure(figsize=(6.4, 4), dpi=100)
        else:
            self._figure = FigureCanvasAgg(Figure(figsize=(6.4, 4), dpi=100)).figure
        queues = range(len(self._names))
        self._panel = panel = self._figure.add_axes((0.1, 0.22, 0.86, 0.68), ylabel="jobs")
        self._bars = panel.bar(queues, 0, color=[colour(j) for j in queues])
        self._server = panel.annotate("server\n▼", (0, 0), ha="center", va="bottom")
        panel.yaxis.set_major_locator(MaxNLocator(integer=True))
        if len(queues) <= _MAX_LABELS:
            panel.set_xticks(queues, map(plain, self._names), rotation=60 * (len(queues) > 6))

    def _draw(self, scene: Scene) -> None:
        for bar, length in zip(self._bars, scene.lengths, strict=True):
            bar.set_height(length)
        self._tallest = max(self._tallest, int(scene.lengths.max()))
        self._server.set_position((scene.place, scene.lengths[scene.place]))
        self._panel.set(title=scene.caption, ylim=(0, 1.2 * self._tallest))
