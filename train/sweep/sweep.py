"""Planning a sweep, running what is left of it, and gathering its rows."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from baselines import rule_names
from baselines.learning.job import Job
from baselines.learning.runs import read_record
from polling_env import InputError, PollingSystem, load_policy
from polling_env.evaluation.result import ranked
from polling_env.policies.stored import POLICY_FILE
from train.benchmark import Protocol, Ranking, quick_optimum
from train.policies import expand_rules, is_named
from train.sweep.cells import Cell, run_cell
from train.sweep.execution import run_locally, run_on_cluster


def plan(
    systems: Sequence[PollingSystem],
    settings: Mapping[str, Mapping[str, Any]],
    seeds: Sequence[int],
    references: Sequence[str],
    protocol: Protocol,
) -> list[Cell]:
    """`settings` holds the values for each algorithm. The heuristic is always a reference."""
    cells = []
    for system in systems:
        for name in expand_rules(["heuristic", *references], system):
            if not is_named(name):
                raise InputError(f"a sweep compares with named policies only, not {name!r}")
            if name.partition("=")[0] not in (*rule_names(system), "optimal", "pretrained"):
                raise InputError(f"{name} is for two queues, which {system.name} does not have")
            cells.append(Cell(system, name, protocol))
    for seed, (algo, values), system in itertools.product(seeds, settings.items(), systems):
        job = Job.create(system, algo, seed, values)
        cells.append(Cell(system, job.label, protocol, job))
    return cells


def execute(
    cells: Sequence[Cell],
    out: Path,
    workers: int,
    scheduler: str | None,
    report: Callable[[Cell, Exception | None], None],
) -> None:
    """Run `cells`, storing and reporting each as it ends."""
    tasks = []
    for cell in cells:
        trained = cell.job is not None and cell.is_trained(out)
        stored = cell.run_folder(out) / POLICY_FILE
        tasks.append((cell, load_policy(stored) if trained and stored.exists() else None, trained))
    if scheduler:
        finished = run_on_cluster(run_cell, tasks, scheduler)
    else:
        finished = run_locally(run_cell, tasks, workers)
    for index, result in finished:
        if not isinstance(result, Exception):
            cells[index].store(out, result)
        report(cells[index], result if isinstance(result, Exception) else None)


def gather(cells: Sequence[Cell], out: Path) -> list[dict[str, Any]]:
    """`benchmark`'s row for each finished cell, with its training and its lead over the rules."""
    by_system: dict[int, list[Cell]] = {}
    for cell in cells:
        if cell.is_done(out):
            by_system.setdefault(id(cell.system), []).append(cell)
    return [record for group in by_system.values() for record in _records(group, out)]


def _records(cells: Sequence[Cell], out: Path) -> Iterator[dict[str, Any]]:
    """The rows of one system. They need its heuristic, and wait for a rerun if that was lost."""
    system, protocol = cells[0].system, cells[0].protocol
    scores = [(cell, cell.load(out)) for cell in cells]
    named = {cell.policy: score for cell, score in scores if score and not cell.job}
    if "heuristic" not in named:
        return
    rules = {name: score for name, score in named.items() if name not in ("optimal", "pretrained")}
    best_rule = next(iter(ranked(rules)))
    optimum = quick_optimum(system, protocol.discount_rate)
    for cell, stored in scores:
        run = read_record(cell.run_folder(out)) if cell.job else None
        score = stored or protocol.failure(system, run["note"] if run else "")
        (record,) = Ranking(
            system, protocol, {cell.policy: score}, named["heuristic"], optimum
        ).records()
        lead = score.difference(rules[best_rule])
        yield record | {
            "best_rule": best_rule,
            "rule_difference": lead and lead.mean,
            "rule_difference_half_width": lead and lead.half_width,
            "training_seed": run and run["seed"],
            "training_steps": run and run["settings"]["steps"],
            "training_seconds": run and run["seconds"],
            "run": run and f"runs/{cell.name}",
        }
