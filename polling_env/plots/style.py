"""Colours that the pictures share."""

from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure

from polling_env.actions import ActionKind

# Okabe and Ito's palette, which stays distinct under colour blindness.
_COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442"]
GRID_COLOUR = "#E5E5E5"
KIND_COLOURS = {
    ActionKind.IDLE: "#FFFFFF",
    ActionKind.SERVE: "#C9C9C9",
    ActionKind.SETUP: "#333333",
}


def colour(index: int) -> Any:
    """The colour of a queue or a curve."""
    return _COLOURS[index] if index < len(_COLOURS) else colormaps["tab20b"](index * 7 % 20)


def new_figure(width: float, height: float) -> Figure:
    """A figure apart from pyplot, so it needs no screen and leaves no global state."""
    return Figure(figsize=(width, height), dpi=120, layout="constrained")
