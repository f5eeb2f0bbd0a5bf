"""Pictures. Each function returns a matplotlib `Figure`; call its `savefig`."""

from polling_env.plots.decisions import plot_decisions
from polling_env.plots.scores import plot_gaps, plot_learning_curves
from polling_env.plots.timeline import plot_timeline

__all__ = ["plot_decisions", "plot_gaps", "plot_learning_curves", "plot_timeline"]
