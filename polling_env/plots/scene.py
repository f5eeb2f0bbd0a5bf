"""The queues as bars, redrawn at each step, for the environments' render modes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from polling_env.plots.labels import short_names, with_fonts
from polling_env.plots.style import colour

_SIZE: dict[str, Any] = {"figsize": (6.4, 4), "dpi": 100}
_MAX_LABELS = 25


class Scene:
    """One figure, which belongs to pyplot if it is `windowed`."""

    def __init__(self, names: Sequence[str], windowed: bool) -> None:
        self._pyplot: Any = None
        if windowed:
            from matplotlib import pyplot  # picks a backend, which only a window needs

            self._pyplot = pyplot
        self._figure: Any = (
            self._pyplot.figure(**_SIZE) if windowed else FigureCanvasAgg(Figure(**_SIZE)).figure
        )
        queues = range(len(names))
        self._panel = panel = self._figure.add_axes((0.1, 0.22, 0.86, 0.68), ylabel="jobs")
        self._bars = panel.bar(queues, 0, color=[colour(j) for j in queues])
        self._server = panel.annotate("server\n▼", (0, 0), ha="center", va="bottom")
        self._tallest = 5
        panel.yaxis.set_major_locator(MaxNLocator(integer=True))
        if len(queues) <= _MAX_LABELS:
            panel.set_xticks(queues, short_names(names, 18), rotation=60 if len(queues) > 6 else 0)
        with_fonts(self._figure)

    @property
    def has_screen(self) -> bool:
        """Whether `show` can open a window."""
        return self._figure.canvas.required_interactive_framework is not None

    def update(self, lengths: np.ndarray, place: int, caption: str) -> None:
        """Set the bars, the server's mark and the title."""
        for bar, length in zip(self._bars, lengths, strict=True):
            bar.set_height(length)
        self._tallest = max(self._tallest, int(lengths.max()))
        self._server.set_position((place, lengths[place]))
        self._panel.set(title=caption, ylim=(0, 1.2 * self._tallest))

    def pixels(self) -> np.ndarray:
        """The picture as uint8 [row, column, RGB]."""
        self._figure.canvas.draw()
        return np.array(self._figure.canvas.buffer_rgba())[:, :, :3].copy()

    def show(self, seconds: float) -> None:
        """Draw it in its window, and wait."""
        self._figure.show()
        self._figure.canvas.draw_idle()
        self._figure.canvas.start_event_loop(seconds)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._pyplot:
            self._pyplot.close(self._figure)
