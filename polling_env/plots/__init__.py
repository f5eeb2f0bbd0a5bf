"""Pictures. Each function returns a matplotlib `Figure`; call its `savefig`.

`decisions` and `timeline` show what a policy does, and `scores` and `performance_profile` how good
it is. `scene` draws the environments' frames. A new picture starts from `style.new_figure`, and
passes users' names through `labels`, so that they fit and stay text."""

from polling_env.plots.decisions import plot_decisions
from polling_env.plots.scores import plot_gaps, plot_learning_curves
from polling_env.plots.timeline import plot_timeline

__all__ = ["plot_decisions", "plot_gaps", "plot_learning_curves", "plot_timeline"]
