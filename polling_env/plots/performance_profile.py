"""The performance profile: how many runs come within each gap of the optimum."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter

from polling_env.plots.labels import short_names, with_fonts
from polling_env.plots.style import GRID_COLOUR, colour, new_figure

_LEAST, _MOST = 1e-4, 1.0


def plot_profile(
    gaps: Mapping[str, Sequence[float]], axis_label: str = "cost above the optimum's lower bound"
) -> Figure:
    """A line per policy. A failed run has an infinite gap, so its line never reaches 100%."""
    figure = new_figure(7.5, 4.2)
    panel, levels = figure.subplots(), np.geomspace(_LEAST, _MOST, 500)
    lines = [
        panel.step(levels, np.less_equal.outer(some, levels).mean(axis=0), color=colour(index))[0]
        for index, some in enumerate(gaps.values())
    ]
    panel.set(xscale="log", xlim=(_LEAST, _MOST), ylim=(0, 1.02))
    panel.set(xlabel=axis_label, ylabel="runs within that gap")
    panel.xaxis.set_major_formatter(FuncFormatter(lambda gap, _: f"{100 * gap:g}%"))
    panel.yaxis.set_major_formatter(PercentFormatter(1))
    panel.grid(color=GRID_COLOUR)
    figure.legend(lines, short_names(list(gaps), 30), loc="outside right upper", frameon=False)
    return with_fonts(figure)
