"""Ranking policies on a system: against each other, the heuristic and the optimum."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from baselines import Heuristic
from polling_env import (
    Estimate,
    Evaluation,
    InputError,
    Policy,
    PollingSystem,
    Solution,
    evaluate,
    known_optimum,
    solve,
)
from polling_env.errors import located
from polling_env.evaluation.result import ranked

BLIND = "it is blind to set-up costs, which this system has"
_QUICK_SECONDS = 3.0


class Protocol(NamedTuple):
    """What every policy of a comparison is evaluated by."""

    jobs: int
    replications: int
    seed: int
    discount_rate: float

    def evaluate(
        self, system: PollingSystem, policy: Any, threads: int | None = None
    ) -> Evaluation:
        return evaluate(system, policy, threads=threads, **self._asdict())

    def failure(self, system: PollingSystem, note: str) -> Evaluation:
        """What stands in a table for a training that gave no policy."""
        note = f"training failed: {note}"
        return Evaluation(system, self.seed, self.discount_rate, "unstable", note)


@dataclass(frozen=True)
class Ranking:
    system: PollingSystem
    protocol: Protocol
    evaluations: dict[str, Evaluation]  # the best first
    heuristic: Evaluation
    optimum: Solution | None

    def gap(self, policy: str) -> Estimate | None:
        """The cost over the optimum's lower bound, less 1, where there is a bracket."""
        cost, optimum = self.evaluations[policy].cost, self.optimum
        if cost is None or optimum is None or optimum.upper is None or optimum.lower <= 0:
            return None
        return Estimate.from_samples(np.divide(cost.samples, optimum.lower) - 1)

    def note(self, policy: str) -> str:
        blind = policy == "heuristic" and self.system.has_setup_costs
        return "; ".join(filter(None, [self.evaluations[policy].note, BLIND * blind]))

    def records(self) -> list[dict[str, Any]]:
        return [self._record(policy) for policy in self.evaluations]

    def _record(self, policy: str) -> dict[str, Any]:
        result = self.evaluations[policy]

        def both(name: str, estimate: Estimate | None, width: str = "") -> dict[str, Any]:
            return {
                name: estimate and estimate.mean,
                width or f"{name}_half_width": estimate and estimate.half_width,
            }

        def means(estimates: tuple[Estimate | None, ...] | None) -> list[float | None]:
            return [e.mean if e else None for e in estimates or [None] * self.system.num_queues]

        return {
            "system": self.system.name,
            "policy": policy,
            "stable": None if result.verdict == "undecided" else result.stable,
            **both("average_cost", result.average_cost, "half_width"),
            **both("discounted_cost", result.discounted_cost),
            **both("difference", result.difference(self.heuristic)),
            **both("gap", self.gap(policy)),
            "optimum_lower": self.optimum and self.optimum.lower,
            "optimum_upper": self.optimum and self.optimum.upper,
            "verdict": result.verdict,
            "note": self.note(policy),
            **self.protocol._asdict(),
            "queues": list(self.system.queue_names),
            "mean_wait": means(result.mean_wait),
            "mean_jobs": means(result.mean_jobs),
            "time_shares": result.time_shares or dict.fromkeys(("serving", "setting_up", "idling")),
        }


def benchmark(
    system: PollingSystem,
    policies: Mapping[str, Policy | Evaluation],
    protocol: Protocol,
    status: Callable[[str], None] = lambda _: None,
) -> Ranking:
    """Evaluate and rank. A failed training is passed as its `Evaluation`."""
    evaluations: dict[str, Any] = {}
    for name, policy in policies.items():
        status(f"{system.name}: evaluating {name}")
        with located(f"evaluating {name} on {system.name}"):
            known = isinstance(policy, Evaluation)
            evaluations[name] = policy if known else protocol.evaluate(system, policy)
    status(f"{system.name}: bounding the optimum")
    optimum = quick_optimum(system, protocol.discount_rate)
    heuristic = evaluations.get("heuristic") or protocol.evaluate(system, Heuristic(system))
    return Ranking(system, protocol, ranked(evaluations), heuristic, optimum)


def quick_optimum(system: PollingSystem, discount_rate: float) -> Solution | None:
    """The shipped bracket, or what a few seconds of solving give."""
    if not discount_rate and (known := known_optimum(system)):
        return known
    try:
        return solve(system, discount_rate=discount_rate, max_seconds=_QUICK_SECONDS)
    except InputError:  # nothing to solve, as when no job ever arrives
        return None
