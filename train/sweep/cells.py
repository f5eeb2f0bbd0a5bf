"""A sweep's units of work. Workers get a cell and return its result: they touch no disk."""

import dataclasses
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from baselines import make_policy
from baselines.learning.job import Job, Outcome, digest
from baselines.learning.runs import (
    begin_run,
    finish_run,
    folder_name,
    installed_versions,
    read_record,
)
from polling_env import Estimate, Evaluation, InputError, PollingSystem
from polling_env.files.atomic import write_json
from polling_env.files.formats import check_format
from train.benchmark import Protocol

FORMAT = 1


class Result(NamedTuple):
    evaluation: Evaluation | None  # None if the training failed
    outcome: Outcome | None
    versions: dict[str, str]


@dataclass(frozen=True)
class Cell:
    """A training and its evaluation; or with no `job`, the evaluation of a named policy.

    Its files are named after a hash of all that decides them, so a change makes a new cell and
    leaves the old one alone.
    """

    system: PollingSystem
    policy: str
    protocol: Protocol
    job: Job | None = None

    @property
    def name(self) -> str:
        if self.job is None:
            return folder_name(self.system.name, self.policy, digest(self.system.to_dict()))
        return folder_name(self.system.name, self.policy, self.job.seed, digest(self.job.to_dict()))

    def run_folder(self, out: Path) -> Path:
        return out / "runs" / self.name

    def _score_file(self, out: Path) -> Path:
        return out / "scores" / f"{self.name}-{digest(self.protocol)}.json"

    def is_trained(self, out: Path) -> bool:
        record = read_record(self.run_folder(out))
        return record is not None and record["status"] != "running"

    def is_done(self, out: Path) -> bool:
        return self._score_file(out).exists() and (self.job is None or self.is_trained(out))

    def store(self, out: Path, result: Result) -> None:
        if self.job and result.outcome:
            begin_run(self.run_folder(out), self.job, overwrite=True)
            finish_run(self.run_folder(out), self.job, result.outcome, result.versions)
        evaluation = result.evaluation and dataclasses.replace(result.evaluation, system=None)  # type: ignore[arg-type]
        data = evaluation and dataclasses.asdict(evaluation)
        write_json(self._score_file(out), {"format": FORMAT, "evaluation": data})

    def load(self, out: Path) -> Evaluation | None:
        path = self._score_file(out)
        try:
            stored = json.loads(path.read_bytes())
            check_format(stored["format"], FORMAT)
            if stored["evaluation"] is None:
                return None
            fields = {name: _revive(value) for name, value in stored["evaluation"].items()}
            fields["system"] = self.system
            return Evaluation(**fields)
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"cannot read {path} ({error}): delete it to redo it") from None


def _revive(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_revive, value))
    if isinstance(value, dict) and "samples" in value:
        return Estimate.from_samples(value["samples"])
    return value


def run_cell(cell: Cell, policy: Any, trained: bool) -> Result:
    """`policy` is the cell's stored one if it is `trained` already."""
    outcome, protocol = None, cell.protocol
    if cell.job is None:
        policy = make_policy(
            cell.policy, cell.system, seed=protocol.seed, discount_rate=protocol.discount_rate
        )
    elif not trained:
        from baselines.learning.trainer import train  # imports torch

        outcome = train(cell.job)
        policy = outcome.policy
    evaluation = policy and protocol.evaluate(cell.system, policy, threads=1)
    return Result(evaluation, outcome, installed_versions())
