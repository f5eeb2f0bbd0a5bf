"""What decides a training's result, and the result."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from baselines.learning.dqn import DQNSettings
from baselines.learning.ppo import PPOSettings
from polling_env import InputError, PollingSystem
from polling_env.errors import check_count, suggest
from polling_env.policies.network import NetworkPolicy

RECIPES: dict[str, type[PPOSettings] | type[DQNSettings]] = {"ppo": PPOSettings, "dqn": DQNSettings}


def read_algorithms(text: str) -> list[str]:
    """ "ppo,dqn" as a list."""
    names = list(dict.fromkeys(name.strip().lower() for name in text.split(",")))
    for name in names:
        if name not in RECIPES:
            raise InputError(f"unknown algorithm {name!r}{suggest(name, RECIPES)}: use ppo or dqn")
    return names


def digest(description: Any) -> str:
    """A short name that changes whenever the JSON-ready `description` does."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:8]


@dataclass(frozen=True)
class Job:
    system: PollingSystem
    algo: str
    seed: int
    settings: PPOSettings | DQNSettings  # resolved

    @classmethod
    def create(cls, system: PollingSystem, algo: str, seed: int, values: Mapping[str, Any]) -> Self:
        settings = RECIPES[algo].from_values(values).resolved(system)
        return cls(system, algo, check_count(seed, "the seed"), settings)

    @property
    def label(self) -> str:
        return self.algo + "+warm-start" * self.settings.warm_start

    def continuing(self, record: Mapping[str, Any] | None) -> Self:
        """This job; with steps of single jobs if `record` is an unfinished run that had those."""
        if record is None or record["status"] != "running" or "visit_share" in record["settings"]:
            return self
        return replace(self, settings=self.settings.model_copy(update={"visit_share": 0.0}))

    def to_dict(self) -> dict[str, Any]:
        """Steps of single jobs go unmentioned, so that sweeps of release 0.1 keep their hashes."""
        unused = [] if self.settings.visit_share else ["visit_share"]
        return {
            "algo": self.algo,
            "seed": self.seed,
            "settings": self.settings.model_dump(exclude=set(unused)),
            "system": self.system.to_dict(),
        }


class Attempt(NamedTuple):
    """What a recipe is given to train one network from scratch; train/ppo.py shows its use.

    Attributes:
        system: The system to train on.
        settings: Every setting as an attribute, with the defaults filled in.
        seed: For the model. It follows from the run's, and differs between attempts.
        gamma: The discount of a mean step under `constant_discount`; otherwise 1, and unused.
        watch: `watch(model)` restores an interrupted run or makes a warm start, and returns the
            callback that scores and saves checkpoints. The model is on a `TaskVecEnv`, with the
            policy `ActorCritic` or `DuelingPolicy`.
    """

    system: PollingSystem
    settings: Any
    seed: int
    gamma: float
    watch: Callable[[Any], Any]


Recipe = Callable[[Attempt], None]


class Point(NamedTuple):
    """A checkpoint on the learning curve. Costs are on the validation streams."""

    steps: int
    seconds: float
    cost: float  # infinite if a queue ran away
    heuristic: float


Progress = Callable[[int, list[Point]], None]  # the steps so far, and the curve


@dataclass(frozen=True)
class Outcome:
    policy: NetworkPolicy | None  # None if the training failed
    note: str
    curve: list[Point]
    chosen_steps: int | None
    seconds: float  # of one core, selection included
