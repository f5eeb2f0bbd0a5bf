"""`evaluate`, and the same for several policies on shared streams and lengths."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

from polling_env.errors import InputError, located
from polling_env.evaluation.discounted import count_runs
from polling_env.evaluation.estimate import Estimate
from polling_env.evaluation.judging import (
    Trial,
    clearing_trial,
    infeasible_share,
    replay_trial,
    run_trial,
)
from polling_env.evaluation.length_search import Fit, fit
from polling_env.evaluation.lengths import RunLength
from polling_env.evaluation.notes import (
    describe_finding,
    describe_precision,
    describe_replay,
    find_cautions,
    input_warnings,
    policy_warnings,
)
from polling_env.evaluation.replications import (
    Experiment,
    RegretEstimator,
    Replication,
    RunFailedError,
    read_threads,
)
from polling_env.evaluation.result import Evaluation, long_run_figures
from polling_env.evaluation.settings import DEFAULT_REPLICATIONS, EvaluationSettings, budget_for
from polling_env.files.loading import SystemLike, load_system
from polling_env.model.arrivals import OrderLog
from polling_env.model.coverage import covers
from polling_env.model.system import PollingSystem
from polling_env.policies.adapt import as_policy
from polling_env.simulation.start import read_start
from polling_env.simulation.streams import keys_for_seed
from polling_env.theory.bound import lower_bound

_DISCOUNTED_JOBS = 100_000  # per replication, unless jobs are given


def evaluate(
    system: SystemLike,
    policy: Any,
    *,
    jobs: int | None = None,
    replications: int = DEFAULT_REPLICATIONS,
    warmup: int | None = None,
    precision: float | None = None,
    seed: int = 0,
    discount_rate: float = 0.0,
    start: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: Callable[[str], None] | None = None,
    replay: OrderLog | None = None,
) -> Evaluation:
    """Simulate `policy` on `system`. Under one seed every policy meets the same jobs.

    Args:
        system: A name, the path of a system file, or a `PollingSystem`.
        policy: A `Policy`, such as a function of the observation; a `BatchPolicy`; or a
            stable-baselines3 model.
        jobs: Completions measured in each replication. By default they follow from the system's
            scales and from what the runs show, within a budget. A number is kept, and if it is
            too short the verdict is "undecided" and the note says what would do.
        replications: Independent runs, at least 2.
        warmup: Completions left out before those; a tenth of a given `jobs`, and else fitted.
        precision: The half-width to reach, as a share of the cost. By default 0.01 is aimed at,
            within a smaller budget.
        seed: Run r has the streams of copy r in a vector env reset with this seed.
        discount_rate: If above 0, also estimate the discounted cost from the start state, from
            many short runs.
        start: `{"queues": [...], "server": i}`; by default empty and set up at queue 0.
        threads: For compiled policies; by default one per core. Results do not depend on it.
        progress: Called now and then with a line on the state of the work.
        replay: Recorded arrivals, in place of the system's. Each run goes through them once, so
            the intervals cover service and set-up times only.
    """
    protocol = EvaluationSettings(jobs, replications, seed, discount_rate, warmup, precision)
    options: dict[str, Any] = {"start": start, "threads": threads, "progress": progress}
    system = load_system(system)
    return evaluate_together(system, {"": policy}, protocol, replay=replay, **options)[""]


def evaluate_together(
    system: PollingSystem,
    policies: Mapping[str, Any],
    protocol: EvaluationSettings,
    *,
    gauge: RegretEstimator | None = None,
    floor: float = 0.0,
    start: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: Callable[[str], None] | None = None,
    replay: OrderLog | None = None,
) -> dict[str, Evaluation]:
    """Evaluate `policies`, by label, on the same streams and at the same lengths.

    `gauge` gives each a `residual_cost`. `floor` is a proven lower bound on the objective.
    """
    protocol, first = protocol.checked(), read_start(start, system.num_queues, system.capacities)
    check_replay(replay, protocol)
    experiments = {}
    for label, policy in policies.items():
        with _naming(label, system):
            adapted = as_policy(policy, system)
        experiments[label] = Experiment(
            system, adapted, first, read_threads(threads), replay=replay
        )
    study = _Study(experiments, protocol, gauge, floor, progress or (lambda _: None))
    discounted, fitted = study.discounted_runs(), study.long_runs()
    results = {}
    for label in experiments:  # a comprehension would shift the warnings' stack level before 3.12
        results[label] = study.report(label, fitted, discounted.get(label))
    return results


def check_replay(replay: OrderLog | None, protocol: EvaluationSettings) -> None:
    """Refuse what has no meaning for one pass through a log."""
    if replay is None:
        return
    if not isinstance(replay, OrderLog):
        raise InputError(f"replay takes an OrderLog, as from load_orders, not {replay!r:.60}")
    for name in ("jobs", "warmup", "precision", "discount_rate"):
        if getattr(protocol, name):
            raise InputError(f"a replay gives the average cost over the whole log: drop {name}")


def _naming(label: str, system: PollingSystem) -> Any:
    return located(f"evaluating {label} on {system.name}") if label else nullcontext()


class _Study(NamedTuple):
    """Experiments, by label, that differ only in their policy."""

    experiments: dict[str, Experiment]
    protocol: EvaluationSettings
    gauge: RegretEstimator | None
    floor: float
    progress: Callable[[str], None]

    @property
    def _first(self) -> Experiment:
        return next(iter(self.experiments.values()))

    @property
    def system(self) -> PollingSystem:
        return self._first.system

    def _experiment(self, label: str, task: str, *, objective: bool) -> Experiment:
        def tell(done: int, total: int) -> None:
            self.progress(f"{self.system.name}: {label or 'evaluating'}, {task}: {done} of {total}")

        meter = self.gauge.meter if self.gauge and objective else None
        changes: dict[str, Any] = {"meter": meter, "count_waits": True, "progress": tell}
        return dataclasses.replace(self.experiments[label], **changes)

    def long_runs(self) -> Fit:
        if replay := self._first.replay:
            trials = {label: self._replayed(label) for label in self.experiments}
            return Fit(RunLength(0, replay.jobs), trials)
        if not any(self.system.arrival_rates):
            seed = self.protocol.seed
            trials = {label: clearing_trial(one, seed) for label, one in self.experiments.items()}
            return Fit(RunLength(0, 0), trials)
        average = not self.protocol.discount_rate
        floor = self.floor * average
        if covers("lower_bound", self.system):
            floor = max(floor, lower_bound(self.system, max_seconds=0))

        def attempt(label: str, length: RunLength) -> Trial:
            task = f"runs of {sum(length):,} jobs"
            with _naming(label, self.system):
                experiment = self._experiment(label, task, objective=average)
                return run_trial(experiment, self.protocol, length, floor)

        protocol = self.protocol if average else self.protocol._replace(precision=None)
        return fit(self.experiments, protocol, attempt, gauged=self.gauge is not None)

    def _replayed(self, label: str) -> Trial:
        with _naming(label, self.system):
            return replay_trial(self._experiment(label, "replays", objective=False), self.protocol)

    def discounted_runs(self) -> dict[str, list[Replication]]:
        """As many for each policy, and more if a precision asks for it; none for one that fails."""
        protocol, rate = self.protocol, self.protocol.discount_rate
        if not rate:
            return {}
        budget = budget_for(experiment.policy for experiment in self.experiments.values())
        jobs = (protocol.jobs or _DISCOUNTED_JOBS) * protocol.replications
        count, most = (
            count_runs(self._first, rate, n, protocol.replications) for n in (jobs, budget.most)
        )
        while True:
            runs = {label: self._discounted(label, count) for label in self.experiments}
            costs = [_discounted_cost(some) for some in runs.values() if some]
            width = max((cost.half_width / cost.mean for cost in costs if cost.mean), default=0.0)
            if not protocol.precision or width <= protocol.precision or count >= most:
                return runs
            count = min(most, int(1.2 * count * (width / protocol.precision) ** 2) + 1)

    def _discounted(self, label: str, count: int) -> list[Replication]:
        experiment = self._experiment(label, "discounted runs", objective=True)
        keys = keys_for_seed(self.protocol.seed, count)
        try:
            with _naming(label, self.system):
                return experiment.discounted_runs(keys, self.protocol.discount_rate)
        except RunFailedError:  # the long runs will say why
            return []

    def report(self, label: str, fitted: Fit, discounted: list[Replication] | None) -> Evaluation:
        protocol, experiment, trial = self.protocol, self.experiments[label], fitted.trials[label]
        verdict = trial.finding.verdict
        figures: dict[str, Any] = long_run_figures(self.system, trial.runs) if trial.runs else {}
        if not any(self.system.arrival_rates) and not trial.runs and verdict == "stable":
            figures["average_cost"] = Estimate.from_samples([0.0] * protocol.replications)
        if discounted:
            figures["discounted_cost"] = _discounted_cost(discounted)
        if self.gauge and (runs := discounted if protocol.discount_rate else trial.runs):
            figures["residual_cost"] = Estimate.from_samples(
                self.gauge.cost(r.metered) for r in runs
            )
        share = trial.infeasible_share or infeasible_share(discounted or [])
        result = Evaluation(
            self.system,
            protocol.seed,
            protocol.discount_rate,
            verdict,
            infeasible_share=share,
            replay=describe_replay(experiment.replay) if experiment.replay else None,
            **fitted.length._asdict(),
            **figures,
        )
        waits = zip(result.mean_wait or (), self.system.arrival_rates, strict=False)
        serves_all = result.stable and all(wait is not None for wait, rate in waits if rate)
        cautions = find_cautions(experiment, share, serves_all)
        for caution in cautions:
            warnings.warn(f"{label or 'the policy'}: {caution}", stacklevel=4)
        cautions += policy_warnings(experiment.policy)  # which were issued when it was made
        missed = describe_precision(result.cost, protocol.precision)
        notes = describe_finding(trial.finding), missed, *cautions
        doubts = *input_warnings(self.system, experiment.replay), *cautions
        return dataclasses.replace(result, note="; ".join(filter(None, notes)), warnings=doubts)


def _discounted_cost(runs: list[Replication]) -> Estimate:
    return Estimate.from_samples(run.discounted_cost for run in runs)
