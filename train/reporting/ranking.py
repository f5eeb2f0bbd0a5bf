"""A benchmark's ranking as tables and files."""

import base64
import io
from collections.abc import Iterator, Sequence
from importlib import metadata, resources
from pathlib import Path

from polling_env import Estimate, Solution
from polling_env.files.atomic import write_json, write_text
from polling_env.files.tables_out import write_records
from train.benchmark import Ranking
from train.reporting.grid import Grid

TIGHT = 0.01  # up to this relative width, a gap to the bracket is shown as one number
RESULT_FILES = ("results.json", "results.csv", "report.html")


def ranking_grid(ranking: Ranking) -> Grid:
    protocol, rows = ranking.protocol, []
    for place, (name, result) in enumerate(ranking.evaluations.items(), start=1):
        difference = None if name == "heuristic" else result.difference(ranking.heuristic)
        cost = f"{result.cost}{' ?' * (result.verdict == 'undecided')}"
        rows.append(
            [
                str(place) if result.cost else "",
                name,
                cost if result.cost else result.verdict,
                signed(difference) if difference else "",
                describe_gap(ranking.gap(name), ranking.optimum),
            ]
        )
    objective = "discounted cost" if protocol.discount_rate else "average cost"
    header = ["rank", "policy", objective, "minus heuristic", "above optimum"]
    count = ranking.system.num_queues
    title = (
        f"{ranking.system.name}: {count} queue{'s' * (count > 1)}, load {ranking.system.load:.3g}"
    )
    return Grid(title, header, rows, list(_notes(ranking)), text_columns=(1,))


def signed(difference: Estimate) -> str:
    return "+" * (difference.mean > 0) + str(difference)


def describe_gap(gap: Estimate | None, optimum: Solution | None) -> str:
    if gap is None or optimum is None:
        return ""
    if optimum.width <= TIGHT:
        return f"{gap.mean:z.1%} ± {gap.half_width:.1%}"
    return f"{max(0.0, (1 + gap.mean) / (1 + optimum.width) - 1):.1%} to {gap.mean:.1%}"


def describe_optimum(optimum: Solution) -> str:
    if optimum.upper is None:
        return f"The optimum is at least {optimum.lower:.5g} ({optimum.note})."
    return (
        f"The optimum is from {optimum.lower:.5g} to {optimum.upper:.5g}, a bracket of "
        f"{optimum.width:.2%}; its upper end is statistical (97.5%)."
    )


def _notes(ranking: Ranking) -> Iterator[str]:
    protocol = ranking.protocol
    runs = f"{protocol.replications} runs of {protocol.jobs:,} jobs"
    if protocol.discount_rate:
        runs = f"runs from an empty start, discounted at rate {protocol.discount_rate:g}"
    yield f"± is a 95% interval over {runs}, seed {protocol.seed}; differences are paired."
    if ranking.optimum:
        yield describe_optimum(ranking.optimum)
    for name, result in ranking.evaluations.items():
        if note := ranking.note(name):
            yield f"{name}{'' if result.stable else f' is {result.verdict}'}: {note}."


def details_grid(ranking: Ranking) -> Grid:
    names = ranking.system.queue_names
    rows = [
        [
            name,
            *(f"{share:.1%}" for share in result.time_shares.values()),
            *(str(wait or "") for wait in result.mean_wait),
        ]
        for name, result in ranking.evaluations.items()
        if result.time_shares and result.mean_wait
    ]
    header = ["policy", "serving", "setting up", "idling", *(f"wait, {name}" for name in names)]
    return Grid("The server's time, and mean waits before service", header, rows)


def write_results(folder: Path, rankings: Sequence[Ranking]) -> None:
    records = [record for ranking in rankings for record in ranking.records()]
    as_json, as_csv, as_html = (folder / name for name in RESULT_FILES)
    write_json(as_json, records)
    write_records(as_csv, records)
    write_text(as_html, _page(rankings))


def _page(rankings: Sequence[Ranking]) -> str:
    import jinja2

    from polling_env.plots import plot_gaps

    sections = []
    for ranking in rankings:
        picture = io.BytesIO()
        plot_gaps(ranking.evaluations, ranking.optimum).savefig(picture, format="png")
        encoded = base64.b64encode(picture.getvalue()).decode()
        sections.append((ranking_grid(ranking), encoded, details_grid(ranking)))
    source = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True)
    return template.render(sections=sections, version=metadata.version("polling-env"))
