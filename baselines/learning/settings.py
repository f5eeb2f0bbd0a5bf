"""The settings that PPO and DQN share, and how those that are left out are filled in.

`polling-env list settings` prints each field's docstring. The defaults that depend on the system
come from `tuned.SystemDefaults`.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from baselines.learning.tuned import DEFAULTS
from polling_env import InputError, PollingNetwork, PollingSystem
from polling_env.envs.task import options as task
from polling_env.envs.task.time_scales import generic_time_scales
from polling_env.errors import suggest
from polling_env.model.coverage import check_covers, covers
from polling_env.networks.task import check_options, network_time_scales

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
    _slow: ClassVar[dict[str, Any]] = {}  # and again if the horizon is long
    _network: ClassVar[dict[str, Any]] = {}  # its defaults on a network
    _network_with_setups: ClassVar[dict[str, Any]] = {}  # those that differ if it has set-ups
    _many_servers: ClassVar[dict[str, Any]] = {}  # or if it has none, and many servers
    _nonlinear: ClassVar[dict[str, Any]] = {}  # those that differ with stock or convex costs

    aids: Literal["informed", "generic"] = "informed"
    """Generic uses no knowledge of queueing (PollingTask-v1). It is the only choice, and so the
    default, with stock, convex costs or a network. Elsewhere results are labelled +generic."""
    steps: int | None = Field(None, ge=1)
    """Decisions, over all sub-environments. Each of the `repeats` of a service counts."""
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
        is_slow = horizon_steps >= DEFAULTS.slow_from
        fewest = DEFAULTS.slow_embeddings_from if is_slow else DEFAULTS.embeddings_from
        defaults = self._generic | {"embeddings": queues >= fewest}
        if embeddings := self.with_defaults(defaults).embeddings:
            defaults |= self._embedded | (self._slow if is_slow else {})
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
        if self.embeddings and system.stock_costs:
            raise InputError("the setting embeddings does not cover products made to stock")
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
        preset = _AIDS_OFF | self._network
        fewest, most = DEFAULTS.network_steps
        if any(network.servers_with_setups):
            preset |= self._network_with_setups
        elif network.num_servers >= DEFAULTS.many_servers_from:
            preset |= self._many_servers
        preset |= {
            "aids": "generic",
            "steps": min(max(DEFAULTS.network_steps_per_queue * network.num_queues, fewest), most),
            "training_rate": self.discount_rate or 1 / scales.horizon,
            "policy_width": DEFAULTS.wide_width,
            "value_width": DEFAULTS.wide_width,
            "validation_jobs": DEFAULTS.validation_jobs,
            "stability_jobs": DEFAULTS.stability_jobs_if_wide,
        }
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


def needs_generic_aids(system: PollingSystem) -> bool:
    """Whether the informed task does not cover `system`, as with stock or a network."""
    return not covers("the informed task", system)


def queues_counted(count: int) -> int:
    """The number of queues for which a system is given steps."""
    return DEFAULTS.large_counts_as if count >= DEFAULTS.large_from else count
