"""Learning curves against the steps that an agent has taken."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from polling_env.plots.labels import short_names, with_fonts
from polling_env.plots.style import GRID_COLOUR, colour, new_figure

Curve = tuple[Sequence[float], Sequence[float]]  # steps, and gaps
_COLUMNS = 4
_LINEAR_BELOW = 0.01  # a gap can be 0 or below, so the axis is logarithmic only above this


def plot_step_curves(panels: Mapping[str, Mapping[str, Curve]]) -> Figure:
    """A panel for each title, with a line for each label. A label has one colour throughout."""
    labels = list(dict.fromkeys(label for curves in panels.values() for label in curves))
    rows = -(-len(panels) // _COLUMNS)
    figure, lines = new_figure(11, 2.4 * rows + 0.6), {}
    for index, (title, curves) in enumerate(panels.items()):
        panel = figure.add_subplot(rows, _COLUMNS, index + 1)
        for label, (steps, gaps) in curves.items():
            (lines[label],) = panel.plot(steps, gaps, ".-", color=colour(labels.index(label)))
        panel.set_yscale("symlog", linthresh=_LINEAR_BELOW)
        lowest = min((min(gaps) for _, gaps in curves.values()), default=0.0)
        panel.set(title=title, xlim=(0, None), ylim=(min(1.5 * lowest, -0.001), 1.3))
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
        panel.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        panel.grid(color=GRID_COLOUR)
    figure.supxlabel("steps")
    figure.supylabel("gap to the reference")
    handles = [lines[label] for label in labels]
    names = short_names(labels, 30)
    figure.legend(handles, names, loc="outside upper center", ncols=_COLUMNS, frameon=False)
    return with_fonts(figure)
