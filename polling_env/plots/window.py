"""A window that shows frames as they come, for the render mode "human"."""

from typing import Any

import numpy as np
from matplotlib import pyplot  # picks a backend, which only a window needs

_DPI = 100


class Window:
    """A pyplot figure of (width, height) pixels."""

    def __init__(self, size: tuple[int, int]) -> None:
        width, height = size
        self._figure: Any = pyplot.figure(figsize=(width / _DPI, height / _DPI), dpi=_DPI)
        panel = self._figure.add_axes((0, 0, 1, 1))
        panel.set_axis_off()
        self._image = panel.imshow(np.zeros((height, width, 3), np.uint8))

    @property
    def has_screen(self) -> bool:
        """Whether `show` can open the window."""
        return self._figure.canvas.required_interactive_framework is not None

    def show(self, pixels: np.ndarray, seconds: float) -> None:
        """Show a frame, and wait."""
        self._image.set_data(pixels)
        self._figure.show()
        self._figure.canvas.draw_idle()
        self._figure.canvas.start_event_loop(seconds)

    def close(self) -> None:
        """Close the window."""
        pyplot.close(self._figure)
