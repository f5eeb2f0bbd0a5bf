"""The interface between evaluation and a model: something that makes runs of one policy.

To be evaluated, a new model provides three things:

1. A class of systems, with the members of `scales.System`.
2. A function that gives their `Scales`, registered with `scales_of`.
3. A subclass of `Experiment`, and a function that makes one, registered with `make_experiment`.

Register both in the module that defines the systems, or in its package's `__init__`, so that a
sweep's workers have them too. To be compared and swept, the model also registers the `Baselines`
of `comparison/baselines.py`. `tests/polling_env/test_second_model.py` does all this for M/M/c.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import singledispatch
from typing import Any, Protocol

import numpy as np

from polling_env.evaluation.runs import JudgedRuns, Replication, RunLength, Shortfall, StepSums
from polling_env.evaluation.scales import Scales, System, scales_of
from polling_env.evaluation.settings import EvaluationSettings

Progress = Callable[[int, int], None]  # takes the runs that are done, and their total


class Experiment(Protocol):
    """One policy on one system, from one start state.

    A key is a 64-bit number that decides all the chance in one run. Under one key every policy
    must meet the same jobs (common random numbers), since differences are paired run by run.

    A subclass must have `system`, `policy` and the two kinds of run. The rest has defaults.
    """

    system: System
    policy: Any

    @abstractmethod
    def long_runs(
        self, keys: np.ndarray, warmup: int, jobs: int, max_backlog: int
    ) -> list[Replication]:
        """For each key, a run of `warmup` jobs and then `jobs` more, with totals at `SHARES`.

        Raises:
            RunFailedError: If a run has more than `max_backlog` jobs present, or cannot go on.
        """

    @abstractmethod
    def discounted_runs(self, keys: np.ndarray, rate: float) -> list[Replication]:
        """For each key, the cost discounted at `rate`, up to time `DISCOUNTED_LIFETIMES / rate`."""

    @property
    def scales(self) -> Scales:
        return scales_of(self.system)

    @property
    def start_lengths(self) -> np.ndarray:
        """The jobs in each queue when a run starts."""
        return np.zeros(len(self.system.queue_names), np.int64)

    @property
    def compiled(self) -> bool:
        """Whether the runs need no Python at each step, and so can afford the larger budget."""
        return False

    def detailed(self, step_sums: StepSums | None, progress: Progress) -> "Experiment":
        """The same experiment, with runs that also gather `step_sums` and what `figures` needs."""
        return self

    def plain(self) -> "Experiment":
        """The same experiment, with runs that gather only their totals."""
        return self

    def started_from(self, lengths: np.ndarray) -> "Experiment | None":
        """The same experiment, with runs that start with these jobs, if the model can make it."""
        return None

    def lower_bound(self) -> float:
        """An average cost that no stable policy beats. Runs that give less are not trusted."""
        return 0.0

    def rare_event_shortfall(self, runs: list[Replication], length: RunLength) -> Shortfall | None:
        """Whether much of the cost comes from events too rare for `runs` to have met."""
        return None

    def finite_horizon(self, settings: EvaluationSettings) -> tuple[RunLength, JudgedRuns] | None:
        """What takes the place of long runs if arrivals come to an end, as in a replayed log."""
        return None

    def figures(self, runs: list[Replication]) -> dict[str, Any]:
        """Fields of `Evaluation` that the totals do not give, such as `p95_wait`."""
        return {}

    def cautions(self, infeasible_share: float, serves_all: bool) -> list[str]:
        """What suggests that the policy is not the one that its user means.

        `serves_all` is whether it was stable and served every queue that gets jobs.
        """
        return []


@singledispatch
def make_experiment(
    system: System, policy: Any, start: Mapping[str, Any] | None, threads: int, replay: Any
) -> Experiment:
    """The experiment of a user's `policy` on `system`. Each model registers its own function.

    The arguments are `evaluate`'s. A model raises `InputError` for any that it does not cover.
    """
    raise TypeError(f"no experiment is registered for {type(system).__name__}")
