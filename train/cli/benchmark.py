"""`polling-env benchmark`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from train.cli import options
from train.cli.reading import NO_OPTIONS, DateOrder, Reader, WorkingTime, reads_systems
from train.cli.terminal import check_output, command_line, console, exclusive, say, status_line
from train.cli.train import train_with_bar

if TYPE_CHECKING:
    from baselines.learning.job import Job
    from polling_env import PollingSystem
    from polling_env.evaluation.settings import EvaluationSettings

_CHECK_ARRIVALS = 20  # expected in the short run that checks a user's policy


@reads_systems
def benchmark(
    systems: options.Systems,
    policies: options.Policies = None,
    train: Annotated[str | None, Option(help="Train first: ppo, dqn or ppo,dqn.")] = None,
    jobs: options.Jobs = None,
    warmup: options.Warmup = None,
    precision: options.Precision = None,
    regret: options.Regret = None,
    replications: options.Replications = 20,
    seed: options.Seed = 0,
    out: Annotated[
        Path | None, Option(help="A folder for CSV, JSON, an HTML report and the trained runs.")
    ] = None,
    discount_rate: options.DiscountRate = None,
    steps: options.Steps = None,
    assignments: options.Assignments = None,
    settings: options.SettingsFile = None,
    replay: Annotated[
        Path | None, Option(metavar="LOG", help="Rank on the arrivals in this log of orders.")
    ] = None,
    date_order: DateOrder = None,
    working_time: WorkingTime = None,
    reader: Reader = NO_OPTIONS,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> Any:
    """Rank policies by cost, after any training. By default: the rules and the generalist."""
    from polling_env import Comparison, InputError
    from polling_env.comparison.compare import RESULT_FILES
    from polling_env.comparison.ranking import rank
    from polling_env.comparison.tables import ranking_grid
    from polling_env.evaluation.settings import EvaluationSettings
    from polling_env.evaluation.study import check_replay

    if replay and len(systems) > 1:
        raise InputError("--replay takes one system, whose products the log names")
    if not replay and (date_order or working_time):
        raise InputError("--date-order and --working-time are for a log: add --replay")
    read = replay and reader.read_with_log(systems[0], replay, date_order, working_time, False)
    loaded, log = ([read.system], read.log) if read else (reader.load_all(systems), None)
    evaluation = EvaluationSettings(
        jobs, replications, seed, discount_rate or 0.0, warmup, precision
    ).checked()
    check_replay(log, evaluation)
    trainings = []
    if train is not None:
        from baselines.learning.job import Job

        values = options.training_values(train, settings, assignments, steps, discount_rate)
        trainings = [Job.create(s, algo, seed, v) for s in loaded for algo, v in values.items()]
    elif steps or assignments or settings:
        raise InputError("--steps, --set and --settings are for training: add --train")

    rankings = []
    with exclusive(out):
        # Everything that can be wrong with the input is found before any training starts.
        if out:
            check_output(out, RESULT_FILES, overwrite)
        _check_trainings(trainings, policies or [], out, overwrite)
        prepared = [_prepare(system, policies, evaluation) for system in loaded]
        for system, entries in zip(loaded, prepared, strict=True):
            runs = {label: Path(label) for label in entries if Path(label, "run.json").is_file()}
            for job in (job for job in trainings if job.system is system):
                entries[job.label] = _trained(job, evaluation, out, overwrite)
                runs |= {job.label: _folder(job, out)} if out else {}
            with status_line() as status:
                given: dict[str, Any] = {"regret": regret, "runs": runs, "replay": log}
                rankings.append(rank(system, entries, evaluation, progress=status, **given))
            if not as_json:
                ranking_grid(rankings[-1]).show(console())
        comparison = Comparison(rankings)
        for grid in () if as_json else comparison.grids()[len(rankings) :]:
            grid.show(console())
        if out:
            comparison.save(out, overwrite=True, command=command_line())
            say(f"Wrote {', '.join(RESULT_FILES)} in {out}")
    return comparison.records()


def _prepare(
    system: "PollingSystem", names: list[str] | None, evaluation: "EvaluationSettings"
) -> dict[str, Any]:
    """The policies by label. Each of the user's own takes a few steps, to see that it can."""
    from baselines.generalist import generalist_applies
    from polling_env import trace
    from polling_env.comparison.entrants import ALL_RULES, build_policies, is_named
    from polling_env.errors import located

    with status_line() as status:
        status(f"{system.name}: preparing the policies")
        if not names:
            names = [ALL_RULES]
            if not evaluation.discount_rate and generalist_applies(system):
                names.append("generalist")
        policies = build_policies(names, system, evaluation.seed, evaluation.discount_rate)
        for label in (label for label in policies if not is_named(label)):
            with located(f"evaluating {label} on {system.name}"):
                horizon = _CHECK_ARRIVALS / (sum(system.arrival_rates) or 1)
                trace(system, policies[label], horizon=horizon)
    return policies


def _folder(job: "Job", out: Path) -> Path:
    from baselines.learning.runs import folder_name

    return out / "runs" / folder_name(job.system.name, job.label, job.seed)


def _is_finished(job: "Job", out: Path, overwrite: bool) -> bool:
    """Whether `out` holds this very training, which need not be done again."""
    from baselines.learning.runs import is_run_of, read_record
    from polling_env import InputError

    try:
        record = read_record(_folder(job, out))
    except InputError:
        if not overwrite:
            raise
        return False
    return record is not None and record["status"] == "finished" and is_run_of(record, job)


def _check_trainings(
    trainings: list["Job"], labels: list[str], out: Path | None, overwrite: bool
) -> None:
    from polling_env import InputError

    for job in trainings:
        from baselines.learning.runs import check_folder

        if job.label in labels:
            raise InputError(f"--policy {job.label} needs another label: write ./{job.label}")
        if out and not _is_finished(job, out, overwrite):
            check_folder(_folder(job, out), job, overwrite)


def _trained(
    job: "Job", evaluation: "EvaluationSettings", out: Path | None, overwrite: bool
) -> Any:
    """The job's policy, or the evaluation of its failure."""
    from baselines.learning.runs import read_record
    from polling_env import load_policy
    from polling_env.comparison.ranking import failed_training
    from polling_env.evaluation.notes import add_warnings

    if out and _is_finished(job, out, overwrite):
        say(f"Using the finished run in {_folder(job, out)}.")
        policy: Any = load_policy(_folder(job, out))
        note = (read_record(_folder(job, out)) or {}).get("note", "")
    else:
        outcome = train_with_bar(job, _folder(job, out) if out else None, overwrite)
        policy, note = outcome.policy, outcome.note
    if policy is None:
        return failed_training(job.system, evaluation, note)
    add_warnings(policy, [note and f"in its training, {note}"])
    return policy
