"""Colours and labels that the pictures share."""

from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure

from polling_env.actions import ActionKind

# Okabe and Ito's palette, which stays distinct under colour blindness.
_COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442"]
KIND_COLOURS = {
    ActionKind.IDLE: "#FFFFFF",
    ActionKind.SERVE: "#C9C9C9",
    ActionKind.SETUP: "#333333",
}


def colour(index: int) -> Any:
    return _COLOURS[index] if index < len(_COLOURS) else colormaps["tab20b"](index * 7 % 20)


def plain(text: str) -> str:
    """A user's text as a label: never mathtext, and short enough to fit."""
    return (text if len(text) <= 40 else f"{text[:18]}…{text[-21:]}").replace("$", r"\$")


def new_figure(width: float, height: float) -> Figure:
    """A figure apart from pyplot, so it needs no screen and leaves no global state."""
    return Figure(figsize=(width, height), dpi=120, layout="constrained")
