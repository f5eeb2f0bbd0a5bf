"""The tuned numbers of training that are not settings.

The settings' own defaults are in `settings`. Each number here was chosen by experiment, unless its
comment gives another reason. No stored network needs them to run. But the resolved settings name a
run, so a change to `SystemDefaults` stops stored runs and sweeps from being taken up again.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class SystemDefaults:
    """How the settings that are left out follow from the system.

    A horizon is 1 / `training_rate`, as a multiple of the task's own. An episode's length is a
    multiple of the system's settling time.
    """

    wide_from: int = 4
    """From this many queues a dense network is wide. Above it, the checks use fewer jobs."""
    large_from: int = 8
    """From this many queues, the steps of a dense training stop growing."""
    large_counts_as: int = 4
    """DQN, and PPO's first edition, give a large system the steps of this many queues."""
    narrow_width: int = 32
    wide_width: int = 64
    validation_jobs: int = 100_000
    validation_jobs_if_wide: int = 25_000
    stability_jobs: int = 4_000_000
    stability_jobs_if_wide: int = 1_000_000

    ppo_dense_steps_per_queue: int = 500_000
    ppo_dense_horizon: float = 4.0
    ppo_indexed_base_steps: int = 400_000
    ppo_indexed_steps_per_queue: int = 150_000
    ppo_indexed_most_steps: int = 2_000_000
    ppo_indexed_most_rows: int = 60_000_000
    """A limit on steps × queues, to which the time of a training is about proportional."""
    ppo_episode: float = 2.5
    """Times the task's default length of an episode."""
    ppo_nonlinear_episode: float = 2.0
    ppo_generic_batches: int = 8
    """Updates on each rollout. With one, the critic lags behind its targets and can diverge."""
    ppo_first_edition_steps_per_queue: int = 1_200_000

    dqn_dense_steps_per_queue: int = 700_000
    dqn_dense_horizon: float = 0.6
    dqn_dense_checkpoints: int = 20
    dqn_indexed_steps: int = 400_000
    dqn_indexed_most_rows: int = 10_000_000
    """As PPO's."""
    dqn_indexed_horizon: float = 0.4

    dqn_boltzmann_steps_per_queue: int = 400_000
    dqn_boltzmann_horizon: float = 4.0
    dqn_least_batch: int = 256
    dqn_buffer_steps: int = 64
    """With Boltzmann exploration, the steps of each sub-environment that are kept for replay."""

    network_steps_per_queue: int = 2_000_000
    network_steps: tuple[int, int] = (8_000_000, 30_000_000)
    """The fewest and the most steps on a network."""
    many_servers_from: int = 3
    generic_steps: int = 5_000_000
    ppo_dense_envs: tuple[int, int] = (3, 512)
    """With generic aids: the horizons that each sub-environment should run for, and the most
    sub-environments. Values are learnt only as fast as time passes in each, and on a plant it
    passes slowly."""
    ppo_embedded_envs: tuple[int, int] = (16, 512)
    slow_from: int = 4000
    """From a horizon of this many steps, a system counts as slow."""
    generic_fewest_envs: int = 32
    dqn_generic_steps_per_env: int = 8000
    embeddings_from: int = 10
    """From this many queues, the actor shares its weights across them."""
    slow_embeddings_from: int = 5
    """The same on a slow system."""

    fine_tuning_saving: int = 4
    """A start from the generalist takes this many times fewer steps."""
    fine_tuning_learning_rate: float = 0.0015
    fine_tuning_entropy: float = 0.005
    fine_tuning_checkpoints: int = 4


@dataclass(frozen=True)
class Selection:
    """How a checkpoint is chosen, and when the user is warned."""

    attempts: int = 3
    """Trainings from scratch, before giving up on a stable policy."""
    challengers: int = 2
    """How many of the best checkpoints are compared again with the last."""
    replications: int = 8
    """Paired runs in that comparison."""
    required_lead: float = 0.5
    """The share of a 95% half-width by which a challenger must lead: about a standard error."""
    most_checks: int = 6
    """How many checkpoints may be checked for stability."""
    most_growth: int = 10
    """On a slow system, a check may take this many times its usual jobs."""
    hopeless_ratio: int = 2
    """Warn if, halfway, every checkpoint costs over this many times the heuristic."""
    poor_ratio: float = 1.05
    """Note it if the chosen one costs over this many times the heuristic."""


@dataclass(frozen=True)
class StabilityCheck:
    """The check that a chosen policy must pass. Backlogs are multiples of the typical one."""

    long_runs: int = 4
    start_backlog: int = 5
    """Where the long runs start."""
    surge_backlog: int = 10
    """Where a surge starts."""
    worked_off_backlog: int = 2
    """A surge is worked off once the backlog is down to this."""
    overrun_backlog: int = 100
    """The policy fails at once if the backlog reaches this."""
    patience: int = 20
    """The time allowed, as a multiple of what a server that never sets up would need."""
    looks: int = 80
    """How often the backlog is looked at in that time."""
    most_groups: int = 24
    """With more queues than this, surges hit groups of queues, which bounds the check's time."""


@dataclass(frozen=True)
class Imitation:
    """The supervised training of `warm_start`."""

    states: int = 30_000
    updates: int = 600
    batch_size: int = 512
    learning_rate: float = 3e-3


DEFAULTS = SystemDefaults()
SELECTION = Selection()
STABILITY = StabilityCheck()
IMITATION = Imitation()
