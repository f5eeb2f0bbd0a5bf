"""What runs yield, whatever the model: their totals, their length, and the verdict on them."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from polling_env.evaluation.estimate import Estimate
from polling_env.evaluation.tuning import LENGTHS

Verdict = Literal["stable", "unstable", "undecided"]

# A discounted run ends when e^(−αt) = e^−20: even a linearly growing cost has 4e-8 of it left.
DISCOUNTED_LIFETIMES = 20.0
# The batch boundaries: the shares of a long run's measured jobs at which its totals are taken.
SHARES = (0, 1 / 16, 1 / 4, 1 / 2, 1)

# Sums of anything over a stretch of a run's measured steps, in the form in which the model logs
# them. Several threads may call it at once.
StepSums = Callable[[Any], np.ndarray]


class RegretEstimator(NamedTuple):
    """A way to estimate the cost with less noise, from the values of a solved system."""

    step_sums: StepSums
    cost: Callable[[np.ndarray], float]  # one sample of the cost, from one run's sums


class RunLength(NamedTuple):
    """The jobs of one run: first those that are left out, and then those that are measured."""

    warmup: int
    jobs: int

    @classmethod
    def rounded(cls, warmup: float, jobs: float) -> "RunLength":
        """At least these, to two digits, with a warm-up of at least a tenth."""
        measured = _round_up(jobs)
        return cls(_round_up(max(warmup, measured / LENGTHS.warmup_divisor)), measured)

    def covering(self, other: "RunLength") -> "RunLength":
        """A length that is at least this one and `other`, in both parts."""
        return RunLength.rounded(max(self.warmup, other.warmup), max(self.jobs, other.jobs))


def _round_up(number: float) -> int:
    step = 10 ** max(0, math.floor(math.log10(max(number, 1))) - 1)
    return math.ceil(number / step) * step


class Totals(NamedTuple):
    """Sums over a stretch of one run. The arrays have an entry for each queue."""

    time: float
    cost: float
    setups: float
    setup_time: float
    # The integral of the queue's length over time. For a stocked product it is that of the stock
    # plus the backorders: unlike the shortfall, that starts at 0 and ignores an unused `max_stock`.
    area: np.ndarray
    service_time: np.ndarray
    completions: np.ndarray
    offered: np.ndarray  # arrivals, admitted or not; needed only where the queue is finite
    rejections: np.ndarray
    # The rest are kept only where some cost is not linear.
    setup_cost: float = 0.0
    waiting_area: Any = 0.0  # the integral of the backorders, or of the length to its exponent
    filled: Any = 0  # the demand that was met from stock at once
    times_full: Any = 0  # how often the stock was brought to `max_stock`

    def since(self, earlier: "Totals") -> "Totals":
        pairs: Any = zip(self, earlier, strict=True)
        return Totals(*(now - then for now, then in pairs))

    @property
    def cost_rate(self) -> float:
        return self.cost / (self.time or 1.0)

    @property
    def mean_lengths(self) -> np.ndarray:
        return self.area / (self.time or 1.0)


class Replication(NamedTuple):
    """One run. A long run has `totals`, and a discounted run has a `discounted_cost`."""

    totals: list[Totals]  # from the start to each of SHARES
    discounted_cost: float = 0.0
    steps: int = 0
    infeasible: int = 0  # the steps whose action had to be repaired
    step_sums: Any = None  # what the experiment's `StepSums` added up to, if it has any
    waits: Any = None  # a histogram of the waits at each queue, if the experiment counts them
    total_waits: Any = None  # in a replay, the sum of those waits at each queue

    def between(self, first: float, last: float) -> Totals:
        """The totals between two of SHARES."""
        return self.totals[SHARES.index(last)].since(self.totals[SHARES.index(first)])

    @property
    def whole(self) -> Totals:
        """The totals of all that was measured."""
        return self.between(0, 1)


def average_cost(runs: list[Replication]) -> Estimate:
    """The cost per unit of time, with one sample from each run."""
    return Estimate.from_samples(run.whole.cost_rate for run in runs)


def infeasible_share(runs: list[Replication]) -> float:
    """The share of all steps whose action had to be repaired."""
    return sum(run.infeasible for run in runs) / max(sum(run.steps for run in runs), 1)


class Finding(NamedTuple):
    """A verdict with its evidence."""

    verdict: Verdict
    note: str = ""
    needed: RunLength | None = None  # what would decide, or give a true interval


class Shortfall(NamedTuple):
    """Why runs are too short for their interval to hold, and what would do."""

    reason: str
    needed: RunLength
    observed: bool = False  # the policy's own runs showed it, so the policy might be unstable


class JudgedRuns(NamedTuple):
    """One policy's replications at one length, with the verdict on them."""

    finding: Finding
    runs: list[Replication]  # none if they give no cost
    infeasible_share: float

    @property
    def cost(self) -> Estimate | None:
        return average_cost(self.runs) if self.runs else None


class RunFailedError(Exception):
    """A run was stopped short.

    Args:
        lengths: The queues' lengths at that moment.
        infeasible_share: The share of actions that had been repaired until then.
        finding: Why it was stopped, unless that was because its backlog passed the limit.
    """

    def __init__(
        self, lengths: np.ndarray, infeasible_share: float = 0.0, finding: Finding | None = None
    ) -> None:
        self.lengths, self.infeasible_share, self.finding = lengths, infeasible_share, finding
