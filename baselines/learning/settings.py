"""The settings that both algorithms share, and reading them from a file and the command line."""

import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from polling_env import InputError, PollingSystem
from polling_env.envs.task import options as task
from polling_env.errors import located, suggest
from polling_env.files.reading import decode, read_bytes

ALGORITHMS = ("ppo", "dqn")
# Time and memory grow with the queues: at this many, DQN's replay buffer takes 2 GB.
MAX_QUEUES = 200
# What release 0.1 had in place of today's defaults.
_FIRST_EDITION = {
    "indices": False,
    "control_variates": False,
    "visit_share": 0.0,
    "checkpoints": 20,
}
_TUNING_SAVING = 4  # times fewer steps
_WIDE_FROM, LARGE_FROM = 4, 8  # queues


class Sizes(NamedTuple):
    """An algorithm's defaults for one system."""

    steps: int
    horizon: float  # times `Pace.horizon`
    episode: float  # times `Pace.settling`


class Settings(BaseModel):
    """A field left as None follows from the system: see `resolved`."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    _first_edition: ClassVar[dict[str, Any]] = {}  # the algorithm's own part of `_FIRST_EDITION`

    steps: int | None = Field(None, ge=1)
    """Decisions, over all copies."""
    discount_rate: float = Field(0.0, ge=0)
    """The objective: 0 for the average cost, or α for the discounted cost."""
    training_rate: float | None = Field(None, gt=0)
    """The α that returns use. For the average cost, it follows how fast the system forgets."""
    reward: Literal["shaped", "plain"] | None = None
    """Shaped for the average cost; plain where shaping would change the optimum."""
    constant_discount: bool = False
    """Discount every step by that of a mean step, as stock algorithms must."""
    warm_start: bool = False
    """Imitate the heuristic first. Results are then labelled +warm-start."""
    start_from: Literal["generalist"] | None = None
    """Tune the generalist, with PPO. Results are then labelled +generalist."""
    edition: Literal[1, 2] = 2
    """Whose defaults to take. 1 is the recipe of release 0.1, with which its runs resume."""
    reach: float | None = Field(None, ge=0.1, le=1000)
    """The network is shown at most this many times the usual backlog; more is scaled down."""
    episode_time: float | None = Field(None, gt=0)
    """The time after which a copy starts again. Short episodes meet more random starts."""
    lopsided_starts: float = Field(task.LOPSIDED_STARTS, ge=0, le=1)
    """The share of episodes that start with one queue long, up to the edge of the reach."""
    visit_share: float = Field(task.VISIT_SHARE, ge=0)
    """The share of a usual visit that a step spans; 0 for single jobs."""
    envs: int = Field(512, ge=1, le=65536)
    """Copies of the system simulated side by side."""
    learning_rate: float = Field(5e-3, gt=0)
    """Adam's step at the start; it falls linearly to 0."""
    batch_size: int = Field(1024, ge=2)
    """Steps per gradient update."""
    max_grad_norm: float = Field(0.5, gt=0)
    """Gradients are clipped to this norm."""
    policy_width: int | None = Field(None, ge=1, le=4096)
    """Units per layer of the network that chooses."""
    value_width: int | None = Field(None, ge=1, le=4096)
    """Units per layer of the network that values states."""
    shared_weights: bool | None = None
    """Share weights across queues; by default from four queues on, and where visits are long."""
    indices: bool | None = None
    """Show the network the rules' indices; by default if weights are shared."""
    control_variates: bool = True
    """Take the luck of the arrivals out of the returns."""
    normalize_values: bool = True
    """Predict standardised values (PopArt)."""
    checkpoints: int = Field(10, ge=1)
    """How often the policy is validated and the run can be resumed from."""
    validation_jobs: int | None = Field(None, ge=1000)
    """Jobs per checkpoint; up to tenfold on a slow system. The best few get more."""
    stability_jobs: int | None = Field(None, ge=10_000)
    """Jobs in the last check, which the chosen policy must pass; up to tenfold likewise."""

    def resolved(self, system: PollingSystem) -> Self:
        """These settings with every default filled in from the system's own scales."""
        task.check_arrivals(system)
        task.check_objective(self.discount_rate, self.training_rate, self.reward)
        if self.start_from and (self.warm_start or self.edition == 1):
            raise InputError("start_from goes with neither warm_start nor edition 1")
        if (count := system.num_queues) > MAX_QUEUES:
            raise InputError(
                f"training takes up to {MAX_QUEUES} queues, and {system.name} has {count:,}: "
                "merge products that change over freely, or use the rules"
            )
        preset = self._tuning(system) if self.start_from else {}
        if self.edition == 1:
            preset = _FIRST_EDITION | self._first_edition | {"shared_weights": count >= LARGE_FROM}
        settings = self._with_defaults(preset)
        options = task.TaskOptions(
            traits=settings.shared_weights, indices=settings.indices, reach=self.reach
        ).for_systems([system], several=False)
        if not options.indices:
            settings = self._with_defaults(self._without_indices() | preset)
        pace, sizes = options.pace(system), self._sizes(count, bool(options.indices))
        width = 64 if count >= _WIDE_FROM and not options.traits else 32
        defaults = {
            "steps": sizes.steps // (_TUNING_SAVING if self.start_from else 1),
            "training_rate": self.discount_rate or 1 / (sizes.horizon * pace.horizon),
            "episode_time": sizes.episode * pace.settling,
            "reach": options.reach,
            "policy_width": width,
            "value_width": width,
            "reward": task.read_reward(system, self.discount_rate, self.reward),
            "shared_weights": options.traits,
            "indices": options.indices,
            "validation_jobs": 25_000 if count > _WIDE_FROM else 100_000,
            "stability_jobs": 1_000_000 if count > _WIDE_FROM else 4_000_000,
        }
        return settings.model_copy(
            update={k: v for k, v in defaults.items() if getattr(settings, k) is None}
        )

    def _with_defaults(self, defaults: Mapping[str, Any]) -> Self:
        unset = defaults.keys() - self.model_fields_set
        return self.model_copy(update={name: defaults[name] for name in unset})

    def _without_indices(self) -> dict[str, Any]:
        """The defaults that differ if the network is not shown the indices."""
        return {}

    def _tuning(self, system: PollingSystem) -> dict[str, Any]:
        """The defaults for a start from the generalist."""
        raise InputError("only ppo can start from the generalist")

    def _sizes(self, count: int, indices: bool) -> Sizes:
        raise NotImplementedError

    @classmethod
    def from_values(cls, values: Mapping[str, Any]) -> Self:
        try:
            return cls(**values)
        except ValidationError as failure:
            error = failure.errors()[0]
            name = str(error["loc"][0])
            if error["type"] == "extra_forbidden":
                hint = suggest(name, cls.model_fields) or ": see `polling-env list settings`"
                raise InputError(f"unknown setting {name!r}{hint}") from None
            raise InputError(f"setting {name} = {error['input']!r}: {error['msg']}") from None


def gather_values(algo: str, file: Path | None, assignments: Sequence[str]) -> dict[str, Any]:
    """Settings for `algo` from a TOML file, overridden by `name=value` assignments.

    The file may have a table per algorithm, and a name may be qualified, as in `ppo.epochs=2`.
    """
    values: dict[str, Any] = {}
    if file is not None:
        try:
            with located(file):
                values = tomllib.loads(decode(read_bytes(file)))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{file}: not valid TOML: {error}") from None
        tables = {name: values.pop(name, {}) for name in ALGORITHMS}
        if not all(isinstance(table, dict) for table in tables.values()):
            raise InputError(f"{file}: ppo and dqn must be tables, written [ppo] and [dqn]")
        values |= tables[algo]
    for assignment in assignments:
        name, equals, text = map(str.strip, assignment.partition("="))
        if not equals:
            raise InputError(f"--set takes name=value, not {assignment!r}")
        owner, _, short = name.replace("-", "_").rpartition(".")
        if owner in ALGORITHMS and owner != algo:
            continue
        value: Any = text
        with suppress(tomllib.TOMLDecodeError):
            value = tomllib.loads(f"value = {text}")["value"]
        values[short if owner in ("", algo) else name] = value
    return values
