"""The settings of PPO and DQN, and reading them from a file and the command line.

`polling-env list settings` prints each field's docstring. The defaults that depend on the system
come from `tuned.SystemDefaults`.
"""

import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from baselines.generalist import check_generalist, shipped_weights
from baselines.learning.tuned import DEFAULTS
from polling_env import InputError, PollingNetwork, PollingSystem
from polling_env.envs.task import options as task
from polling_env.envs.task.time_scales import EPISODE_SHARE, generic_time_scales
from polling_env.errors import located, suggest
from polling_env.files.text import decode, read_bytes
from polling_env.model.coverage import check_covers, covers
from polling_env.networks.task import check_options, network_time_scales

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
# The settings that use knowledge of queueing, each with the value that turns it off.
_AIDS_OFF = {
    "reward": "plain",
    "warm_start": False,
    "start_from": None,
    "visit_share": 0.0,
    "shared_weights": False,
    "indices": False,
    "control_variates": False,
}


class Sizes(NamedTuple):
    """An algorithm's defaults for one system."""

    steps: int
    horizon: float  # times the task's horizon
    episode: float | None  # times the system's settling time; None for the task's own


class Settings(BaseModel):
    """The settings that both algorithms share. One left as None follows from the system."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    _first_edition: ClassVar[dict[str, Any]] = {}  # the algorithm's own part of `_FIRST_EDITION`
    _generic: ClassVar[dict[str, Any]] = {}  # its defaults with generic aids
    _embedded: ClassVar[dict[str, Any]] = {}  # those that differ with embeddings
    _network: ClassVar[dict[str, Any]] = {}  # its defaults on a network
    _nonlinear: ClassVar[dict[str, Any]] = {}  # those that differ with stock or convex costs

    aids: Literal["informed", "generic"] = "informed"
    """Generic uses no knowledge of queueing (PollingTask-v1). It is the only choice, and so the
    default, with stock or convex costs. Elsewhere its results are labelled +generic."""
    steps: int | None = Field(None, ge=1)
    """Decisions, over all sub-environments."""
    discount_rate: float = Field(0.0, ge=0)
    """The objective: 0 for the average cost, or α for the discounted cost."""
    training_rate: float | None = Field(None, gt=0)
    """The α that returns use. For the average cost, it follows the system's relaxation time."""
    reward: Literal["shaped", "plain"] | None = None
    """Shaped for the average cost; plain where shaping would change the optimum."""
    constant_discount: bool = False
    """Discount every step by that of a mean step, as stock algorithms must."""
    warm_start: bool = False
    """Imitate the heuristic first. Results are then labelled +warm-start."""
    start_from: Literal["generalist"] | None = None
    """Tune the generalist, with PPO. Results are then labelled +generalist."""
    edition: Literal[1, 2, 3] = 3
    """Whose defaults to take. 1 and 2 are those of releases 0.1 and 0.2, whose runs they resume."""
    reach: float | None = Field(None, ge=0.1, le=1000)
    """The clipping limit of observations, in typical backlogs; more is scaled down."""
    episode_time: float | None = Field(None, gt=0)
    """The time after which a sub-environment restarts. Short episodes meet more random starts."""
    lopsided_starts: float = Field(task.LOPSIDED_STARTS, ge=0, le=1)
    """The share of episodes that start with one queue long, up to the clipping limit."""
    visit_share: float = Field(task.VISIT_SHARE, ge=0)
    """Action repeat: the share of a typical visit that a step spans; 0 for single jobs."""
    repeats: tuple[int, ...] = ()
    """With generic aids, the numbers of services that the agent may choose as one action."""
    envs: int = Field(512, ge=1, le=65536)
    """Sub-environments simulated side by side."""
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
    embeddings: bool = False
    """With generic aids, share the actor's weights across queues, and learn their features."""
    indices: bool | None = None
    """Show the network the rules' indices; by default if weights are shared."""
    control_variates: bool = True
    """Take the arrival noise out of the returns."""
    normalize_values: bool = True
    """Predict standardised values (PopArt)."""
    checkpoints: int = Field(10, ge=1)
    """How often the policy is validated and the training can be resumed from."""
    validation_jobs: int | None = Field(None, ge=1000)
    """Jobs per checkpoint; up to tenfold on a slow system. The best few get more."""
    stability_jobs: int | None = Field(None, ge=10_000)
    """Jobs in the last check, which the chosen policy must pass; up to tenfold likewise."""

    @classmethod
    def generic(cls, queues: int, horizon_steps: float, steps: int) -> Self:
        """The defaults with generic aids and linear costs, from what an agent can see in the env.

        Args:
            queues: The number of queues.
            horizon_steps: The horizon of the discount, in steps of idling.
            steps: The budget.
        """
        given = cls.from_values({"aids": "generic", "steps": steps})
        return given.with_defaults(_AIDS_OFF | given.generic_defaults(queues, horizon_steps))

    def generic_defaults(self, queues: int, horizon_steps: float) -> dict[str, Any]:
        """The defaults with generic aids and linear costs; see `generic`."""
        defaults = self._generic | {"embeddings": queues >= DEFAULTS.generic_embeddings_from}
        if embeddings := self.with_defaults(defaults).embeddings:
            defaults |= self._embedded
        steps = self.steps or DEFAULTS.generic_steps
        defaults["envs"] = self._generic_envs(steps, horizon_steps, embeddings)
        return defaults | self.with_defaults(defaults).sized_by_envs()

    @property
    def is_generic(self) -> bool:
        """Whether the training uses no knowledge of queueing."""
        return self.aids == "generic"

    @property
    def architecture(self) -> Literal["dense", "shared", "embedded", "indexed"]:
        """The networks' architecture, once the settings are resolved."""
        if self.indices:
            return "indexed"
        if self.embeddings:
            return "embedded"
        return "shared" if self.shared_weights else "dense"

    def resolved(self, system: PollingSystem) -> Self:
        """These settings with every default filled in from the system's own scales."""
        if isinstance(system, PollingNetwork):
            return self._resolved_for_network(system)
        task.check_arrivals(system)
        if needs_generic_aids(system) and not self.is_generic:
            if "aids" in self.model_fields_set:
                check_covers("the informed task", system, "leave out the setting aids")
            return self.model_copy(update={"aids": "generic"}).resolved(system)
        if self.is_generic:
            self._check_generic(system)
        elif self.repeats or self.embeddings:
            raise InputError("the settings repeats and embeddings need aids='generic'")
        task.check_objective(self.discount_rate, self.training_rate, self.reward)
        if self.start_from and (self.warm_start or self.edition == 1):
            raise InputError("start_from goes with neither warm_start nor edition 1")
        if (count := system.num_queues) > MAX_QUEUES:
            raise InputError(
                f"training takes up to {MAX_QUEUES} queues, and {system.name} has {count:,}: "
                "merge products that change over freely, or use the rules"
            )
        preset = self._fine_tuning(system) if self.start_from else {}
        if self.edition == 1:
            preset = (
                _FIRST_EDITION
                | self._first_edition
                | {"shared_weights": count >= DEFAULTS.large_from}
            )
        if needs_generic_aids(system):
            preset = _AIDS_OFF | self._nonlinear
            preset |= self.with_defaults(preset).sized_by_envs()
        elif self.is_generic:
            horizon_steps = generic_time_scales(system).horizon * sum(system.arrival_rates)
            preset = _AIDS_OFF | self.generic_defaults(count, horizon_steps)
        settings = self.with_defaults(preset)
        options = task.TaskOptions(
            aids=self.aids,
            traits=settings.shared_weights,
            indices=settings.indices,
            reach=self.reach,
            repeats=settings.repeats,
        ).for_systems([system], several=False)
        if not (options.indices or self.is_generic):
            settings = self.with_defaults(self._without_indices() | preset)
        scales, sizes = options.time_scales(system), settings.sizes(system, bool(options.indices))
        wide = count >= DEFAULTS.wide_from and not options.traits
        width = DEFAULTS.wide_width if wide else DEFAULTS.narrow_width
        many = count > DEFAULTS.wide_from
        defaults = {
            "steps": sizes.steps // (DEFAULTS.fine_tuning_saving if self.start_from else 1),
            "training_rate": self.discount_rate or 1 / (sizes.horizon * scales.horizon),
            "episode_time": sizes.episode and sizes.episode * scales.settling,
            "reach": options.reach,
            "policy_width": width,
            "value_width": width,
            "reward": task.read_reward(system, self.discount_rate, options.reward or self.reward),
            "shared_weights": options.traits,
            "indices": options.indices,
            "validation_jobs": (
                DEFAULTS.validation_jobs_if_wide if many else DEFAULTS.validation_jobs
            ),
            "stability_jobs": DEFAULTS.stability_jobs_if_wide if many else DEFAULTS.stability_jobs,
        }
        unset = {k: v for k, v in defaults.items() if getattr(settings, k) is None}
        return settings.model_copy(update=unset | {"edition": settings.earliest_edition()})

    def _resolved_for_network(self, network: PollingNetwork) -> Self:
        aids = self.aids if "aids" in self.model_fields_set else "generic"
        check_options(task.TaskOptions(aids=aids, repeats=self.repeats), network)
        if self.embeddings or self.constant_discount:
            raise InputError("the settings embeddings and constant_discount do not cover networks")
        self._check_generic(network)  # type: ignore[arg-type]
        task.check_objective(self.discount_rate, self.training_rate, self.reward)
        scales = network_time_scales(network)
        preset = (
            _AIDS_OFF
            | self._network
            | {
                "aids": "generic",
                "steps": DEFAULTS.network_steps_per_queue * network.num_queues,
                "training_rate": self.discount_rate or 1 / scales.horizon,
                "policy_width": DEFAULTS.wide_width,
                "value_width": DEFAULTS.wide_width,
                "validation_jobs": DEFAULTS.validation_jobs,
                "stability_jobs": DEFAULTS.stability_jobs_if_wide,
            }
        )
        return self.with_defaults(preset | self.with_defaults(preset).sized_by_envs())

    def earliest_edition(self) -> int:
        """The first edition with these very defaults. Runs name it, so that older ones resume."""
        return min(self.edition, 2)

    def _check_generic(self, system: PollingSystem) -> None:
        advice = "leave out one of the two settings"
        if needs_generic_aids(system):
            advice = "leave it out, as only generic aids cover stock, convex costs and networks"
        if self.edition == 1:
            raise InputError(f"edition 1 has no generic aids: {advice}")
        for name, off in _AIDS_OFF.items():
            if name in self.model_fields_set and getattr(self, name) not in (off, None):
                raise InputError(
                    f"{name}={getattr(self, name)!r} turns on an aid that aids='generic' does not "
                    f"have: {advice}"
                )

    def _generic_envs(self, steps: int, horizon_steps: float, embeddings: bool) -> int:
        raise NotImplementedError

    def sized_by_envs(self) -> dict[str, Any]:
        """With generic aids, the defaults that follow from the number of sub-environments."""
        raise NotImplementedError

    def with_defaults(self, defaults: Mapping[str, Any]) -> Self:
        unset = defaults.keys() - self.model_fields_set
        return self.model_copy(update={name: defaults[name] for name in unset})

    def _without_indices(self) -> dict[str, Any]:
        """The defaults that differ if the network is not shown the indices."""
        return {}

    def _fine_tuning(self, system: PollingSystem) -> dict[str, Any]:
        """The defaults for a start from the generalist."""
        raise InputError("only ppo can start from the generalist")

    def sizes(self, system: PollingSystem, indices: bool) -> Sizes:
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


