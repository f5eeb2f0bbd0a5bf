"""The report: one self-contained page."""

import base64
import io
import os
from collections.abc import Sequence
from importlib import metadata, resources

import jinja2

from polling_env.comparison.ranking import Ranking
from polling_env.comparison.tables import details_grid, ranking_grid
from polling_env.files.atomic import write_text
from polling_env.plots import plot_gaps


def write_report(path: str | os.PathLike[str], rankings: Sequence[Ranking], command: str) -> None:
    sections = []
    for ranking in rankings:
        picture = io.BytesIO()
        plot_gaps(ranking.evaluations, ranking.optimum).savefig(picture, format="png")
        encoded = base64.b64encode(picture.getvalue()).decode()
        sections.append((ranking_grid(ranking), encoded, details_grid(ranking)))
    source = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True)
    write_text(path, template.render(sections=sections, version=metadata.version("polling-env")))
