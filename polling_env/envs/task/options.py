"""The task's arguments, and the defaults that follow from a system's scales."""

import math
from dataclasses import dataclass, fields
from typing import Any, Literal, Self

import numpy as np

from polling_env.errors import InputError, check_number, suggest
from polling_env.model.coverage import check_covers, covers
from polling_env.model.scales import (
    batch_times,
    cycle_time,
    mean_entering,
    mean_services,
    relaxation_time,
    spare_share,
    typical_lengths,
)
from polling_env.model.system import PollingSystem
from polling_env.policies.encoding import Encoding, build_encoding
from polling_env.simulation.start import MAX_LENGTH

TRAITS_FROM = 8  # queues
EPISODE_SHARE = 0.15  # of `settling_time`
REACH, LOPSIDED_STARTS = 4.0, 0.2
# In a round of more jobs than this, a visit's worth is too many single steps away to be learnt.
_LONG_ROUND, _VISIT_SHARE = 150, 0.5


class _ArgumentError(InputError, TypeError):
    """Worded as Python's own, which TorchRL looks for when it tries arguments out."""


@dataclass(frozen=True)
class TaskOptions:
    """`TaskEnv` explains each. None stands for a value that follows from the system."""

    discount_rate: float = 0.0
    training_rate: float | None = None
    features: bool = True
    traits: bool | None = None
    phase: bool | None = None
    reach: float = REACH
    restricted: bool = True
    forced_services: bool = True
    visit_share: float | None = None
    reward: Literal["shaped", "plain"] | None = None
    centred: bool = True
    reward_unit: Literal["auto", "arrival"] | float = "auto"
    random_starts: bool = True
    lopsided_starts: float = LOPSIDED_STARTS
    episode_time: float | None = None
    max_backlog: float | None = None

    @classmethod
    def read(cls, given: dict[str, Any]) -> Self:
        known = [field.name for field in fields(cls)]
        for name in given.keys() - known:
            hint = suggest(name, known) or f": it takes {', '.join(known)}"
            raise _ArgumentError(f"the task got an unexpected keyword argument {name!r}{hint}")
        return cls(**given)

    def __post_init__(self) -> None:
        check_number(self.discount_rate, "discount_rate")
        if check_number(self.lopsided_starts, "lopsided_starts") > 1:
            raise InputError(f"lopsided_starts is a share, so at most 1: {self.lopsided_starts}")
        if self.visit_share is not None:
            check_number(self.visit_share, "visit_share")
        if self.training_rate is not None:
            check_number(self.training_rate, "training_rate", positive=True)
        for name in ("reach", "episode_time", "max_backlog"):
            if getattr(self, name) not in ((math.inf,) if name == "reach" else (None, math.inf)):
                check_number(getattr(self, name), name, positive=True)
        for name in ("features", "restricted", "forced_services", "centred", "random_starts"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if self.reward not in (None, "shaped", "plain"):
            raise InputError(f"reward must be 'shaped' or 'plain', not {self.reward!r}")
        if self.reward_unit not in ("auto", "arrival"):
            check_number(
                self.reward_unit, "reward_unit, unless 'auto' or 'arrival',", positive=True
            )
        check_objective(self.discount_rate, self.training_rate, self.reward)

    def is_shaped(self, system: PollingSystem) -> bool:
        return read_reward(system, self.discount_rate, self.reward) == "shaped"

    def encoding(self, system: PollingSystem) -> Encoding:
        """What an agent sees of `system`, and what it may choose."""
        encoding = build_encoding(system, self.discount_rate, bool(self.traits), self.reach)
        return encoding._replace(
            period=np.array([system.period or 0.0] * bool(self.phase), np.float64),
            top_priority=encoding.top_priority & self.forced_services,
            stride=self._step_jobs(system).clip(1, MAX_LENGTH).astype(np.int64),
        )

    def wait(self, system: PollingSystem) -> float:
        """The least time that a choice to idle lasts: that of half a mean step's arrivals."""
        return float(self._step_jobs(system).mean()) / 2 / sum(system.arrival_rates)

    def _step_jobs(self, system: PollingSystem) -> np.ndarray:
        share = default_visit_share(system) if self.visit_share is None else self.visit_share
        return share * visit_jobs(system)

    def unit(self, system: PollingSystem) -> float:
        """The cost that a reward of −1 stands for."""
        if not isinstance(self.reward_unit, str):
            return self.reward_unit
        arrivals = math.fsum(system.arrival_rates)
        step = max(1.0, float(self._step_jobs(system).mean()))
        span = math.sqrt((1 + relaxation_time(system) * arrivals) * step)
        return usual_cost_rate(system) / arrivals * (span if self.reward_unit == "auto" else 1)


def check_objective(discount_rate: float, training_rate: float | None, reward: str | None) -> None:
    """Refuse aids that would change the discounted optimum."""
    if discount_rate and reward == "shaped":
        raise InputError("the shaped reward is for the average cost: it would bias a discount")
    if discount_rate and training_rate not in (None, discount_rate):
        raise InputError("with a discount_rate, training_rate must be left to equal it")


def read_reward(system: PollingSystem, discount_rate: float, reward: str | None) -> str:
    """By default "shaped", wherever that keeps the optimum."""
    if reward == "shaped":
        check_covers("the shaped reward", system)
    fits = not discount_rate and covers("the shaped reward", system)
    return reward or ("shaped" if fits else "plain")


def check_arrivals(system: PollingSystem) -> None:
    """Refuse a system whose time would stand still."""
    if not any(system.arrival_rates):
        raise InputError(f"no job ever arrives at {system.name}, so there is nothing to learn")


def usual_cost_rate(system: PollingSystem) -> float:
    """Roughly what the usual backlog costs per unit of time. If holding is free, 1 per arrival."""
    holding = float((typical_lengths(system) + 1) @ system.holding_costs)
    return holding or math.fsum(system.arrival_rates)


def look_ahead(system: PollingSystem) -> float:
    """1/α for the average cost: less neglects slow, cheap queues, and more is hard to learn."""
    return 4 * relaxation_time(system) + 200 * float(mean_services(system).max())


def settling_time(system: PollingSystem) -> float:
    """The time by which a run has long forgotten how it started."""
    return 20 * relaxation_time(system) + 300 / sum(system.arrival_rates)


def visit_jobs(system: PollingSystem) -> np.ndarray:
    """Roughly the jobs that set-ups make the server find at each queue.

    A queue is visited once a round, or more often if the fluid model says so: there, visit rates
    go as √(cᵢλᵢ(1 − ρᵢ) / Dᵢ), with set-up times Dᵢ that together take up the spare time.
    """
    spare = spare_share(system)
    growth = np.multiply(system.arrival_rates, np.maximum(1 - np.array(system.loads), spare))
    weights, setups = growth * system.holding_costs, mean_entering(system.routes.times)
    relative = np.sqrt(np.divide(setups, weights, out=np.zeros_like(setups), where=weights > 0))
    fluid = relative * np.sqrt(weights * setups).sum() / spare
    between = np.minimum(np.where(weights > 0, fluid, np.inf), cycle_time(system))
    return growth * np.maximum(between, batch_times(system))


def default_visit_share(system: PollingSystem) -> float:
    """The part of a visit that a step spans; 0, for single jobs, unless rounds are long.

    A queue that is about to overflow cannot wait for a long step to end.
    """
    long = system.capacities is None and visit_jobs(system).sum() > _LONG_ROUND
    return _VISIT_SHARE if long else 0.0
