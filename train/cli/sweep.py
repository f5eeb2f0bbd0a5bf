"""`polling-env sweep`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from train.cli import options
from train.cli.reading import NO_OPTIONS, Reader, reads_systems
from train.cli.terminal import Incomplete, check_output, console, progress_bars, say


@reads_systems
def sweep(
    systems: options.Systems,
    out: Annotated[Path, Option(help="The sweep's folder. Its finished cells are not redone.")],
    algo: Annotated[str, Option(help="ppo, dqn or ppo,dqn.")] = "ppo,dqn",
    seeds: Annotated[str, Option(help="Training seeds, such as 0,1,2.")] = "0",
    policies: Annotated[
        list[str] | None,
        Option("--policy", help="A named policy to compare with beside the heuristic, or 'rules'."),
    ] = None,
    workers: Annotated[int | None, Option(min=1, help="Processes; by default one a core.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    jobs: options.Jobs = 500_000,
    replications: options.Replications = 20,
    seed: Annotated[int, Option(min=0, help="The seed of the evaluations.")] = 0,
    discount_rate: options.DiscountRate = None,
    steps: options.Steps = None,
    assignments: options.Assignments = None,
    settings: options.SettingsFile = None,
    reader: Reader = NO_OPTIONS,
    as_json: options.AsJson = False,
) -> Any:
    """Train and evaluate systems × algorithms × seeds, on all cores or on a Dask cluster."""
    from polling_env.errors import check_number, read_whole_numbers
    from polling_env.evaluation.replications import available_cores
    from polling_env.files.atomic import write_json, write_text
    from polling_env.files.tables_out import write_records
    from train.benchmark import Protocol
    from train.reporting.sweep_summary import systems_grid, totals_grid
    from train.sweep.cells import Cell
    from train.sweep.sweep import execute, gather, plan

    rate = check_number(discount_rate or 0.0, "--discount-rate")
    cells = plan(
        reader.load_all(systems),
        options.training_values(algo, settings, assignments, steps, discount_rate),
        list(dict.fromkeys(read_whole_numbers(seeds, "--seeds"))),
        policies or [],
        Protocol(jobs, replications, seed, rate),
    )
    check_output(out, (), overwrite=False)
    left, lost = [cell for cell in cells if not cell.is_done(out)], []
    say(f"{len(cells) - len(left)} of {len(cells)} cells are already done.")
    with progress_bars() as bars:
        task = bars.add_task("sweeping", total=len(left))

        def report(cell: Cell, error: Exception | None) -> None:
            bars.advance(task)
            if error:
                lost.append(cell)
                say(f"Lost {cell.name}: {type(error).__name__}: {str(error).partition(chr(10))[0]}")

        execute(left, out, workers or available_cores(), scheduler, report)

    rows = gather(cells, out)
    grids = [systems_grid(rows), totals_grid(rows)]
    write_json(out / "sweep.json", rows)
    write_records(out / "sweep.csv", rows)
    parts = [part for g in grids for part in (f"## {g.title}", g.markdown(), *g.notes)]
    write_text(out / "sweep.md", "\n\n".join(parts) + "\n")
    if not as_json:
        for grid in grids:
            grid.show(console())
    if lost:
        raise Incomplete(f"{len(lost)} cells were lost: the same command retries them", rows)
    return rows
