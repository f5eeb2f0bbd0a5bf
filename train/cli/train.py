"""`polling-env train`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from train.cli import options
from train.cli.reading import NO_OPTIONS, Reader, reads_systems
from train.cli.terminal import Incomplete, print_warnings, progress_bars, say

if TYPE_CHECKING:
    from baselines.learning.job import Job, Outcome, Point


@reads_systems
def train(
    system: options.System,
    algo: Annotated[str, Option(help="ppo or dqn.")] = "ppo",
    seed: options.Seed = 0,
    steps: options.Steps = None,
    out: Annotated[
        Path | None, Option(help="The run folder; by default runs/SYSTEM-ALGO-SEED.")
    ] = None,
    start_from: Annotated[
        str | None, Option("--from", metavar="generalist", help="Tune it, and not from scratch.")
    ] = None,
    discount_rate: options.DiscountRate = None,
    aids: options.Aids = None,
    assignments: options.Assignments = None,
    settings: options.SettingsFile = None,
    reader: Reader = NO_OPTIONS,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> Any:
    """Train one policy into a run folder. The same command resumes an unfinished run."""
    import shlex

    from baselines.learning.job import Job
    from baselines.learning.runs import SYSTEM_FILE, folder_name, read_record
    from polling_env import InputError

    values = options.training_values(algo, settings, assignments, steps, discount_rate, aids)
    if len(values) > 1:
        raise InputError("train takes one algorithm: `sweep` and `benchmark --train` take several")
    ((algo, given),) = values.items()
    given |= {"start_from": start_from} if start_from else {}
    job = Job.create(reader.load(system), algo, seed, given)
    folder = out or Path("runs", folder_name(job.system.name, job.label, seed))
    outcome = train_with_bar(job, folder, overwrite)
    data = {"run": str(folder), **(read_record(folder) or {})}
    data["warnings"] = list(job.system.warnings)
    if outcome.policy is None:
        raise Incomplete(f"training failed: {outcome.note}. Try more --steps.", data)

    chosen = next(point for point in outcome.curve if point.steps == outcome.chosen_steps)
    where = str(folder / SYSTEM_FILE) if reader.has_options else system
    command = ["polling-env", "benchmark", where, "--policy", str(folder), "--policy", "rules"]
    if job.settings.discount_rate:
        command += ["--discount-rate", str(job.settings.discount_rate)]
    print(f"Saved the checkpoint at {chosen.steps:,} steps in {folder}.")
    print(f"Validation cost {chosen.cost:.4g}; the heuristic's is {chosen.heuristic:.4g}.")
    print(f"For figures to report, on fresh seeds: {shlex.join(command)}")
    print_warnings(job.system.warnings)
    return data


def train_with_bar(job: "Job", folder: Path | None, overwrite: bool) -> "Outcome":
    """`run_job`, with its progress and its notes on the terminal."""
    from baselines.learning.learn import run_job
    from baselines.learning.runs import CHECKPOINT_FILE, check_folder

    if folder:
        check_folder(folder, job, overwrite)
        if not overwrite and (folder / CHECKPOINT_FILE).exists():
            say(f"Resuming {folder} from its last checkpoint.")
    title = f"training {job.label} on {job.system.name}"
    with progress_bars(transient=False) as bars:
        task = bars.add_task(title, total=job.settings.steps)

        def show(steps: int, curve: list["Point"]) -> None:
            cost = f", validation {curve[-1].cost:.4g}" if curve else ""
            bars.update(task, completed=steps, description=title + cost)

        outcome = run_job(job, folder, overwrite, show)
    if outcome.policy and outcome.note:
        say(f"Warning: {title}: {outcome.note}")
    return outcome
