"""`polling-env benchmark`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from train.cli import options
from train.cli.reading import NO_OPTIONS, Reader, reads_systems
from train.cli.terminal import check_output, console, say, status_line
from train.cli.train import train_with_bar

if TYPE_CHECKING:
    from baselines.learning.job import Job
    from train.benchmark import Protocol


@reads_systems
def benchmark(
    systems: options.Systems,
    policies: options.Policies = None,
    train: Annotated[str | None, Option(help="Train first: ppo, dqn or ppo,dqn.")] = None,
    jobs: options.Jobs = 100_000,
    replications: options.Replications = 20,
    seed: options.Seed = 0,
    out: Annotated[
        Path | None, Option(help="A folder for CSV, JSON, an HTML report and the trained runs.")
    ] = None,
    discount_rate: options.DiscountRate = None,
    steps: options.Steps = None,
    assignments: options.Assignments = None,
    settings: options.SettingsFile = None,
    reader: Reader = NO_OPTIONS,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> Any:
    """Rank policies by cost, training some first if asked. By default: the rules that apply."""
    from polling_env import InputError
    from polling_env.errors import check_number
    from train.benchmark import Protocol
    from train.benchmark import benchmark as rank
    from train.policies import ALL_RULES, resolve_policies
    from train.reporting.ranking import RESULT_FILES, ranking_grid, write_results

    # Everything that can be wrong with the input is found before any training starts.
    loaded = reader.load_all(systems)
    rate = check_number(discount_rate or 0.0, "--discount-rate")
    protocol = Protocol(jobs, replications, seed, rate)
    trainings = []
    if train is not None:
        from baselines.learning.job import Job

        values = options.training_values(train, settings, assignments, steps, discount_rate)
        trainings = [Job.create(s, algo, seed, v) for s in loaded for algo, v in values.items()]
    elif steps or assignments or settings:
        raise InputError("--steps, --set and --settings are for training: add --train")
    if out:
        check_output(out, RESULT_FILES, overwrite)

    fields: list[dict[str, Any]] = []
    with status_line() as status:
        for system in loaded:
            status(f"{system.name}: preparing the policies")
            fields.append(resolve_policies(policies or [ALL_RULES], system, seed, rate))

    rankings = []
    for system, entries in zip(loaded, fields, strict=True):
        for job in (job for job in trainings if job.system is system):
            if job.label in entries:
                raise InputError(f"--policy {job.label} needs another label: write ./{job.label}")
            entries[job.label] = _trained(job, protocol, out, overwrite)
        with status_line() as status:
            rankings.append(rank(system, entries, protocol, status))
        if not as_json:
            ranking_grid(rankings[-1]).show(console())
    if out:
        write_results(out, rankings)
        say(f"Wrote {', '.join(RESULT_FILES)} in {out}")
    return [record for ranking in rankings for record in ranking.records()]


def _trained(job: "Job", protocol: "Protocol", out: Path | None, overwrite: bool) -> Any:
    """The job's policy, or the evaluation of its failure. A finished run in `out` is reused."""
    from baselines.learning.runs import folder_name, is_run_of, read_record
    from polling_env import load_policy

    folder = out / "runs" / folder_name(job.system.name, job.label, job.seed) if out else None
    record = read_record(folder) if folder and not overwrite else None
    if folder and record and record["status"] == "finished" and is_run_of(record, job):
        return load_policy(folder)
    outcome = train_with_bar(job, folder, overwrite)
    return outcome.policy or protocol.failure(job.system, outcome.note)
