"""One run over time."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from polling_env.evaluation.trace import Trace
from polling_env.plots.style import colour, new_figure, plain

_BANDS = {"serve": "serving", "setup": "setting up", "idle": "idling"}
_MAX_LEGEND = 20


def plot_timeline(trace: Trace, title: str = "") -> Figure:
    """The queue lengths, above the server's serving, set-up and idle bands, coloured by queue."""
    figure = new_figure(10, 4.4)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    times = [event.time for event in trace.events]
    lengths = np.array([event.lengths for event in trace.events])
    for queue, history in enumerate(lengths.T):
        top.step(times, history, where="post", color=colour(queue), linewidth=1.3)
    for row, kind in enumerate(_BANDS):
        events = [event for event in trace.events if event.event == kind]
        colours = [colour(event.queue) for event in events]
        spans = [(event.time, event.duration) for event in events]
        # The outline keeps a set-up that takes no time in sight.
        bottom.broken_barh(spans, (row - 0.35, 0.7), fc=colours, ec=colours, linewidth=0.4)

    top.set(ylabel="jobs", title=plain(trace.system.name) + (title and f": {plain(title)}"))
    top.yaxis.set_major_locator(MaxNLocator(integer=True))
    bottom.set_yticks(range(len(_BANDS)), _BANDS.values())
    bottom.set(xlabel="time", xlim=(0, min(trace.horizon, times[-1]) or 1), ylim=(2.6, -0.6))
    names = trace.system.queue_names
    if len(names) <= _MAX_LEGEND:
        keys = [Patch(color=colour(queue)) for queue in range(len(names))]
        figure.legend(keys, list(map(plain, names)), loc="outside right upper", frameon=False)
    return figure