class PPOSettings(Settings):
    """The settings of PPO."""

    _first_edition: ClassVar = {
        "envs": 256,
        "learning_rate": 5e-3,
        "lopsided_starts": 0.2,
        "rollout_steps": 32,
        "gae_lambda": 0.9,
        "entropy": 0.12,
    }
    _generic: ClassVar = {
        "repeats": (4, 16, 64),
        "policy_width": 64,
        "value_width": 64,
        "learning_rate": 8e-3,
        "rollout_steps": 32,
        "gae_lambda": 0.92,
        "trace_horizon": 0.04,
        "entropy": 0.15,
    }
    # With many queues, a policy that draws its set-ups does well without learning when to make
    # them, and its greedy form would give a queue up. A falling temperature prevents that.
    _embedded: ClassVar = {
        "policy_width": 16,
        "value_width": 32,
        "rollout_steps": 48,
        "gae_lambda": 1.0,
        "entropy": 0.1,
        "last_temperature": 0.2,
    }
    _network: ClassVar = {
        "rollout_steps": 32,
        "learning_rate": 8e-3,
        "gae_lambda": 1.0,
        "trace_horizon": 0.02,
        "entropy": 0.1,
    }
    # Chosen by experiment on stock-2, stock-costs-2 and convex-2. Actions differ little in value
    # there, so it pays to average more steps in a batch, and to trust the critic sooner.
    _nonlinear: ClassVar = {
        "steps": 4_000_000,
        "envs": 1024,
        "rollout_steps": 16,
        "learning_rate": 0.012,
        "gae_lambda": 0.8,
        "entropy": 0.06,
    }

    lopsided_starts: float = Field(0.1, ge=0, le=1)
    """The share of episodes that start with one queue long, up to the clipping limit."""
    learning_rate: float = Field(0.012, gt=0)
    """Adam's step at the start; it falls linearly to 0."""
    rollout_steps: int = Field(24, ge=1, le=65536)
    """Steps of each sub-environment between updates."""
    epochs: int = Field(1, ge=1)
    """Passes over each rollout. Fresh steps are cheaper here than a second pass."""
    gae_lambda: float = Field(0.95, ge=0, le=1)
    """How far advantages look ahead before they trust the value network."""
    trace_horizon: float | None = Field(None, gt=0)
    """If given, they also look only this share of the discount's horizon ahead in time."""
    last_temperature: float = Field(1.0, gt=0)
    """The actor's scores are divided by a temperature, which falls geometrically from 1 to this."""
    clip_range: float = Field(0.2, gt=0)
    """How far one rollout may move an action's probability."""
    entropy: float = Field(0.17, ge=0)
    """The entropy bonus at the start; it falls with the square of the training left."""
    value_coefficient: float = Field(0.5, gt=0)
    """The weight of the value loss."""

    def _generic_envs(self, steps: int, horizon_steps: float, embeddings: bool) -> int:
        horizons, most = DEFAULTS.ppo_embedded_envs if embeddings else DEFAULTS.ppo_dense_envs
        return min(max(int(steps / (horizons * horizon_steps)), DEFAULTS.generic_fewest_envs), most)

    def sized_by_envs(self) -> dict[str, Any]:
        """The batch follows the rollout, so that fewer `envs` do not mean fewer updates on each."""
        return {
            "batch_size": max(self.envs * self.rollout_steps // DEFAULTS.ppo_generic_batches, 2)
        }

    def sizes(self, system: PollingSystem, indices: bool) -> Sizes:
        count = system.num_queues
        if needs_generic_aids(system):
            return Sizes(self._nonlinear["steps"], 1.0, DEFAULTS.ppo_nonlinear_episode)
        if self.edition == 1:
            steps = DEFAULTS.ppo_first_edition_steps_per_queue * _queues_counted(count)
            return Sizes(steps, 1.0, EPISODE_SHARE)
        episode = DEFAULTS.ppo_episode * EPISODE_SHARE
        if self.is_generic:
            return Sizes(DEFAULTS.generic_steps, 1.0, None)
        if not indices:
            steps = DEFAULTS.ppo_dense_steps_per_queue * min(count, DEFAULTS.large_from)
            return Sizes(steps, DEFAULTS.ppo_dense_horizon, episode)
        steps = min(
            DEFAULTS.ppo_indexed_base_steps + DEFAULTS.ppo_indexed_steps_per_queue * count,
            DEFAULTS.ppo_indexed_most_steps,
            DEFAULTS.ppo_indexed_most_rows // count,
        )
        return Sizes(steps, 1.0, episode)

    def _fine_tuning(self, system: PollingSystem) -> dict[str, Any]:
        check_generalist(system)
        width = shipped_weights().layers.second.shape[1]
        network = {"indices": True, "policy_width": width, "value_width": width}
        return network | {
            "learning_rate": DEFAULTS.fine_tuning_learning_rate,
            "entropy": DEFAULTS.fine_tuning_entropy,
            "checkpoints": DEFAULTS.fine_tuning_checkpoints,
        }


class DQNSettings(Settings):
    """The settings of DQN."""

    _boltzmann: ClassVar = {
        "temperature": 0.1,
        "learning_rate": 6e-3,
        "return_steps": 10,
        "lopsided_starts": 0.1,
    }
    _generic: ClassVar = _boltzmann | {
        "repeats": (4, 16, 64),
        "policy_width": 32,
        "value_width": 32,
    }
    _embedded: ClassVar = {"policy_width": 16}
    _nonlinear: ClassVar = _boltzmann
    _network: ClassVar = _boltzmann

    lopsided_starts: float = Field(0.5, ge=0, le=1)
    """The share of episodes that start with one queue long, up to the clipping limit."""
    batch_size: int = Field(512, ge=2)
    """Steps per gradient update."""
    max_grad_norm: float = Field(10.0, gt=0)
    """Gradients are clipped to this norm."""
    buffer_size: int = Field(100_000, ge=1)
    """Steps kept for replay."""
    learning_starts: int = Field(2048, ge=0)
    """Random steps before the first update."""
    updates_per_step: int = Field(1, ge=1)
    """Gradient updates after each step of all sub-environments."""
    target_rate: float = Field(0.15, gt=0, le=1)
    """How far the target network moves towards the online one after each step."""
    return_steps: int = Field(5, ge=1, le=1000)
    """Rewards summed before a target bootstraps."""
    temperature: float = Field(0.0, ge=0)
    """Of Boltzmann exploration at the start, in units of the errors. It falls with the square of
    the training left. 0 explores by the next two settings. Default: 0.1; 0 with the indices."""
    first_epsilon: float = Field(0.05, ge=0, le=1)
    """The chance of a random action at the start."""
    last_epsilon: float = Field(0.02, ge=0, le=1)
    """The same at the end."""
    double_q: bool = True
    """Pick the target's action by the online network."""

    def resolved(self, system: PollingSystem) -> Self:
        """A setting that only ε-greedy exploration has turns that on."""
        if not (given := self.model_fields_set & {"first_epsilon", "last_epsilon", "double_q"}):
            return super().resolved(system)
        if self.temperature:
            raise InputError(f"{min(given)} has no effect with a temperature: leave one out")
        return Settings.resolved(self.model_copy(update={"temperature": 0.0}), system)

    def earliest_edition(self) -> int:
        return self.edition if self.temperature else min(self.edition, 2)

    def _generic_envs(self, steps: int, horizon_steps: float, embeddings: bool) -> int:
        return max(steps // DEFAULTS.dqn_generic_steps_per_env, DEFAULTS.generic_fewest_envs)

    def sized_by_envs(self) -> dict[str, Any]:
        return {
            "buffer_size": DEFAULTS.dqn_buffer_steps * self.envs,
            "learning_starts": self.return_steps * self.envs,
            "batch_size": max(self.envs, DEFAULTS.dqn_least_batch),
        }

    def sizes(self, system: PollingSystem, indices: bool) -> Sizes:
        count = system.num_queues
        if self.is_generic:
            return Sizes(DEFAULTS.generic_steps, 1.0, None)
        if self.temperature and not indices:
            steps = DEFAULTS.dqn_boltzmann_steps_per_queue * min(count, DEFAULTS.large_from)
            return Sizes(
                steps, DEFAULTS.dqn_boltzmann_horizon, DEFAULTS.ppo_episode * EPISODE_SHARE
            )
        if not indices:
            steps = DEFAULTS.dqn_dense_steps_per_queue * _queues_counted(count)
            return Sizes(steps, DEFAULTS.dqn_dense_horizon, 1.0)
        steps = min(DEFAULTS.dqn_indexed_steps, DEFAULTS.dqn_indexed_most_rows // count)
        return Sizes(steps, DEFAULTS.dqn_indexed_horizon, 1.0)

    def _without_indices(self) -> dict[str, Any]:
        """With ε-greedy exploration, it gains nothing from control variates or action repeat."""
        if self.temperature or (self.edition == 3 and "temperature" not in self.model_fields_set):
            return self._boltzmann | self.with_defaults(self._boltzmann).sized_by_envs()
        return {
            "control_variates": False,
            "visit_share": 0.0,
            "checkpoints": DEFAULTS.dqn_dense_checkpoints,
        }


def needs_generic_aids(system: PollingSystem) -> bool:
    """Whether the informed task does not cover `system`, as with stock or a network."""
    return isinstance(system, PollingNetwork) or not covers("the informed task", system)


def _queues_counted(count: int) -> int:
    """The number of queues for which a system is given steps."""
    return DEFAULTS.large_counts_as if count >= DEFAULTS.large_from else count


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
