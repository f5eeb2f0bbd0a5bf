"""Other policies' costs as upper bounds."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from polling_env.errors import located
from polling_env.evaluation.evaluate import evaluate_together
from polling_env.evaluation.replications import RegretEstimator
from polling_env.evaluation.scoring import search_cost, search_jobs
from polling_env.evaluation.settings import EvaluationSettings
from polling_env.model.system import PollingSystem
from polling_env.policies.adapt import as_policy
from polling_env.simulation.streams import derive_seed
from polling_env.solver.values import ValueFunction

_PILOT_JOBS = 200_000, 1_000_000
_HOPELESS = 1.15  # a pilot's cost over the bound to beat
_MOST_CONFIRMED = 3


@dataclass
class Contest:
    """A choice among rivals by short runs, and fresh runs of the winner.

    `hurried` turns true if the time runs out before either is done.
    """

    system: PollingSystem
    rate: float
    h: ValueFunction | None  # takes the noise out, if there is one
    seed: int
    threads: int
    progress: Callable[[str], None]
    hurried: bool = False

    def best_bound(
        self, rivals: Iterable[tuple[str, Any]], to_beat: float, deadline: float, grace: float
    ) -> tuple[str, float]:
        """The winner's name and the top of its interval, which is infinite if none was measured.

        No rival is read after the deadline, and the fresh runs may take `grace` seconds more.
        """
        hopeful = [
            entry for entry in self._pilots(rivals, deadline) if entry[0] < _HOPELESS * to_beat
        ]
        ending = max(deadline, time.monotonic()) + grace  # building a rival may have overrun
        for _, name, policy in sorted(hopeful, key=lambda entry: entry[0])[:_MOST_CONFIRMED]:
            try:
                if (upper := self._confirm(name, policy, ending)) < math.inf:
                    return name, upper
            except _OutOfTimeError:
                self.hurried = True
                break
        return "", math.inf

    def _pilots(self, rivals: Iterable[tuple[str, Any]], deadline: float) -> Iterable[tuple]:
        jobs, seed = search_jobs(self.system, *_PILOT_JOBS), derive_seed(self.seed, "solver rivals")
        remaining = iter(rivals)
        while self._has_time(deadline) and (rival := next(remaining, None)):
            self.progress(f"trying {rival[0]}")
            with located(f"the rival {rival[0]}"):
                policy = as_policy(rival[1], self.system)
                cost = search_cost(
                    self.system, policy, jobs=jobs, seed=seed, discount_rate=self.rate
                )
            yield cost, rival[0], policy

    def _has_time(self, deadline: float) -> bool:
        self.hurried = time.monotonic() >= deadline
        return not self.hurried

    def _confirm(self, name: str, policy: Any, deadline: float) -> float:
        def progress(line: str) -> None:
            if time.monotonic() > deadline:
                raise _OutOfTimeError
            self.progress(line)

        protocol = EvaluationSettings(
            seed=derive_seed(self.seed, "solver rival"), discount_rate=self.rate
        )
        options: dict[str, Any] = {"threads": self.threads, "progress": progress}
        gauge = RegretEstimator(self.h, self.h.cost) if self.h else None
        result = evaluate_together(self.system, {name: policy}, protocol, gauge=gauge, **options)
        if not (cost := result[name].cost) or not (self.rate or result[name].stable):
            return math.inf
        # The values of a box that was far too small add more noise than they take out.
        return min(cost, result[name].residual_cost or cost, key=lambda c: c.half_width).high


class _OutOfTimeError(Exception):
    pass
