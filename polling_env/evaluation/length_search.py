"""One length for the long runs of several policies, raised until their intervals hold."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from polling_env.evaluation.judging import Trial
from polling_env.evaluation.lengths import RunLength, fitted_length
from polling_env.evaluation.replications import Experiment
from polling_env.evaluation.settings import (
    DEFAULT_PRECISION,
    DEFAULT_REPLICATIONS,
    LEAST_JOBS,
    EvaluationSettings,
    budget_for,
)

# Only a policy within these multiples of the best cost makes all the runs longer: for the default
# precision, and beyond the usual budget. The others' needs would cost much and change no ranking.
_CONTENDER, _PLAUSIBLE = 1.25, 3.0
_OVERSHOOT = 1.4  # a half-width is itself uncertain


class Fit(NamedTuple):
    length: RunLength
    trials: dict[str, Trial]


def fit(
    experiments: Mapping[str, Experiment],
    protocol: EvaluationSettings,
    attempt: Callable[[str, RunLength], Trial],
    gauged: bool,
) -> Fit:
    """Each round starts afresh, so the result is what the last length gives when it is given.

    Runs that are `gauged` give precise gaps anyway, so they start shorter and aim at less.
    """
    if protocol.jobs is not None:
        warmup = protocol.jobs // 10 if protocol.warmup is None else protocol.warmup
        length = RunLength(warmup, protocol.jobs)
        return Fit(length, {label: attempt(label, length) for label in experiments})

    fitter = _Fitter(experiments, protocol, 2 if gauged else 1)
    length, trials = fitter.first_length(), dict[str, Trial]()
    while True:
        for label in experiments:
            if label not in trials or trials[label].runs or trials[label].finding.needed:
                trials[label] = attempt(label, length)
        if (longer := fitter.next_length(length, trials)) == length:
            return Fit(length, trials)
        length = longer


class _Fitter:
    """Lengths here are per run. More runs than usual get more jobs in all, not shorter runs."""

    def __init__(
        self, experiments: Mapping[str, Experiment], protocol: EvaluationSettings, ease: int
    ) -> None:
        self._protocol, self._any = protocol, next(iter(experiments.values()))
        budget = budget_for(experiment.policy for experiment in experiments.values())
        runs = min(protocol.replications, DEFAULT_REPLICATIONS)
        self._usual, self._most = budget.usual // runs, budget.most // runs
        self._least, self._precision = LEAST_JOBS // ease, DEFAULT_PRECISION * ease
        self._refined = False

    def first_length(self) -> RunLength:
        """What the scales call for. Beyond the budget, short runs can still show a runaway."""
        length = self._given(fitted_length(self._any.system, self._any.start.lengths, self._least))
        if sum(length) <= self._most:
            return length
        half = RunLength.rounded(length.warmup, length.jobs / 2)  # it has a margin to give
        if sum(half) <= self._most:
            return self._given(half)
        return self._given(RunLength.rounded(0, self._least))

    def next_length(self, length: RunLength, trials: Mapping[str, Trial]) -> RunLength:
        costs = {label: trial.cost for label, trial in trials.items()}
        best = min((cost.mean for cost in costs.values() if cost), default=0.0)
        longer = length
        for label, trial in trials.items():
            cost, needed = costs[label], trial.finding.needed
            limit = self._most if not cost or cost.mean <= _PLAUSIBLE * best else self._usual
            if needed and sum(needed := self._given(longer.covering(needed))) <= limit:
                longer = needed
        precise = self._for_precision(length, trials, best)
        return self._given(longer.covering(precise)) if precise else longer

    def _for_precision(
        self, length: RunLength, trials: Mapping[str, Trial], best: float
    ) -> RunLength | None:
        """The default precision gets one try: to stop at a lucky interval would bias it."""
        asked = self._protocol.precision
        if not asked and (self._refined or self._protocol.discount_rate):
            return None
        costs = [trial.cost for trial in trials.values() if trial.finding.verdict == "stable"]
        widths = [
            cost.half_width / cost.mean
            for cost in costs
            if cost and cost.mean > 0 and (asked or cost.mean <= _CONTENDER * best)
        ]
        excess = max(widths, default=0.0) / (asked or self._precision)
        limit = self._most if asked else self._usual
        room = min(limit / 1.1, limit - length.warmup)
        if excess <= 1 or room < 1.2 * length.jobs:
            return None
        self._refined = True
        return RunLength.rounded(0, min(_OVERSHOOT * excess**2 * length.jobs, room - 1))

    def _given(self, length: RunLength) -> RunLength:
        warmup = self._protocol.warmup
        return length if warmup is None else length._replace(warmup=warmup)
